"""Where the data are far more precise than the forecast, Y Y^T + I rounds to Y Y^T.

The quick formulas then lose every digit, and those from the singular values of Y take over.
"""

import math
from typing import NamedTuple

import numpy as np

from enkfpaper.base.arrays import Array

WELL_CONDITIONED = 1e6  # The most that the forecast's variance may be, over that of the noise.


def is_ill_conditioned(gram: Array, noise: float = 1.0) -> bool:
    """For an (n, n) Y Y^T or Y^T Y. A stack of trials always takes the quick formulas."""
    if gram.ndim != 2:
        return False
    flat = gram.ravel()
    return not math.sqrt(flat.dot(flat)) < WELL_CONDITIONED * noise  # It bounds the eigenvalues.


class Singular(NamedTuple):
    """The whitened (..., K, p) Y is left @ diag(values) @ right."""

    left: Array  # (..., K, r)
    values: Array  # (..., r)
    right: Array  # (..., r, p)

    @classmethod
    def of(cls, anomalies: Array) -> "Singular":
        return cls(*np.linalg.svd(anomalies, full_matrices=False))

    def weights(self, innovations: Array) -> Array:
        """For whitened (..., n, p) rows, the (..., n, r) W whose increments are W left^T root."""
        return innovations @ self.right.mT * (self.values / (1 + self.values**2))[..., None, :]

    def shrinkage(self) -> Array:
        """The (..., K, r) S with (I + Y Y^T)^(-1/2) = I + S left^T."""
        return self.left * ((1 + self.values**2) ** -0.5 - 1)[..., None, :]
