"""Lines from a table of their vertices, as ZMAP+, Irap and Petrel write faults and polygons."""

import re
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, warn
from geo_csrbf.io.readers import coordinates
from geo_csrbf.io.readers.angles import is_angle
from geo_csrbf.io.readers.petroleum import irap
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import to_numbers
from geo_csrbf.io.readers.tables.delimited import read_delimited

_LINE_LABEL = re.compile(r"(?:seg|segment|poly|polygon|polyline|line|fault|stick)(?:id|no|name)?")


def read_table_lines(path: Path) -> gpd.GeoDataFrame:
    """A row for each line, numbered from 1. One that ends where it began is a polygon."""
    request = Request()
    table = read_delimited(path, request)
    if table.headerless:
        table = irap.without_undefined(table, ("x", "y"))
    table = replace(table, frame=table.frame.dropna(how="all"))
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
        starts[1:] |= np.diff(pd.factorize(table.frame[label])[0]) != 0
    vertices = xy
    for name in headers.matches("z", list(table.frame.columns))[:1]:
        heights = to_numbers(table, name, request).to_numpy(dtype=float, na_value=np.nan)
        vertices = np.column_stack([xy, heights])
    line_of = np.cumsum(starts)[~is_marker]
    lines = np.split(vertices[~is_marker], np.flatnonzero(np.diff(line_of)) + 1)
    shapes = [_shape(line) for line in lines if len(line) > 1]
    if shapes and len(shapes) < len(lines):
        warn(f"{len(lines) - len(shapes):,} lines of {path.name} have one vertex: left out.")
    crs = table.crs or (4326 if all(map(is_angle, names)) else None)
    return gpd.GeoDataFrame(geometry=shapes, index=range(1, len(shapes) + 1), crs=crs)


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
