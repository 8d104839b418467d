"""Read dates in their usual spellings, and refuse those that could mean two days."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from enkfpaper.base.errors import ConfigError

YEAR_FIRST = r"\d{4}([-/.]\d\d?|\d{4}(T|$))"
YEAR_LAST = r"^(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d/])(.*)"
WITH_MONTH_NAME = r"(?=.*[^\W\d]{3})(.*\d{4}|.*\d[-/ ]\w+[-/ ]\d\d)"
CLOCK_TIME = r"\d+:\d\d(:\d\d(\.\d*)?)?"


def looks_like_dates(text: str) -> bool:
    forms = (r"\d{4}[-/]\d", r"\d{4}\.\d\d?\.\d", r"\d{8}T", YEAR_LAST, WITH_MONTH_NAME, CLOCK_TIME)
    return any(re.match(form, text) for form in forms)


def without_zone(dates: Any) -> tuple[NDArray[Any], np.timedelta64 | None]:
    """pandas' dates as datetime64, at the first one's offset from UTC; and that offset."""
    index = pd.DatetimeIndex(dates)
    if index.tz is None:
        return index.to_numpy("datetime64[us]"), None
    offset = np.timedelta64(index.dropna()[0].utcoffset())
    return index.tz_convert(None).to_numpy("datetime64[us]") + offset, offset


def zone_name(zone: Any) -> str:
    """Of one from zoneinfo or pytz; empty for a fixed offset, or for none."""
    return getattr(zone, "key", None) or getattr(zone, "zone", "")


def _year_first(cells: pd.Series) -> pd.Series:
    parts = cells.str.extract(YEAR_LAST)
    first, second = parts[0].astype(float), parts[2].astype(float)
    if (parts[3].str.len() == 2).all() and (second <= 12).all() and (parts[3] <= "31").all():
        steady = parts[0].nunique() < parts[3].nunique()  # As years are, beside days.
        if steady or (parts[1] == "-").all():
            raise ConfigError(
                f"{cells.iloc[0]!r} may have the year first or last; set "
                "observations.date_format, such as %y-%m-%d or %d-%m-%y"
            )
    day_first = (first > 12).any() or ((parts[1] == ".").all() and not (second > 12).any())
    if not day_first and not (second > 12).any() and (unclear := first != second).any():
        raise ConfigError(
            f"{cells[unclear].iloc[0]!r} may have the day or the month first; set "
            "observations.date_format, such as %d/%m/%Y or %m/%d/%Y"
        )
    century = parts[3].map(lambda y: "" if len(str(y)) != 2 else "19" if y >= "69" else "20")
    day, month = (parts[0], parts[2]) if day_first else (parts[2], parts[0])
    return century + parts[3] + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]


def parse_dates(cells: pd.Series, form: str | None) -> tuple[NDArray[Any], np.timedelta64 | None]:
    """From trimmed text, indexed by line. Times of day alone give timedelta64."""
    first, text = cells.iloc[0], cells
    if not form and re.fullmatch(CLOCK_TIME, first):
        whole = cells.where(cells.str.count(":") > 1, cells + ":00")
        dates, offset = pd.to_timedelta(whole, errors="coerce").to_numpy("timedelta64[us]"), None
        if (back := np.diff(dates) < np.timedelta64(0)).any():
            raise ConfigError(
                f"line {cells.index[1:][back][0]} has an earlier time of day than the line before; "
                "put the dates in a column called date"
            )
    else:
        if not form:
            text = _year_first(cells) if re.match(YEAR_LAST, first) else cells
            text = text.where(text.str.match(f"{YEAR_FIRST}|{WITH_MONTH_NAME}", na=False))
        dates, offset = _to_datetime(text, form)
    if (unread := np.isnat(dates)).any():
        raise ConfigError(
            f"line {cells.index[unread][0]}: {cells[unread].iloc[0]!r} is not a date like the "
            "others; mend it, or set observations.date_format"
        )
    return dates, offset


def _to_datetime(text: pd.Series, form: str | None) -> tuple[NDArray[Any], np.timedelta64 | None]:
    for attempt in [form] if form else ["ISO8601", "mixed"]:  # The second is slow.
        try:
            with warnings.catch_warnings(action="ignore"):
                dates = pd.to_datetime(text, format=attempt, errors="coerce", utc=True)
                first = pd.to_datetime(text.iloc[:1], format=attempt, errors="coerce").iloc[0]
        except (ValueError, re.error) as error:
            raise ConfigError(f"observations.date_format = {form}: {error}") from None
        if dates.notna().all():
            break
    if pd.isna(first) or first.tz is None:
        return without_zone(dates.dt.tz_convert(None))
    return without_zone(dates.dt.tz_convert(first.tz))
