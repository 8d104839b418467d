"""Read a netCDF file or a Dataset, honouring its masks, packing, units and labels."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError, suggest
from enkfpaper.base.progress import warn
from enkfpaper.observing.data.clock import MONTH, Clock, seconds_in
from enkfpaper.observing.data.dates import parse_dates
from enkfpaper.observing.data.raw import Raw, check_same_units, check_size, find
from enkfpaper.observing.data.settings import DataSettings
from enkfpaper.observing.operators import COMPONENT_INDEX

CLASSIC, HDF5 = b"CDF", b"\x89HDF"


def from_netcdf(path: Path, settings: DataSettings, inputs: Sequence[str], classic: bool) -> Raw:
    with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
        if classic:
            _refuse_truncated(path, dataset.nbytes)
        return from_dataset(dataset, settings, inputs)


def _refuse_truncated(path: Path, claimed: int) -> None:
    """The library reads a classic file's missing end as zeros.

    So see if what follows it matters.
    """
    data, ends = path.read_bytes(), []
    if claimed > len(data):
        raise OSError("it is truncated")
    for filler in (b"\0", b"\1"):
        with netCDF4.Dataset("padded", memory=data + filler * (len(data) + 2**16)) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            ends.append([v[(-1,) * v.ndim].tobytes() for v in file.variables.values() if v.size])
    if ends[0] != ends[1]:
        raise OSError("it is truncated")


def from_dataset(dataset: Any, settings: DataSettings, inputs: Sequence[str]) -> Raw:
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(
            name=dataset.name if dataset.ndim == 1 and dataset.name else settings.variable
        )
    with warnings.catch_warnings(action="ignore"):
        dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    try:
        time = dataset[find(settings.time_column, dataset.variables, "time_column")]
    except ConfigError as error:
        raise ConfigError(f"it needs a coordinate of times, and {error}") from None
    if time.ndim != 1 or not time.size:
        raise ConfigError(f"{time.name} has the shape {time.shape}; give it one dimension")
    along = [n for n, v in dataset.data_vars.items() if time.dims[0] in v.dims and n != time.name]
    noises = [find(name, along, "noise_columns") for name in settings.noise_columns or []]
    driving = [find(name, along, "inputs") for name in inputs]
    names, chosen = _variables(
        dataset, [name for name in along if name not in (*noises, *driving)], time, settings
    )
    check_size(sum(dataset[name].size for name in names))

    def table(variables: list[Any]) -> Array:
        columns = [_numbers(dataset[name].transpose(time.dims[0], ...)) for name in variables]
        return np.hstack([part.reshape(time.size, -1) for part in columns])[:, chosen]

    pairs = []
    for name, noise in zip(names, noises, strict=False):
        own, of_noise = _units(dataset[name]), _units(dataset[noise])
        check_same_units(name, own, noise, of_noise, bool(settings.transform))
        pairs.append((own, of_noise))
    if noises and sum(dataset[n].size for n in noises) != sum(dataset[n].size for n in names):
        raise ConfigError("observations.noise_columns must give one deviation for each value")
    labels = [_labels(dataset[name], time) for name in names]
    titles = np.concatenate([part[0] for part in labels])[chosen].tolist()
    components = labels[0][1][chosen] if len(labels) == 1 and labels[0][1] is not None else None
    (times, units), deviations = _times(time, settings), table(noises) if noises else None
    titles = titles if all(titles) else []
    return Raw(
        times,
        str(time.name),
        units,
        table(names),
        titles,
        deviations,
        components,
        units=tuple(pairs),
        inputs=np.transpose([_numbers(dataset[name]).ravel() for name in driving]),
    )


def _variables(
    dataset: xr.Dataset, along: list[Any], time: xr.DataArray, settings: DataSettings
) -> tuple[list[Any], Any]:
    """The variables that hold the values, and which of their columns."""
    whole = [name for name in along if str(name).lower() == settings.variable.lower()]
    if settings.columns:
        labels = [t.partition(" (")[0] for name in whole for t in _labels(dataset[name], time)[0]]
        for form in (labels, [label.rpartition(" ")[2] for label in labels]):  # Or a number alone.
            if set(settings.columns) <= set(form):
                return whole, [form.index(name) for name in settings.columns]
        return [find(name, along, "columns") for name in settings.columns], slice(None)
    series = [name for name in along if dataset[name].ndim == 1]
    if whole or (series and settings.variable == "observation"):
        return whole or series, slice(None)
    raise ConfigError(
        f"it has no variable {settings.variable} along {time.name}; for observations.variable, "
        f"{suggest(settings.variable, map(str, along or dataset.variables))}"
    )


def _units(variable: xr.DataArray) -> str:
    return str(variable.attrs.get("units", "")).strip()


def _labels(variable: xr.DataArray, time: xr.DataArray) -> tuple[list[str], Array | None]:
    """Its columns' names, which may be empty; and the components that they are, if it says."""
    others = [name for name in variable.dims if name != time.dims[0]]
    if len(others) > 1 or not variable.size:
        raise ConfigError(
            f"{variable.name} has the shape {variable.shape}; give it one dimension for time and "
            "at most one for the sensors, neither empty"
        )
    units = f" ({_units(variable)})" if _units(variable) else ""
    if not others:
        return [f"{variable.name}{units}"], None
    coordinates = [c for c in variable.coords.values() if c.dims == (others[0],)]
    named = [c for c in coordinates if c.dtype.kind in "OSU" and c.to_index().is_unique]
    names = [f"{name}{units}" for c in named[:1] for name in c.to_numpy().astype(str)]
    for c in coordinates:
        if c.dtype.kind in "iuf" and (
            c.name == "component" or c.attrs.get("long_name") == COMPONENT_INDEX
        ):
            return names or [""] * c.size, c.to_numpy().astype(np.float64)
    if not names and others[0] in variable.coords and others[0] != "observed":
        names = [f"{others[0]} {number}{units}" for number in variable[others[0]].to_numpy()]
    return names or [""] * variable.sizes[others[0]], None


def _numbers(variable: xr.DataArray) -> Array:
    """xarray has applied the fill values and the packing. This adds the masks that it leaves."""
    if variable.dtype.kind not in "biuf":
        raise ConfigError(f"{variable.name} does not hold numbers; store it as floats")
    values, notes, stored = (
        variable.to_numpy().astype(np.float64),
        variable.attrs,
        variable.encoding,
    )
    kind = np.dtype(stored.get("dtype", variable.dtype))
    scale, offset = float(stored.get("scale_factor", 1)), float(stored.get("add_offset", 0))
    packed = (values - offset) / scale
    if kind.itemsize > 1 and (unwritten := float(netCDF4.default_fillvals.get(kind.str[1:], 0))):
        tolerance = 0.5 if kind.kind in "iu" else 1e-6 * unwritten
        if not np.isfinite(stored.get("_FillValue") or np.nan):
            values[np.abs(packed - unwritten) < tolerance] = np.nan
    limits = notes.get("valid_range", [notes.get("valid_min"), notes.get("valid_max")])
    outside = np.zeros(values.shape, dtype=bool)
    for sign, limit in zip((-1, 1), limits, strict=False):
        if limit is not None:  # It is in the packed units if it has their type.
            as_packed = kind.kind in "iu" and np.asarray(limit).dtype.kind in "iu"
            excess = sign * ((packed.round() if as_packed else values) - float(limit))
            outside |= excess > (0 if as_packed else 1e-6 * abs(float(limit)))
    if outside.any():
        warn(f"{variable.name} has {outside.sum()} values outside its valid range, left out")
    if flags := notes.get("ancillary_variables"):
        warn(f"{variable.name} refers to {flags}; no flags are applied, so set bad values to NaN")
    return np.where(outside, np.nan, values)


def _times(time: xr.DataArray, settings: DataSettings) -> tuple[NDArray[Any], str]:
    """The times, and their units if they are numbers."""
    values, (unit, since, start) = time.to_numpy(), _units(time).partition(" since ")
    if values.dtype.kind in "SU" or isinstance(values[0], str):
        return parse_dates(pd.Series(values.astype(str), dtype=object), settings.date_format)[0], ""
    if values.dtype.kind in "MmO":
        return values.astype("datetime64[us]") if values.dtype.kind == "M" else values, ""
    values = _numbers(time)
    if not since or np.isnan(values).any():
        return values, unit
    try:
        if (seconds := seconds_in(unit) or 0) >= MONTH:  # xarray leaves these undecoded.
            return Clock("", np.datetime64(pd.Timestamp(start), "us"), seconds).user_time(
                values
            ), ""
        with warnings.catch_warnings(action="ignore"):
            dates = xr.decode_cf(xr.Dataset({"t": ("n", values, time.attrs)}))["t"]
        return _times(dates, settings)
    except (ValueError, OverflowError):
        raise ConfigError(
            f"{time.name} is in {_units(time)!r}; write `days since 2024-01-31`"
        ) from None
