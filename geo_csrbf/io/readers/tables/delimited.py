"""CSV, TSV and XYZ. The first and last lines are studied here, and the bulk read in pieces."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from geo_csrbf.errors import DataError, warn
from geo_csrbf.io.readers import petroleum
from geo_csrbf.io.readers.request import WHITESPACE, Request, Table
from geo_csrbf.io.readers.sidecar import sidecar_crs
from geo_csrbf.io.readers.tables import dialects, footers, odv, pieces, spaced, structure
from geo_csrbf.io.readers.tables.decoding import WRAPPED_LINES, count_of, read_pieces
from geo_csrbf.io.readers.tables.parsing import is_even, last_numeric, parse, split
from geo_csrbf.io.readers.tables.structure import HEAD_ROWS, TableStructure

PIECE_BYTES = 2**22
"""This much is parsed at a time, so that the parser's own memory stays small beside the columns."""

_HEAD_BYTES = 2**21  # The structure is found in this much, which holds two of the longest lines.
_SAMPLE_ROWS = 100  # These are enough to tell the separator and the notation, at no cost in time.
_HEADER_ROWS = 5  # Names of coordinates in so many first lines count in favour of a separator.
_OPEN_CELL = re.compile(r'(?:^|[,;\t|])"[^"]*$')
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^"])"?\1*', re.IGNORECASE)
_ONE_CELL = re.compile(rb'^"((?:[^"\n]|"")*)"[,;]*$', re.MULTILINE)
_SPACED_LIMIT = re.compile(r"([ \t](?:[<>]=?|≤|≥)) (?=[-+.]?\d)".encode())
_COMMENT_LINE = re.compile(rb"\n[ \t]*(?:#|//|%|!|>|```)[^\n]*")


class _NeedsWholeError(Exception):
    """The pieces of this table cannot be understood one at a time."""


@dataclass(frozen=True)
class _Piece:
    """Lines of a plain table, and the number of the first in the file."""

    text: bytes
    first_line: int
    is_last: bool


def read_delimited(path: Path, request: Request) -> Table:
    if path.is_file():  # A pipe could not be read again.
        with suppress(_NeedsWholeError):
            return _read(path, request, PIECE_BYTES)
    return _read(path, request, None)


def _read(path: Path, request: Request, size: int | None) -> Table:
    source = path.name
    with closing(read_pieces(path, request.encoding, size)) as texts:
        numbered = _numbered(texts, request.skip_rows)
        first = next(numbered)
        # Whoever says how to split the file is asking for it to be read as a plain table.
        is_plain = request.skip_rows or request.separator
        if not is_plain and (read := petroleum.reader_for(first.text)):
            table = read(
                b"".join(piece.text for piece in chain([first], numbered)), request, source
            )
            return replace(_renamed(table, request.names), crs=sidecar_crs(path))
        if spreadsheet := odv.spreadsheet_of(first.text[:_HEAD_BYTES]):
            first = replace(first, text=spreadsheet.with_plain_labels(first.text))
        rewriter = _Rewriter(first.text, request, source)
        rest = (rewriter.plain(piece) for piece in numbered)
        tables = _read_tables(
            rewriter.plain(first), rest, rewriter.lines, rewriter.separator, request, source
        )
        is_whole = first.is_last
        del first
        table = next(tables)
        frame = pieces.joined(chain([table], tables), request)
    if spreadsheet and not spreadsheet.is_complete(frame):
        if not is_whole:
            raise _NeedsWholeError  # Joining the pieces has dropped the names of the stations.
        frame = spreadsheet.completed(frame)
    if request.keeps_null_rows:
        frame = frame.dropna(how="all")
    return replace(table, frame=rewriter.records.added_to(frame), crs=sidecar_crs(path))


def _renamed(table: Table, names: tuple[str, ...]) -> Table:
    """names= replaces the first of the names that a header declares, and their roles with them."""
    if not names:
        return table
    frame = table.frame
    if len(names) > frame.shape[1]:
        raise DataError(
            f"names= gives {len(names)} names, but {table.source} has {frame.shape[1]} columns, "
            "which its header names. Leave names= out."
        )
    rest = frame.iloc[:, len(names) :].drop(columns=list(names), errors="ignore")
    frame = frame.iloc[:, : len(names)].set_axis(list(names), axis=1).join(rest)
    return replace(table, frame=frame, xy=None, attributes={})


def _numbered(texts: Iterator[bytes], skip_rows: int) -> Iterator[_Piece]:
    text, line = next(texts), 1
    # The head is studied in one piece.
    while count_of(b"\n", text) < skip_rows + HEAD_ROWS and (more := next(texts, None)) is not None:
        text += more
    text, line = text[_offset(text, skip_rows) :], line + skip_rows
    for following in texts:
        yield _Piece(text, line, False)
        text, line = following, line + count_of(b"\n", text)
    yield _Piece(text, line, True)


class _Rewriter:
    """Rewrites each piece as a plain table, line for line, in the way that the head calls for."""

    def __init__(self, text: bytes, request: Request, source: str) -> None:
        text = text[:_HEAD_BYTES]
        lines = _head(text)
        filled = [line for line in lines if line.strip()]
        if not filled:
            below = " below skip_rows=" if request.skip_rows else ""
            raise DataError(f"{source} is empty{below}.")
        # A spreadsheet that opened the table as one column saves each line as one quoted cell.
        self._one_cell = all(
            _ONE_CELL.fullmatch(line.encode()) and "(" not in line for line in filled[1:] or filled
        )
        self._head = _head(self._unquoted(text))
        self._first_line = request.skip_rows + 1
        self._trailing: list[bytes] = []
        self._joins_limits = False
        self.records = dialects.Records([], [])
        head = _Piece(text, self._first_line, True)
        self.separator = request.separator or _find_separator(_head(self.plain(head).text), request)
        marks = {",", ";"} - {self.separator}
        self._trailing = [m.encode() for m in marks if all(line.endswith(m) for line in filled)]
        if self.separator == WHITESPACE:
            # "< 6" is one cell, unless that leaves the lines with different numbers of cells.
            joined = [line.split() for line in _head(_SPACED_LIMIT.sub(rb"\1", text))]
            widths = {len(row) for row in joined if row and not structure.is_comment(row[0])}
            self._joins_limits = len(widths) == 1
        self.lines = _head(self.plain(head).text)
        # The trials on the head have gathered records, which the real pass will gather again.
        self.records = dialects.Records([], [])

    def plain(self, piece: _Piece) -> _Piece:
        text = self._unquoted(piece.text)
        if piece.first_line == self._first_line:
            text = dialects.with_gslib_header(text, self._head)
        text, records = dialects.without_geosoft_marks(text, self._head, piece.first_line)
        self.records.numbers.extend(records.numbers)
        self.records.labels.extend(records.labels)
        for mark in self._trailing:
            text = b"\n".join(line.rstrip(mark) for line in text.split(b"\n"))
        if self._joins_limits and any(sign.encode() in text for sign in "<>≤≥"):
            text = _SPACED_LIMIT.sub(rb"\1", text)
        return replace(piece, text=text)

    def _unquoted(self, text: bytes) -> bytes:
        if not self._one_cell:
            return text
        return _ONE_CELL.sub(lambda match: match[1].replace(b'""', b'"'), text)


def _read_tables(
    first: _Piece,
    rest: Iterator[_Piece],
    lines: list[str],
    separator: str,
    request: Request,
    source: str,
) -> Iterator[Table]:
    """A table for each piece, or only one if the file has columns of fixed width."""
    words = [split(line, separator) for line in lines]
    rows = spaced.with_grouped_names(lines, words) if separator == WHITESPACE else words
    found = structure.find_structure(rows, request, source)
    sample = [row for row in rows[found.start :] if row and not structure.is_comment(row[0])]
    sample = sample or rows[found.start :]

    def without_notes(piece: _Piece) -> _Piece:
        body = piece.text
        if piece.is_last:
            body = _without_footer(body, separator, found, request, source)
        if not structure.labels_with_hash(rows):
            body = _without_comments(body, separator, piece.first_line, source)
        return replace(piece, text=body)

    def as_written(piece: _Piece) -> Table:
        if piece is first and not request.names:
            structure.check_fit(found, sample, separator == WHITESPACE, source)
        head = sample[:_SAMPLE_ROWS]
        return parse(piece.text, found, head, separator, request, piece.first_line, source)

    def in_fixed_columns() -> Table | None:
        if not first.is_last:
            raise _NeedsWholeError  # Only all the lines together show where the columns are.
        ruled = spaced.ruled_spans(lines[found.start - 1]) if found.start else []
        tabbed, count = spaced.fixed_columns(first.text, ruled) or (b"", 0)
        if not count:
            return None
        cells = [split(line, "\t") for line in _head(tabbed)]
        above = spaced.with_grouped_names(lines, words, count)[: found.start]
        fixed = structure.find_structure([*above, *cells], request, source)
        if len(fixed.names) != count or fixed.start != found.start:
            return None
        head = list(filter(None, cells))[:_SAMPLE_ROWS]
        return parse(tabbed, fixed, head, "\t", request, first.first_line, source)

    body = first.text[_offset(first.text, found.start) :]
    first = without_notes(_Piece(body, first.first_line + found.start, first.is_last))
    if separator == WHITESPACE and any(len(row) != len(found.names) for row in sample):
        yield in_fixed_columns() or as_written(first)
        return
    widths, uneven = set(), False
    for piece in chain([first], map(without_notes, rest)):
        try:
            table = as_written(piece)
        except DataError:
            # The first line with a gap, or with a space in a name, may be far down.
            if separator == WHITESPACE and (fixed := in_fixed_columns()):
                yield fixed
                return
            if not piece.is_last and _ends_open(piece.text):
                raise _NeedsWholeError from None
            raise
        if not first.is_last:
            # In a piece whose lines all lack the last cell, none looks short.
            widths.add(last_numeric(table.frame))
            uneven |= not is_even(table.frame, piece.text, separator)
            if uneven and len(widths) > 1:
                raise _NeedsWholeError
        yield table


def _ends_open(text: bytes) -> bool:
    """Whether a stray quotation mark may have let the cut fall inside a cell."""
    last = text.rsplit(b"\n", WRAPPED_LINES)[1:]
    return any(line.count(b'"') % 2 for line in last)


def _head(text: bytes) -> list[str]:
    """The first lines. A row with line breaks in its cells is on its first, and the rest blank."""
    lines = text[: min(_offset(text, HEAD_ROWS), _HEAD_BYTES)].decode(errors="replace").split("\n")
    for at, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_CELL.search(line):
            later = range(at + 1, min(at + WRAPPED_LINES, len(lines)))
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
    sample = filled[:_HEADER_ROWS] + filled[_HEADER_ROWS:][-_SAMPLE_ROWS:]

    def merit(separator: str) -> tuple[int, bool, float]:
        """It ranks by the rows of equal length, its rarity, and then the share of numbers."""
        rows = [split(line, separator) for line in sample]
        data = [row for row in rows if structure.is_data(row)]
        if not data:
            return 0, False, 0.0
        agreeing = Counter(map(len, data)).most_common(1)[0][1]
        named = any(
            structure.names_coordinates(row)
            for row in rows[:_HEADER_ROWS]
            if not structure.is_data(row)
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

    body = b"\n" + body  # A piece may begin with a comment.
    cleaned = _COMMENT_LINE.sub(blank, body)[1:]
    if doubtful:
        line = first_line - 1 + body.count(b"\n", 0, doubtful[0])
        warn(
            f"{source}, line {line}: left out as a comment, though it holds numbers "
            f"({len(doubtful):,} such in all). If it is a point, put its first cell in quotes."
        )
    return cleaned
