"""The Kalman gain for a covariance A^T A + alpha^2 I, which is never formed.

With K rows in A and p observed components, the work is in the smaller of the two spaces, so for
a small ensemble it is linear in the dimension.
"""

import numpy as np

from enkfpaper.arrays import Array
from enkfpaper.filters.base import ContinuousFilter, Observation

# An explicit step maps the stiffness x to about x (1 - x + x^2), which grows beyond x = 1.
# Half of that leaves room for sampling noise.
STIFF = 0.5


class Gain:
    """Increments for innovations y - H v, given as rows. R is the noise's variance."""

    def __init__(self, anomalies: Array, observation: Observation, inflation: float) -> None:
        self.inflation, self.noise = inflation, observation.variance
        self.observation = observation
        self.seen = observation.of(anomalies)
        self.in_ensemble_space = len(anomalies) <= len(observation.components)
        self.gram: Array
        if self.in_ensemble_space:
            self.basis, self.gram = anomalies, self.seen @ self.seen.T
        else:
            self.basis = self.seen.T @ anomalies  # H C
            self.gram = observation.of(self.basis)

    def implicit(self, innovations: Array) -> Array:
        """(C + alpha^2) H^T (H C H^T + alpha^2 + R)^-1, the gain of a discrete analysis."""
        shift = self.inflation + self.noise
        system = self.gram + shift * np.eye(len(self.gram))
        increments = np.linalg.solve(system, self._project(innovations).T).T @ self.basis
        if self.inflation:
            # By Woodbury's identity, the inverse takes an innovation to its residual / shift.
            residuals = innovations - self.observation.of(increments)
            self._add_observed(increments, self.inflation / shift * residuals)
        return increments

    def explicit(self, innovations: Array) -> Array:
        """(C + alpha^2) H^T / R, the gain of an Euler-Maruyama step."""
        increments = (self._project(innovations) / self.noise) @ self.basis
        if self.inflation:
            self._add_observed(increments, self.inflation / self.noise * innovations)
        return increments

    def is_stiff(self) -> bool:
        """Whether lambda_max(H C H^T + alpha^2) / R >= STIFF, without finding eigenvalues."""
        room = STIFF * self.noise - self.inflation
        if room <= 0:
            return True
        if np.linalg.norm(self.gram) < room:  # The Frobenius norm bounds every eigenvalue.
            return False
        try:
            np.linalg.cholesky(room * np.eye(len(self.gram)) - self.gram)
        except np.linalg.LinAlgError:
            return True
        return False

    def _add_observed(self, increments: Array, values: Array) -> None:
        """increments += H^T values. It gathers columns, as NumPy scatters them slowly."""
        components, dimension = self.observation.components, increments.shape[1]
        if not len(components):
            return
        if len(components) < dimension:
            source, observed = np.zeros(dimension, dtype=np.intp), np.zeros(dimension)
            source[components], observed[components] = np.arange(len(components)), 1
            values = values.take(source, axis=1)
            values *= observed
        increments += values

    def _project(self, innovations: Array) -> Array:
        return innovations @ self.seen.T if self.in_ensemble_space else innovations


def increments_by_scheme(
    method: ContinuousFilter, anomalies: Array, observation: Observation, innovations: Array
) -> Array:
    """The increments in either time setting. Counts the implicit steps of continuous time."""
    gain = Gain(anomalies, observation, method.additive_inflation)
    if not observation.continuous:
        return gain.implicit(innovations)
    implicit = method.scheme == "semi_implicit" or (method.scheme == "auto" and gain.is_stiff())
    method.counts["implicit_steps"] += implicit
    return gain.implicit(innovations) if implicit else gain.explicit(innovations)
