"""The Kalman gain for the covariance C + A, where C = X^T X is never formed.

With K rows in X and p observed values, the work is in the smaller of the two spaces, so for a small
ensemble it is linear in the dimension. Innovations y - H v and increments are rows.
"""

from collections import Counter

import numpy as np

from enkfpaper.base.arrays import Array, identity
from enkfpaper.filters.base import Scheme
from enkfpaper.filters.conditioning import Singular, is_ill_conditioned
from enkfpaper.filters.general_gain import GeneralGain, Increments
from enkfpaper.filters.states import State
from enkfpaper.filters.stiffness import STIFF, Flags, reaches
from enkfpaper.observing.observation import Observation, Whitened

UNSTABLE = (
    "Euler-Maruyama is unstable once dt × the largest eigenvalue of H (C + α²) Hᵀ exceeds γ². "
    "Set filter.scheme to auto or semi_implicit."
)


class Gain:
    """The paper's case: H picks components, the noise has the variance R, and A = alpha^2 I.

    Any axes before the last two are independent trials.
    """

    def __init__(self, root: Array, observation: Observation, inflation: float) -> None:
        self.inflation, self.noise = inflation, observation.variance
        self.observation = observation
        self.root, self.observed = root, observation.view(root)
        self.in_ensemble_space = root.shape[-2] <= len(observation.components)
        self.gram: Array
        if self.in_ensemble_space:
            self.basis, self.gram = root, self.observed @ self.observed.mT
        else:
            self.basis = self.observed.mT @ root  # H C
            self.gram = observation.view(self.basis)

    def implicit(self, innovations: Array) -> Increments:
        """(C + alpha^2) H^T (H C H^T + alpha^2 + R)^-1, the gain of a discrete analysis."""
        shift = self.inflation + self.noise
        right: Array | None
        if self.gram.shape == (1, 1) and not self.in_ensemble_space:  # One value needs no solver.
            # By the reciprocal, which rounds as LAPACK does.
            left, right = innovations * (1 / (self.gram.item() + shift)), self.observed.T
            increments = left * self.basis
        elif is_ill_conditioned(self.gram, shift):
            singular = Singular.of(self.observed / shift**0.5)
            left, right = singular.weights(innovations / shift**0.5), singular.left.T
            increments = left @ (singular.left.T @ self.root)
        else:
            system = self.gram + shift * identity(self.gram.shape[-1])
            left = np.linalg.solve(system, self._project(innovations).mT).mT
            right = None if self.in_ensemble_space else self.observed.mT
            increments = left @ self.basis
        if self.inflation:
            # By Woodbury's identity, the inverse takes an innovation to its residual / shift.
            residuals = innovations - self.observation.view(increments)
            self._add_observed(increments, self.inflation / shift * residuals)
        return Increments(increments, left, right)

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
        return innovations @ self.observed.mT if self.in_ensemble_space else innovations


def gain_of(
    prior: State, predicted: State, observation: Observation, inflation: Array | float
) -> Gain | GeneralGain:
    """`inflation` is the diagonal of A."""
    if isinstance(inflation, float) and not isinstance(observation, Whitened):
        return Gain(prior.root, observation, inflation)
    return GeneralGain(prior, predicted, observation, inflation)


def continuous_increments(
    gain: Gain | GeneralGain, innovations: Array, scheme: Scheme, counts: Counter[str]
) -> Array:
    """One step of the filter's equation in continuous time. Counts the implicit ones."""
    stiff = gain.is_stiff() if scheme == "auto" else np.bool_(scheme == "semi_implicit")
    counts["implicit_steps"] += (count := int(np.count_nonzero(stiff)))
    if not count:
        return gain.explicit(innovations)
    implicit = gain.implicit(innovations).values
    if count == stiff.size:
        return implicit
    return np.where(stiff.reshape(-1, 1, 1), implicit, gain.explicit(innovations))
