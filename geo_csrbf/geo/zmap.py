"""ZMAP+ text: the header that all its files share, and its grids.

The layout follows David Baker's description, on GDAL's mailing list for June 2011. GDAL's own
driver is not used. It takes the extents for the edges of cells, where they are the outermost nodes;
it multiplies a value that has no decimal point; and it refuses a long comment or a padded line.
"""

import codecs
import itertools
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TextIO

import numpy as np
import xarray as xr
from defusedxml import ElementTree
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, warn
from geo_csrbf.geo.crs import parse_crs
from geo_csrbf.geo.grid import Grid

HEAD_BYTES = 2**16
"""The header begins within this much of the file, however many comments come first."""

_OPENING = re.compile(r"(?:[ \t]*(?:![^\r\n]*)?[\r\n])*+[ \t]*@[^\r\n]*?,\s*([A-Za-z]{4})\s*,\s*\d")
# Some programs write "+ Grid data starts after this line" below the header.
_REMARK = re.compile(r"\s*(?:!|\+\s*[A-Za-z]|\x1a?$)")
_LINES_AT_ONCE = 50_000  # About 4 MB, so that the words of a large grid are never all in memory.
_NULL_TOLERANCE = 1e-7  # The marker is often written once in single precision, and once in double.
_NULL_ABOVE = 1e29  # The format's own marker is 1e30, which programs use whatever the header says.


@dataclass(frozen=True)
class Header:
    comments: str
    records: list[list[str]]
    """The cells of each line from the opening "@" to the closing one, which is left out."""
    line_count: int
    """The lines of the file that it takes up, with the comments."""


def kind_of(head: bytes) -> str | None:
    """What a file that begins so holds, such as GRID, DATA or FALT; None if it is not ZMAP+."""
    opening = _OPENING.match(head.decode(_encoding(head), "replace"))
    return opening[1].upper() if opening else None


def is_grid(path: str | os.PathLike[str]) -> bool:
    try:
        with open(path, "rb") as stream:
            return kind_of(stream.read(HEAD_BYTES)) == "GRID"
    except OSError:
        return False


def read_header(lines: Iterator[str], source: str) -> Header:
    """Take the comments and the header from ``lines``, which is left at the first data."""
    comments, records = [], list[list[str]]()
    for count, line in enumerate(map(str.strip, lines), 1):
        if line.startswith("!"):
            comments.append(line)
        elif line.startswith("@") and records:
            return Header("\n".join(comments), records, count)
        elif line:
            records.append([cell.strip() for cell in line.split(",")])
    raise DataError(f"The header of {source} has no closing line of '@'. Export the file again.")


def number(text: str) -> float:
    """As Fortran may write it, with D for the exponent."""
    return float(text.upper().replace("D", "E"))


def without_nulls(values: Array, null: float) -> Array:
    marked = np.isclose(values, null, rtol=_NULL_TOLERANCE, atol=0) | (abs(values) > _NULL_ABOVE)
    return np.where(marked, np.nan, values)


@dataclass(frozen=True)
class _Layout:
    """What the header of a grid says."""

    field_width: int
    null: float
    null_text: str
    implied_decimals: int
    first_column: int
    """Of each line, counted from 1."""
    rows: int
    columns: int
    west: float
    east: float
    south: float
    north: float


def read_grid(path: str | os.PathLike[str], crs: CRS | None = None) -> xr.Dataset:
    """The variable z, with a cell centred on each node and NaN for nulls."""
    source = os.path.basename(path)
    with open(path, "rb") as stream:
        encoding = _encoding(stream.read(4))
    with open(path, encoding=encoding, errors="replace") as lines:
        header = read_header(lines, source)
        layout = _layout(header, source)
        values = _read_values(lines, layout, header.line_count + 1, source)
    if len(values) != layout.rows * layout.columns:
        raise DataError(
            f"{source} has {len(values):,} values, but its header gives {layout.rows:,} rows and "
            f"{layout.columns:,} columns. Correct the header, or get a fresh copy."
        )
    # The values run down each column from the north, and the columns from the west.
    cells = values.reshape(layout.columns, layout.rows).T
    variable = xr.Variable(("y", "x"), cells, encoding={"grid_mapping": "spatial_ref"})
    grid = replace(_grid(layout, header, source), crs=crs or _crs_from_gdal(path))
    return xr.Dataset({"z": variable}, grid.coordinates())


def _crs_from_gdal(path: str | os.PathLike[str]) -> CRS | None:
    """The format has no place for a CRS, so GDAL and QGIS keep one in a file beside it."""
    try:
        stated = ElementTree.parse(f"{os.fspath(path)}.aux.xml").findtext("SRS")
    except (OSError, ValueError, ElementTree.ParseError):
        return None
    return parse_crs(stated or None, "the SRS of its .aux.xml")


def _encoding(head: bytes) -> str:
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def _layout(header: Header, source: str) -> _Layout:
    try:
        width, null, null_text, decimals, first_column = [*header.records[1], ""][:5]
        rows, columns, *limits = header.records[2][:6]
        west, east, south, north = map(number, limits)
        layout = _Layout(
            field_width=int(width),
            null=number(null) if null else math.nan,
            null_text=null_text,
            implied_decimals=int(decimals or 0),
            first_column=int(first_column or 1),
            rows=int(rows),
            columns=int(columns),
            west=west,
            east=east,
            south=south,
            north=north,
        )
        if (
            min(layout.rows, layout.columns) > 1
            and layout.first_column > 0
            and 0 <= layout.implied_decimals < layout.field_width < 100
            and all(0 < extent < math.inf for extent in (east - west, north - south))
        ):
            return layout
    except (IndexError, ValueError):
        pass
    raise DataError(
        f"The header of {source} is not that of a ZMAP+ grid. Its second line must give the width, "
        "null, null text, decimals and first column, and its third the rows, columns, and least "
        "and greatest x and y. Correct it."
    )


def _read_values(lines: TextIO, layout: _Layout, first_line: int, source: str) -> Array:
    parts, has_points = [np.empty(0)], False
    numbered = enumerate(lines, first_line)
    while batch := list(itertools.islice(numbered, _LINES_AT_ONCE)):
        values: list[float] = []
        for line_number, line in batch:
            if _REMARK.match(line):
                continue
            words = _words(line[layout.first_column - 1 :], layout)
            try:
                values += [math.nan if word == layout.null_text else number(word) for word in words]
            except ValueError:
                raise DataError(
                    f"{source}, line {line_number}: {line.strip()[:60]!r} holds something that is "
                    "neither a number nor the header's null. Correct it."
                ) from None
            has_points = has_points or any(
                "." in word and word != layout.null_text and number(word) != layout.null
                for word in words
            )
        parts.append(without_nulls(np.array(values), layout.null))
    result = np.concatenate(parts)
    # Among values that have a point, one that has none was only written as briefly as it could be.
    if has_points or not layout.implied_decimals or np.isnan(result).all():
        return result
    warn(
        f"No value of {source} has a decimal point, so each has the header's "
        f"{layout.implied_decimals} implied decimals. If they are whole numbers, put 0 there."
    )
    return result / 10**layout.implied_decimals


def _words(line: str, layout: _Layout) -> list[str]:
    """Few programs keep to the header's width, so it counts only where values touch."""
    words, width = line.split(), layout.field_width
    line = line.rstrip()
    if max(map(len, words), default=0) <= width or len(line) % width:
        return words
    fields = [line[at : at + width].strip() for at in range(0, len(line), width)]
    return words if any(" " in field for field in fields) else fields


def _grid(layout: _Layout, header: Header, source: str) -> Grid:
    extents = np.array([layout.east - layout.west, layout.north - layout.south])
    counts = np.array([layout.columns, layout.rows])
    steps, inset = extents / (counts - 1), 0.5
    # GDAL writes the edges of the cells unless it is told otherwise, and does not say which it did.
    is_from_gdal = "created by gdal" in header.comments.lower()
    if is_from_gdal and _digits(extents / counts) <= _digits(steps):
        warn(
            f"{source} was written by GDAL, so its extents were taken as the edges of its cells. "
            "If they are its outermost nodes, as ZMAP+ has it, delete the comment that names GDAL."
        )
        steps, inset = extents / counts, 0.0
    dx, dy = map(float, steps)
    left, top = layout.west - inset * dx, layout.north + inset * dy
    return Grid(left, top, dx, dy, layout.columns, layout.rows, None)


def _digits(steps: Array) -> int:
    """How many significant digits the sizes of a cell have. People choose sizes that have few."""
    return sum(len(f"{step:.6e}".partition("e")[0].rstrip("0")) for step in steps)
