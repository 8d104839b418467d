"""Read dates in their usual spellings, and refuse those that could mean two days."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from enkfpaper.base.errors import ConfigError
from enkfpaper.base.progress import warn

YEAR_FIRST = r"\d{4}([-/.]\d\d?|\d{4}(T|$))"
YEAR_LAST = r"^(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d/])(.*)"
WITH_MONTH_NAME = r"(?=.*[^\W\d]{3})(.*\d{4}|.*\d[-/ ]\w+[-/ ]\d\d)"
ZONE = r":\d\d(?:\.\d*)? *(?:[AP]M *)?(?:Z|UTC|GMT|[-+]\d\d?(?::?\d\d)?)$|T\d+(?:Z|[-+]\d[\d:]*)$"
CLOCK_TIME = r"\d+:\d\d(:\d\d(\.\d*)?)?"
DIGITS = {"%y": 2, "%m": 2, "%d": 2, "%H": 2, "%M": 2, "%S": 2, "%j": 3, "%Y": 4}
END_OF_DAY = r"(?<=[ T])24(?=(?::?00)*$)"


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
            text = _with_plain_offsets(cells)
            text = _year_first(text) if re.match(YEAR_LAST, first) else text
            text = text.where(text.str.match(f"{YEAR_FIRST}|{WITH_MONTH_NAME}", na=False))
        else:
            text = _with_leading_zeros(cells, form)
        dates, offset = _with_hour_24(text, form)
    if (unread := np.isnat(dates)).any():
        cell, fix = cells[unread].iloc[0], "mend it, or set observations.date_format"
        if re.search(r":\d\d.* (?![AP]M)[A-Z]{3,4}$", cell):
            fix = "write its time zone as an offset, such as -05:00"
        raise ConfigError(
            f"line {cells.index[unread][0]}: {cell!r} is not a date like the others; {fix}"
        )
    has_short_years = (
        "%y" in form
        if form
        else not re.search(r"(?<![-+.\d])\d{4}|[-/.]\d{4}\b", first.split(":")[0])
    )
    return _in_their_century(
        dates
    ) if has_short_years and dates.dtype.kind == "M" else dates, offset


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


def _with_hour_24(text: pd.Series, form: str | None) -> tuple[NDArray[Any], np.timedelta64 | None]:
    """Loggers write the midnight that ends a day as its hour 24."""
    ends_in_hours = "%H" in form.split()[-1] if form else ":" in str(text.iloc[0])
    if not ends_in_hours or not (is_24 := text.str.contains(END_OF_DAY, na=False)).any():
        return _to_datetime(text, form)
    dates, offset = _to_datetime(text.str.replace(END_OF_DAY, "00", regex=True), form)
    return dates + is_24.to_numpy(bool) * np.timedelta64(1, "D"), offset


def _with_plain_offsets(cells: pd.Series) -> pd.Series:
    """pandas would read UTC+2 as POSIX does, as two hours behind; and a date without one as UTC."""
    if cells.str.contains("UTC|GMT").any():
        cells = cells.str.replace(
            r" *\(?(?:UTC|GMT) *([-+])(\d\d?):?(\d\d)?\)?$",
            lambda found: f"{found[1]}{int(found[2]):02}:{found[3] or '00'}",
            regex=True,
        )
    has_zone = cells.str.contains(ZONE)
    if has_zone.any() and not has_zone.all():
        raise ConfigError(
            f"line {has_zone.idxmin()} has no time zone, and line {has_zone.idxmax()} has one; "
            "give all dates one, or none"
        )
    return cells


def _in_their_century(dates: NDArray[Any]) -> NDArray[Any]:
    """Two digits were read as 1969 to 2068, which tears apart a record that crosses 1969."""

    def century_earlier(first_year: int) -> NDArray[Any]:
        earlier = (pd.DatetimeIndex(dates) - pd.DateOffset(years=100)).to_numpy(dates.dtype)
        return np.where(dates >= np.datetime64(str(first_year)), earlier, dates)

    dates = century_earlier(2069)  # Beside a month's name, the century went by today's date.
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
