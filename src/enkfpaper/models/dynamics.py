"""A model as a run steps it: with a clock, with noise, and with the parameters being estimated."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import DivergenceError
from enkfpaper.models.base import Model, advance
from enkfpaper.models.parameters import Prior, stepper_for

CLIMATE_SPIN_UP, CLIMATE_SAMPLES, CLIMATE_GAP = 1000, 2000, 5  # In steps, samples and steps.


class Dynamics:
    """du = F(u, t) dt + sigma dW. A state is u, followed by any parameters, which stay constant.

    Filters get this in place of the model, and it answers for the model in all else.
    """

    def __init__(
        self,
        model: Model,
        sigma: Array | float = 0.0,
        rng: Generator | None = None,
        priors: Mapping[str, Prior] = {},
    ) -> None:
        self.model, self.rng, self.priors = model, rng, priors
        self.size, self.dt = model.dimension, model.dt
        self.dimension = self.size + len(priors)
        # The deviation that one step adds to each component of u.
        self.noise_std = np.full(self.size, self.dt**0.5) * sigma if np.any(sigma) else None
        self.step = 0  # Where the states that it is given stand in time.

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("model"), name)

    def advance(self, state: ArrayLike, steps: int = 1, threads: int = 1) -> Array:
        """(..., dimension) states, `steps` later, as a new array."""
        return self._run(np.asarray(state), steps, threads, self.step, self.noise_std)

    def flow(self, states: Array, steps: int, threads: int = 1, after: int = 0) -> Array:
        """The same without noise, starting `after` steps from now."""
        return self._run(states, steps, threads, self.step + after, None)

    def _run(
        self, states: Array, steps: int, threads: int, first: int, noise_std: Array | None
    ) -> Array:
        rows = states.reshape(-1, self.dimension)
        u, parameters = rows[:, : self.size], rows[:, self.size :]
        move: Callable[[Array, int, int, float], Array] = partial(advance, self.model)
        if self.priors and steps:
            move = stepper_for(self.model, self.priors, parameters, first * self.dt)
        if noise_std is None or self.rng is None or not steps:
            u = move(u, steps, threads, first * self.dt)
        else:
            for step in range(first, first + steps):
                u = move(u, 1, threads, step * self.dt) + noise_std * self.rng.standard_normal(
                    u.shape
                )
        return (np.hstack([u, parameters]) if self.priors else u).reshape(states.shape)

    def climate(self, start: Array) -> Array:
        """An (n, dimension) R for a free run from `start`: R^T R sums its anomalies' squares."""
        states = [self._run(start, CLIMATE_SPIN_UP, 1, 0, self.noise_std)]
        for i in range(CLIMATE_SAMPLES):
            first = CLIMATE_SPIN_UP + i * CLIMATE_GAP
            states.append(self._run(states[-1], CLIMATE_GAP, 1, first, self.noise_std))
        samples = np.array(states[1:])
        if not np.isfinite(np.vdot(samples, samples)):
            fix = "Lower model.dt, or do without the climatology."
            raise DivergenceError("the free run for the climatology", first * self.dt, fix)
        return np.asarray(np.linalg.qr(samples - samples.mean(axis=0), mode="r"))
