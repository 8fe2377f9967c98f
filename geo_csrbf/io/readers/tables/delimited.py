"""CSV, TSV and XYZ. The first and last lines are studied here; pandas parses the bulk."""

import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geo_csrbf.errors import DataError, warn
from geo_csrbf.io.readers.angles import split_angles
from geo_csrbf.io.readers.request import WHITESPACE, Request, Table
from geo_csrbf.io.readers.sidecar import sidecar_crs
from geo_csrbf.io.readers.tables import dialects, footers, spaced, structure
from geo_csrbf.io.readers.tables.cells import is_code, is_numeric, mostly_numbers
from geo_csrbf.io.readers.tables.decoding import read_text
from geo_csrbf.io.readers.tables.numerals import MISSING, Notation, readings
from geo_csrbf.io.readers.tables.structure import HEAD_ROWS, Row, TableStructure

_HEAD_BYTES = 2**21  # Read to find the structure: two of the longest lines allowed.
_SAMPLE_ROWS = 100  # Enough to tell the separator and the notation, at no cost in time.
_WRAPPED_LINES = 50  # A quote still open after this many lines is a stray one.
_OPEN_CELL = re.compile(r'(?:^|[,;\t|])"[^"]*$')
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^"])"?\1*', re.IGNORECASE)
_ONE_CELL = re.compile(rb'^"((?:[^"\n]|"")*)"[,;]*$', re.MULTILINE)
_COMMENT_LINE = re.compile(rb"\n[ \t]*(?:#|//|%|!|>|```)[^\n]*")
_SPELLINGS = sorted({form(word) for word in MISSING for form in (str, str.upper)} | {"NaN"})


def read_delimited(path: Path, request: Request) -> Table:
    source = path.name
    text = read_text(path, request.encoding)
    text = text[_offset(text, request.skip_rows) :]
    lines = _head(text)
    filled = [line for line in lines if line.strip()]
    if not filled:
        raise DataError(f"{source} is empty{' below skip_rows=' if request.skip_rows else ''}.")
    # A spreadsheet that opened the table as one column saves each line as one quoted cell.
    if all(_ONE_CELL.fullmatch(line.encode()) and "(" not in line for line in filled[1:] or filled):
        text = _ONE_CELL.sub(lambda match: match[1].replace(b'""', b'"'), text)
        lines = _head(text)
    plain = dialects.with_gslib_header(text, lines)
    plain, records = dialects.without_geosoft_marks(plain, lines, request.skip_rows + 1)
    if plain is not text:
        text, lines = plain, _head(plain)
    separator = request.separator or _find_separator(lines, request)
    for mark in {",", ";"} - {separator}:
        if all(line.endswith(mark) for line in filled):
            text = b"\n".join(line.rstrip(mark.encode()) for line in text.split(b"\n"))
            lines = _head(text)
    table = _read_table(text, lines, separator, request, source)
    return replace(table, frame=records.added_to(table.frame), crs=sidecar_crs(path))


def _read_table(
    text: bytes, lines: list[str], separator: str, request: Request, source: str
) -> Table:
    words = [split(line, separator) for line in lines]
    rows = spaced.with_fitted_names(lines, words) if separator == WHITESPACE else words
    found = structure.find_structure(rows, request, source)
    first_line = request.skip_rows + found.start + 1
    body = _without_footer(text[_offset(text, found.start) :], separator, found, request, source)
    if not structure.labels_with_hash(rows):
        body = _without_comments(body, separator, first_line, source)
    sample = [row for row in rows[found.start :] if row and not structure.is_comment(row[0])]
    sample = sample or rows[found.start :]

    def as_written() -> Table:
        if not request.names:
            structure.check_fit(found, sample, separator == WHITESPACE, source)
        return _parse(body, found, sample[:_SAMPLE_ROWS], separator, request, first_line, source)

    def in_fixed_columns() -> Table | None:
        ruled = spaced.ruled_spans(lines[found.start - 1]) if found.start else []
        tabbed, count = spaced.fixed_columns(body, ruled) or (b"", 0)
        if not count:
            return None
        cells = [split(line, "\t") for line in _head(tabbed)]
        above = spaced.with_fitted_names(lines, words, count)[: found.start]
        fixed = structure.find_structure([*above, *cells], request, source)
        if len(fixed.names) != count or fixed.start != found.start:
            return None
        first = list(filter(None, cells))[:_SAMPLE_ROWS]
        return _parse(tabbed, fixed, first, "\t", request, first_line, source)

    if separator != WHITESPACE:
        return as_written()
    if any(len(row) != len(found.names) for row in sample):
        return in_fixed_columns() or as_written()
    try:
        return as_written()
    except DataError:
        # The first line with a gap, or with a space in a name, may be far down.
        if table := in_fixed_columns():
            return table
        raise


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
    parts[1::2] = [part if len(part) < 200 else part[:100] + part[-100:] for part in parts[1::2]]
    return '"'.join(parts)


def _head(text: bytes) -> list[str]:
    """The first lines. A row with line breaks in its cells is on its first, and the rest blank."""
    lines = text[: min(_offset(text, HEAD_ROWS), _HEAD_BYTES)].decode(errors="replace").split("\n")
    for at, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_CELL.search(line):
            later = range(at + 1, min(at + _WRAPPED_LINES, len(lines)))
            end = next((n + 1 for n in later if lines[n].count('"') % 2), at + 1)
            lines[at:end] = [" ".join(lines[at:end])] + [""] * (end - at - 1)
    return lines


def _offset(text: bytes, lines: int) -> int:
    """Where the text goes on after so many lines."""
    at = 0
    for _ in range(lines):
        at = text.find(b"\n", at) + 1
        if not at:
            return len(text)
    return at


def _find_separator(lines: list[str], request: Request) -> str:
    declared = _DECLARED_SEPARATOR.fullmatch(lines[0].strip("\n "))
    filled = [line for line in lines if line.strip()]
    # The end of the head is the part most likely to be past any preamble.
    sample = filled[:5] + filled[5:][-_SAMPLE_ROWS:]

    def merit(separator: str) -> tuple[int, bool, float]:
        rows = [split(line, separator) for line in sample]
        data = [row for row in rows if structure.is_data(row)]
        if not data:
            return 0, False, 0.0
        agreeing = Counter(map(len, data)).most_common(1)[0][1]
        named = any(
            structure.names_coordinates(row) for row in rows[:5] if not structure.is_data(row)
        )
        numbers = sum(map(structure.count_numbers, data)) / sum(map(len, data))
        # Commas and spaces also occur within numbers and names; the others hardly do.
        return agreeing + named, separator in "\t;|", numbers

    candidates = [declared[1]] if declared and declared[1] in "\t;|,:~^" else []
    candidates += [s for s in ("\t", ";", "|", WHITESPACE, ",") if s != request.decimal]
    return max([*candidates, ","], key=merit)


def _without_footer(
    body: bytes, separator: str, found: TableStructure, request: Request, source: str
) -> bytes:
    parts = body.rstrip().rsplit(b"\n", footers.FOOTER_ROWS)
    # The first part is the bulk of the table, or at least its first row.
    last = [line.decode() for line in parts[1:]]
    # A line with a lone quotation mark is part of a cell that spans lines.
    while any(line.count('"') % 2 for line in last):
        last.pop(0)
    count = footers.count_footer(
        [split(line, separator) for line in last], found.names, request, source
    )
    if not count:
        return body
    return b"\n".join(parts[: len(parts) - count])


def _without_comments(body: bytes, separator: str, first_line: int, source: str) -> bytes:
    """Empty the comment lines, so that the others keep their numbers."""
    if not any(mark in body for mark in (b"#", b"/", b"%", b"!", b">", b"`")):
        return body
    doubtful = []

    def blank(match: re.Match[bytes]) -> bytes:
        line = match[0].decode().strip()
        row = split(line, separator)
        if line.count('"') % 2 or not structure.is_comment(row[0]):
            return match[0]
        if separator != WHITESPACE and structure.is_data(row):
            doubtful.append(match.end())
        return b"\n"

    cleaned = _COMMENT_LINE.sub(blank, body)
    if doubtful:
        line = first_line + body.count(b"\n", 0, doubtful[0])
        warn(
            f"{source}, line {line}: left out as a comment, though it holds numbers "
            f"({len(doubtful):,} such in all). If it is a point, put its first cell in quotes."
        )
    return cleaned


def _parse(
    body: bytes,
    found: TableStructure,
    sample: list[Row],
    separator: str,
    request: Request,
    first_line: int,
    source: str,
) -> Table:
    """The body as a table indexed by line number, in numbers wherever there is no doubt."""
    cells = ((cell, readings(cell)) for row in sample for cell in row)
    notation = Notation(separator=separator).learn(cells)
    named = len(found.names)
    # One column more than any line should need, to catch the lines that do.
    size = max(named, *map(len, sample)) + 1
    decimal = request.decimal or next((m for m in ".," if notation.decimal_for(m) == m), None)
    doubt = decimal in (None, separator)
    texts = {n for n in range(named) if doubt or _is_text(n, sample)}
    # As a whole number, -0 degrees would lose its sign.
    texts |= set(map(found.names.index, split_angles(found.names)))
    # A header of our own fixes the width, whatever the first line holds.
    header = separator.join(map(str, range(size))).encode() + b"\n"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(header + body),
                sep=r"\s+" if separator == WHITESPACE else separator,
                decimal="." if doubt else decimal,
                dtype={str(n): str for n in texts},
                keep_default_na=False,
                na_values={str(n): _SPELLINGS if n not in texts else [""] for n in range(size)},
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
    if separator != WHITESPACE and body.count(separator.encode()) == len(frame) * (
        frame.shape[1] - 1
    ):
        return
    numeric = [
        place
        for place, (_, column) in enumerate(frame.items())
        if (column.notna().any() if is_numeric(column) else mostly_numbers(column))
    ]
    if not numeric:
        return
    suspects: Any = frame[frame.iloc[:, numeric[-1]].isna()].dropna(how="all").index
    lines = body.split(b"\n") if len(suspects) else []
    for number in suspects:
        line = lines[number - first_line].decode()
        cells = len(split(line, separator))
        if cells <= numeric[-1] and line.count('"') % 2 == 0:
            problem = f"{table.where(number)} has {cells} of the table's {frame.shape[1]} cells"
            if separator == WHITESPACE:
                raise DataError(
                    f"{problem}, and spaces do not show which are missing. Write NaN in their "
                    "place or, if the header's names hold spaces, rename the columns with names=."
                )
            warn(f"{problem}. Here and in any such line, the last ones were taken as missing.")
            return
