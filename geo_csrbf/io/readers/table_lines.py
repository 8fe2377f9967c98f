"""Lines from a table of their vertices, as ZMAP+, Irap and Petrel write faults and polygons."""

import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, listed, warn
from geo_csrbf.geo.crs import is_geographic
from geo_csrbf.io.readers import coordinates
from geo_csrbf.io.readers.angles import is_angle
from geo_csrbf.io.readers.fitted_points import FittedPoints
from geo_csrbf.io.readers.petroleum import irap
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric, mostly_numbers, to_numbers
from geo_csrbf.io.readers.tables.delimited import read_delimited

_LINE_LABEL = re.compile(r"(?:seg|segment|poly|polygon|polyline|line|fault|stick)(?:id|no|name)?")


def read_table_lines(path: Path, points: FittedPoints, variable: str | None) -> gpd.GeoDataFrame:
    """A row for each line, numbered from 1. One that ends where it began is a polygon.

    The lines have the heights of ``variable``. Without one, they have those of any column z.
    """
    request = Request(keeps_null_rows=True)
    table = read_delimited(path, request)
    if table.headerless:
        table = irap.without_undefined(table, ("x", "y"))
    names = ("x", "y") if table.headerless else coordinates.find_columns(table, request)
    if names is None:
        return gpd.GeoDataFrame(geometry=[])
    xy = coordinates.read_coordinates(table, names, request)
    is_marker = irap.ends_of_lines(table, names, xy) | ~np.isfinite(xy).all(axis=1)
    is_marker |= irap.ends_of_flat_lines(table, xy)
    labels = _label_columns(table)
    if not (labels or is_marker.any()):
        raise DataError(
            f"{path.name} is a table of points, and nothing in it says where one line ends and the "
            "next begins. End each with a row of 999 999 999, or number them in a column 'line'."
        )
    starts = np.append(True, is_marker[:-1])
    for label in labels:
        # Some tables label only the first vertex of each line.
        codes, _ = pd.factorize(table.frame[label].ffill())
        starts[1:] |= np.diff(codes) != 0
    vertices = xy
    others = [name for name in table.frame.columns if name not in (*names, *labels)]
    if column := _height_column(table, others, points, variable):
        heights = to_numbers(table, column, request).to_numpy(dtype=float, na_value=np.nan)
        vertices = np.column_stack([xy, heights])
    line_of = np.cumsum(starts)[~is_marker]
    lines = np.split(vertices[~is_marker], np.flatnonzero(np.diff(line_of)) + 1)
    shapes = [_shape(line) for line in lines if len(line) > 1]
    if shapes and len(shapes) < len(lines):
        warn(f"{len(lines) - len(shapes):,} lines of {path.name} have one vertex: left out.")
    crs = _crs(path, table, names, points)
    return gpd.GeoDataFrame(geometry=shapes, index=range(1, len(shapes) + 1), crs=crs)


def _crs(path: Path, table: Table, names: tuple[str, str], points: FittedPoints) -> CRS | None:
    """None if the lines are simply in the CRS of the points."""
    crs = points.corrected_crs(path, table.crs)
    if table.crs is None and all(map(is_angle, names)) and not is_geographic(points.crs):
        return CRS(4326)
    if (used := crs or points.crs) and used.is_projected:
        coordinates.check_unit(table.source, names[0], used)
    return crs


def _height_column(
    table: Table, columns: list[str], points: FittedPoints, variable: str | None
) -> str | None:
    """The column of the variable's name or, if no other is fitted, one named like a height."""
    if variable is None:
        return next(iter(headers.matches("z", columns)), None)
    found = headers.matches(variable, columns)
    if not found and len(points.variables) == 1:
        # Depths and elevations have opposite signs, so neither stands in for the other.
        found = headers.matches("z", columns) or [
            name
            for name in filter(headers.is_height, columns)
            if _is_depth(name) == _is_depth(variable)
        ]
    if len(found) > 1:
        raise DataError(
            f"The heights of {variable!r} in {table.source} could be any of {listed(found)}. "
            f"Rename the right one to {variable!r}."
        )
    if not found:
        _warn_of_unused_numbers(table, columns, points, variable)
    return next(iter(found), None)


def _is_depth(name: str) -> bool:
    return "depth" in headers.key(name)


def _warn_of_unused_numbers(
    table: Table, columns: list[str], points: FittedPoints, variable: str
) -> None:
    taken = {found for name in points.variables for found in headers.matches(name, columns)}
    unused = [
        name
        for name, cells in table.frame[columns].items()
        if name not in taken
        and cells.notna().any()
        and (is_numeric(cells) or mostly_numbers(cells))
    ]
    if unused:
        warn(
            f"{table.source} has no heights for {variable!r}, so its lines only allow a crease. "
            f"If {listed(unused)} should give them, rename that column to {variable!r}."
        )


def _label_columns(table: Table) -> list[str]:
    """The columns in which a change of value begins a new line."""
    frame = table.frame
    labels = [name for name in frame.columns if _LINE_LABEL.fullmatch(headers.key(name))]
    # RMS writes x, y, z and the number of the line, with no header.
    if not labels and table.headerless and frame.shape[1] == 4:
        numbers = pd.to_numeric(frame.iloc[:, 3], errors="coerce")
        if (numbers % 1 == 0).all() and numbers.is_monotonic_increasing:
            return [frame.columns[3]]
    return labels


def _shape(vertices: Array) -> shapely.Geometry:
    is_closed = len(vertices) > 3 and (vertices[0, :2] == vertices[-1, :2]).all()
    return shapely.Polygon(vertices[:-1]) if is_closed else shapely.LineString(vertices)
