"""What the assimilation loop asks of a filter."""

from abc import abstractmethod
from collections import Counter
from functools import cached_property
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.random import Generator
from pydantic import Field

from enkfpaper.base.arrays import Array, row_mean
from enkfpaper.base.errors import ConfigError, brief
from enkfpaper.base.numbers import Sizes
from enkfpaper.base.settings import Settings, optional
from enkfpaper.models.dynamics import Dynamics
from enkfpaper.observing.observation import Observation
from enkfpaper.observing.observation_model import ObservationModel

MEMBERS_PER_THREAD = 256


class Problem(NamedTuple):
    """All that a filter may know, apart from the observed values. d counts the parameters too."""

    dynamics: Dynamics
    observation_model: ObservationModel
    mean: Array  # (d,), with `std` the initial law.
    std: Array
    inflation: Array | float  # The diagonal of A.
    seed: int


class Filter(Settings):
    """A filter keeps all that it knows in one array, its state, which the loop hands back to it."""

    supports: ClassVar[tuple[str, ...]] = ()  # Which of the two inflations it honours.

    additive_inflation: Sizes = Field(
        default=0, description="α², or one for each component: the gain uses C + A in place of C."
    )
    multiplicative_inflation: float = Field(
        default=1, gt=0, description="A factor on the anomalies after each analysis."
    )

    @abstractmethod
    def start(self, model: Dynamics, mean: Array, std: Array, rng: Generator) -> Array:
        """The state at time 0, from the initial law N(mean, diag(std^2))."""

    @abstractmethod
    def forecast(self, model: Dynamics, state: Array, steps: int, threads: int) -> Array: ...

    @abstractmethod
    def analyse(self, state: Array, observation: Observation, rng: Generator) -> Array:
        """The state after an observation. A user's filter gets copies, which it may overwrite."""

    @abstractmethod
    def ensemble(self, state: Array) -> Array:
        """The (members, dimension) estimates in a state; one row if there is no ensemble."""

    @abstractmethod
    def moments(self, state: Array) -> tuple[Array, Array]:
        """The (dimension,) estimate, and the diagonal of C."""

    @abstractmethod
    def observed_moments(self, state: Array, observation: Observation) -> tuple[Array, Array]:
        """The (p,) mean of H u, and an (n, p) array Y with H C H^T = Y^T Y."""

    @abstractmethod
    def rows(self, dimension: int) -> int:
        """About how many model states it steps or holds, for estimates of memory and time."""

    def analysis_work(self, dimension: int) -> tuple[float, int]:
        """Its seconds beyond those of a global analysis, roughly; and the threads worth having."""
        return 0, self.rows(dimension) // MEMBERS_PER_THREAD

    def inflate(self, state: Array) -> Array:
        """Apply the multiplicative inflation."""
        return state

    def check_problem(self, problem: Problem) -> None:
        """Refuse the problems that this filter does not support."""
        self.check(
            problem.observation_model.continuous, problem.observation_model.operator.size > 0
        )

    def check(self, continuous: bool, observed: bool) -> None:
        """The part of that which a user's filter may extend."""
        for key, neutral in (("additive_inflation", 0), ("multiplicative_inflation", 1)):
            if (value := getattr(self, key)) != neutral and key not in self.supports:
                raise ConfigError(f"has no {key}, here {brief(value)}; set it to {neutral}")
        if continuous and not isinstance(self, ContinuousFilter):
            raise ConfigError("has no form for observations.time = continuous; use enkf or 3dvar")
        if continuous and self.multiplicative_inflation != 1:
            raise ConfigError(
                f"has no multiplicative_inflation, here {self.multiplicative_inflation}, for "
                "observations.time = continuous; use additive_inflation"
            )

    def prepare_for(self, problem: Problem, threads: int) -> None:
        """Work out what stays the same throughout a run. Each run has its own copy."""
        vars(self)["inflation_diagonal"] = problem.inflation

    @cached_property
    def inflation_diagonal(self) -> Array | float:
        """The diagonal of A, or α² for α² I."""
        return np.array(self.additive_inflation, dtype=np.float64)[()]

    @cached_property
    def counts(self) -> Counter[str]:
        """Events of the current run; each becomes an attribute of its file."""
        return Counter()


class InflatingFilter(Filter):
    """A filter whose gain uses C + A."""

    supports: ClassVar[tuple[str, ...]] = ("additive_inflation", "multiplicative_inflation")

    inflation_radius: float | None = optional(
        None, "A is `additive_inflation` on abs(m) < this, and 0 beyond.", gt=0
    )


class SmoothingFilter(Filter):
    """A filter whose analyses can also correct its earlier estimates."""

    lag: Annotated[int, Field(ge=0)] | Literal["all"] | None = optional(
        None, "Also smooth, over this many analyses, or `all`."
    )

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if self.lag is not None and problem.observation_model.continuous:
            raise ConfigError(f"has no lag, here {self.lag}, in continuous time; use discrete time")
        if self.lag is not None and np.any(problem.inflation):
            raise ConfigError(
                f"cannot smooth (lag = {self.lag}) with additive_inflation, which has no "
                "covariance "
                "with the past; use model_noise or multiplicative_inflation in its place"
            )


class ContinuousFilter(Filter):
    """A filter that also has a form in continuous time."""

    scheme: Literal["auto", "semi_implicit", "euler_maruyama"] = Field(
        default="auto",
        description="In continuous time. `auto` is Euler-Maruyama wherever that is stable.",
    )


class EnsembleFilter(Filter):
    """A filter whose state is a (members, dimension) ensemble. A subclass gives `analyse`."""

    supports: ClassVar[tuple[str, ...]] = ("multiplicative_inflation",)

    members: int = Field(default=32, ge=2, description="K.")
    covariance_divisor: Literal["K", "K-1"] = Field(
        default="K", description="What the sum in the empirical covariance is divided by."
    )

    def start(self, model: Dynamics, mean: Array, std: Array, rng: Generator) -> Array:
        return mean + std * rng.standard_normal((self.members, len(mean)))

    def forecast(self, model: Dynamics, state: Array, steps: int, threads: int) -> Array:
        return model.advance(state, steps, threads)

    def anomalies(self, ensemble: Array) -> Array:
        """The members less their mean, scaled so that C = anomalies.T @ anomalies."""
        anomalies = ensemble - row_mean(ensemble)[..., None, :]
        anomalies *= self._divisor**-0.5
        return anomalies

    def inflate(self, state: Array) -> Array:
        mean = row_mean(state)
        return mean + self.multiplicative_inflation * (state - mean)

    def ensemble(self, state: Array) -> Array:
        return state

    def moments(self, state: Array) -> tuple[Array, Array]:
        mean = row_mean(state)
        deviations = state - mean
        return mean, np.einsum("ki,ki->i", deviations, deviations) / self._divisor

    def observed_moments(self, state: Array, observation: Observation) -> tuple[Array, Array]:
        seen = observation.view(state)
        mean = row_mean(seen)
        return mean, (seen - mean) * self._divisor**-0.5

    @property
    def _divisor(self) -> int:
        return self.members - (self.covariance_divisor == "K-1")

    def rows(self, dimension: int) -> int:
        return self.members
