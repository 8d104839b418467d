"""Replace the members whose model failed."""

from collections import Counter

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array
from enkfpaper.base.progress import logger, warn
from enkfpaper.models.each_member import Failures

FAILED = "failed_members"  # The attribute of a result that counts them.


class Redraw:
    """Draws from the normal distribution that has the other members' mean and covariance.

    They are combinations of those members, so the same draw can be made of their other arrays.
    """

    def __init__(self, failures: Failures, rng: Generator) -> None:
        self.failed = sorted(failures.errors)
        self.others = np.setdiff1d(np.arange(failures.members), self.failed)
        count = len(self.others)
        normal = rng.standard_normal((len(self.failed), count)) / (count - 1) ** 0.5
        self.weights = normal - normal.mean(axis=1, keepdims=True)

    def __call__(self, rows: Array) -> Array:
        """(K, n) -> (K, n)."""
        result, others = rows.copy(), rows[self.others]
        mean = others.mean(axis=0)
        result[self.failed] = mean + self.weights @ (others - mean)
        return result


def report(failures: Failures, counts: Counter[str]) -> None:
    """Only the first of a run is a warning; its end gives their number."""
    if not counts[FAILED]:
        warn(f"a member failed and was redrawn from the others: {failures.first}")
    for error in failures.errors.values():
        logger.debug("%s", error)
    counts[FAILED] += len(failures.errors)


def failures_in_words(count: int) -> str:
    return (
        f"members failed {count:,} times, and were redrawn from the others; that moves the "
        "estimate away from wherever the model fails"
    )
