"""The extended Kalman filter."""

from functools import partial

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array
from enkfpaper.filters.base import InflatingFilter, SmoothingFilter
from enkfpaper.models.dynamics import Dynamics
from enkfpaper.models.tangent import linearise
from enkfpaper.observing.observation import Observation


def parts(state: Array) -> tuple[Array, Array, Array]:
    """The (d,) estimate, its (d, d) covariance C, and the last forecast's transposed Jacobian."""
    return state[0], state[1 : 1 + state.shape[1]], state[1 + state.shape[1] :]


class ExtendedKalman(InflatingFilter, SmoothingFilter):
    """The extended Kalman filter, linearised by finite differences. It holds d × d numbers."""

    def start(self, model: Dynamics, mean: Array, std: Array, rng: Generator) -> Array:
        return np.vstack([mean, np.diag(std**2), np.eye(len(mean))])

    def forecast(self, model: Dynamics, state: Array, steps: int, threads: int) -> Array:
        mean, covariance, _ = parts(state)
        whole: Array = np.eye(len(mean))
        stride = max(steps, 1) if model.noise_std is None else 1
        for done in range(0, steps, stride):
            flow = partial(model.flow, steps=stride, threads=threads, after=done)
            mean, images = linearise(flow, mean, np.abs(np.diag(covariance)) ** 0.5, is_flow=True)
            covariance, whole = images.T @ covariance @ images, whole @ images if done else images
            if model.noise_std is not None:
                covariance[np.diag_indices(model.size)] += model.noise_std**2
        return np.vstack([mean, covariance, whole])

    def gain(self, state: Array, observation: Observation) -> tuple[Array, Array, Array]:
        """The (p, d) H at the estimate, the (p, p) covariance S of the innovation, and the gain."""
        mean, covariance, _ = parts(state)
        derivative = observation.linearised(mean, self.moments(state)[1] ** 0.5)
        h = derivative.apply(np.eye(len(mean))).T
        cross = h @ covariance + h * self.inflation_diagonal
        system = cross @ h.T + observation.variance * np.eye(len(h))
        return h, system, np.linalg.solve(system, cross).T

    def analyse(self, state: Array, observation: Observation, rng: Generator) -> Array:
        mean, covariance, jacobian = parts(state)
        h, _, gain = self.gain(state, observation)
        # Joseph's form holds for any gain, the inflated one too, and stays positive.
        kept = np.eye(len(mean)) - gain @ h
        covariance = kept @ covariance @ kept.T + observation.variance * gain @ gain.T
        mean = mean + gain @ (observation.values - observation.of(mean))
        return np.vstack([mean, (covariance + covariance.T) / 2, jacobian])

    def inflate(self, state: Array) -> Array:
        mean, covariance, jacobian = parts(state)
        return np.vstack([mean, self.multiplicative_inflation**2 * covariance, jacobian])

    def ensemble(self, state: Array) -> Array:
        return state[:1]

    def moments(self, state: Array) -> tuple[Array, Array]:
        return state[0], np.diag(parts(state)[1]).clip(min=0)

    def observed_moments(self, state: Array, observation: Observation) -> tuple[Array, Array]:
        spread = self.moments(state)[1] ** 0.5
        scale = np.where(spread > 0, spread, 1)  # So that a small variance survives a large one.
        values, vectors = np.linalg.eigh(parts(state)[1] / np.outer(scale, scale))
        root = (vectors * values.clip(min=0) ** 0.5).T * scale
        return observation.of(state[0]), observation.linearised(state[0], spread).apply(root)

    def rows(self, dimension: int) -> int:
        return 2 * dimension + 10
