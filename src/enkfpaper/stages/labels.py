"""The user's own dates, and the names of their sensors."""

from typing import Any, NamedTuple

import xarray as xr

from enkfpaper.base.conventions import local_time_notes
from enkfpaper.observing.data.clock import Clock
from enkfpaper.stages.layout import variable


class Labels(NamedTuple):
    clock: Clock | None = None
    names: list[str] | None = None

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Labels":
        names = dataset.coords.get("observed_name")
        return cls(
            Clock.from_notes(dataset.attrs), None if names is None else names.values.tolist()
        )

    def added_to(self, result: xr.Dataset) -> xr.Dataset:
        """As coordinates, and as the attributes from which `of` reads them."""
        coordinates: dict[str, Any] = {}
        if self.clock and not self.clock.is_model_time:
            for axis in {"time", "analysis_time"} & set(map(str, result.dims)):
                dates = self.clock.user_time(result[axis].to_numpy())
                coordinates[axis.replace("time", "date")] = variable(axis, dates, self.clock.name)
        if self.names and "observed" in result.dims:
            coordinates["observed_name"] = "observed", self.names
        result = result.assign_coords(dict(sorted(coordinates.items())))
        if self.clock and self.clock.utc_offset is not None:
            for values in result.variables.values():
                if values.dtype.kind == "M":
                    values.attrs = values.attrs | local_time_notes(self.clock.utc_offset)
        return result.assign_attrs(self.clock.notes() if self.clock else {})
