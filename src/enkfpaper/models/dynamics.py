"""A model as a run steps it: with noise, and with the parameters being estimated."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import DivergenceError
from enkfpaper.models.base import Model, advance
from enkfpaper.models.parameters import Prior, stepper_for

CLIMATE_SPIN_UP, CLIMATE_SAMPLES, CLIMATE_GAP = 1000, 2000, 5  # In steps, samples and steps.

Step = float  # Time over dt. It is a whole number, unless the user moves the members.


class ModelNoise(NamedTuple):
    """That of a unit of time."""

    std: Array  # (d,)
    correlation_root: Array | None = None  # (d, d), unless the components are independent.

    def draw(self, count: int, duration: float, rng: Generator) -> Array:
        """(count, d)."""
        normal = rng.standard_normal((count, len(self.std)))
        if self.correlation_root is not None:
            normal = normal @ self.correlation_root
        normal *= duration**0.5 * self.std
        return normal

    def root(self, duration: float) -> Array:
        """An (n, d) square root of its covariance."""
        rows = np.eye(len(self.std)) if self.correlation_root is None else self.correlation_root
        return (rows * (duration**0.5 * self.std))[self.std > 0]


class Dynamics:
    """du = F(u, t) dt + sigma dW. A state is u, followed by any parameters, which stay constant."""

    def __init__(
        self,
        model: Model,
        noise: ModelNoise | None = None,
        priors: Mapping[str, Prior] = {},
        threads: int = 1,
    ) -> None:
        self.model, self.priors, self.threads = model, priors, threads
        self.size, self.dt = model.dimension, model.dt
        self.dimension = self.size + len(priors)
        self._move: Callable[[Array, int, int, float], Array] = partial(advance, model)
        self.noise = noise

    def advance(self, states: Array, start: Step, end: Step, rng: Generator | None = None) -> Array:
        """(..., dimension) states moved from step `start` to `end`, as a new array.

        The model noise is drawn from `rng`, and left out if there is none.
        """
        steps = int(end - start)
        if not steps:
            return np.array(states, order="C")
        u = states.reshape(-1, self.dimension)
        move = self._move
        if self.priors:
            u, parameters = u[:, : self.size], u[:, self.size :]
            move = stepper_for(self.model, self.priors, parameters, start * self.dt)
        if self.noise is None or rng is None:
            u = move(u, steps, self.threads, start * self.dt)
        else:
            for step in range(int(start), int(end)):
                u = move(u, 1, self.threads, step * self.dt)
                u += self.noise.draw(len(u), self.dt, rng)
        return (np.hstack([u, parameters]) if self.priors else u).reshape(states.shape)

    def climate(self, start: Array, rng: Generator) -> Array:
        """An (n, dimension) R for a free run from `start`: R^T R sums its anomalies' squares."""
        states = [self.advance(start, 0, CLIMATE_SPIN_UP, rng)]
        for i in range(CLIMATE_SAMPLES):
            step = CLIMATE_SPIN_UP + i * CLIMATE_GAP
            states.append(self.advance(states[-1], step, step + CLIMATE_GAP, rng))
        samples = np.array(states[1:])
        if not np.isfinite(np.vdot(samples, samples)):
            fix = "Lower model.dt, or do without the climatology."
            raise DivergenceError("the free run for the climatology", step * self.dt, fix)
        return np.asarray(np.linalg.qr(samples - samples.mean(axis=0), mode="r"))
