"""Quantiles of each component at n times. Each function returns (n, levels, d)."""

import math

import numpy as np

from enkfpaper.base.arrays import Array

TOLERANCE = 1e-9  # In probability, relative to the nearer tail.
MOST_ITERATIONS = 80  # Bisection alone has used up the digits by then.


def normal_quantiles(means: Array, stds: Array, levels: Array) -> Array:
    """For (n, d) means and standard deviations."""
    from scipy.special import ndtri

    return means[:, None] + stds[:, None] * ndtri(levels)[:, None]


def sample_quantiles(members: Array, weights: Array | None, levels: Array) -> Array:
    """For (n, K, d) members, and any (n, K) weights. Without weights it interpolates linearly."""
    if weights is None:
        return np.quantile(members, levels, axis=1).swapaxes(0, 1)
    each = np.broadcast_to(weights[..., None], members.shape)
    return np.quantile(members, levels, axis=1, weights=each, method="inverted_cdf").swapaxes(0, 1)


def mixture_quantiles(members: Array, weights: Array | None, stds: Array, levels: Array) -> Array:
    """Of (n, K, d) members plus normal noise with these (n, d) standard deviations."""
    times, count, size = members.shape
    centres = members.transpose(0, 2, 1).reshape(-1, count)
    shares = np.full((times, count), 1 / count) if weights is None else weights
    shares, stds = shares.repeat(size, axis=0), stds.reshape(-1, 1)
    mean = np.vecdot(shares, centres)[:, None]
    scaled = np.ascontiguousarray((centres - mean) / stds)
    roots = np.column_stack([_mixture_quantile(scaled, shares, level) for level in levels])
    return (mean + stds * roots).reshape(times, size, -1).swapaxes(1, 2)


def _mixture_quantile(centres: Array, shares: Array, level: float) -> Array:
    """The (m,) x with sum(shares * Phi(x - centres)) = level, for (m, K) centres about zero.

    Newton's method, which falls back on bisection where narrow noise makes the sum a staircase.
    Each row stops by itself, so its result does not depend on the others.
    """
    from scipy.special import ndtr, ndtri

    normal = ndtri(level)
    low, high = centres.min(axis=1) + normal, centres.max(axis=1) + normal
    x = np.clip(normal * np.sqrt(1 + np.vecdot(shares, centres**2)), low, high)
    rows = np.flatnonzero(np.isfinite(x))
    for _ in range(MOST_ITERATIONS):
        distances = x[rows, None] - centres[rows]
        excess = np.vecdot(shares[rows], ndtr(distances)) - level
        unsettled = np.abs(excess) > TOLERANCE * min(level, 1 - level)
        rows, distances, excess = rows[unsettled], distances[unsettled], excess[unsettled]
        if not len(rows):
            break
        low[rows] = np.where(excess < 0, x[rows], low[rows])
        high[rows] = np.where(excess > 0, x[rows], high[rows])
        density = np.vecdot(shares[rows], np.exp(distances**2 / -2)) / math.sqrt(2 * math.pi)
        newton = x[rows] - excess / np.maximum(density, 1e-300)
        inside = (low[rows] < newton) & (newton < high[rows])
        x[rows] = np.where(inside, newton, (low[rows] + high[rows]) / 2)
    return x
