"""A linear H, or a nonlinear one's derivative, as the gain needs it. Vectors are rows."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from enkfpaper.base.arrays import Array, Indices

SMALLEST_PIVOT = 1e-8  # Relative. Below it, rounding has taken half of the digits.


def times(rows: Array, matrix: Array | float) -> Array:
    """A (p, p) matrix, its (p,) diagonal or a number, applied to each of the (..., p) rows."""
    return rows @ matrix.T if isinstance(matrix, np.ndarray) and matrix.ndim == 2 else rows * matrix


def log_determinant(triangle: Array | float, size: int) -> float:
    """Of a (size, size) triangular matrix, in any of the forms that `times` takes."""
    if not isinstance(triangle, np.ndarray):
        return size * math.log(triangle)
    return float(np.log(np.diag(triangle) if triangle.ndim == 2 else triangle).sum())


def whitener(covariance: Array | float) -> Array | float:
    """The W with W covariance W^T = I, in the same form."""
    if np.ndim(covariance) < 2:
        return covariance**-0.5
    return np.linalg.inv(np.linalg.cholesky(covariance))


class Selection:
    """H u = scale * u[components], for distinct components. All its work is linear in d."""

    def __init__(self, components: Indices, scale: Array | float, width: int) -> None:
        self.components, self.scale, self.width = components, scale, width

    def apply(self, states: Array) -> Array:
        """(..., d) -> (..., p)."""
        return states.take(self.components, axis=-1) * self.scale

    def transposed(self, values: Array) -> Array:
        """(..., p) -> (..., d)."""
        states = np.zeros((*values.shape[:-1], self.width))
        states[..., self.components] = values * self.scale
        return states

    def covariance(self, diagonal: Array | float) -> Array:
        """H A H^T for A = diag(diagonal), as its own (p,) diagonal."""
        return self.apply(np.broadcast_to(diagonal, self.width)) * self.scale

    def whitener(self, diagonal: Array | float, noise: float) -> Array | float | None:
        """For H A H^T + noise I; None if that is not positive."""
        total = self.covariance(diagonal) + noise
        return whitener(total) if (total > 0).all() else None


class Dense:
    """H as a (p, d) matrix. It keeps what takes p^2 d work, since A and the noise seldom change."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._whitener: Callable[[bytes, float], Array | None] = lru_cache(4)(self._factorise)

    def apply(self, states: Array) -> Array:
        return states @ self.matrix.T

    def transposed(self, values: Array) -> Array:
        return values @ self.matrix

    def whitener(self, diagonal: Array | float, noise: float) -> Array | float | None:
        """For H A H^T + noise I; None if that is not safely positive."""
        return self._whitener(np.asarray(diagonal, dtype=np.float64).tobytes(), noise)

    def _factorise(self, diagonal: bytes, noise: float) -> Array | None:
        total = (self.matrix * np.frombuffer(diagonal)) @ self.matrix.T
        total += noise * np.eye(len(total))
        try:
            root = np.linalg.cholesky(total)
        except np.linalg.LinAlgError:
            return None
        is_lost = (root.diagonal() ** 2 < SMALLEST_PIVOT * total.diagonal()).any()
        return None if is_lost else np.asarray(np.linalg.inv(root))
