"""A column of dates, refusing those whose day and month could be either way round."""

import re

import numpy as np
import pandas as pd

from geo_csrbf.errors import DataError, warn
from geo_csrbf.ingest.date_text import YEARS, compact_dates, is_day_first, parse_dates
from geo_csrbf.ingest.numerals import is_missing
from geo_csrbf.io.readers.request import Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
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

    def refuse(position: int, problem: str) -> DataError:
        cell = list(texts)[position]
        return DataError(
            f"{table.where((column == cell).idxmax())}: {texts[cell][:40]!r} in column {name!r} "
            f"{problem}. Write dates as 2024-01-31."
        )

    written = pd.Series([_without_serial(text) for text in texts.values()], dtype=object)
    times = dict(zip(texts, parse_dates(written, is_day_first(written, name), refuse), strict=True))
    return pd.to_datetime(column.astype(object).map(times), utc=True).dt.tz_localize(None)


def _without_serial(text: str) -> str:
    """A spreadsheet's column may have lost its date format in only some cells."""
    if _NUMBER.fullmatch(text) and _SERIALS[0] <= float(text) <= _SERIALS[1]:
        return str(_from_serials(pd.Series([float(text)])).iloc[0])
    return text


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
    digits = len(f"{known.iloc[0]:.0f}")
    if not (known // 10.0 ** (digits - 4)).between(*YEARS).all():
        return column
    times = compact_dates(column.to_numpy(float, na_value=np.nan)).set_axis(column.index)
    bad = (times.isna() & column.notna()).to_numpy()
    if not bad.any():
        return times
    if digits == 8 or 2 * bad.sum() < len(known):
        raise DataError(
            f"{table.where(column.index[bad.argmax()])}: {column.iloc[bad.argmax()]:.0f} in "
            f"column {name!r} is not a date. Write dates as 2024-01-31."
        )
    return column


def _from_serials(days: pd.Series) -> pd.Series:
    return _SERIAL_ZERO + pd.to_timedelta((days * 86_400).round(), unit="s")
