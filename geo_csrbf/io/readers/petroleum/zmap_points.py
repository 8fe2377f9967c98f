"""ZMAP+ points, faults, polygons and contours: a header line for each field, then fixed columns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from geo_csrbf.errors import DataError
from geo_csrbf.geo import zmap
from geo_csrbf.io.readers.petroleum.columns import read_columns
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers, structure
from geo_csrbf.io.readers.tables.cells import is_numeric

# These type codes give a field its role, whatever the file calls it.
_X = 1
_Y = 2
_Z = 3
_TEXT = 20
_SEGMENT = 35
_MAX_RECORD_LINES = 100  # A header that spreads one point over more lines is damaged.
_SEGMENT_COLUMN = "SEG I.D."


@dataclass(frozen=True)
class _Field:
    name: str
    code: int
    line: int
    """Within a record, which may take several. It counts from 0, as ``span`` does."""
    span: slice
    null: float
    null_text: str


def read_points(text: bytes, request: Request, source: str) -> Table:
    lines = iter(text.decode().split("\n"))
    header = zmap.read_header(lines, source)
    fields = [_field(record, source) for record in header.records[1:]]
    fields.sort(key=lambda field: (field.line, field.span.start))
    codes = [field.code for field in fields]
    if _X not in codes or _Y not in codes:
        raise DataError(
            f"The header of {source} declares no x and y, which are the fields of types {_X} and "
            f"{_Y}. Correct it, or export the file again."
        )
    names = [field.name for field in fields]
    if _SEGMENT in codes:
        names[codes.index(_SEGMENT)] = _SEGMENT_COLUMN
    first_line = header.line_count + 1
    body = "\n".join(_tabbed(lines, fields, first_line, source)).encode()
    table = read_columns(body, names, first_line, request, source, "\t")
    columns = {
        name: _without_nulls(column, field)
        for (name, column), field in zip(table.frame.items(), fields, strict=True)
    }
    names = list(columns)
    if codes.count(_Z) == 1 and not headers.matches("z", names):
        # Under this name the heights are the default for a fit. The file's own name stays too.
        columns["z"] = columns[names[codes.index(_Z)]]
    xy = names[codes.index(_X)], names[codes.index(_Y)]
    return replace(table, frame=pd.DataFrame(columns), xy=xy)


def _field(record: list[str], source: str) -> _Field:
    try:
        name, _, code, line, start, end, _, null, null_text = [*record, "", "", ""][:9]
        field = _Field(
            name=name,
            code=int(code),
            line=int(line) - 1,
            span=slice(int(start) - 1, int(end)),
            null=zmap.number(null) if null else math.nan,
            null_text=null_text,
        )
        if 0 <= field.line < _MAX_RECORD_LINES and 0 <= field.span.start < field.span.stop:
            return field
    except ValueError:
        pass
    raise DataError(
        f"{', '.join(record)[:60]!r} in the header of {source} does not give a field's name, "
        "number, type, line, and first and last columns. Correct it."
    )


def _tabbed(
    lines: Iterator[str], fields: list[_Field], first_line: int, source: str
) -> Iterator[str]:
    """Each record with tabs between its cells, on its last line. The other lines are left blank."""
    on_line = [[f for f in fields if f.line == line] for line in range(fields[-1].line + 1)]
    cells: list[str] = []
    position = 0
    for line_number, line in enumerate(lines, first_line):
        if line.lstrip().startswith("!") or not (position or line.strip()):
            yield ""
            continue
        found = _cells(line, on_line[position])
        if found is None:
            raise DataError(
                f"{source}, line {line_number}: {line.strip()[:60]!r} does not hold the header's "
                f"{len(on_line[position])} fields, in their columns or between spaces. Correct it."
            )
        cells += found
        position = (position + 1) % len(on_line)
        yield "" if position else "\t".join(cells)
        cells = cells if position else []
    if position:
        raise DataError(f"{source} ends within a record. Get a fresh copy.")


def _cells(line: str, fields: list[_Field]) -> list[str] | None:
    """A line's cells, by the header's columns or else by its spaces. None if neither way fits."""
    words = line.split()
    fixed = [line[field.span].strip() for field in fields]
    keeps_words = " ".join(fixed).split() == words
    # Values that fill their columns touch, and are then fewer words than there are fields.
    touching = len(words) < len(fields) and "".join(fixed).replace(" ", "") == "".join(words)
    numeric = (field for field in fields if field.code != _TEXT and line[field.span].strip())
    touching = touching and all(
        line[field.span.stop - 1 : field.span.stop].strip() for field in numeric
    )
    has_text = any(field.code == _TEXT for field in fields)
    if len(words) == len(fields) and not (has_text and keeps_words and _are_apart(fixed, fields)):
        cells = words
    elif (keeps_words or touching) and _are_apart(fixed, fields):
        cells = fixed
    else:
        return None
    return [_plain(cell, field) for cell, field in zip(cells, fields, strict=True)]


def _plain(cell: str, field: _Field) -> str:
    if cell != field.null_text:
        return cell.replace('"', "").replace("\t", " ")
    # A record of nulls ends a line, so it must not look like a blank line of the file.
    return "NaN" if field.code in (_X, _Y) else ""


def _are_apart(cells: list[str], fields: list[_Field]) -> bool:
    """Whether no field has taken in several numbers, as it would if the columns were wrong."""
    return not any(
        field.code != _TEXT and " " in cell and structure.is_number(cell.split()[0])
        for cell, field in zip(cells, fields, strict=True)
    )


def _without_nulls(column: pd.Series, field: _Field) -> pd.Series:
    if not is_numeric(column):
        return column
    gaps = pd.isna(zmap.without_nulls(column.to_numpy(dtype=float), field.null))
    return column.mask(gaps) if gaps.any() else column
