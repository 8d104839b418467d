"""3DVAR: one estimate, and a background covariance that never changes."""

from typing import ClassVar

import numpy as np
from numpy.random import Generator
from pydantic import Field

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError
from enkfpaper.filters.base import ContinuousFilter, InflatingFilter, Problem
from enkfpaper.filters.gain import gain_of, increments_by_scheme
from enkfpaper.models.dynamics import CLIMATE_SAMPLES, Dynamics
from enkfpaper.observing.observation import Observation


class ThreeDVar(InflatingFilter, ContinuousFilter):
    """3DVAR with B = A + climatology × the model's covariance."""

    # The state is the estimate, followed by the rows of X, where B = X^T X + A.

    supports: ClassVar[tuple[str, ...]] = ("additive_inflation",)

    climatology: float = Field(
        default=0, ge=0, description="The factor on the covariance of a free run of 10,000 steps."
    )

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if problem.observation_model.operator.size and not (
            np.any(problem.inflation) or self.climatology
        ):
            raise ConfigError(
                "would ignore the data, as additive_inflation and climatology are 0; set either"
            )
        if problem.dynamics.priors:
            raise ConfigError("cannot estimate parameters, as its B is fixed; use enkf or ekf")

    def start(self, model: Dynamics, mean: Array, std: Array, rng: Generator) -> Array:
        if not self.climatology:
            return mean[None].copy()
        root = model.climate(mean + std * rng.standard_normal(len(mean)))
        return np.vstack([mean, root * (self.climatology / (CLIMATE_SAMPLES - 1)) ** 0.5])

    def forecast(self, model: Dynamics, state: Array, steps: int, threads: int) -> Array:
        return np.vstack([model.flow(state[0], steps), state[1:]])

    def analyse(self, state: Array, observation: Observation, rng: Generator) -> Array:
        innovation = observation.values - observation.view(state[:1])
        gain = gain_of(self, state, state[1:], observation)
        increment = increments_by_scheme(self, gain, observation, innovation)
        return np.vstack([state[:1] + increment, state[1:]])

    def ensemble(self, state: Array) -> Array:
        return state[:1]

    def moments(self, state: Array) -> tuple[Array, Array]:
        return state[0], np.square(state[1:]).sum(axis=0)

    def observed_moments(self, state: Array, observation: Observation) -> tuple[Array, Array]:
        derivative = observation.linearised(state[0], self.moments(state)[1] ** 0.5)
        return observation.of(state[0]), derivative.apply(state[1:])

    def rows(self, dimension: int) -> int:
        return min(dimension, CLIMATE_SAMPLES) if self.climatology else 1
