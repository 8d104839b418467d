"""Adaptive inflation: our reading of Tong, Majda and Kelly (2016).

Theta measures the innovations, and Xi the covariance between what is observed and what is not. Once
either exceeds what the climatology would give, Theta (1 + Xi) I is added to C in the gain.
"""

import math

import numpy as np
from pydantic import PositiveFloat

from enkfpaper.base.arrays import Array, stream
from enkfpaper.base.errors import ConfigError
from enkfpaper.base.settings import optional
from enkfpaper.filters.base import EnsembleFilter, Problem
from enkfpaper.models.dynamics import CLIMATE_SAMPLES, Dynamics
from enkfpaper.observing.linear_maps import Dense, Selection
from enkfpaper.observing.observation import Observation


def climatology(problem: Problem) -> Array:
    """An (n, d) root of a free run's covariance. It has its own stream, so no other draw moves."""
    given, rng = problem.dynamics, stream(problem.seed, "climatology")
    sigma = 0 if given.noise_std is None else given.noise_std / given.dt**0.5
    start = problem.mean.copy()
    start[: given.size] += (problem.std * rng.standard_normal(len(start)))[: given.size]
    return (
        Dynamics(given.model, sigma, rng, given.priors).climate(start)
        / (CLIMATE_SAMPLES - 1) ** 0.5
    )


def thresholds(
    climate: Array, h: Selection | Dense, variance: float, members: int
) -> tuple[float, float]:
    """M1 and M2, from Err: the trace of the covariance after one analysis of the climatology."""
    left, singular, _ = np.linalg.svd(seen := h.apply(climate) / variance**0.5, full_matrices=False)
    removed = singular**2 / (1 + singular**2) @ np.square(left.T @ climate).sum(axis=1)
    error = max(0, np.square(climate).sum() - removed)
    norm = np.max(h.scale) if isinstance(h, Selection) else np.linalg.norm(h.matrix, 2)
    return math.sqrt(norm**2 * error / variance + 2 * seen.shape[1]), members * error / (
        2 * members - 2
    )


def inflation(
    anomalies: Array,
    h: Selection | Dense,
    innovations: Array,
    variance: float,
    limits: tuple[float, float],
) -> float:
    """What to add, for the (K, d) root of C and the members' (K, p) perturbed innovations."""
    theta = math.sqrt(np.vdot(innovations, innovations) / len(innovations) / variance)
    if theta <= limits[0] and np.vdot(anomalies, anomalies) / 2 <= limits[1]:  # That bounds Xi.
        return 0.0
    if isinstance(h, Selection):
        observed, rest = anomalies[:, h.components], np.delete(anomalies, h.components, axis=1)
    else:  # The span of H's rows takes the place of the observed components.
        _, singular, basis = np.linalg.svd(h.matrix, full_matrices=False)
        basis = basis[singular > 1e-12 * singular[0]]
        observed = anomalies @ basis.T
        rest = anomalies - observed @ basis
    cross = np.linalg.qr(observed.T, mode="r") @ rest
    xi = float(np.linalg.norm(cross, 2)) if cross.size else 0.0
    return theta * (1 + xi) if theta > limits[0] or xi > limits[1] else 0.0


class AdaptiveFilter(EnsembleFilter):
    """A filter that can inflate adaptively. `adaptive_steps` counts how often it did."""

    adaptive_inflation: bool = optional(False, "Inflate strongly whenever the filter is far off.")
    adaptive_thresholds: tuple[PositiveFloat, PositiveFloat] | None = optional(
        None, "[M1, M2]. By default they come from a free run of 10,000 steps."
    )

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if self.adaptive_inflation and problem.observation_model.continuous:
            raise ConfigError("has no adaptive_inflation in continuous time; use discrete time")
        if self.adaptive_inflation and getattr(self, "lag", None) is not None:
            raise ConfigError("cannot smooth with adaptive_inflation; remove that, or lag")

    def prepare_for(self, problem: Problem, threads: int) -> None:
        super().prepare_for(problem, threads)
        if self.adaptive_inflation:
            self.counts["adaptive_steps"] = 0
            if self.adaptive_thresholds is None and problem.observation_model.operator.size:
                vars(self)["_climate"] = climatology(problem)

    def adaptive_amount(self, state: Array, observation: Observation, innovations: Array) -> float:
        if not self.adaptive_inflation:
            return 0.0
        mean, variances = self.moments(state)
        h = observation.linearised(mean, np.sqrt(variances))
        limits = self.adaptive_thresholds or self._limits(h, observation.variance)
        amount = inflation(self.anomalies(state), h, innovations, observation.variance, limits)
        self.counts["adaptive_steps"] += amount > 0
        return amount

    def _limits(self, h: Selection | Dense, variance: float) -> tuple[float, float]:
        """Worked out again only when H or Gamma changes, as at a gap."""
        key = variance, h if isinstance(h, Dense) else np.append(h.components, h.scale).tobytes()
        if vars(self).get("_last", [None])[0] != key:
            vars(self)["_last"] = key, thresholds(vars(self)["_climate"], h, variance, self.members)
        return vars(self)["_last"][1]
