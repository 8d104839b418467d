"""The spellings of a date that need no `date_format`. No other is guessed at."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from enkfpaper.base.errors import ConfigError

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
YEAR_LAST = r"^(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d/])(.*)"

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,})\.?"
_YEAR, _LONG_YEAR, _TIME = r"(?P<year>\d{4}|\d\d)", r"(?P<year>\d{4})", r"(?P<time>[ ,T_].*|)"
NAMED = [
    re.compile(_WEEKDAY + form, re.IGNORECASE)
    for form in (
        rf"{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}{_TIME}",  # 31 Jan 2024
        rf"{_MONTH}[-/ ]+{_DAY}[-/, ]+{_YEAR}{_TIME}",  # January 31, 2024
        rf"{_LONG_YEAR}[-/ ]?{_MONTH}(?:[-/ ]?{_DAY}{_TIME})?",  # 2024-Jan-31
        rf"{_MONTH}[-/, ]*{_LONG_YEAR}",  # Jan 2024
        rf"{_MONTH} +{_DAY}(?P<time> \d\d?:.*) {_LONG_YEAR}",  # Wed Jan 31 12:00:00 2024
    )
]

_ISO_DAY = r"\d{4}(?:[-/.]\d\d?[-/.]\d\d?|\d{4}|[-/.]\d\d?$)"
# After an hour alone, as in 12-10, a minus is as likely to lead to the minutes as to an offset.
_CLOCK = r"\d\d?:\d\d?(?::\d\d?(?:[.,]\d*)?)?|\d{4}(?:\d\d(?:\.\d*)?)?|\d\d?(?! *-)"
_OFFSET = r"[-+]\d\d?(?::?\d\d(?::\d\d)?)?"
_ZONE = rf"Z|\(?(?:UTC|GMT) *(?:{_OFFSET})?\)?|{_OFFSET}(?: UTC)?"
ISO = rf"(?i)^({_ISO_DAY})(?:(?:[T_]|,? +)((?:{_CLOCK})(?: *[AP]\.?M\.?)?) *({_ZONE})?)?$"
WESTMOST, EASTMOST = -12, 14  # Hours. Beyond them, 13:00-14:00 is an interval.


def usual_dates(cells: pd.Series) -> tuple[NDArray[Any], np.timedelta64 | None, bool]:
    """From trimmed text, indexed by line; NaT for an unknown spelling.

    With the first one's offset from UTC, at which all are; and whether the years had two digits.
    """
    has_short_years = False
    if found := re.match(YEAR_LAST, cells.iloc[0]):
        cells, has_short_years = _from_year_last(cells), len(found[4]) == 2
    elif not re.match(ISO, cells.iloc[0]):
        cells, has_short_years = _from_month_names(cells)
    days, clocks, zones = (part for _, part in cells.str.extract(ISO).fillna("").items())
    dates = _each(_day, days, "datetime64[us]") + _each(_time_of_day, clocks, "timedelta64[us]")
    has_zone = (zones != "")[~np.isnat(dates)]
    if not has_zone.any():
        return dates, None, has_short_years
    if not has_zone.all():
        raise ConfigError(
            f"line {has_zone.idxmin()} has no time zone, and line {has_zone.idxmax()} has one; "
            "give all dates one, or none"
        )
    offsets = _each(_offset, zones, "timedelta64[us]")
    return dates - offsets + offsets[0], offsets[0], has_short_years


def _each(read: Callable[[str], Any], texts: pd.Series, kind: str) -> NDArray[Any]:
    """Days and times of day recur, so each is read once."""
    places, distinct = pd.factorize(texts)
    return np.array([read(text) for text in distinct], kind)[places]


def _day(text: str) -> np.datetime64 | None:
    parts = (text[:4], text[4:6], text[6:]) if text.isdecimal() else re.split("[-/.]", text)
    try:
        year, month, day = map(int, (*parts, "1")[:3])
        return np.datetime64(f"{year:04}-{month:02}-{day:02}")
    except ValueError:
        return None


def _time_of_day(text: str) -> int | None:
    """In microseconds. Loggers write the midnight that ends a day as its hour 24."""
    digits, half = text.lower().rstrip(" ap.m"), re.search("[ap]", text.lower())
    parts = re.findall(r"\d\d?(?:\.\d*)?", digits.replace(",", "."))
    hour, minute, second = map(float, (*parts, "0", "0", "0")[:3])
    if half:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half[0] == "p")
    seconds = 3600 * hour + 60 * minute + second
    return round(1e6 * seconds) if minute < 60 and second < 60 and seconds <= 86400 else None


def _offset(text: str) -> int | None:
    """In microseconds. UTC+2 is two hours ahead, and not behind as POSIX has it."""
    found = re.search(r"([-+])(\d\d?)(?::?(\d\d)(?::(\d\d))?)?(?!\d)", text)
    if found is None:
        return 0
    hours, minutes, seconds = (int(found[1] + (part or "0")) for part in found.groups()[1:])
    is_possible = WESTMOST <= hours <= EASTMOST and abs(minutes) < 60
    return 10**6 * (3600 * hours + 60 * minutes + seconds) if is_possible else None


def _with_century(years: pd.Series) -> pd.Series:
    return years.map(lambda y: "" if len(str(y)) != 2 else "19" if y >= "69" else "20") + years


def _from_year_last(cells: pd.Series) -> pd.Series:
    """As ISO dates."""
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
    day, month = (parts[0], parts[2]) if day_first else (parts[2], parts[0])
    return _with_century(parts[3]) + "-" + month + "-" + day + parts[4]


def _named_parts(cell: str) -> tuple[str, str, str, str]:
    """The year, the month's number, the day and the time; all empty if it has no such form."""
    for found in filter(None, (form.fullmatch(cell) for form in NAMED)):
        parts = found.groupdict()
        for number, month in enumerate(MONTHS, 1):
            if month.startswith(parts["month"].lower()):
                return parts["year"], str(number), parts.get("day") or "1", parts.get("time") or ""
    return "", "", "", ""


def _from_month_names(cells: pd.Series) -> tuple[pd.Series, bool]:
    """As ISO dates; and whether their years had two digits."""
    parts = pd.DataFrame(list(map(_named_parts, cells)), cells.index, dtype=object)
    years, months, days, times = (part for _, part in parts.items())
    could_be_days = ((years.str.len() == 2) & years.between("01", "31")).all()
    # Of the two numbers in 24-Jan-02, the day is the one that takes more values.
    if could_be_days and cells.str.match(r"\d\d").all() and days.nunique() <= years.nunique():
        raise ConfigError(
            f"{cells.iloc[0]!r} may have the year first or last; set observations.date_format, "
            "such as %y-%b-%d or %d-%b-%y"
        )
    return _with_century(years) + "-" + months + "-" + days + times, len(years.iloc[0]) == 2
