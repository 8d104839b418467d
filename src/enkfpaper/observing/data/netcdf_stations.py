"""CF's time series in which the stations do not share their times (its appendix H.2)."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from enkfpaper.base.errors import ConfigError
from enkfpaper.observing.data.long_form import in_natural_order
from enkfpaper.observing.data.netcdf_masks import numbers_of
from enkfpaper.observing.data.raw import find
from enkfpaper.observing.data.settings import DataSettings

Stations = tuple[NDArray[Any], list[str]]  # That of each sample, and all of them in order.


def _as_labels(variable: xr.DataArray) -> NDArray[Any]:
    values = variable.to_numpy()
    is_whole = values.dtype.kind == "f" and (values % 1 == 0).all()
    return np.char.strip((values.astype(int) if is_whole else values).astype(str))


def _names(dataset: xr.Dataset, dimension: Any) -> NDArray[Any]:
    own = [dataset[name] for name, v in dataset.variables.items() if v.dims == (dimension,)]
    candidates = [v for v in own if v.attrs.get("cf_role") == "timeseries_id"]
    candidates += [v for v in own if v.dtype.kind in "OSU"]
    labels = [_as_labels(v) for v in (*candidates, dataset[dimension])]
    distinct = [names for names in labels if len(set(names)) == len(names)]
    return distinct[0] if distinct else np.arange(dataset.sizes[dimension]).astype(str)


def by_samples(
    dataset: xr.Dataset, time: xr.DataArray, settings: DataSettings
) -> tuple[xr.Dataset, Stations | None]:
    """With `time` along one dimension, and without the variable that tells the stations apart."""
    if time.ndim == 2 and str(dataset.attrs.get("featureType")).lower() == "timeseries":
        return _from_padded(dataset, time)
    along = [name for name, v in dataset.variables.items() if v.dims == time.dims]
    for name, variable in dataset.variables.items():
        if (variable.attrs.get("sample_dimension"),) == time.dims:
            names, counts = _names(dataset, variable.dims[0]), variable.to_numpy()
            if (counts < 0).any() or counts.sum() != time.size:
                raise ConfigError(f"{name} counts {counts.sum()} samples, and it has {time.size}")
            return dataset, (names.repeat(counts.astype(int)), names.tolist())
        if name in along and (dimension := variable.attrs.get("instance_dimension")):
            indices = variable.to_numpy()
            known = dimension in dataset.dims
            names = (
                _names(dataset, dimension) if known else np.arange(indices.max() + 1).astype(str)
            )
            if not np.isin(indices, np.arange(len(names))).all():
                raise ConfigError(f"{name} has indices outside 0 to {len(names) - 1}; mend them")
            return dataset.drop_vars([name]), (names[indices.astype(int)], names.tolist())
    if settings.sensor_column is None:
        return dataset, None
    labels = _as_labels(dataset[name := find(settings.sensor_column, along, "sensor_column")])
    return dataset.drop_vars([name]), (labels, in_natural_order(list(set(labels.tolist()))))


def _from_padded(dataset: xr.Dataset, time: xr.DataArray) -> tuple[xr.Dataset, Stations]:
    """Each station has a row of times, filled up with gaps."""
    roles = {v.attrs.get("cf_role"): v.dims for v in dataset.variables.values()}
    if roles.get("timeseries_id") == time.dims[1:]:
        time = time.T
    names = _names(dataset, time.dims[0])
    is_gap = time.isnull().to_numpy() if time.dtype.kind in "MO" else np.isnan(numbers_of(time))
    places = dict(zip(time.dims, np.nonzero(~is_gap), strict=True))
    own = {name: v for name, v in dataset.variables.items() if set(v.dims) == set(time.dims)}
    samples = {axis: xr.DataArray(indices, dims="sample") for axis, indices in places.items()}
    return xr.Dataset(own).load().isel(samples), (names[places[time.dims[0]]], names.tolist())
