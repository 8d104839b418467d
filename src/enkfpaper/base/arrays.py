"""Array types and helpers, and the named random streams."""

import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]  # Always float64.
ComplexArray = NDArray[np.complex128]
Indices = NDArray[np.intp]
Arrays = dict[str, Array]

Value = TypeVar("Value")


class computed_once(Generic[Value]):
    """`functools.cached_property` without Python 3.11's lock, which outweighs a small sum."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.name = compute, compute.__name__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.name] = self.compute(instance)
        return value


@lru_cache(maxsize=4)
def identity(size: int) -> Array:
    """Shared, and so read-only."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def row_mean(rows: Array) -> Array:
    """(..., n, d) -> (..., d). `mean` has more overhead than a small ensemble has arithmetic."""
    return np.add.reduce(rows, axis=-2) / rows.shape[-2]


def stream(seed: int, name: str, trial: int = 0) -> np.random.Generator:
    """A generator that depends on its arguments alone, so that no draw disturbs another."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(name.encode()), trial))
    # SFC64 is NumPy's fastest generator, and a continuous-time run draws 10^8 normals.
    return np.random.Generator(np.random.SFC64(sequence))
