"""The kinds of H. Each reads a state's first d components, and not the parameters after them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from enkfpaper.base.arrays import Array, Indices, stream
from enkfpaper.base.by_member import ByMember, as_result
from enkfpaper.models.probe import probing
from enkfpaper.models.tangent import linearise

COMPONENT_INDEX = "index along component"  # In files, the long name of a list of components.


class Operator(ABC):
    size: int  # p
    dimension: int  # d
    picked: Indices | None = None  # The components, if it only picks distinct ones.
    positions: Array | None = None  # (p, k): where each value lies, if that is its own to say.

    @abstractmethod
    def __call__(self, states: Array) -> Array:
        """(..., d or more) -> (..., p), as a new array."""

    @abstractmethod
    def derivative(self, state: Array, spread: Array) -> Array:
        """The (p, d) Jacobian at a state, whose components have these deviations."""

    def view(self, states: Array) -> Array:
        """The same as a call, but it need not copy."""
        return self(states)

    def tangent(self, state: Array, spread: Array, rows: Array) -> Array:
        """The derivative, applied to (n, d or more) rows."""
        return rows[:, : self.dimension] @ self.derivative(state, spread).T

    def added_variances(self, state: Array, spread: Array, diagonal: Array | float) -> Array:
        """The (p,) diagonal of H A H^T, for A = diag(diagonal)."""
        own = np.broadcast_to(diagonal, len(state))[: self.dimension]
        return self.derivative(state, np.sqrt(spread**2 + diagonal)) ** 2 @ own

    @property
    def is_linear(self) -> bool:
        """Whether the derivative is the same everywhere."""
        return True

    def labels(self) -> dict[str, NDArray[Any]]:
        """Extra coordinates along `observed` in the output files."""
        return {}


class Components(Operator):
    """Some of the components, ascending. One that has two sensors is there twice."""

    def __init__(self, components: Indices, dimension: int) -> None:
        self.components, self.size, self.dimension = components, len(components), dimension
        self.picked = components if np.diff(components).all() else None

    def __call__(self, states: Array) -> Array:
        return states.take(self.components, axis=-1)

    def view(self, states: Array) -> Array:
        is_identity = self.picked is not None and self.size == states.shape[-1]
        return states if is_identity else self(states)

    def tangent(self, state: Array, spread: Array, rows: Array) -> Array:
        return self(rows)

    def added_variances(self, state: Array, spread: Array, diagonal: Array | float) -> Array:
        return self(np.broadcast_to(diagonal, len(state)))

    def derivative(self, state: Array, spread: Array) -> Array:
        return np.equal.outer(self.components, np.arange(self.dimension)).astype(np.float64)


class Matrix(Operator):
    def __init__(self, matrix: Array) -> None:
        self.matrix, (self.size, self.dimension) = matrix, matrix.shape

    def __call__(self, states: Array) -> Array:
        return states[..., : self.dimension] @ self.matrix.T

    def derivative(self, state: Array, spread: Array) -> Array:
        return self.matrix


class Stations(Matrix):
    """Both components of the velocity at each of some (n, 2) points in turn."""

    def __init__(self, model: Any, points: Array) -> None:
        super().__init__(model.velocity_at(points))
        self.points, self.positions = points, points.repeat(2, axis=0)

    def labels(self) -> dict[str, NDArray[Any]]:
        x1, x2 = self.points.repeat(2, axis=0).T
        return {"x1": x1, "x2": x2, "velocity": np.tile(["u1", "u2"], len(self.points))}


class Function(Operator):
    """A user's h(y) of one state. It is tried at once, near the initial law's (d,) `centre`."""

    periods: Array | None = None  # (p,), if some of its values are angles, which it may wrap.

    def __init__(
        self, function: Callable[..., Any], centre: Array, std: Array, is_linear: bool
    ) -> None:
        self._is_linear = is_linear
        self.function, self.dimension = function, len(centre)
        self.name = getattr(function, "__name__", type(function).__name__)
        self.near = centre + np.abs(std * stream(0, "probe").standard_normal((4, len(centre))))
        with probing(
            self.name, lambda _: f"write it as h(y), for one state of {len(centre)} numbers"
        ):
            first = function(self.near[0].copy())
            self.size = max(1, len(first) if isinstance(first, list | tuple) else np.size(first))
            as_result([first] if np.isscalar(first) else first, (self.size,), self.name)
            self.by_member = ByMember(self.name, self.size)
            self.is_random = not np.allclose(self(self.near), self(self.near), 1e-12, 0, True)

    def __call__(self, states: Array) -> Array:
        rows = states.reshape(-1, states.shape[-1])[:, : self.dimension]
        spot = int(np.abs(rows).max(axis=1).argmax())  # The likeliest to take another branch.
        values = self.by_member(self.function, rows, spot=spot)
        if self.periods is not None and len(rows) > 1:
            values = _on_one_turn(values, self.periods)
        return values.reshape(*states.shape[:-1], -1)

    def derivative(self, state: Array, spread: Array) -> Array:
        if self.is_linear:
            return self._matrix
        return linearise(self, state[: self.dimension], spread[: self.dimension])[1].T

    @property
    def is_linear(self) -> bool:
        return self._is_linear

    def looks_linear(self) -> bool:
        """Whether it is straight near the initial law, and about the origin at any scale."""
        ends = stream(0, "probe").standard_normal((2, 4, self.dimension))
        for first, second in [*(scale * ends for scale in (1e-3, 1, 1e3, 1e6)), self.near + ends]:
            try:
                with np.errstate(all="ignore"):
                    a, b, between = self(first), self(second), self(0.3 * first + 0.7 * second)
                    bend = np.abs(0.3 * a + 0.7 * b - between)
            except (ArithmeticError, ValueError):  # Its domain has an edge.
                return False
            rounding = 2e-7 * (np.abs(a) + np.abs(b)).max(axis=0)  # That of float32.
            if not (bend <= 1e-5 * np.abs(a - b).max(axis=0) + rounding).all():
                return False
        return True

    @cached_property
    def _matrix(self) -> Array:
        origin = self(np.zeros(self.dimension))
        step = 2.0 ** np.ceil(np.log2(1 + np.abs(origin).max()))  # Large against any offset.
        starts = range(0, self.dimension, 64)
        units = (step * np.eye(min(64, self.dimension - i), self.dimension, i) for i in starts)
        return (np.vstack([self(block) for block in units]) - origin).T / step


class Logarithm(Operator):
    """log H u, for log-normal errors."""

    def __init__(self, inner: Operator) -> None:
        self.inner, self.size, self.dimension = inner, inner.size, inner.dimension

    def __call__(self, states: Array) -> Array:
        return np.log(self.inner(states))

    def derivative(self, state: Array, spread: Array) -> Array:
        return self.inner.derivative(state, spread) / self.inner(state)[:, None]

    @property
    def is_linear(self) -> bool:
        return False


def nearest_turn(angles: Array, near: Array, periods: Array) -> Array:
    """(..., p) values, moved by whole periods to lie nearest to `near`. A period of 0 is none."""
    turns = np.round((near - angles) / np.where(periods > 0, periods, np.inf))
    return angles + periods * np.nan_to_num(turns)


def _on_one_turn(angles: Array, periods: Array) -> Array:
    """(n, p) rows, gathered about their circular mean, so that 359 and 1 are neighbours."""
    radians = 2 * np.pi / np.where(periods > 0, periods, np.inf)
    offset = np.angle(np.exp(1j * radians * (angles - angles[0])).sum(axis=0))
    return nearest_turn(angles, angles[0] + offset * periods / (2 * np.pi), periods)
