"""A column of dates, refusing those whose day and month could be either way round."""

import re
import warnings

import pandas as pd

from geo_csrbf.errors import DataError
from geo_csrbf.io.readers.request import Table
from geo_csrbf.io.readers.tables.cells import is_numeric
from geo_csrbf.io.readers.tables.numerals import is_missing

_YEAR_LAST = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4})\b(.*)")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def to_times(table: Table, name: str) -> pd.Series:
    """Dates, in UTC if they have a zone. Numbers, such as years, stay numbers."""
    column = table.frame[name]
    if is_numeric(column):
        return column
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    texts = {cell: str(cell).strip() for cell in column.dropna().unique()}
    texts = {cell: text for cell, text in texts.items() if not is_missing(text)}
    if all(_NUMBER.fullmatch(text) for text in texts.values()):
        return pd.to_numeric(column.astype(object).map(texts))

    def refuse(cell: object, problem: str) -> DataError:
        return DataError(
            f"{table.where((column == cell).idxmax())}: {texts[cell][:40]!r} in column {name!r} "
            f"{problem}. Write dates as 2024-01-31."
        )

    year_last = {cell: m for cell, text in texts.items() if (m := _YEAR_LAST.fullmatch(text))}
    day_first = any(int(m[1]) > 12 or m[2] == "." for m in year_last.values())
    month_first = any(int(m[3]) > 12 for m in year_last.values())
    times = {}
    for cell, text in texts.items():
        if match := year_last.get(cell):
            first, _, second, year, clock = match.groups()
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
