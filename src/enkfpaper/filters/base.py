"""The settings that filters share. They are plain data, and build the method that runs."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from enkfpaper.base.errors import ConfigError, brief
from enkfpaper.base.numbers import Sizes
from enkfpaper.base.settings import Settings, optional
from enkfpaper.filters.method import Method
from enkfpaper.filters.problem import Problem

MEMBERS_PER_THREAD = 256

# Settings that several of the built-in filters declare.
Lag = Annotated[int, Field(ge=0)] | Literal["all"] | None
Scheme = Literal["auto", "semi_implicit", "euler_maruyama"]
Divisor = Literal["K", "K-1"]
UNBIASED: Any = Field(default="K-1", description="What the sum in the spread is divided by.")
LAG = optional(None, "Also smooth, over this many analyses, or `all`.")
INFLATION_RADIUS = optional(None, "A is `additive_inflation` on abs(m) < this, and 0 beyond.", gt=0)
SCHEME: Any = Field(
    default="auto",
    description="In continuous time. `auto` is Euler-Maruyama wherever that is stable.",
)


class Filter(Settings):
    # Which of the two inflations it honours; and `continuous` and `log_density`, if it takes those.
    supports: ClassVar[tuple[str, ...]] = ()
    # What most filters can do, and it cannot: `model_noise`, `outlier_threshold`, `stepping` (one
    # call at a time, or on from a saved run), `moved_members`, an `outside_model`, a `program`
    # as the model, or `max_failed`.
    lacks: ClassVar[tuple[str, ...]] = ()
    # For the table from which users choose.
    assumption: ClassVar[str] = ""
    expense: ClassVar[str] = ""

    additive_inflation: Sizes = Field(
        default=0, description="α², or one for each component: the gain uses C + A in place of C."
    )
    multiplicative_inflation: float = Field(
        default=1, gt=0, description="A factor on the anomalies after each analysis."
    )

    @abstractmethod
    def method_for(self, problem: Problem) -> Method: ...

    @abstractmethod
    def rows(self, dimension: int) -> int:
        """About how many model states it steps or holds, for estimates of memory and time."""

    def model_runs(self) -> int:
        """At most how often it takes each step of the model."""
        return 1

    def analysis_work(self, dimension: int) -> tuple[float, int]:
        """Its seconds beyond those of a global analysis, roughly; and the threads worth having."""
        return 0, self.rows(dimension) // MEMBERS_PER_THREAD

    def built_in_setting(self, key: str) -> Any:
        """One that only some filters have, or None. A user's own may mean anything."""
        return getattr(self, key, None)

    def check_problem(self, problem: Problem) -> None:
        """Refuse the problems that this filter does not support."""
        observations = problem.observation_model
        self.check(observations.continuous, observations.operator.size > 0)
        if observations.density is not None and "log_density" not in self.supports:
            raise ConfigError("has no use for observations.log_density; remove it, or use particle")
        if problem.dynamics.noise is not None and "model_noise" in self.lacks:
            raise ConfigError(
                "assumes a model without noise; remove model_noise or model_covariance, or use "
                "etkf with a lag"
            )
        can_sample = isinstance(self, EnsembleSettings) and "model_noise" not in self.lacks
        if problem.dynamics.is_random and not can_sample:
            raise ConfigError("cannot follow a model that draws from rng; use particle or etkf")
        if observations.outlier_threshold is not None and "outlier_threshold" in self.lacks:
            raise ConfigError("has no forecast for observations.outlier_threshold; remove that")
        if (lag := self.built_in_setting("lag")) is None:
            return
        if observations.continuous:
            raise ConfigError(f"has no lag, here {lag}, in continuous time; use discrete time")
        if np.any(problem.inflation):
            raise ConfigError(
                f"cannot smooth (lag = {lag}) with additive_inflation, which has no covariance "
                "with the past; use model_noise or multiplicative_inflation in its place"
            )

    def check(self, continuous: bool, observed: bool) -> None:
        """The part of that which a user's filter may extend."""
        for key, neutral in (("additive_inflation", 0), ("multiplicative_inflation", 1)):
            if (value := getattr(self, key)) != neutral and key not in self.supports:
                raise ConfigError(f"has no {key}, here {brief(value)}; set it to {neutral}")
        if continuous and "continuous" not in self.supports:
            raise ConfigError("has no form for observations.time = continuous; use enkf or 3dvar")
        if continuous and self.multiplicative_inflation != 1:
            raise ConfigError(
                f"has no multiplicative_inflation, here {self.multiplicative_inflation}, for "
                "observations.time = continuous; use additive_inflation"
            )


class EnsembleSettings(Filter):
    supports: ClassVar[tuple[str, ...]] = ("multiplicative_inflation",)

    members: int = Field(default=32, ge=2, description="The ensemble size K.")
    covariance_divisor: Literal["K", "K-1"] = Field(
        default="K", description="What the sum in the empirical covariance is divided by."
    )

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if (given := problem.start.members) is not None and len(given) != self.members:
            raise ConfigError(
                f"has members = {self.members}, and initial.members has {len(given)} rows; set "
                f"filter.members to {len(given)}"
            )

    @property
    def _divisor(self) -> int:
        return self.members - (self.covariance_divisor == "K-1")

    def rows(self, dimension: int) -> int:
        return self.members


class KalmanEnsembleSettings(EnsembleSettings):
    rtps: float = optional(
        0, "After each analysis, relax the spread by this share towards the prior's.", ge=0, le=2
    )
    rotate: bool = optional(False, "After each analysis, rotate the anomalies at random.")

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        for key in ("rtps", "rotate"):
            if getattr(self, key) and problem.observation_model.continuous:
                raise ConfigError(f"has no {key} in continuous time; use discrete time")
        if self.rtps and (lag := getattr(self, "lag", None)) is not None:
            raise ConfigError(
                f"cannot smooth (lag = {lag}) with rtps, which has no covariance with the past; "
                "use multiplicative_inflation in its place"
            )
