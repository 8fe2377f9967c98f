"""Dates written as text, or as numbers such as 20240131."""

import re
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from geo_csrbf.core.points import Array

YEAR_LAST = re.compile(
    r"(?P<first>\d{1,2})(?P<mark>[/.-])(?P<second>\d{1,2})(?P=mark)(?P<year>\d{4})(?!\d)(?P<clock>.*)"
)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
"""The layout of a date that is written as a number of so many digits."""
YEARS = (1800, 2200)
"""Of such dates. A column is taken for dates only if every number spells one, as Unix times in
seconds all but never do."""

# A column may be named by its layout, as Ocean Data View's "mon/day/yr" is.
_DAY, _MONTH, _YEAR = "(?:dd?|day)", "(?:mm?|mon|month)", "(?:y{2,4}|yr|year)"
_NAMES_DAY_FIRST = re.compile(rf"(?<![a-z]){_DAY}[/.-]{_MONTH}[/.-]{_YEAR}", re.IGNORECASE)
_NAMES_MONTH_FIRST = re.compile(rf"(?<![a-z]){_MONTH}[/.-]{_DAY}[/.-]{_YEAR}", re.IGNORECASE)
_ZONED = r".*\d:?\d\d(?:[.,]\d+)?\s*(?P<zone>Z|UTC|GMT|(?<!-\d\d)[+-]\d\d(?::?\d\d)?)"
_EITHER_ORDER = "could have the day or the month first"


def is_day_first(texts: Iterable[str], name: str) -> bool | None:
    """The order of dates such as 03/04/2024 in the column ``name``; None if nothing settles it."""
    dates = [match for text in texts if (match := YEAR_LAST.fullmatch(text))]
    day_first = any(int(date["first"]) > 12 for date in dates)
    month_first = any(int(date["second"]) > 12 for date in dates)
    if not (day_first or month_first):
        day_first = bool(_NAMES_DAY_FIRST.search(name))
        month_first = bool(_NAMES_MONTH_FIRST.search(name))
    # Dates with points have the day first by custom, which only the column's name overrules.
    if not _NAMES_MONTH_FIRST.search(name):
        day_first |= any(date["mark"] == "." for date in dates)
    return None if day_first == month_first else day_first


def showing_order(texts: Iterable[str]) -> list[str]:
    """A few of the texts, from which `is_day_first` concludes what it would from them all."""
    dates = (match for text in texts if (match := YEAR_LAST.fullmatch(text)))
    examples = {(int(d["first"]) > 12, int(d["second"]) > 12, d["mark"]): d.string for d in dates}
    return list(examples.values())


def parse_dates(
    texts: pd.Series, day_first: bool | None, refuse: Callable[[int, str], Exception]
) -> pd.Series:
    """Dates with no zone: in UTC where the text has one, and otherwise as written.

    ``refuse`` makes the error from the position of a text and what is wrong with it.
    """
    written = []
    for position, text in enumerate(texts):
        if match := YEAR_LAST.fullmatch(text):
            first, second, year, clock = match.group("first", "second", "year", "clock")
            if day_first is None and int(first) != int(second):
                raise refuse(position, _EITHER_ORDER)
            day, month = (first, second) if day_first else (second, first)
            text = f"{year}-{month:0>2}-{day:0>2}{clock}"
        # Without a year in full, pandas would supply or guess one.
        if not re.search(r"\d{4}", text):
            raise refuse(position, "is not a date with its year in full")
        written.append(text)
    column = pd.Series(written, dtype=object)
    # The first layout is read a hundred times as fast as the second, which takes any.
    dates = _parsed(column, "ISO8601")
    if (is_other := dates.isna()).any():
        dates[is_other] = _parsed(column[is_other], "mixed")
        # pandas would guess the order of each by itself, unless it begins with the year.
        doubtful = column[is_other & dates.notna() & ~column.str.match(r"\d{4}")]
        differs = _parsed(doubtful, "mixed", day_first=True) != dates[doubtful.index]
        if differs.any():
            raise refuse(int(differs.idxmax()), _EITHER_ORDER)
    if dates.isna().any():
        raise refuse(int(dates.isna().to_numpy().argmax()), "is not a date")
    return dates


def zones_of(texts: pd.Series) -> pd.Series:
    """The name of the offset from UTC that each text ends in, as pandas takes it; or nothing."""
    with_clock = texts.str.contains(r"\d:\d\d|\dT\d", regex=True)
    written = texts.str.extract(f"^{_ZONED}$")["zone"].where(with_clock).fillna("")
    return written.map({text: _zone_name(text) for text in written.unique()})


def _zone_name(written: str) -> str:
    if not (digits := re.sub(r"\D", "", written)).strip("0"):
        return written and "UTC"
    return f"UTC{written[0]}{digits[:2]}:{digits[2:] or '00'}"


def compact_dates(numbers: Array) -> pd.Series:
    """The dates that numbers such as 20240131 spell; NaT for those that spell none."""
    dates = pd.Series(pd.NaT, range(len(numbers)), "datetime64[us]")
    for digits, layout in _COMPACT.items():
        year = numbers // 10 ** (digits - 4)
        if (rows := (year >= YEARS[0]) & (year <= YEARS[1]) & (numbers == np.floor(numbers))).any():
            dates[rows] = _parsed(
                pd.Series(numbers[rows].astype(np.int64).astype(str)), layout
            ).array
    return dates


def _parsed(texts: pd.Series, layout: str, day_first: bool = False) -> pd.Series:
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(texts, format=layout, errors="coerce", utc=True, dayfirst=day_first)
    return dates.dt.tz_localize(None).dt.as_unit("us")
