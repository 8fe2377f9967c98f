"""Where the table is among the titles, comments, units and totals that people put around it."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, warn
from geo_csrbf.ingest.censoring import split_limit
from geo_csrbf.ingest.numerals import MAX_NUMBER_LENGTH, angle, is_missing, readings
from geo_csrbf.io.readers.request import Request
from geo_csrbf.io.readers.tables import headers

HEAD_ROWS = 1000
"""The table must start within this many rows, after those that skip_rows= passes over."""

Row = Sequence[str]

_WKT = re.compile(r"(?:MULTI)?(?:POINT|LINESTRING|POLYGON)\s*Z?M?\s*\(.*\)", re.IGNORECASE)
_SEVERAL_FIGURES = re.compile(r"\d\D++\d++\D++\d")
_COMMENT = re.compile(r"(?:#+|//|%|!|>|```)\s*")
_ENTRY = re.compile(r"(?:(?:col(?:umn)?|field)\.? ?)?\d{1,3} ?[.:)=-]? +|col\w* ?\d+[:=]", re.I)
_REMARKS = re.compile("comments?|remarks?|notes?|desc|description|code|flags?|bemerkung(?:en)?")
_UNIT_ROWS = 2  # Data loggers put up to two rows of units under the names.
# A header is checked against several rows below it, since the first may lack its coordinates.
_ROWS_UNDER_HEADER = 5
# Fewer whole numbers than this are too often consecutive by chance to be called point numbers.
_MIN_POINT_NUMBERS = 5
# Point numbers have gaps where points were deleted, so only this share of their steps must be 1.
_MIN_CONSECUTIVE_SHARE = 0.6
# A few points are measured twice, whereas the coordinates of a grid repeat in most rows.
_MAX_REPEATED_SHARE = 0.1


@dataclass(frozen=True)
class TableStructure:
    names: list[str]
    start: int
    """Index of the first row of data."""
    headerless: bool
    open_ended: bool = False
    """The last column is free text, so a line may have further cells."""


@lru_cache(maxsize=2**14)
def is_number(cell: str) -> bool:
    return bool(readings(split_limit(cell)[1])) or angle(cell) is not None


def count_numbers(row: Row) -> int:
    """How many cells are numbers; a geometry counts as its two coordinates."""
    return sum(
        2 if _WKT.fullmatch(cell) else len(cell) < MAX_NUMBER_LENGTH and is_number(cell)
        for cell in row
    )


def is_comment(first_cell: str) -> bool:
    return bool(_COMMENT.match(first_cell)) and not is_missing(first_cell)


def is_data(row: Row) -> bool:
    return count_numbers(row) >= 2


def names_coordinates(row: Row) -> bool:
    return len(row) > 1 and bool(coordinate_names(row, Request()))


def width(row: Row) -> int:
    """The number of cells up to the last that holds something."""
    return next((len(row) - n for n, cell in enumerate(reversed(row)) if cell), 0)


def labels_with_hash(rows: Sequence[Row]) -> bool:
    """Whether "#" begins the labels of the points (#1, #2, ...) rather than comments."""
    hashed = (row[0].startswith("#") for row in rows if is_data(row))
    return next(hashed, False) and all(hashed)


def find_structure(rows: Sequence[Row], request: Request, source: str) -> TableStructure:
    """Locate the header and the first data row among the first rows, whose cells are stripped."""
    hashed = labels_with_hash(rows)
    live = [n for n, row in enumerate(rows) if any(row) and (hashed or not is_comment(row[0]))]
    data = [n for n in live if is_data(rows[n])]
    if not data:
        raise DataError(
            f"{source} has no row with two numbers for coordinates"
            + (f" in its first {HEAD_ROWS:,} rows" if len(rows) >= HEAD_ROWS else "")
            + ". If it does hold points, say how it is laid out with separator= or skip_rows=."
        )
    named = _named_header(rows, data, request)
    if named:
        at, header = named
        below = [n for n in live if n > at]
        start = next((n for n in below[:_UNIT_ROWS] if not is_words(rows[n])), None)
        start = below[min(_UNIT_ROWS, len(below) - 1)] if start is None else start
        header = _with_units(header, [rows[n] for n in below if n < start])
    else:
        start, header = _by_shape(rows, live, data)
    body = [rows[n] for n in data if n >= start]
    columns = max(map(width, body))
    if request.names:
        return _with_given_names(request, header, body, start)
    if not named:
        header = _listed_names(rows[:start], columns) or header
    header = header or _commented_names(rows[:start], columns, request)
    header = header or _by_hemisphere(body[0], columns)
    if not header:
        _check_preamble(rows[:start], request, source)
        return TableStructure(_positional_names(body, columns), start, headerless=True)
    # Unnamed columns are kept if the header has cells for them.
    size = max(width(header), min(columns, len(header)))
    return TableStructure(distinct(header[:size]), start, headerless=False)


def counts_up(numbers: Array) -> bool:
    """Whether these are point numbers, in any order: whole, distinct and mostly consecutive."""
    if len(numbers) < _MIN_POINT_NUMBERS or not np.isfinite(numbers).all() or (numbers % 1).any():
        return False
    steps = np.diff(np.sort(numbers))
    consecutive, repeated = (steps == 1).mean(), (steps == 0).mean()
    return bool(consecutive > _MIN_CONSECUTIVE_SHARE and repeated < _MAX_REPEATED_SHARE)


def check_fit(found: TableStructure, body: Sequence[Row], spaced: bool, source: str) -> None:
    """A header with more names than any row has cells may have a word too many anywhere."""
    cells = max(map(len, body), default=0)
    names, unused = found.names, found.names[cells:]
    if not cells or not unused:
        return
    problem = f"The header of {source} has {len(names)} names, but its rows have {cells} cells"
    # Remarks are often left out, and coordinates at the very start cannot have been shifted.
    remarks = all(_REMARKS.fullmatch(headers.key(name)) for name in unused)
    leading = bool(headers.coordinate_pairs(names[:3]))
    if remarks and (leading or not spaced):
        return
    if spaced or any(headers.axis_of(name) or headers.is_height(name) for name in unused):
        raise DataError(
            f"{problem}, so they cannot be matched. Put quotes around any name that holds a "
            f"{'space' if spaced else 'separator'}, or name the columns in order with names=."
        )
    warn(f"{problem}. The last names were taken to have no values: if not, give names=.")


def _with_given_names(request: Request, header: Row, body: list[Row], start: int) -> TableStructure:
    """names= may cover only the first columns. The others keep the header's names if it fits."""
    given = list(request.names)
    usual = Counter(map(width, body)).most_common(1)[0][0]
    size = max(len(given), usual)
    longer = [row for row in body if width(row) > size]
    texts = [row[size - 1] for row in body if len(row) >= size and row[size - 1]]
    open_ended = given[-1] == "description" or (bool(texts) and not any(map(is_number, texts)))
    if not open_ended and all(not is_number(row[size]) for row in longer):
        # Words after the last number cannot be part of it.
        open_ended = bool(longer) and all(is_number(row[size - 1]) for row in longer)
    if width(header) >= max(map(width, body)):
        size = max(size, max(map(width, body)))
    own = distinct(header[:size]) if width(header) == size else []
    rest = [
        own[n] if own and own[n] not in given and not headers.axis_of(own[n]) else f"column{n + 1}"
        for n in range(len(given), size)
    ]
    return TableStructure(given + rest, start, headerless=False, open_ended=open_ended)


def _listed_names(above: Sequence[Row], columns: int) -> Row:
    """Names written one to a line, as in "# Column 1: northing"."""
    lines = [
        _COMMENT.sub("", text, count=1) if is_comment(text) else text
        for text in (" ".join(filter(None, row)) for row in above)
    ]
    lines = [line for line in lines if line]
    numbered = [line[match.end() :].strip() for line in lines if (match := _ENTRY.match(line))]
    # Without numbers, only the end of the list shows where it begins.
    names = numbered if len(numbered) == columns else lines[-columns:]
    names = [re.split(r" ?[:=,] ?| - ", name)[0] for name in names]
    before = lines[-columns - 1 : -columns] if len(numbered) != columns else []
    if len(names) != columns or any(map(headers.axis_of, before)):
        return ()
    return names if headers.coordinate_pairs(names) else ()


def _commented_names(above: Sequence[Row], columns: int, request: Request) -> Row:
    """The last comment that names every column, though it names no familiar coordinates.

    Prose can have the right number of words too, so the comment must hold a column that was asked
    for, or be written as names are. Three columns are x, y and z whatever they are called.
    """
    positional = _positional_names([["0"] * columns], columns)
    asked = [name for name in request.columns if not headers.matches(name, positional)]
    for row in reversed(above):
        names = _uncommented(row) if row and is_comment(row[0]) else ()
        if width(names) != columns or any(map(is_number, names)) or request.x in positional:
            continue
        is_asked_for = any(headers.matches(name, names) for name in asked)
        if columns == 3 and is_asked_for and headers.matches(asked[0], names[2:]):
            return ["x", "y", names[2]]
        if is_asked_for or (columns > 3 and 2 * sum("_" in name for name in names) >= columns):
            return names
    return ()


def is_words(row: Row) -> bool:
    """Whether no cell is a number, or holds several as a date or a damaged point would."""
    return not count_numbers(row) and not any(map(_SEVERAL_FIGURES.search, row))


def _with_units(header: Row, unit_rows: list[Row]) -> Row:
    """Coordinates take the unit written under them, which can change their meaning."""
    units = dict(enumerate(unit_rows[0])) if unit_rows else {}
    return [
        f"{name} ({units[n].strip('()[]')})"
        if units.get(n) and headers.axis_of(name) and not headers.unit(name)
        else name
        for n, name in enumerate(header)
    ]


def _check_preamble(rows: Sequence[Row], request: Request, source: str) -> None:
    """Above a table without a header, nothing passed over may be a point or give another order."""
    words = re.findall(r"\w+", " ".join(cell for row in rows for cell in row))
    named = (headers.axis_of(word) for word in words if word.lower() not in ("e", "n"))
    axes = [axis.number for axis in named if axis]
    if axes[:1] == [1] and 0 in axes and not request.x:
        raise DataError(
            f"The text above the table in {source} names y before x, but is no header of it. "
            "Name the columns in order, as in names='y,x,z' or names='x,y,z'."
        )
    for row in rows:
        cells = re.split(r"[\s;|,]+", " ".join(row))
        if len(cells) > 2 and all(map(is_number, cells)):
            warn(f"{' '.join(row)[:60]!r} above the table in {source} is not like it: left out.")


def _named_header(rows: Sequence[Row], data: list[int], request: Request) -> tuple[int, Row] | None:
    """The row that names the coordinates and has numbers under those names."""
    found = None
    for at, row in enumerate(rows[: data[-1]]):
        if not any(row) or count_numbers(row) > max(len(row) - 2, 0):
            continue
        following = bisect_right(data, at)
        below = [rows[n] for n in data[following : following + _ROWS_UNDER_HEADER]]
        # "#" may head a column of row numbers.
        numbered = row[0] == "#" and width(row) == width(below[0]) and bool(below[0][0].isdigit())
        header = _uncommented(row) if is_comment(row[0]) and not numbered else row
        # Prose in a comment may mention x and y.
        if header is not row and width(header) not in map(width, below):
            continue
        places = [header.index(name) for name in coordinate_names(header, request)]
        if places and any(
            all(place < len(cells) and count_numbers([cells[place]]) for place in places)
            for cells in below
        ):
            if header is row:
                return at, header
            if at < data[0]:
                found = at, header
    return found


def _uncommented(row: Row) -> Row:
    """The names in "# x y z", "//X,Y,Z" or "# columns: x, y, z"."""
    cells = [_COMMENT.sub("", row[0], count=1), *row[1:]]
    cells = cells if cells[0] else cells[1:]
    if len(cells) == 1:
        cells = cells[0].split()  # The names need not be parted as the numbers are.
    if cells and ":" in cells[0]:
        label = cells[0].rpartition(":")[2].strip()
        cells = [label, *cells[1:]] if label else cells[1:]
    if len(cells) == 1:
        cells = re.split("[,;]", cells[0].rstrip(",;"))
    return [cell.rstrip(",;") for cell in cells]


def coordinate_names(header: Row, request: Request) -> list[str]:
    if request.x and request.y and not request.names:
        xs, ys = headers.matches(request.x, header), headers.matches(request.y, header)
        if xs and ys:
            return [xs[0], ys[0]]
    for xs, ys in headers.coordinate_pairs(header).values():
        return [xs[0], ys[0]]
    geometry = headers.geometry_column(header)
    return [geometry] if geometry else []


def _by_shape(rows: Sequence[Row], live: list[int], data: list[int]) -> tuple[int, Row]:
    """The first data row, and the header above it if there is one, when no name is familiar."""
    usual = Counter(count_numbers(rows[n]) for n in data).most_common(1)[0][0]

    def is_title(row: Row) -> bool:
        numbers = count_numbers(row)
        words = sum(not is_missing(cell) for cell in row) - numbers
        return numbers < usual and numbers <= words

    start = next((n for n in data if not is_title(rows[n])), data[0])
    above = [n for n in live if n < start]
    # A first point with missing values is still a point.
    while above and _is_incomplete_point(rows[above[-1]]):
        start = above.pop()
    needed = max(2, min(width(rows[n]) for n in data if n >= start) - 1)
    candidates = [
        rows[n]
        for n in above[-1 - _UNIT_ROWS :]
        if sum(map(bool, rows[n])) >= needed
        and width(rows[n]) >= width(rows[start])
        and not is_data(rows[n])
    ]
    # Names differ from one another; units and group titles repeat.
    return start, max(candidates, key=lambda row: len(set(row) - {""}), default=())


def _is_incomplete_point(row: Row) -> bool:
    return len(row) > 1 and all(is_number(cell) or is_missing(cell) for cell in row)


def _by_hemisphere(row: Row, columns: int) -> Row:
    """Names for a table that begins with two angles whose letters say which is which."""
    kinds = {(False, True): "lon", (True, False): "lat"}
    names = [
        kinds.get((angle(c, "NS") is not None, angle(c, "EW") is not None), "") for c in row[:2]
    ]
    return [*names, "z", *[""] * columns][:columns] if set(names) == {"lon", "lat"} else ()


def _positional_names(body: Sequence[Row], columns: int) -> list[str]:
    """x, y and z for the first three columns that hold anything."""
    used = [n for n in range(columns) if any(n < len(row) and row[n] for row in body)]
    named = dict(zip(used, "xyz", strict=False))
    return [named.get(n, f"column{n + 1}") for n in range(columns)]


def distinct(header: Row) -> list[str]:
    """A tidy name for each column, with its position added to any that is empty or repeated."""
    names = [headers.tidy(cell) or f"column{n + 1}" for n, cell in enumerate(header)]
    repeats = Counter(names)
    # Neither twin keeps the bare name, so that asking for it is an error rather than a guess.
    return [f"{name} ({n + 1})" if repeats[name] > 1 else name for n, name in enumerate(names)]
