"""Sensors that move: `observations.positions` as a function of the time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.base.errors import ConfigError, brief, explain


class Track(NamedTuple):
    function: Callable[[float], Any]
    size: int  # Of the operator's values.

    def at(self, time: float, present: Indices | slice) -> Array:
        """The (p, k) positions of the values that are there. The others may be NaN."""
        where = f"observations.positions at t = {time:g}"
        try:
            positions = np.array(self.function(time), dtype=np.float64, ndmin=1)
        except Exception as error:
            raise ConfigError(f"{where} {explain(error)}; write it as positions(t)") from error
        if positions.ndim > 2 or len(positions) != self.size:
            raise ConfigError(
                f"{where} has the shape {positions.shape}: return {self.size} numbers, or "
                f"{self.size} rows of coordinates"
            )
        positions = positions.reshape(self.size, -1)[present]
        if not np.isfinite(positions).all():
            raise ConfigError(
                f"{where} gives {brief(positions.tolist())}; only a sensor without a value may "
                "lack a position"
            )
        return positions
