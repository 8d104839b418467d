"""Read a CSV file or a DataFrame: a row for each time, and a column for each sensor."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from enkfpaper.base.arrays import Array
from enkfpaper.base.delimited import MISSING, Table, parse_numbers, read_table, same_name
from enkfpaper.base.errors import ConfigError
from enkfpaper.observing.data.clock import seconds_in
from enkfpaper.observing.data.dates import (
    CLOCK_TIME,
    looks_like_dates,
    parse_dates,
    without_zone,
    zone_name,
)
from enkfpaper.observing.data.raw import Raw, check_same_units, check_size, find, unit_in
from enkfpaper.observing.data.settings import DataSettings

MAX_BYTES = 500_000_000
COMPACT_DATE = re.compile(r"(1[6-9]|2[01])\d\d[01]\d[0-3]\d")


def from_csv(path: Path, settings: DataSettings, inputs: Sequence[str]) -> Raw:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ConfigError(f"it has {size:,} bytes, and the limit is {MAX_BYTES:,}; use netCDF")
    cells, separator = read_table(path, same_name(settings.time_column))
    if not all(isinstance(name, str) for name in cells):
        raise ConfigError(
            f"it has no header; add a line that names {settings.time_column} and the rest"
        )
    time = find(settings.time_column, cells, "time_column")
    times, others = cells[time], cells.drop(columns=time)
    footnote = ~times.str.match(r"[-+−.]?\d|\w+\.? \d") & (others == "").all(axis=1)
    keep = ~footnote & (times != time)  # The header comes again where files were joined.
    units = times.iloc[0].strip("()[]") if seconds_in(times.iloc[0].strip("()[]")) else ""
    if units and not units[0].isdigit():  # A line of units under the header.
        keep.iloc[0] = False
    raw = from_frame(cells[keep], settings, inputs, separator)
    return raw._replace(time_units=raw.time_units or units)


def from_frame(
    frame: Any, settings: DataSettings, inputs: Sequence[str], separator: str = ","
) -> Raw:
    frame = pd.DataFrame(frame)
    check_size(frame.size)
    if not len(frame):
        raise ConfigError("it has no rows")
    try:
        time = find(settings.time_column, frame, "time_column")
    except ConfigError:
        timed = frame.index.dtype.kind in "Mm" or isinstance(frame.index, pd.PeriodIndex)
        if not (any(frame.index.names) or timed):
            raise
        frame = frame.rename_axis(settings.time_column) if timed else frame
        frame = frame.reset_index()
        time = find(settings.time_column, frame, "time_column")

    frame = _with_date_and_time_joined(frame, time)
    noises = [find(name, frame, "noise_columns") for name in settings.noise_columns or []]
    driving = [find(name, frame, "inputs") for name in inputs]
    rest = [name for name in frame if name not in (time, *noises, *driving)]
    columns = [find(str(name), frame, "columns") for name in settings.columns or rest]
    text = {
        name: _text(frame[name])
        for name in (time, *columns, *noises, *driving)
        if frame[name].dtype.kind not in "biufMm"
        and not isinstance(frame[name].dtype, pd.PeriodDtype)
    }
    marks = {"point": ".", "comma": ","}
    decimal = marks.get(settings.decimal or "") or Table(pd.DataFrame(text), separator).decimal()
    words = frozenset(word.lower() for word in settings.missing if isinstance(word, str))

    def numbers(names: list[Any]) -> Array:
        if dated := [
            name for name in names if name not in text and frame[name].dtype.kind in "MmO"
        ]:
            raise ConfigError(f"{dated[0]} holds times; list the others as observations.columns")
        read = [
            parse_numbers(text[name], decimal, words)
            if name in text
            else frame[name].to_numpy(np.float64, na_value=np.nan)
            for name in names
        ]
        return np.reshape(read, (len(names), len(frame))).T

    stamps, offset = text.get(time, frame[time]), None
    absent = stamps.str.lower().isin(MISSING) if time in text else stamps.isna()
    values, deviations = numbers(columns), numbers(noises)
    if (lost := absent.to_numpy() & ~np.isnan(values).all(axis=1)).any():
        raise ConfigError(f"line {frame.index[lost][0]} has values but no {time}; give it one")
    if absent.all():
        raise ConfigError(f"its column {time} is empty; set observations.time_column")
    stamps, kept = stamps[~absent], ~absent.to_numpy()
    compact = settings.time_unit and all(COMPACT_DATE.fullmatch(str(stamp)) for stamp in stamps)
    if isinstance(stamps.dtype, pd.PeriodDtype):
        times, offset = without_zone(stamps.dt.to_timestamp())
    elif stamps.dtype.kind in "Mm":
        times, offset = (
            without_zone(stamps) if stamps.dtype.kind == "M" else (stamps.to_numpy(), None)
        )
    elif settings.date_format or compact or looks_like_dates(str(stamps.iloc[0])):
        times, offset = parse_dates(_text(stamps), settings.date_format)
    else:
        times = numbers([time])[kept, 0]
    names, own = list(map(str, columns)), deviations[kept] if noises else None
    units = []
    for value, noise in zip(names, map(str, noises), strict=False):
        check_same_units(value, unit_in(value), noise, unit_in(noise), bool(settings.transform))
        units.append((unit_in(value), unit_in(noise)))
    zone = zone_name(getattr(stamps.dtype, "tz", None))
    return Raw(
        times,
        str(time),
        unit_in(str(time)),
        values[kept],
        names,
        own,
        None,
        offset,
        zone,
        tuple(units),
        numbers(driving)[kept],
    )


def _with_date_and_time_joined(frame: pd.DataFrame, chosen: Any) -> pd.DataFrame:
    """Loggers often write the day and the time of day in two columns."""
    names = {same_name(name): name for name in frame}
    day, hour = names.get("date"), names.get("time")
    if day is None or hour is None or chosen not in (day, hour):
        return frame
    if not re.match(CLOCK_TIME, str(frame[hour].iloc[0])):
        return frame
    days = _text(frame[day]).str.removesuffix(" 00:00:00")
    joined = frame.drop(columns=[day, hour])
    joined.insert(0, chosen, (days + " " + _text(frame[hour])).str.strip())
    return joined


def _text(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), "").map(str).str.strip().astype(object)
