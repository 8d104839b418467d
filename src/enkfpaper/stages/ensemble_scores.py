"""How well an ensemble's members, with or without weights, describe where the truth is."""

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array, Indices

TIE = 1e-13  # Relative. A component that is known exactly still picks up some rounding.


def crps(members: Array, truth: Array) -> Array:
    """mean |x - truth| - mean |x - x'| / 2 over the members along axis 1, by sorting."""
    size = members.shape[1]
    weights = (2 * np.arange(size) + 1 - size) / size**2
    pairs = np.einsum("k,tkc->tc", weights, np.sort(members, axis=1))
    errors = members - truth[:, None]
    return np.abs(errors, out=errors).mean(axis=1) - pairs


def ranks(members: Array, truth: Array, rng: Generator) -> Indices:
    """How many of the (n, K, c) members lie below the (n, c) truth. Ties are broken at random."""
    rounding = TIE * np.abs(truth)
    below = np.count_nonzero(members < (truth - rounding)[:, None], axis=1)
    not_above = np.count_nonzero(members <= (truth + rounding)[:, None], axis=1)
    return rng.integers(below, not_above + 1)


def weighted_crps(members: Array, weights: Array, truth: Array) -> Array:
    """As `crps`, with (n, K) weights."""
    order = members.argsort(axis=1)
    ordered = np.take_along_axis(members, order, axis=1) - truth[:, None]
    shares = np.take_along_axis(np.broadcast_to(weights[..., None], order.shape), order, axis=1)
    return (shares * (np.abs(ordered) - (2 * shares.cumsum(axis=1) - shares - 1) * ordered)).sum(1)


def weighted_ranks(members: Array, weights: Array, truth: Array, rng: Generator) -> Indices:
    """The weight below the truth, on the scale of `ranks`. With equal weights it is that.

    The truth counts as one more member, of the typical weight. Without that, few effective members
    would heap the ranks at the ends even if they were calibrated.
    """
    rounding = TIE * np.abs(truth)
    below = np.einsum("tk,tkc->tc", weights, members < (truth - rounding)[:, None])
    not_above = np.einsum("tk,tkc->tc", weights, members <= (truth + rounding)[:, None])
    own = np.square(weights).sum(axis=1, keepdims=True)
    places = rng.uniform(below, not_above + own) / (1 + own)
    return np.minimum(places * (members.shape[1] + 1), members.shape[1]).astype(np.intp)
