"""A running method: what the driver asks of it, and the cycles that it yields."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from enkfpaper.base.arrays import Array, stream
from enkfpaper.base.errors import DivergenceError, passed_users_code
from enkfpaper.base.saved import Saved
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.states import State, load_state
from enkfpaper.models.domain import blaming
from enkfpaper.models.dynamics import Step
from enkfpaper.observing.observation import Observation
from enkfpaper.observing.observation_model import Rows


class Stop(NamedTuple):
    """A time at which the forecast is interrupted."""

    step: Step
    observation: Observation | None = None
    rows: Rows | None = None  # The data behind the observation. They may all be gaps.
    is_recorded: bool = True
    rejected: NDArray[np.bool_] | None = None  # Which of the rows' values a method left out.


class Smoothed(NamedTuple):
    """The (n, d) final estimates at n consecutive stops."""

    means: Array
    variances: Array


class Cycle(NamedTuple):
    stop: Stop
    prior: State
    posterior: State
    log_likelihood: float = math.nan  # Of the observation, given the earlier ones.
    smoothed: Smoothed | None = None  # For the oldest stops that had none yet.
    diagnostics: Mapping[str, float] = {}


Kind = TypeVar("Kind", bound=State)

FORECAST, ANALYSIS = 0, 1  # The stages in which bounds are kept.

Mark = tuple[dict[str, Any], dict[str, Any], dict[str, int]]


class Method(ABC):
    """It stands at `step`, and alternates `forecast` and `analyse`.

    Apart from `streams` and `counts`, it replaces its attributes and never changes them in place.
    So it can be marked and rewound at almost no cost.
    """

    diagnostics: ClassVar[Mapping[str, str]] = {}  # The meaning of each of its cycles' diagnostics.
    # The most that a forecast's standard deviation may be over the noise's, before digits are lost.
    safe_ratio = math.inf
    state: State

    def __init__(self, problem: Problem, inflation: float = 1) -> None:
        self.problem, self.inflation = problem, inflation
        self.step: Step = 0
        self.streams: dict[str, Generator] = {}
        self.counts: Counter[str] = Counter()  # Events; each becomes an attribute of the result.
        # With bounds: the tallies of `Bounds.clip`, in the forecasts and in the analyses.
        self.clipped: Array = np.zeros(
            (2, 2, problem.dynamics.size if problem.dynamics.bounds else 0)
        )

    def tally(self, stage: int) -> Array | None:
        """The part of `clipped` to add to, which no mark holds."""
        if not self.clipped.size:
            return None
        self.clipped = self.clipped.copy()
        return self.clipped[stage]

    def within_bounds(self, state: Kind, stage: int | None) -> Kind:
        """It is counted under that stage, if any."""
        if (bounds := self.problem.dynamics.bounds) is None:
            return state
        tally = None if stage is None else self.tally(stage)
        return cast(Kind, state.with_members(bounds.clip(state.members, tally)))

    def stream(self, name: str) -> Generator:
        """A random stream of the seed, whose position is saved with the method."""
        if name not in self.streams:
            self.streams[name] = stream(self.problem.seed, name)
        return self.streams[name]

    def inflated(self, analysis: State, prior: State) -> State:
        if self.inflation == 1:
            return analysis
        return self.within_bounds(analysis.inflated(self.inflation), None)

    @abstractmethod
    def start(self) -> None:
        """Set `state` to the distribution at time 0."""

    @abstractmethod
    def propagate(self, step: Step) -> State:
        """The state at that later step."""

    def forecast(self, step: Step) -> None:
        self.state, self.step = self.propagate(step), step
        if not self.state.is_bounded():
            raise self.blow_up()

    @abstractmethod
    def analyse(self, stop: Stop) -> Cycle:
        """End the cycle at the present step, whether or not it has an observation."""

    def passes(self, stops: Callable[[], Iterable[Stop]]) -> Iterator[int]:
        """Any runs over the whole record that come before its cycles.

        After each it can be saved, and yields how many are done.
        """
        return iter(())

    def cycles(self, stops: Iterable[Stop]) -> Iterator[Cycle]:
        """With an observation at every step, this is the split-step scheme of continuous time."""
        for stop in stops:
            self.forecast(stop.step)
            yield self.analyse(stop)

    @property
    def window(self) -> int | None:
        """At how many stops later data may still correct it; None if it does not smooth."""
        return None

    @property
    def oldest_step(self) -> Step:
        """The earliest from which it may yet run the model."""
        return self.step

    def smooth_window(self) -> Smoothed | None:
        """The estimates at those stops, given the data so far."""
        return None

    @contextmanager
    def analysing(self, prior: State, observation: Observation) -> Iterator[None]:
        """Our own algebra fails only on numbers that are not finite."""
        try:
            yield
        except np.linalg.LinAlgError as error:
            if passed_users_code(error):
                raise
            raise self.failure(prior, observation) from None

    def failure(self, prior: State, observation: Observation | None) -> DivergenceError:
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
            cause = f"H is not positive (log-normal errors need bounds above 0), or {cause}"
        elif not self.problem.observation_model.operator.is_linear:
            cause = f"H is not finite or {cause}"
        return (
            f"Its estimates went where {cause}, or its covariance overflowed. Lower model.dt, the "
            "initial spread or the inflation, or observe more."
        )

    def save(self) -> Saved:
        notes = {"step": self.step, "streams": self._positions(), "counts": dict(self.counts)}
        clipped = {"clipped": self.clipped} if self.clipped.size else {}
        return Saved(notes, self.state.arrays() | clipped)

    def restore(self, saved: Saved) -> None:
        """In place of `start`."""
        self.state, self.step = load_state(saved.arrays), saved.notes["step"]
        if self.clipped.size:
            self.clipped = saved.arrays.get("clipped", self.clipped)
        self._return_to(saved.notes["streams"], saved.notes["counts"])

    def mark(self) -> Mark:
        return dict(vars(self)), self._positions(), dict(self.counts)

    def rewind(self, mark: Mark) -> None:
        attributes, positions, counts = mark
        vars(self).update(attributes)
        self._return_to(positions, counts)

    def _positions(self) -> dict[str, Any]:
        return {name: rng.bit_generator.state for name, rng in self.streams.items()}

    def _return_to(self, positions: Mapping[str, Any], counts: Mapping[str, int]) -> None:
        for name in self.streams.keys() - positions.keys():  # First used since.
            del self.streams[name]
        for name, position in positions.items():
            self.stream(name).bit_generator.state = position
        self.counts.clear()
        self.counts.update(counts)
