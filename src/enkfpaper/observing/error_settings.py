"""The keys of the block `observations` that say what kind of errors the values have."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import PositiveFloat

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.base.errors import ConfigError
from enkfpaper.base.settings import optional
from enkfpaper.observing.data.settings import DataSettings


class ErrorSettings(DataSettings):
    _may_change: ClassVar[tuple[str, ...]] = ("periods", "outlier_threshold")

    errors: Literal["normal", "lognormal"] = optional(
        "normal", "`lognormal` compares log y with log H u, so that `noise` is relative."
    )
    periods: list[PositiveFloat | None] | None = optional(
        None, "For angles: each value's period, such as 360, or null for one that has none."
    )
    outlier_threshold: float | None = optional(
        None, "Leave out a value whose innovation is over this many standard deviations.", gt=0
    )

    @property
    def takes_logarithms(self) -> bool:
        return self.transform is not None or self.errors == "lognormal"

    def untransformed(self, values: Array) -> Array:
        """From the values that the filter gets, back to the data's units."""
        return np.exp(values) if self.takes_logarithms else values

    def check_errors(self) -> None:
        if self.errors == "lognormal" and self.transform:
            raise ConfigError(
                "observations has both errors = lognormal and transform; keep transform only if "
                "the state is in logarithms"
            )
        if self.periods and self.takes_logarithms:
            raise ConfigError("observations.periods cannot be combined with logarithms; keep one")

    def periods_in(self, order: Indices) -> Array | None:
        """In the operator's order, with 0 for a value that is no angle."""
        if self.periods is None or not len(order):
            return None
        if len(self.periods) != len(order):
            raise ConfigError(
                f"observations.periods has {len(self.periods)} entries: give {len(order)}, one for "
                "each observed value, with null where it is no angle"
            )
        return np.array([period or 0.0 for period in self.periods])[order]
