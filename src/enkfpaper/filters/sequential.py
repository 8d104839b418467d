"""The cycle of the Kalman filters: forecast, one update, inflation, and the smoother."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from enkfpaper.base.errors import DivergenceError, passed_users_code
from enkfpaper.base.saved import Saved
from enkfpaper.filters.base import EnsembleSettings
from enkfpaper.filters.likelihood import log_likelihood
from enkfpaper.filters.method import ANALYSIS, FORECAST, Cycle, Method, Smoothed, Stop
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.screening import screened
from enkfpaper.filters.smoothing import Smoother, smoother_for
from enkfpaper.filters.states import Ensemble, State
from enkfpaper.filters.transforms import EnsembleTransform, Transform
from enkfpaper.models.domain import blaming
from enkfpaper.models.dynamics import Step
from enkfpaper.observing.observation import Observation


class Analysis(NamedTuple):
    state: State
    transform: Transform | None = None  # What it did, for the smoother to do to the past.
    log_likelihood: float | None = None  # If that came out of its own work.


class Sequential(Method):
    """A subclass gives `start`, `propagate` and `update`."""

    def __init__(self, problem: Problem, inflation: float, smoother: Smoother | None) -> None:
        super().__init__(problem)
        self.inflation, self.smoother = inflation, smoother
        self.has_likelihood = not problem.observation_model.continuous

    @abstractmethod
    def propagate(self, step: Step) -> State:
        """The state at that later step."""

    @abstractmethod
    def update(self, prior: State, predicted: State, observation: Observation) -> Analysis:
        """`predicted` is the distribution of `observation.of(u)` under the prior."""

    def without_update(self, prior: State) -> Analysis:
        return Analysis(prior)

    def forecast(self, step: Step) -> None:
        self.state, self.step = self.propagate(step), step
        if not self.state.is_bounded():
            raise self.blow_up()

    def analyse(self, stop: Stop) -> Cycle:
        prior, likelihood, factor = self.state, math.nan, 1.0
        stop = screened(stop, prior, self.problem)
        if stop.observation is None:
            analysis = self.without_update(prior)
        else:
            (analysis, likelihood), factor = self._assimilate(stop.observation), self.inflation
            analysis = analysis._replace(state=self.within_bounds(analysis.state, ANALYSIS))
        self.state = analysis.state
        if factor != 1:
            self.state = self.within_bounds(analysis.state.inflated(factor), None)
        if self.state is not prior and not self.state.is_bounded():
            raise self._failure(prior, stop.observation)
        smoothed = None
        if self.smoother is not None:
            self.smoother, smoothed = self.smoother.after(
                analysis.state, analysis.transform, stop.observation is not None, factor
            )
        return Cycle(stop, prior, self.state, likelihood, smoothed)

    def _assimilate(self, observation: Observation) -> tuple[Analysis, float]:
        prior = self.state
        try:
            predicted = prior.through(observation)
            analysis = self.update(prior, predicted, observation)
            if analysis.log_likelihood is not None:
                return analysis, analysis.log_likelihood
            if not self.has_likelihood:
                return analysis, math.nan
            return analysis, log_likelihood(prior, predicted, observation, self.problem.inflation)
        except np.linalg.LinAlgError as error:
            if passed_users_code(error):
                raise
            raise self._failure(prior, observation) from None

    def _failure(self, prior: State, observation: Observation | None) -> DivergenceError:
        """Of an analysis. The cause may be a member for which a user's h is not defined."""
        if observation is not None:
            operator = self.problem.observations_at(self.step).operator
            with blaming("the estimate" if len(prior.members) == 1 else ""):
                operator.check_domain(prior.members, observation.columns)
        return self.blow_up()

    def blow_up(self, symptom: str = "") -> DivergenceError:
        time = self.step * self.problem.dynamics.dt
        return DivergenceError("the filter", time, symptom + self.advice())

    def advice(self) -> str:
        """What to do about a blow-up."""
        cause = "the model's time step is unstable"
        if self.problem.observation_model.is_lognormal:
            cause = f"H is not positive, which log-normal errors need, or {cause}"
        elif not self.problem.observation_model.operator.is_linear:
            cause = f"H is not finite or {cause}"
        return (
            f"Its estimates went where {cause}, or its covariance overflowed. Lower model.dt, the "
            "initial spread or the inflation, or observe more."
        )

    @property
    def window(self) -> int | None:
        return None if self.smoother is None else self.smoother.length

    def smooth_window(self) -> Smoothed | None:
        return None if self.smoother is None else self.smoother.estimates()

    def save(self) -> Saved:
        saved = super().save()
        if self.smoother is None:
            return saved
        return saved.with_part("smoother", Saved({}, self.smoother.arrays()))

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        if self.smoother is not None:
            self.smoother = self.smoother.restored(saved.part("smoother").arrays)


class SequentialEnsemble(Sequential):
    """A subclass gives `update`."""

    safe_ratio = 1e13  # The members are added to their increments, in 16 digits.
    state: Ensemble

    def __init__(self, settings: EnsembleSettings, problem: Problem) -> None:
        self.size, self.divisor = settings.members, settings._divisor
        lag, load = settings.built_in_setting("lag"), EnsembleTransform.loader(self.divisor)
        smoother = smoother_for(lag, problem.dynamics.size, load)
        super().__init__(problem, settings.multiplicative_inflation, smoother)

    def start(self) -> None:
        members = self.problem.start.draw(self.size, self.stream("initial ensemble"))
        self.state = Ensemble(members, self.divisor)

    def propagate(self, step: Step) -> State:
        rng = self.stream("model noise")
        members = self.problem.dynamics.advance(
            self.state.members, self.step, step, rng, self.tally(FORECAST)
        )
        return self.state.with_members(members)
