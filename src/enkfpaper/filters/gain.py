"""The Kalman gain for the covariance C + A, where C = X^T X is never formed.

With K rows in X and p observed values, the work is in the smaller of the two spaces, so for a small
ensemble it is linear in the dimension. Innovations y - H v and increments are rows.
"""

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.filters.base import ContinuousFilter, Filter
from enkfpaper.filters.general_gain import GeneralGain
from enkfpaper.filters.stiffness import STIFF, Flags, reaches
from enkfpaper.observing.linear_maps import Dense, Selection
from enkfpaper.observing.observation import Observation, Whitened


class Gain:
    """The paper's case: H picks components, the noise has the variance R, and A = alpha^2 I.

    Any axes before the last two are independent trials.
    """

    def __init__(self, anomalies: Array, observation: Observation, inflation: float) -> None:
        self.inflation, self.noise = inflation, observation.variance
        self.observation = observation
        self.seen = observation.view(anomalies)
        self.in_ensemble_space = anomalies.shape[-2] <= len(observation.components)
        self.gram: Array
        if self.in_ensemble_space:
            self.basis, self.gram = anomalies, self.seen @ self.seen.mT
        else:
            self.basis = self.seen.mT @ anomalies  # H C
            self.gram = observation.view(self.basis)

    def implicit(self, innovations: Array) -> Array:
        """(C + alpha^2) H^T (H C H^T + alpha^2 + R)^-1, the gain of a discrete analysis."""
        shift = self.inflation + self.noise
        system = self.gram + shift * np.eye(self.gram.shape[-1])
        increments = np.linalg.solve(system, self._project(innovations).mT).mT @ self.basis
        if self.inflation:
            # By Woodbury's identity, the inverse takes an innovation to its residual / shift.
            residuals = innovations - self.observation.view(increments)
            self._add_observed(increments, self.inflation / shift * residuals)
        return increments

    def explicit(self, innovations: Array) -> Array:
        """(C + alpha^2) H^T / R, the gain of an Euler-Maruyama step."""
        if not self.in_ensemble_space:  # The gain is then smaller than the innovations.
            gain, components = self.basis / self.noise, self.observation.components
            gain[..., np.arange(len(components)), components] += self.inflation / self.noise
            return innovations @ gain
        increments = (self._project(innovations) / self.noise) @ self.basis
        if self.inflation:
            self._add_observed(increments, self.inflation / self.noise * innovations)
        return increments

    def is_stiff(self) -> Flags:
        """Whether lambda_max(H C H^T + alpha^2) / R >= STIFF, for each trial."""
        return reaches(self.gram, STIFF * self.noise - self.inflation)

    def _add_observed(self, increments: Array, values: Array) -> None:
        """increments += H^T values. It gathers columns, as NumPy scatters them slowly."""
        components, dimension = self.observation.components, increments.shape[-1]
        if not len(components):
            return
        if len(components) < dimension:
            source, observed = np.zeros(dimension, dtype=np.intp), np.zeros(dimension)
            source[components], observed[components] = np.arange(len(components)), 1
            values = values.take(source, axis=-1)
            values *= observed
        increments += values

    def _project(self, innovations: Array) -> Array:
        return innovations @ self.seen.mT if self.in_ensemble_space else innovations


def inflated_part(
    method: Filter, state: Array, observation: Observation, inflation: Array | float
) -> Selection | Dense | None:
    """H, linearised at the estimate, for the terms with A. None if A = 0."""
    if not np.count_nonzero(inflation):
        return None
    if observation.is_linear:  # Any state will do.
        return observation.linearised(state[0], state[0])
    mean, variances = method.moments(state)
    return observation.linearised(mean, np.sqrt(variances))


def gain_of(
    method: Filter, state: Array, root: Array, observation: Observation, more: float = 0
) -> Gain | GeneralGain:
    """For the (K, d) `root` X of a filter's C. `more` is added to the diagonal of its A."""
    inflation = method.inflation_diagonal + more
    if isinstance(inflation, float) and not isinstance(observation, Whitened):
        return Gain(root, observation, inflation)
    derivative = inflated_part(method, state, observation, inflation)
    seen = method.observed_moments(state, observation)[1]
    return GeneralGain(root, seen, observation.variance, inflation, derivative)


def increments_by_scheme(
    method: ContinuousFilter, gain: Gain | GeneralGain, observation: Observation, innovations: Array
) -> Array:
    """The increments in either time setting. Counts the implicit steps of continuous time."""
    if not observation.continuous:
        return gain.implicit(innovations)
    stiff = (
        gain.is_stiff() if method.scheme == "auto" else np.bool_(method.scheme == "semi_implicit")
    )
    method.counts["implicit_steps"] += (count := int(np.count_nonzero(stiff)))
    if 0 < count < stiff.size:
        return np.where(
            stiff.reshape(-1, 1, 1), gain.implicit(innovations), gain.explicit(innovations)
        )
    return gain.implicit(innovations) if count else gain.explicit(innovations)
