"""A random model: one that names an argument `rng`, and gets a generator of the run's seed.

For each step, each member draws a seed, which travels as its last parameter. So a member's draws do
not depend on where it is stepped, and a saved run needs no generator but the method's own.
"""

import dis
import inspect
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array
from enkfpaper.base.bytecode import codes_in

RNG = "rng"


def with_seeds(parameters: Array, rng: Generator) -> Array:
    """(K, q) -> (K, q + 1). A float holds 53 bits exactly."""
    return np.column_stack([parameters, rng.integers(2**53, size=len(parameters))])


def generator_of(seed: float) -> Generator:
    return Generator(np.random.SFC64(int(seed)))


def asks_for_rng(function: Callable[..., Any]) -> bool:
    """It does if `rng` has no default, or has None and only ever draws from it.

    A function that tests for None may mean "no noise" by it, and has always had that.
    """
    argument = inspect.signature(function).parameters.get(RNG)
    if argument is None or argument.default is argument.empty:
        return argument is not None
    return argument.default is None and _only_draws(getattr(function, "__code__", None))


@lru_cache(maxsize=32)
def _only_draws(code: Any) -> bool:
    """Whether it uses `rng`, and always as `rng.something`."""
    are_draws = []
    for part in codes_in(code) if code else ():
        for load, following in pairwise(dis.get_instructions(part)):
            names = load.argval if isinstance(load.argval, tuple) else (load.argval,)  # Or two.
            if ("LOAD_FAST" in load.opname or load.opname == "LOAD_DEREF") and RNG in names:
                takes_attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
                are_draws.append(takes_attribute and names[-1] == RNG)
    return bool(are_draws) and all(are_draws)
