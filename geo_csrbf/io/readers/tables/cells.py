"""Columns of cells to columns of numbers, with the row of any cell that is not one."""

from typing import Any

import numpy as np
import pandas as pd

from geo_csrbf.errors import DataError
from geo_csrbf.ingest.censoring import (
    LACKS_ITS_LIMIT,
    Values,
    as_text,
    lacks_its_limit,
    split_limit,
)
from geo_csrbf.ingest.cleaning import blanked
from geo_csrbf.ingest.numerals import (
    MAX_EXACT_DIGITS,
    OTHER_MARK,
    Notation,
    angle,
    is_missing,
    own_mark,
    readings,
)
from geo_csrbf.io.readers.request import Request, Table

_SAMPLE_CELLS = 200  # These are enough to tell numbers from text, without parsing the column.
_MARK_NAMES = {".": "point", ",": "comma"}


def is_numeric(column: pd.Series) -> bool:
    return getattr(column.dtype, "kind", "O") in "iufb"


def is_code(text: str) -> bool:
    """Whether digits are a label, such as station 028468, that a number would not preserve."""
    return text.isdigit() and (len(text) > MAX_EXACT_DIGITS or (len(text) > 1 and text[0] == "0"))


def mostly_numbers(column: pd.Series) -> bool:
    """Whether a column that holds text was meant to hold numbers."""
    cells = [str(cell).strip() for cell in column.dropna().iloc[:_SAMPLE_CELLS]]
    cells = [cell for cell in cells if not is_missing(cell)]
    if any(map(is_code, cells)):
        return False
    return 2 * sum(bool(readings(split_limit(cell)[1])) for cell in cells) > len(cells)


def to_numbers(table: Table, name: str, request: Request, hemispheres: str = "") -> pd.Series:
    """A column as numbers. With ``hemispheres`` ("NS" or "EW") it may hold angles as well."""
    column = table.frame[name]
    if is_numeric(column):
        return column
    return pd.Series(_read(table, name, request, hemispheres).numbers, index=column.index)


def to_values(table: Table, name: str, request: Request) -> pd.Series:
    """A column of measurements, without those of nodata=.

    It is numbers unless some are only limits. All are then text, in one spelling: "<0.5", "1.25".
    """
    column = table.frame[name]
    if is_numeric(column):
        return without_sentinels(column, request)
    numbers, censoring = _read(table, name, request, allows_limits=True)
    measured = without_sentinels(pd.Series(numbers, index=column.index), request)
    if not censoring.any():
        return measured
    return pd.Series(
        as_text(Values(np.where(censoring, numbers, measured), censoring)), column.index
    )


def _read(
    table: Table, name: str, request: Request, hemispheres: str = "", allows_limits: bool = False
) -> Values:
    column = table.frame[name]
    codes, cells = pd.factorize(column.astype(object))
    texts = {place: cell for place, cell in enumerate(cells) if isinstance(cell, str)}
    censoring = np.zeros(len(cells) + 1, np.int8)
    for place, text in texts.items() if allows_limits else ():
        censoring[place], texts[place] = split_limit(text)
    found = {place: readings(text) for place, text in texts.items()}

    def refuse(place: int, problem: str) -> DataError:
        row = column.index[np.argmax(codes == place)]
        shown = repr(str(cells[place]).strip()[:40])
        return DataError(f"{table.where(row)}: {shown} in column {name!r} {problem}")

    mark = request.decimal or own_mark(found) or ("." if hemispheres else None)
    declared = {text.lower() for text in request.nodata if isinstance(text, str)}
    values = np.full(len(cells) + 1, np.nan)  # Empty cells have the code -1.
    for place, cell in enumerate(cells):
        if place not in texts:
            values[place] = _stored_number(cell, refuse, place)
            continue
        if is_missing(cell) or cell.strip().lower() in declared:
            censoring[place] = 0
            continue
        options = found[place]
        if hemispheres and (degrees := angle(cell, hemispheres)) is not None:
            values[place] = degrees
        elif not options and cell.strip()[-1] in "NSEW" and angle(cell) is not None:
            raise refuse(
                place,
                "has a hemisphere. If it is a coordinate, name the longitude with x= and the "
                "latitude with y=, and give src_crs=4326.",
            )
        elif not options and allows_limits and (censoring[place] or lacks_its_limit(cell)):
            unreadable = "is not a limit that can be read. Write it with no unit, as in '<0.5'."
            raise refuse(place, unreadable if censoring[place] else LACKS_ITS_LIMIT)
        elif not options and split_limit(cell)[0]:
            raise refuse(place, "is a limit, which only fitted values may be. Give a number.")
        elif not options:
            raise refuse(
                place,
                "is not a number. Correct it or, if it marks a missing value, declare it with "
                f"nodata={cell.strip()[:40]!r}.",
            )
        elif len(options) == 2 and options["."] == options[","]:
            values[place] = options["."]
        else:
            mark = mark or _table_mark(table, texts[place])
            if mark is None:
                raise refuse(
                    place,
                    f"could be {options['.']:g} or {options[',']:g}. Name the decimal mark: "
                    "decimal='.' or decimal=','.",
                )
            if mark not in options:
                raise refuse(
                    place,
                    f"is written for a decimal {_MARK_NAMES[OTHER_MARK[mark]]}, but the column is "
                    f"read with a decimal {_MARK_NAMES[mark]}. Write its numbers one way.",
                )
            values[place] = options[mark]
    return Values(values[codes], censoring[codes])


def _stored_number(cell: Any, refuse: Any, place: int) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        raise refuse(place, "is not a number. Correct it, or name another column.") from None


def _table_mark(table: Table, cell: str) -> str | None:
    options = readings(cell)
    if len(options) == 1:
        return next(iter(options))
    # The reading in which the mark is decimal gives the smaller number.
    return (table.notation or Notation()).decimal_for(min(options, key=lambda m: abs(options[m])))


def without_sentinels(column: pd.Series, request: Request) -> pd.Series:
    """NaN in place of the values declared with nodata=."""
    sentinels = [value for value in request.nodata if not isinstance(value, str)]
    if not sentinels:
        return column
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return pd.Series(blanked(values, sentinels), index=column.index)
