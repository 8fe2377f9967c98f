"""The text formats of Irap and RMS: classic points and lines, points with attributes, and grids.

Classic points and lines are ordinary tables of x, y and z, apart from the two markers here.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError
from geo_csrbf.io.readers.petroleum.columns import read_columns
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric

ATTRIBUTES = re.compile(rb"(?:[ \t]*(?:Discrete|String|Float|Int)[ \t]+\S.*\n)++(?=\s*[-+.\d])")
GRID = re.compile(rb"\s*-996[ \t]+\d+[ \t]+[\d.]\S*[ \t]+-?[\d.]\S*[ \t]*\n")

_END_OF_LINE = 999
_UNDEFINED = 9_999_900
_GRID_HEADER_NUMBERS = 19  # Twelve describe the grid, and seven are zeros.


def ends_of_lines(table: Table, coordinates: Sequence[str], xy: Array) -> Array:
    """Which rows are "999 999 999", whatever their further columns hold.

    The third of these is in the column after the coordinates or, if they are last, before them.
    """
    ends = (xy[:, 0] == _END_OF_LINE) & (xy[:, 1] == _END_OF_LINE)
    names = list(table.frame.columns)
    after = names[max(map(names.index, coordinates)) + 1 :]
    before = [name for name in names if name not in coordinates]
    if not before:
        return np.zeros_like(ends)
    third = table.frame[after[0] if after else before[-1]]
    ends[ends] = pd.to_numeric(third[ends].astype(object), errors="coerce") == _END_OF_LINE
    return ends


def ends_of_flat_lines(table: Table, xy: Array) -> Array:
    """Which rows of a table of only x and y are "999 999". Among points that would be a place."""
    return (xy == _END_OF_LINE).all(axis=1) & (table.frame.shape[1] == 2)


def without_undefined(table: Table, coordinates: Sequence[str]) -> Table:
    """With NaN for Irap's marks of an undefined value, whatever the columns are called.

    9999900 is also a northing just south of the equator, so it marks a place only as both x and y.
    """
    marked = {name: _is_undefined(column) for name, column in table.frame.items()}
    unplaced = np.logical_and.reduce([marked[name] for name in coordinates])
    for name in marked:
        if name in coordinates or headers.axis_of(name):
            marked[name] = marked[name] & unplaced
    masked = {name: table.frame[name].mask(rows) for name, rows in marked.items() if rows.any()}
    return replace(table, frame=table.frame.assign(**masked)) if masked else table


def _is_undefined(column: pd.Series) -> pd.Series:
    if is_numeric(column):
        return column == _UNDEFINED
    cells = pd.Series(column.dropna().unique(), dtype=object)
    words = cells.astype(str).str.strip()
    is_mark = (words == "UNDEF") | (pd.to_numeric(words, errors="coerce") == _UNDEFINED)
    return column.isin(cells[is_mark])


def read_points_with_attributes(text: bytes, request: Request, source: str) -> Table:
    """A line gives the type and name of each column after x, y and z."""
    header = ATTRIBUTES.match(text)
    assert header is not None
    declared = header[0].decode().split("\n")[:-1]
    names = ["x", "y", "z", *(line.split(maxsplit=1)[-1] for line in declared)]
    body = re.sub(rb"(?<!\S)UNDEF(?!\S)", b"NaN", text[header.end() :])
    table = read_columns(body, names, len(declared) + 1, request, source)
    return without_undefined(replace(table, frame=table.frame.replace("NaN", np.nan)), names[:2])


def read_grid(text: bytes, request: Request, source: str) -> Table:
    """A row for each defined node. The grid may be rotated about its first node."""
    try:
        numbers = np.array(text.split(), dtype=float)
        header, values = np.split(numbers, [_GRID_HEADER_NUMBERS])
        _, rows, dx, dy, _, _, _, _, columns, degrees, x0, y0 = header[:12]
        fits = np.isfinite(header).all() and columns % 1 == 0 and 0 < rows * columns == len(values)
    except ValueError:
        fits = False
    if not fits:
        raise DataError(
            f"{source} begins like an Irap grid, but does not hold one number for each node that "
            "its header gives. Export it again."
        )
    (nodes,) = np.nonzero(values < _UNDEFINED)
    row, column = np.divmod(nodes, int(columns))
    # As complex numbers, the offsets from the first node are rotated by one multiplication.
    offsets = (column * dx + 1j * row * dy) * np.exp(1j * np.radians(degrees))
    frame = pd.DataFrame({"x": x0 + offsets.real, "y": y0 + offsets.imag, "z": values[nodes]})
    return Table(frame.set_axis(nodes + 1), source, "node", xy=("x", "y"))
