"""The gain for any H and any diagonal A. The noise is white, with the variance R."""

from typing import NamedTuple

import numpy as np

from enkfpaper.base.arrays import Array, identity
from enkfpaper.filters.conditioning import Singular, is_ill_conditioned
from enkfpaper.filters.states import State
from enkfpaper.filters.stiffness import STIFF, Flags, reaches
from enkfpaper.observing.linear_maps import Dense, Selection, times
from enkfpaper.observing.observation import Observation


class Increments(NamedTuple):
    """Without additive inflation, `values` is left @ right @ root. None is the identity."""

    values: Array  # (n, d)
    left: Array  # (n, r)
    right: Array | None  # (r, K)


def smaller_gram(rows: Array) -> Array:
    """Y Y^T or Y^T Y, whichever is smaller; their nonzero eigenvalues are the same."""
    return rows @ rows.T if len(rows) <= rows.shape[1] else rows.T @ rows


def inflated_part(
    prior: State, observation: Observation, inflation: Array | float
) -> Selection | Dense | None:
    """H, linearised at the estimate, for the terms with A. None if A = 0."""
    if not (inflation if isinstance(inflation, float) else np.count_nonzero(inflation)):
        return None
    if observation.is_linear:  # Any state will do.
        return observation.linearised(prior.members[0], prior.members[0])
    return observation.linearised(prior.mean, np.sqrt(prior.variances + inflation))


def whitener_of(
    derivative: Selection | Dense | None, inflation: Array | float, noise: float
) -> Array | float | None:
    """W with W (H A H^T + R) W^T = I; None if rounding has swamped R. With A = 0 it needs no H."""
    return noise**-0.5 if derivative is None else derivative.whitener(inflation, noise)


def with_inflation(
    rows: Array, derivative: Selection | Dense | None, inflation: Array | float
) -> Array:
    """A root of H (C + A) H^T, from the (K, p) root of H C H^T."""
    if derivative is None:
        return rows
    transposed = derivative.transposed(identity(rows.shape[1]))
    return np.vstack([rows, (transposed * np.sqrt(inflation)).T])


class GeneralGain:
    def __init__(
        self, prior: State, predicted: State, observation: Observation, inflation: Array | float
    ) -> None:
        self.root, self.observed = prior.root, predicted.root  # (K, d) X, and (K, p) Y for X H^T.
        self.noise, self.inflation = observation.variance, inflation
        self.derivative = inflated_part(prior, observation, inflation)

    def implicit(self, innovations: Array) -> Increments:
        """(C + A) H^T (H (C + A) H^T + R)^-1. Once whitened, the inverse is (I + Y^T Y)^-1."""
        white = whitener_of(self.derivative, self.inflation, self.noise)
        if white is None:
            return self._with_inflation_as_members(innovations)
        observed, innovations = times(self.observed, white), times(innovations, white)
        gram = smaller_gram(observed)
        right: Array | None
        solved: Array
        # `solved` has the inverse applied to the innovations: by Woodbury's identity, or directly.
        if is_ill_conditioned(gram):
            singular = Singular.of(observed)
            left, right = singular.weights(innovations), singular.left.T
            solved = innovations - left @ (right @ observed)
        elif len(observed) <= observed.shape[1]:
            left = np.linalg.solve(gram + identity(len(gram)), observed @ innovations.T).T
            solved, right = innovations - left @ observed, None
        else:
            solved = left = np.linalg.solve(gram + identity(len(gram)), innovations.T).T
            right = observed.T
        increments = left @ (self.root if right is None else right @ self.root)
        increments += self._inflated(times(solved, np.transpose(white)))
        return Increments(increments, left, right)

    def _with_inflation_as_members(self, innovations: Array) -> Increments:
        std, count = self.noise**0.5, len(self.root)
        singular = Singular.of(with_inflation(self.observed, self.derivative, self.inflation) / std)
        weights = singular.weights(innovations / std) @ singular.left.T
        increments = weights[:, :count] @ self.root + weights[:, count:] * np.sqrt(self.inflation)
        return Increments(increments, weights[:, :count], None)

    def explicit(self, innovations: Array) -> Array:
        """(C + A) H^T / R, the gain of an Euler-Maruyama step."""
        scaled = innovations / self.noise
        return np.linalg.multi_dot([scaled, self.observed.T, self.root]) + self._inflated(scaled)

    def is_stiff(self) -> Flags:
        """Whether H C H^T fails to fit in the room STIFF R - H A H^T."""
        room = STIFF * self.noise
        white = (
            room**-0.5
            if self.derivative is None
            else self.derivative.whitener(-self.inflation, room)
        )
        return np.True_ if white is None else reaches(smaller_gram(times(self.observed, white)), 1)

    def _inflated(self, values: Array) -> Array | float:
        """A H^T applied to (n, p) rows."""
        return 0 if self.derivative is None else self.inflation * self.derivative.transposed(values)
