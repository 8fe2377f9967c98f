"""A column of dates, refusing those whose day and month could be either way round."""

import re
import warnings

import pandas as pd

from geo_csrbf.errors import DataError, warn
from geo_csrbf.io.readers.request import Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric
from geo_csrbf.io.readers.tables.numerals import is_missing

_YEAR_LAST = re.compile(
    r"(?P<first>\d{1,2})(?P<mark>[/.-])(?P<second>\d{1,2})(?P=mark)(?P<year>\d{4})\b(?P<clock>.*)"
)
# A column may be named by its layout, as Ocean Data View's "mon/day/yr" is.
_DAY, _MONTH, _YEAR = "(?:dd?|day)", "(?:mm?|mon|month)", "(?:y{2,4}|yr|year)"
_NAMES_DAY_FIRST = re.compile(rf"(?<![a-z]){_DAY}[/.-]{_MONTH}[/.-]{_YEAR}", re.IGNORECASE)
_NAMES_MONTH_FIRST = re.compile(rf"(?<![a-z]){_MONTH}[/.-]{_DAY}[/.-]{_YEAR}", re.IGNORECASE)
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_YEARS = (1800, 2200)  # Unix times of this century begin with 10 to 17, and so stay numbers.
# A spreadsheet counts these days from 1954 to 2064. They are well above any year or day of a year.
_SERIALS = (20_000, 60_000)
_SERIAL_ZERO = pd.Timestamp("1899-12-30")
_NOT_SERIALS = re.compile("mjd|jul|sec|step|index|hour|minute|age|year")


def to_times(table: Table, name: str) -> pd.Series:
    """Dates, in UTC if they have a zone. Numbers that spell no date, such as years, stay so."""
    column = table.frame[name]
    if is_numeric(column):
        return _from_numbers(column, table, name)
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    texts = {cell: str(cell).strip() for cell in column.dropna().unique()}
    texts = {cell: text for cell, text in texts.items() if not is_missing(text)}
    if all(_NUMBER.fullmatch(text) for text in texts.values()):
        return _from_numbers(pd.to_numeric(column.astype(object).map(texts)), table, name)

    def refuse(cell: object, problem: str) -> DataError:
        return DataError(
            f"{table.where((column == cell).idxmax())}: {texts[cell][:40]!r} in column {name!r} "
            f"{problem}. Write dates as 2024-01-31."
        )

    year_last = {cell: m for cell, text in texts.items() if (m := _YEAR_LAST.fullmatch(text))}
    day_first, month_first = _evidence_of_order(list(year_last.values()), name)
    times = {}
    for cell, text in texts.items():
        # A spreadsheet's column may have lost its date format in only some cells.
        if _NUMBER.fullmatch(text) and _SERIALS[0] <= float(text) <= _SERIALS[1]:
            text = str(_from_serials(pd.Series([float(text)])).iloc[0])
        if match := year_last.get(cell):
            first, second, year, clock = match.group("first", "second", "year", "clock")
            if day_first == month_first and int(first) != int(second):
                raise refuse(cell, "could have the day or the month first")
            day, month = (first, second) if day_first else (second, first)
            text = f"{year}-{month:0>2}-{day:0>2}{clock}"
        # Without a year in full, pandas would supply or guess one.
        if not re.search(r"\d{4}", text):
            raise refuse(cell, "is not a date with its year in full")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times[cell] = pd.to_datetime(text, errors="coerce", utc=True)
        if pd.isna(times[cell]):
            raise refuse(cell, "is not a date")
    return pd.to_datetime(column.astype(object).map(times), utc=True).dt.tz_localize(None)


def _evidence_of_order(dates: list[re.Match[str]], name: str) -> tuple[bool, bool]:
    """Whether anything says that the day comes first, and whether anything says the month does."""
    day_first = any(int(date["first"]) > 12 for date in dates)
    month_first = any(int(date["second"]) > 12 for date in dates)
    if not (day_first or month_first):
        day_first = bool(_NAMES_DAY_FIRST.search(name))
        month_first = bool(_NAMES_MONTH_FIRST.search(name))
    # Dates with points have the day first by custom, which only the column's name overrules.
    if not _NAMES_MONTH_FIRST.search(name):
        day_first |= any(date["mark"] == "." for date in dates)
    return day_first, month_first


def _from_numbers(column: pd.Series, table: Table, name: str) -> pd.Series:
    """Dates from 20240131 and the like, or from a spreadsheet's count of days."""
    known = column.dropna().astype(float)
    if not len(known):
        return column
    if known.between(*_SERIALS).all() and not _NOT_SERIALS.search(headers.key(name)):
        times = _from_serials(column.astype(float))
        if not re.search("dat|day|fecha|jour", headers.key(name)):
            warn(
                f"Column {name!r} of {table.source} was read as a spreadsheet's dates, from "
                f"{times.min():%Y-%m-%d}. If it holds other numbers, rename it to 'step'."
            )
        return times
    if not (known % 1 == 0).all():
        return column
    for digits, layout in _COMPACT.items():
        if (known // 10 ** (digits - 4)).between(*_YEARS).all():
            texts = column.astype(float).map("{:.0f}".format)
            times = pd.to_datetime(texts, format=layout, errors="coerce")
            bad = (times.isna() & column.notna()).to_numpy()
            if not bad.any():
                return times
            if digits == 8 or 2 * bad.sum() < len(known):
                raise DataError(
                    f"{table.where(column.index[bad.argmax()])}: {texts.iloc[bad.argmax()]} in "
                    f"column {name!r} is not a date. Write dates as 2024-01-31."
                )
    return column


def _from_serials(days: pd.Series) -> pd.Series:
    return _SERIAL_ZERO + pd.to_timedelta((days * 86_400).round(), unit="s")
