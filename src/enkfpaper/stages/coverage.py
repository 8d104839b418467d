"""How often the measurements fell within the band that was predicted for them."""

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.observing.operators import nearest_turn


def recorded_rows(run: xr.Dataset) -> tuple[Indices, Indices]:
    """The rows of `measured` whose time was recorded, and each one's index along `time`."""
    times, of_rows = run["time"].to_numpy(), run["row_time"].to_numpy()
    first, after = times.searchsorted(of_rows), times.searchsorted(of_rows, "right")
    # A user who moves the members can have several cycles at one time, each with its own row.
    from_the_end = of_rows.searchsorted(of_rows, "right") - np.arange(len(of_rows))
    rows = np.flatnonzero(after > first)
    return rows, np.maximum(first, after - from_the_end)[rows]


def beside_the_band(run: xr.Dataset) -> Array:
    """The (row, observed) measurements, with any angle on the same turn as its prediction."""
    measured = run["measured"].to_numpy().copy()
    if "observed_period" in run.coords and "predicted" in run:
        rows, indices = recorded_rows(run)
        middle = run["predicted"].to_numpy()[indices].mean(axis=1)
        measured[rows] = nearest_turn(measured[rows], middle, run["observed_period"].to_numpy())
    return measured


def coverage(run: xr.Dataset) -> xr.DataArray | None:
    """By sensor, for the band between the outermost quantiles. None if there is no such band."""
    if "measured" not in run or "predicted" not in run or run.sizes.get("quantile", 0) < 2:
        return None
    rows, indices = recorded_rows(run)
    measured, levels = beside_the_band(run)[rows], run["quantile"].to_numpy()
    low, high = run["predicted"].to_numpy()[:, [0, -1]][indices].swapaxes(0, 1)
    counts = np.count_nonzero(~np.isnan(measured + low), axis=0)
    inside = np.count_nonzero((low <= measured) & (measured <= high), axis=0)
    notes = {
        "long_name": "the share of the measurements that fell within their predicted band",
        "nominal": round(levels[-1] - levels[0], 12),
        "inside": int(inside.sum()),
        "measurements": int(counts.sum()),
    }
    return xr.DataArray(inside / np.where(counts, counts, np.nan), dims="observed", attrs=notes)


def coverage_in_words(scores: xr.Dataset) -> str:
    """Empty if it has none."""
    if "coverage" not in scores or not (notes := scores["coverage"].attrs)["measurements"]:
        return ""
    inside, count = notes["inside"], notes["measurements"]
    return (
        f"{inside:,} of {count:,} measurements ({inside / count:.0%}) fell within their predicted "
        f"{100 * notes['nominal']:g}% band"
    )
