"""Make a result conform to the CF conventions, also where its user writes it with `to_netcdf`.

In memory, dates with a time zone are those of the user's own clock. xarray would write them as if
they were in UTC, and cannot put an offset in their units. So they carry CF's `add_offset`, by which
every reader of the file gets the right instants.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

CONVENTIONS = "CF-1.10"
UTC_OFFSET = "utc_offset_seconds"  # Of the user's own clock.
MEANINGS = {
    "component": "index in the state",
    "plotted": "index of a component that the figure shows",
    "member": "number of the member",
    "plotted_member": "number of a member that the figure shows",
    "quantile": "level of the quantile",
    "observed_name": "name in the data",
}


def conforming(dataset: "xr.Dataset") -> "xr.Dataset":
    """It changes the attributes and encodings of the dataset that it is given."""
    offset = dataset.attrs.get("time_utc_offset")
    for name, variable in dataset.variables.items():
        notes = variable.attrs
        if "standard_name" not in notes:
            notes.setdefault("long_name", MEANINGS.get(str(name), str(name).replace("_", " ")))
        if name in dataset.dims and variable.dtype.kind == "f":
            variable.encoding["_FillValue"] = None  # A coordinate has no gaps.
        if offset is not None and variable.dtype.kind == "M":
            notes |= {UTC_OFFSET: float(offset), "add_offset": -float(offset)}
            since = str(np.datetime64(dataset.attrs["time_origin"], "s")).replace("T", " ")
            variable.encoding |= {"units": f"seconds since {since}", "dtype": "float64"}
    dataset.attrs.setdefault("Conventions", CONVENTIONS)
    dataset.attrs.setdefault("title", f"enkfpaper {dataset.attrs.get('kind', 'result')}")
    dataset.attrs.setdefault(
        "history", f"made by enkfpaper {dataset.attrs.get('enkfpaper_version')}"
    )
    return dataset


def offset_of_shown_dates(variable: "xr.Variable") -> np.timedelta64:
    """How far its dates are ahead of UTC: not at all, once a reader has applied `add_offset`."""
    seconds = variable.attrs.get(UTC_OFFSET, 0) if "add_offset" in variable.attrs else 0
    return np.timedelta64(int(seconds), "s")


def with_own_dates(dataset: "xr.Dataset") -> "xr.Dataset":
    """A result that was read from a file, with its dates on the user's clock again."""
    changed = {}
    for name, variable in dataset.variables.items():
        notes = variable.attrs
        if variable.dtype.kind == "M" and UTC_OFFSET in notes and "add_offset" not in notes:
            # Seconds in floating point are good to the microsecond.
            in_utc = (variable.to_numpy() + np.timedelta64(500, "ns")).astype("datetime64[us]")
            own = variable.copy(data=in_utc + np.timedelta64(int(notes[UTC_OFFSET]), "s"))
            own.attrs["add_offset"] = -own.attrs[UTC_OFFSET]
            own.encoding.pop("add_offset", None)
            changed[name] = own
    if not changed:
        return dataset
    result = dataset.assign(changed)
    result.set_close(dataset.close)
    return result
