"""Write files whole or not at all, and open netCDF files only if they are ours."""

import glob
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from enkfpaper.base.conventions import conforming, with_own_dates
from enkfpaper.base.errors import FileError

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1


def delete_drafts(path: Path) -> None:
    """Those that a killed job left."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        leftover.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which takes the place of `path` once all went well."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        delete_drafts(path)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and path.suffix != ".nc":
            raise  # Only netCDF4 reports a full disk that way.
        raise FileError(
            f"cannot write {path} ({getattr(error, 'strerror', None) or error}); see that its "
            "disk has space and its folder is writable, then run again"
        ) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


@cache
def _version() -> str:
    return version("enkfpaper")


def stamped(dataset: "xr.Dataset", kind: str, settings: Mapping[str, Any]) -> "xr.Dataset":
    """The dataset with the attributes that every result carries."""
    dataset = dataset.assign_attrs(
        kind=kind,
        settings=json.dumps(settings),
        enkfpaper_version=_version(),
        format_version=FORMAT_VERSION,
    )
    return conforming(dataset)


def open_result(path: str | Path) -> "xr.Dataset":
    """Open a result lazily, like `xarray.open_dataset`, once its format version is checked.

    Parameters
    ----------
    path : str or pathlib.Path
        A netCDF file that this or an earlier release wrote.

    Returns
    -------
    xarray.Dataset
        Any dates with a time zone are on the clock of your own data.

    Examples
    --------
    >>> import enkfpaper
    >>> enkfpaper.twin_experiment(model={"name": "lorenz63"}, duration=1).to_netcdf("run.nc")
    >>> with open_result("run.nc") as result:
    ...     print(result["mean"].shape)
    (11, 3)
    """
    import xarray as xr

    again = "delete it and run the workflow again"
    try:
        dataset = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, cache=False)
    except FileNotFoundError:
        raise FileError(f"{path} does not exist; run the workflow to make it") from None
    except (OSError, RuntimeError, ValueError):
        raise FileError(f"{path} is truncated, or not a netCDF file; {again}") from None
    if not {"enkfpaper_version", "format_version", "kind", "settings"} <= set(dataset.attrs):
        dataset.close()
        raise FileError(f"{path} was not written by enkfpaper; move it away and run again")
    if dataset.attrs["format_version"] not in range(1, FORMAT_VERSION + 1):
        dataset.close()
        raise FileError(
            f"{path} has format version {dataset.attrs['format_version']}, and this enkfpaper "
            f"reads up to {FORMAT_VERSION}; upgrade enkfpaper, or {again}"
        )
    return with_own_dates(dataset)


def settings_of(dataset: "xr.Dataset") -> dict[str, Any]:
    return json.loads(dataset.attrs["settings"])
