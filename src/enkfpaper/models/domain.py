"""A user's function that fails on an ordinary state has left its domain: it has not blown up."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import DivergenceError, MemberError, explain

ORDINARY = 1e30  # A state beyond this has blown up, whatever then fails on it.
LISTED = 8  # Components.


class DomainError(MemberError, DivergenceError, ValueError):
    def __init__(
        self,
        name: str,
        outcome: Exception | float,
        time: float,
        states: Array,
        member: int,
        values: Mapping[str, float] = {},
    ) -> None:
        """`outcome` is that for one row of the (K, d) states, with these further arguments."""
        self.time, self.member = time, member
        what = explain(outcome) if isinstance(outcome, Exception) else f"gives {outcome}"
        self.failure, state = f"{name} {what}", states[member]
        self.state = f"[{', '.join(f'{value:.4g}' for value in state)}]"
        if len(state) > LISTED:
            self.state = f"from {state.min():.4g} (component {state.argmin()}) to {state.max():.4g}"
        self.state += "".join(f", {key} = {value:.4g}" for key, value in values.items())

    def describe(self) -> str:
        return (
            f"{self.failure}, for {self.who} at t = {self.time:g}, whose state is "
            f"{self.state}. If a component must stay within limits, set bounds, as in "
            "`bounds: [0, null]`; if the state blew up, lower model.dt."
        )


def is_about_values(error: Exception) -> bool:
    """As the complaints of math are. Any other exception is a fault in the user's code."""
    is_maths = re.search(r"math domain|^expected a (non|positive|number)", str(error))
    return isinstance(error, ArithmeticError) or is_maths is not None


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """For states that are not an ensemble's members."""
    try:
        yield
    except MemberError as error:
        error.subject = subject
        raise


def check_domain(
    name: str,
    time: float,
    states: Array,
    results: Array,
    values: Callable[[int], Mapping[str, float]] = lambda _: {},
) -> None:
    """The (K, p) `results` are of the (K, d) `states`. `values` gives a member's arguments."""
    if math.isfinite(results.sum()):
        return
    is_ordinary = np.abs(states).max(axis=1) < ORDINARY
    for member in np.flatnonzero(is_ordinary & ~np.isfinite(results).all(axis=1))[:1]:
        outcome = results[member][~np.isfinite(results[member])][0]
        raise DomainError(name, outcome, time, states, member, values(member))
