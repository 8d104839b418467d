"""(I + G)^(-1/2) for many small matrices at once, much faster than by their eigenvectors."""

import math

import numpy as np

from enkfpaper.base.arrays import Array


def inverse_root(grams: Array) -> Array:
    """For (n, K, K) symmetric G with no negative eigenvalue, and none above about a million.

    Newton and Schulz's iteration takes Y to the root and Z to its inverse, by products alone. With
    Chen and Chow's scaling, the spectrum of (Z Y)^(1/2) stays in [low, 1], so the end is known.
    """
    identity = np.eye(grams.shape[-1])
    largest = 1 + math.sqrt(np.einsum("nij,nij->n", grams, grams).max())
    product = y = (grams + identity) / largest
    z, low = None, largest**-0.5
    while True:
        scale = math.sqrt(3 / (1 + low + low**2))
        step = product * (-0.5 * scale**3)
        step += 1.5 * scale * identity
        z = step if z is None else step @ z
        low = scale * low * (3 - (scale * low) ** 2) / 2
        if low > 1 - 1e-14:
            return z * largest**-0.5
        y = y @ step
        product = z @ y
