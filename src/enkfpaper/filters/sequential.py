"""The cycle of the Kalman filters: forecast, one update, inflation, and the smoother."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from enkfpaper.base.features import (
    Feature,
)
from enkfpaper.base.saved import Saved
from enkfpaper.filters.base import EnsembleSettings, Lag
from enkfpaper.filters.ensemble_method import EnsembleMethod
from enkfpaper.filters.likelihood import log_likelihood
from enkfpaper.filters.method import ANALYSIS, Cycle, Method, Smoothed, Stop
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.reshaping import RotatedTransform
from enkfpaper.filters.screening import screened
from enkfpaper.filters.smoothing import Smoother, smoother_for
from enkfpaper.filters.states import State
from enkfpaper.filters.transforms import EnsembleTransform, Transform, TransformLoader
from enkfpaper.observing.observation import Observation


class Analysis(NamedTuple):
    state: State
    transform: Transform | None = None  # What it did, for the smoother to do to the past.
    log_likelihood: float | None = None  # If that came out of its own work.
    diagnostics: Mapping[str, float] = {}


class Sequential(Method):
    """A subclass gives `start`, `propagate` and `update`."""

    smoother: Smoother | None = None
    has_likelihood = True  # A stack of trials has none.

    @abstractmethod
    def update(self, prior: State, predicted: State, observation: Observation) -> Analysis:
        """`predicted` is the distribution of `observation.of(u)` under the prior."""

    def without_update(self, prior: State) -> Analysis:
        return Analysis(prior)

    def finished(self, analysis: Analysis) -> Analysis:
        """What is done to an update before the smoother gets it."""
        if self.problem.dynamics.bounds is None:
            return analysis
        return analysis._replace(state=self.within_bounds(analysis.state, ANALYSIS))

    def analyse(self, stop: Stop) -> Cycle:
        prior, likelihood, factor = self.state, math.nan, 1.0
        stop = screened(stop, prior, self.problem)
        if stop.observation is None:
            analysis = self.without_update(prior)
            self.state = analysis.state
        else:
            analysis, likelihood = self._assimilate(stop.observation)
            analysis, factor = self.finished(analysis), self.inflation
            self.state = self.inflated(analysis.state, prior)
        if self.state is not prior and not self.state.is_bounded():
            raise self.failure(prior, stop.observation)
        smoothed = None
        if self.smoother is not None:
            self.smoother, smoothed = self.smoother.after(
                analysis.state, analysis.transform, stop.observation is not None, factor
            )
        return Cycle(stop, prior, self.state, likelihood, smoothed, analysis.diagnostics)

    def _assimilate(self, observation: Observation) -> tuple[Analysis, float]:
        prior = self.state
        with self.analysing(prior, observation):
            predicted = prior.through(observation)
            analysis = self.update(prior, predicted, observation)
            if analysis.log_likelihood is not None:
                return analysis, analysis.log_likelihood
            if observation.continuous or not self.has_likelihood:
                return analysis, math.nan
            return analysis, log_likelihood(prior, predicted, observation, self.problem.inflation)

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


class SequentialEnsemble(EnsembleMethod, Sequential):
    """A subclass gives `update`."""

    def __init__(self, settings: EnsembleSettings, problem: Problem) -> None:
        super().__init__(settings, problem)
        load = EnsembleTransform.loader(self.divisor)
        self.smoother = self.smoother_with(settings.setting(Feature.LAG), load)

    def smoother_with(
        self, lag: Lag, load: TransformLoader, is_separable: bool = True
    ) -> Smoother | None:
        load = RotatedTransform.loader(load) if self.rotates else load
        return smoother_for(lag, self.problem.dynamics.size, load, is_separable)

    def finished(self, analysis: Analysis) -> Analysis:
        analysis = super().finished(analysis)
        if not self.rotates:
            return analysis
        (state, rotation), transform = self.rotated(analysis.state), analysis.transform
        if rotation is not None and transform is not None:
            transform = RotatedTransform(rotation, transform)
        return analysis._replace(state=state, transform=transform)
