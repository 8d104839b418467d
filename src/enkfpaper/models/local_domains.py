"""Where a model's values lie, for filters that analyse each place by itself.

A model says so with `positions`, and with `periods` if its space wraps round; each may be a method
or an attribute. One whose components are not values at points also gives `to_points` and
`from_points`.
"""

from typing import Any

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError


def _attribute(model: Any, name: str) -> Any:
    value = getattr(model, name, None)
    return value() if callable(value) else value


def as_positions(value: Any, count: int | None, key: str) -> Array:
    """(n, k) coordinates, from those or from (n,)."""
    try:
        positions = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        positions = np.array(np.nan)
    if (
        positions.ndim not in (1, 2)
        or count not in (None, len(positions))
        or not np.isfinite(positions).all()
    ):
        raise ConfigError(f"needs {key} to be {count} numbers, or {count} lists of coordinates")
    return positions.reshape(len(positions), -1)


class LocalDomains:
    def __init__(self, model: Any) -> None:
        if (given := _attribute(model, "positions")) is None:
            raise ConfigError(
                f"needs positions, and the model {type(model).__name__} gives none; add "
                "`positions` to it, with a place for each component, or use etkf"
            )
        self.model, self.are_components = model, not hasattr(model, "to_points")
        count = model.dimension if self.are_components else None
        self.positions = as_positions(given, count, "the model's positions")
        periods = _attribute(model, "periods")
        # A period of 0, or None, stands for an axis that does not wrap.
        listed = np.ravel(np.array(periods, dtype=object)).tolist()
        if len(listed) not in (1, self.positions.shape[1]) or any((p or 0) < 0 for p in listed):
            raise ConfigError(
                f"needs the model's periods, here {periods}, to be a length for each axis"
            )
        self.periods = np.zeros(self.positions.shape[1]) + [period or 0 for period in listed]

    def to_points(self, states: Array) -> Array:
        """(..., d) -> (..., points, values at each)."""
        return states[..., None] if self.are_components else self.model.to_points(states)

    def from_points(self, values: Array) -> Array:
        return values[..., 0] if self.are_components else self.model.from_points(values)
