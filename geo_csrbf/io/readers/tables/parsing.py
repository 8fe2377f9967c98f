"""Lines of a delimited table to cells, and the bulk of them to columns, which pandas does."""

import csv
import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from geo_csrbf.errors import DataError, warn
from geo_csrbf.ingest.censoring import split_limit
from geo_csrbf.ingest.numerals import MISSING, Notation, readings
from geo_csrbf.io.readers.angles import split_angles
from geo_csrbf.io.readers.request import WHITESPACE, Request, Table
from geo_csrbf.io.readers.tables import spaced, structure
from geo_csrbf.io.readers.tables.cells import is_code, is_numeric, mostly_numbers
from geo_csrbf.io.readers.tables.decoding import count_of
from geo_csrbf.io.readers.tables.structure import Row, TableStructure

_SPELLINGS = sorted({form(word) for word in MISSING for form in (str, str.upper)} | {"NaN"})
_KEPT_ENDS = 100  # So many characters at each end of a long cell still show that it is WKT.


def split(line: str, separator: str) -> Row:
    """The stripped cells of one line."""
    if separator == WHITESPACE:
        return spaced.split_words(line)
    try:
        cells = next(csv.reader([_shortened(line)], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _shortened(line: str) -> str:
    """Quoted cells cut to fit the csv module's limit, which a contour in WKT can exceed."""
    if len(line) < csv.field_size_limit():
        return line
    parts = line.split('"')
    parts[1::2] = [
        part if len(part) < 2 * _KEPT_ENDS else part[:_KEPT_ENDS] + part[-_KEPT_ENDS:]
        for part in parts[1::2]
    ]
    return '"'.join(parts)


def parse(
    body: bytes,
    found: TableStructure,
    sample: list[Row],
    separator: str,
    request: Request,
    first_line: int,
    source: str,
) -> Table:
    """The body as a table indexed by line number, in numbers wherever there is no doubt."""
    cells = ((cell, readings(split_limit(cell)[1])) for row in sample for cell in row)
    notation = Notation(separator=separator).learn(cells)
    named = len(found.names)
    # A spare column catches the lines that have too many cells.
    size = max(named, *map(len, sample)) + 1
    decimal = request.decimal or next((m for m in ".," if notation.decimal_for(m) == m), None)
    is_mark_unknown = decimal in (None, separator)
    texts = {n for n in range(named) if is_mark_unknown or _is_text(n, sample)}
    # As a whole number, -0 degrees would lose its sign.
    texts |= set(map(found.names.index, split_angles(found.names)))
    # Left as text, a row of NaN can be told from a blank line.
    spellings = [""] if request.keeps_null_rows else _SPELLINGS
    # A header of our own fixes the width, whatever the first line holds.
    header = separator.join(map(str, range(size))).encode() + b"\n"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(header + body),
                sep=r"\s+" if separator == WHITESPACE else separator,
                decimal="." if is_mark_unknown else decimal,
                dtype={str(n): str for n in texts},
                keep_default_na=False,
                na_values={str(n): spellings if n not in texts else [""] for n in range(size)},
                skipinitialspace=True,
                skip_blank_lines=False,
                index_col=False,
                usecols=range(named) if found.open_ended else None,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise _parser_error(str(error), named, separator, first_line, source) from None
    frame.index = _line_numbers(frame, body, separator, first_line, source)
    overflow = frame.iloc[:, named:].notna().any(axis=1)
    if overflow.any():
        raise _too_many(f"{source}, line {overflow.idxmax()}", named, separator)
    frame = frame.iloc[:, :named].set_axis(found.names, axis=1)
    table = Table(frame, source, "line", notation=notation, headerless=found.headerless)
    _check_short_lines(table, body, separator, first_line)
    return table


def _is_text(column: int, sample: list[Row]) -> bool:
    cells = [row[column] for row in sample if column < len(row) and row[column]]
    return any(map(is_code, cells)) or (bool(cells) and not any(map(readings, cells)))


def _parser_error(message: str, named: int, separator: str, first: int, source: str) -> DataError:
    if match := re.search(r"fields in line (\d+)", message):
        return _too_many(f"{source}, line {first + int(match[1]) - 2}", named, separator)
    if match := re.search(r"inside string starting at row (\d+)", message):
        return _open_quote(f"{source}, line {first + int(match[1]) - 1}")
    return DataError(
        f"{source} cannot be split into columns ({' '.join(message.split())}). "
        "Name the separator with separator=."
    )


def _too_many(where: str, named: int, separator: str) -> DataError:
    cause = {
        ",": "Commas within numbers or names need quotes around them, or semicolons between cells",
        WHITESPACE: "Text with spaces needs quotes around it",
    }.get(separator, "Correct the line")
    return DataError(
        f"{where} has more cells than the table's {named} columns. {cause}; if the header is "
        "what falls short, name the columns in order with names=."
    )


def _open_quote(where: str) -> DataError:
    return DataError(f"{where} opens a quotation mark that it does not close. Correct the line.")


def _line_numbers(
    frame: pd.DataFrame, body: bytes, separator: str, first_line: int, source: str
) -> pd.Index:
    lines = pd.RangeIndex(first_line, first_line + len(frame))
    if b'"' not in body or body.count(b"\n") + (not body.endswith(b"\n")) == len(frame):
        return lines
    breaks = np.zeros(len(frame), dtype=int)
    swallowed = []
    for _, column in frame.items():
        if is_numeric(column):
            continue
        for row, cell in enumerate(column):
            if isinstance(cell, str) and "\n" in cell:
                breaks[row] += cell.count("\n")
                if any(structure.is_data(split(part, separator)) for part in cell.split("\n")):
                    swallowed.append(row)
    numbered = pd.Index(lines + np.cumsum(breaks) - breaks)
    if swallowed:
        raise _open_quote(f"{source}, line {numbered[min(swallowed)]}")
    return numbered


def _check_short_lines(table: Table, body: bytes, separator: str, first_line: int) -> None:
    """A line that lacks a cell shifts the later ones into the wrong columns."""
    frame = table.frame
    if is_even(frame, body, separator) or (last := last_numeric(frame)) is None:
        return
    suspects: Any = frame[frame.iloc[:, last].isna()].dropna(how="all").index
    lines = body.split(b"\n") if len(suspects) else []
    for number in suspects:
        line = lines[number - first_line].decode()
        cells = len(split(line, separator))
        if cells <= last and line.count('"') % 2 == 0:
            problem = f"{table.where(number)} has {cells} of the table's {frame.shape[1]} cells"
            if separator == WHITESPACE:
                raise DataError(
                    f"{problem}, and spaces do not show which are missing. Write NaN in their "
                    "place or, if the header's names hold spaces, rename the columns with names=."
                )
            warn(f"{problem}. Here and in any such line, the last ones were taken as missing.")
            return


def is_even(frame: pd.DataFrame, body: bytes, separator: str) -> bool:
    """Whether the separators alone show that no line is short."""
    expected = len(frame) * (frame.shape[1] - 1)
    return separator != WHITESPACE and count_of(separator.encode(), body) == expected


def last_numeric(frame: pd.DataFrame) -> int | None:
    """The position of the last column that holds numbers."""
    for place in reversed(range(frame.shape[1])):
        column = frame.iloc[:, place]
        if column.notna().any() if is_numeric(column) else mostly_numbers(column):
            return place
    return None
