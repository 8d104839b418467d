"""Settings that hold a full covariance matrix."""

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError


def symmetric(matrix: Array, count: int, why: str) -> Array:
    """A (count, count) matrix, made exactly symmetric. `why` says why it must have that size."""
    if matrix.shape != (count, count):
        raise ConfigError(f"give {count} rows of {count}, as {why}")
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if (np.abs(matrix - matrix.T) > 1e-6 * scale).any():
        raise ConfigError("it must be symmetric")
    return (matrix + matrix.T) / 2


def std_and_correlation_root(covariance: Array) -> tuple[Array, Array]:
    """(d,) and (d, d): the covariance, which may be singular, has the root `root * std`.

    The symmetric root of the correlations is unique, so draws do not depend on the units.
    """
    std = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(std > 0, std, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if values[0] < -1e-8 * len(values) or covariance[std == 0].any():
        raise ConfigError("it has a negative eigenvalue; raise its diagonal")
    values[values < 1e-15 * len(values)] = 0  # Rounding, whose root would be far larger.
    return std, vectors * np.sqrt(values) @ vectors.T
