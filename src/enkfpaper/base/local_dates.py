"""A result whose dates are on the user's own clock, and which `to_netcdf` writes in UTC.

No encoding of xarray's shifts dates as they are written, so only a subclass can.
"""

from typing import Any

import xarray as xr

from enkfpaper.base.conventions import with_utc_dates


class LocalArray(xr.DataArray):  # type: ignore[no-untyped-call]
    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        dates = with_utc_dates(self.coords.to_dataset()).coords
        return xr.DataArray.to_netcdf(self.assign_coords(dates), *arguments, **options)


class LocalDataset(xr.Dataset):  # type: ignore[no-untyped-call]
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(item := super().__getitem__(key), xr.DataArray):
            item.__class__ = LocalArray
        return item

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        return xr.Dataset.to_netcdf(with_utc_dates(self), *arguments, **options)
