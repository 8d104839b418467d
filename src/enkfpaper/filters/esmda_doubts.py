"""What makes ES-MDA wrong while its members still fit the data."""

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import brief
from enkfpaper.base.progress import warn

# Wild members are this many times as far out as any other: if they agree, as markers do; or if not.
GAP, LONE_GAP = 10.0, 100.0
SURPRISE = 10.0  # A lone gap must also be so many times what the others' tail makes usual.
FEWEST, TAIL = 10, 20  # Members: to have a tail at all, and in it.
NARROWEST = 0.85  # A spread below this share of the right one is warned of.
EDGE = 0.03  # As a share of a uniform prior's range. Nearer, errors pass a standard deviation.


def wild_members(residuals: Array) -> list[int]:
    """Those far from both the other members and the data, from the whitened (K, m) residuals."""
    if len(residuals) < FEWEST:
        return []
    centre = np.median(residuals, axis=0)
    distances = np.abs(residuals - centre).max(axis=1)
    order = np.argsort(-distances)
    gaps = -np.diff(np.log(np.maximum(distances[order], 1)))  # The noise is 1.
    # In a tail that falls as any power, these are alike in distribution (Hill's estimator).
    spacings, half = gaps * np.arange(1, len(order)), len(order) // 2
    for last in np.flatnonzero(gaps[:half] > np.log(GAP))[::-1]:
        wild = order[: last + 1]
        agree = last > 0 and gaps[last - 1] < 1e-6
        # Where all the others predict the same, any member past a threshold is far out.
        stand_out = gaps[last] > np.log(LONE_GAP) and distances[order[last + 1]] > 0
        is_surprise = spacings[last] > SURPRISE * spacings[last + 1 :][: min(half, TAIL)].mean()
        miss = np.abs(residuals[wild]).max(axis=1).min() > GAP / 2 * np.abs(centre).max()
        if miss and (agree or (stand_out and is_surprise)):
            return sorted(wild.tolist())
    return []


def warn_of_wild_members(wild: list[int]) -> None:
    warn(
        f"the predictions of members {brief([member + 1 for member in wild])} are far outside the "
        "others', and distort the fit; if such values mark a failure, return NaN instead and set "
        "max_failed, and otherwise narrow the priors or fit logarithms"
    )


def warn_of_sampling_error(signal: float, members: Array, prior_variances: Array) -> None:
    """From the degrees of freedom for signal, the (K, n) fitted members, and (n,) variances.

    Each degree of freedom takes one of the ensemble's K - 1 dimensions from every parameter, as if
    its prior were that much narrower. That matters as far as the data leave it undetermined.
    """
    varies = prior_variances > 0
    shares = members.var(axis=0, ddof=1)[varies] / prior_variances[varies]
    lost = min(1, min(signal, len(shares)) / (len(members) - 1))
    undetermined = 1 if (most := shares.max(initial=0)) >= 1 - lost else most / (1 - lost)
    if 1 - undetermined * lost < NARROWEST**2:
        warn(
            "sampling error has made the spread too small, and moved the mean: the data inform too "
            f"many directions for {len(members)} members, so that even a parameter without effect "
            f"would keep only {(1 - lost) ** 0.5:.0%} of its spread. ES-MDA has no localisation; "
            "estimate fewer numbers, or use several times as many members"
        )


def warn_of_edge(names: list[str], variables: Array) -> None:
    """Of settings with uniform priors, from the (K, n) normal variables that stand for them."""
    from scipy.special import ndtr

    is_near = np.abs(ndtr(variables).mean(axis=0) - 0.5) > 0.5 - EDGE
    if near := [name for name, flag in zip(names, is_near, strict=True) if flag]:
        warn(
            f"the estimate of {brief(', '.join(near))} is at an edge of its uniform prior, where "
            "ES-MDA stops short, often by several times its spread; widen low and high, or give "
            "median and log_std"
        )
