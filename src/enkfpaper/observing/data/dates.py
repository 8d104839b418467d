"""Read dates by their `date_format` or in a usual spelling, and refuse all others."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from enkfpaper.base.errors import ConfigError
from enkfpaper.base.progress import warn
from enkfpaper.observing.data.date_spellings import YEAR_LAST, usual_dates

WITH_MONTH_NAME = r"(?=.*[^\W\d]{3})(.*\d{4}|.*\d[-/ ]\w+[-/ ]\d\d)"
CLOCK_TIME = r"\d+:\d\d(:\d\d(\.\d*)?)?"
DIGITS = {"%y": 2, "%m": 2, "%d": 2, "%H": 2, "%M": 2, "%S": 2, "%j": 3, "%Y": 4}
END_OF_DAY = r"(?<=[ T])24(?=(?::?00)*$)"
GUESSING = ("mixed", "ISO8601")  # Formats with which pandas would guess.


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


def parse_dates(cells: pd.Series, form: str | None) -> tuple[NDArray[Any], np.timedelta64 | None]:
    """From trimmed text, indexed by line. Times of day alone give timedelta64."""
    if form and form not in GUESSING:
        dates, offset = _with_hour_24(_with_leading_zeros(cells, form), form)
        has_short_years, fix = "%y" in form, f"mend it, or observations.date_format = {form}"
    else:
        if re.fullmatch(CLOCK_TIME, cells.iloc[0]):
            dates, offset, has_short_years = _times_of_day(cells), None, False
        else:
            dates, offset, has_short_years = usual_dates(cells)
        fix = "mend it, or set observations.date_format, such as `%Y-%m-%d %H-%M` or `%Y-%j`"
    if (unread := np.isnat(dates)).any():
        cell = cells[unread].iloc[0]
        if re.search(r":\d\d.* (?![AP]M|UTC|GMT)[A-Z]{3,4}\b", cell):
            fix = (
                "write its time zone as an offset, such as -05:00; or, if all have the same one, "
                "spell it out in observations.date_format"
            )
        raise ConfigError(
            f"line {cells.index[unread][0]}: {cell!r} is not a date in a known form; {fix}"
        )
    return _in_their_century(dates) if has_short_years else dates, offset


def _times_of_day(cells: pd.Series) -> NDArray[Any]:
    whole = cells.where(cells.str.count(":") > 1, cells + ":00")
    whole = whole.where(cells.str.fullmatch(CLOCK_TIME))
    times = pd.to_timedelta(whole, errors="coerce").to_numpy("timedelta64[us]")
    if (back := np.diff(times) < np.timedelta64(0, "s")).any():
        raise ConfigError(
            f"line {cells.index[1:][back][0]} has an earlier time of day than the line before; "
            "put the dates in a column called date"
        )
    return times


def _with_leading_zeros(cells: pd.Series, form: str) -> pd.Series:
    """As a number, 0130 has become 130, which %H%M would read as 13:00."""
    words, fields = cells.str.split(expand=True).fillna(""), form.split()
    packed = [i for i, f in enumerate(fields) if re.fullmatch("%[ymdHMSj](%[ymdHMSjY])+", f)]
    if not packed or words.shape[1] != len(fields):
        return cells
    for i in packed:
        width = sum(DIGITS[part] for part in re.findall("%.", fields[i]))
        words[i] = words[i].str.removesuffix(".0").str.zfill(width).where(words[i] != "", "")
    return words[0].str.cat(words.iloc[:, 1:], sep=" ") if len(fields) > 1 else words[0]


def _with_hour_24(text: pd.Series, form: str) -> tuple[NDArray[Any], np.timedelta64 | None]:
    """Loggers write the midnight that ends a day as its hour 24."""
    ends_in_hours = "%H" in form.split()[-1]
    if not ends_in_hours or not (is_24 := text.str.contains(END_OF_DAY, na=False)).any():
        return _to_datetime(text, form)
    dates, offset = _to_datetime(text.str.replace(END_OF_DAY, "00", regex=True), form)
    return dates + is_24.to_numpy(bool) * np.timedelta64(1, "D"), offset


def _in_their_century(dates: NDArray[Any]) -> NDArray[Any]:
    """Two digits were read as 1969 to 2068, which tears apart a record that crosses 1969."""

    def century_earlier(first_year: int) -> NDArray[Any]:
        earlier = (pd.DatetimeIndex(dates) - pd.DateOffset(years=100)).to_numpy(dates.dtype)
        return np.where(dates >= np.datetime64(str(first_year)), earlier, dates)

    years = np.unique(dates.astype("datetime64[Y]").astype(int)) + 1970
    gaps = np.diff(years, append=years[0] + 100)
    mended = century_earlier(years[gaps.argmax()] + 1)

    def is_in_order(series: NDArray[Any]) -> bool:
        return pd.Index(series).is_monotonic_increasing or pd.Index(series).is_monotonic_decreasing

    if gaps.max() >= 80 or (is_in_order(mended) and not is_in_order(dates)):
        dates = mended
    if dates.max() >= np.datetime64("2050"):
        warn(f"years of two digits are read as up to {dates.max().astype('M8[Y]')}; write all four")
    return dates


def _to_datetime(text: pd.Series, form: str) -> tuple[NDArray[Any], np.timedelta64 | None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(text, format=form, errors="coerce", utc=True)
            first = pd.to_datetime(text.iloc[:1], format=form, errors="coerce").iloc[0]
    except (ValueError, re.error) as error:
        raise ConfigError(f"observations.date_format = {form}: {error}") from None
    if pd.isna(first) or first.tz is None:
        return without_zone(dates.dt.tz_convert(None))
    return without_zone(dates.dt.tz_convert(first.tz))
