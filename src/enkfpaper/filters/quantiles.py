"""Quantiles of each component at n times. Each function returns (n, levels, d)."""

import math

import numpy as np

from enkfpaper.base.arrays import Array

TOLERANCE = 1e-8  # In probability, relative to the nearer tail.
ROOT_TWO_PI = math.sqrt(2 * math.pi)
MOST_ITERATIONS = 80  # Bisection alone has used up the digits by then.


def normal_quantiles(means: Array, stds: Array, levels: Array) -> Array:
    """For (n, d) means and standard deviations."""
    from scipy.special import ndtri

    return means[:, None] + stds[:, None] * ndtri(levels)[:, None]


def sample_quantiles(members: Array, weights: Array | None, levels: Array) -> Array:
    """For (n, K, d) members, and any (n, K) weights. Without weights it interpolates linearly."""
    if weights is None:  # As np.quantile, which takes five times as long over small ensembles.
        ordered, places = np.sort(members, axis=1), levels * (members.shape[1] - 1)
        below, above = (ordered[:, rounded(places).astype(int)] for rounded in (np.floor, np.ceil))
        return below + (places % 1)[:, None] * (above - below)
    each = np.broadcast_to(weights[..., None], members.shape)
    return np.quantile(members, levels, axis=1, weights=each, method="inverted_cdf").swapaxes(0, 1)


def mixture_quantiles(members: Array, weights: Array | None, stds: Array, levels: Array) -> Array:
    """Of (n, K, d) members plus normal noise with these (n, d) standard deviations."""
    times, count, size = members.shape
    centres = np.ascontiguousarray(members.transpose(0, 2, 1)).reshape(-1, count)
    shares = np.full((times, count), 1 / count) if weights is None else weights
    shares, stds = shares.repeat(size, axis=0), stds.reshape(-1, 1)
    mean = np.vecdot(shares, centres)[:, None]
    scaled = (centres - mean) / stds
    roots = np.column_stack([_mixture_quantile(scaled, shares, level) for level in levels])
    return (mean + stds * roots).reshape(times, size, -1).swapaxes(1, 2)


def _mixture_quantile(centres: Array, shares: Array, level: float) -> Array:
    """The (m,) x with sum(shares * Phi(x - centres)) = level, for (m, K) centres about zero.

    Halley's method, which falls back on bisection where narrow noise makes the sum a staircase.
    Each row stops by itself, so its result does not depend on the others.
    """
    from scipy.special import ndtr, ndtri

    normal = ndtri(level)
    low, high = centres.min(axis=1) + normal, centres.max(axis=1) + normal
    x = np.clip(normal * np.sqrt(1 + np.vecdot(shares, centres**2)), low, high)
    rows = np.flatnonzero(np.isfinite(x))
    tolerance = TOLERANCE * min(level, 1 - level)
    for _ in range(MOST_ITERATIONS):
        if not len(rows):
            break
        every = slice(None) if len(rows) == len(x) else rows  # A slice copies nothing.
        distances, own = x[every, None] - centres[every], shares[every]
        excess = np.vecdot(own, ndtr(distances)) - level
        densities = np.exp(-0.5 * distances * distances)
        slope = np.vecdot(own, densities) / ROOT_TWO_PI
        bend = np.vecdot(own, densities * distances) / -ROOT_TWO_PI
        with np.errstate(all="ignore"):
            newton = -excess / slope
            correction = 1 + newton * bend / slope / 2
            step = np.where(np.abs(correction - 1) < 0.5, newton / correction, newton)
            step[np.abs(excess) <= tolerance] = 0
            # Taylor's theorem bounds the excess after the step, as no third derivative exceeds 0.4.
            remainder = np.abs(excess + step * (slope + step * bend / 2)) + np.abs(step) ** 3 / 15
        low[rows] = np.where(excess < 0, x[rows], low[rows])
        high[rows] = np.where(excess > 0, x[rows], high[rows])
        is_settled, moved = remainder <= tolerance, x[rows] + step
        is_inside = (low[rows] < moved) & (moved < high[rows])
        x[rows] = np.where(is_settled | is_inside, moved, (low[rows] + high[rows]) / 2)
        rows = rows[~is_settled]
    return x
