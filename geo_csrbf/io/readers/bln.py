"""Surfer's blanking files, as Golden Software's help describes them.

Each object is a line of "count, flag, name", and then that many lines of x, y and perhaps z. The
flag is 1 to blank the inside of an area, and 0 to blank its outside.
"""

import re
from functools import reduce
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geo_csrbf.errors import DataError
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.sidecar import sidecar_crs
from geo_csrbf.io.readers.tables.decoding import read_text

BLANKS_INSIDE = 1
"""The flag of an area that blanks its inside."""

_NO_HEIGHT = 1.7014e38  # Surfer's blank is 1.70141e38, and programs round it in various ways.
_HEADER = re.compile(
    r"(?P<count>\d{1,9})(?:\.0*)?"
    r"(?:[\s,;]+(?P<flag>[01])(?:\.0*)?)?"
    r"(?:[\s,;]+(?P<name>[^\d\s,;+.-].*))?[\s,;]*"
)

Vertex = list[float]


def is_bln(path: Path) -> bool:
    """Only its name tells it from a table."""
    return ".bln" in map(str.lower, path.suffixes)


def read_bln_points(path: Path, request: Request) -> Table:
    """Its points, and the vertices of its lines and outlines."""
    objects = read_bln(path, request.encoding)
    is_area = shapely.get_dimensions(objects.geometry.to_numpy()) == 2
    shapes = objects.geometry.where(~is_area, objects.boundary)
    return Table(
        pd.DataFrame({"geometry": shapes}), path.name, "object", objects.crs, None, "geometry"
    )


def read_bln(path: Path, encoding: str | None = None) -> gpd.GeoDataFrame:
    """A row for each object, with its name and flag."""
    text = read_text(path, encoding).decode()
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(number, line) for number, line in numbered if line.strip(",;")]
    objects, at = [], 0
    while at < len(lines):
        number, line = lines[at]
        header = _HEADER.fullmatch(line)
        count = int(header["count"]) if header else 0
        if header is None or not 0 < count < len(lines) - at:
            raise DataError(
                f"{path.name}, line {number}: {line[:40]!r} does not give the number of vertices "
                "that follow it. Correct it, or the count of the object above."
            )
        vertices = [_vertex(*entry, path.name) for entry in lines[at + 1 : at + 1 + count]]
        if len(set(map(len, vertices))) > 1:
            raise DataError(
                f"{path.name}, line {number}: only some vertices of this object have a height. "
                "Give one to all or none, or correct its count."
            )
        name = header["name"] and header["name"].strip('",; ')
        flag = header["flag"] and int(header["flag"])
        objects.append({"name": name, "flag": flag, "geometry": _shape(vertices)})
        at += 1 + count
    frame = pd.DataFrame(objects, range(1, len(objects) + 1), ["name", "flag", "geometry"])
    return gpd.GeoDataFrame(frame, crs=sidecar_crs(path))


def _vertex(number: int, line: str, source: str) -> Vertex:
    # Between semicolons, or between spaces with no comma at a number's end, commas are decimal.
    decimal_commas = ";" in line or re.fullmatch(r"[-+\d]+(,\d+)?(\s+[-+\d]+(,\d+)?)+", line)
    cells = re.findall(r"[^\s,;]+", line.replace(",", ".") if decimal_commas else line)
    try:
        vertex = [float(cell) for cell in cells]
    except ValueError:
        vertex = []
    if len(vertex) not in (2, 3) or not np.isfinite(vertex).all():
        raise DataError(f"{source}, line {number}: {line[:40]!r} is not x, y and z. Correct it.")
    x, y, *heights = vertex
    return [x, y, *(np.nan if z >= _NO_HEIGHT else z for z in heights)]


def _shape(vertices: list[Vertex]) -> shapely.Geometry:
    """A point, a line or, if the last vertex repeats the first, an area."""
    if len(vertices) == 1:
        return shapely.Point(vertices[0])
    if len(vertices) < 4 or vertices[0][:2] != vertices[-1][:2]:
        return shapely.LineString(vertices)
    rings = _rings(vertices)
    if len(rings) < 2:
        return shapely.Polygon(vertices)
    # A ring within another is a lake, and one within that an island.
    areas = (shapely.make_valid(shapely.Polygon(ring)) for ring in rings)
    parts = [shapely.get_parts(shapely.get_parts(area)) for area in areas]
    polygons = (shapely.MultiPolygon(list(part[shapely.area(part) > 0])) for part in parts)
    return reduce(shapely.symmetric_difference, polygons)


def _rings(vertices: list[Vertex]) -> list[list[Vertex]]:
    """The closed loops of a compound area, without the lines that lead from one to the next."""
    rings: list[list[Vertex]] = []
    path: list[Vertex] = []
    position: dict[tuple[float, ...], int] = {}
    for vertex in vertices:
        start = position.setdefault(tuple(vertex[:2]), len(path))
        if start == len(path):
            path.append(vertex)
            continue
        loop, path = path[start:], path[: start + 1]
        for passed in loop[1:]:
            del position[tuple(passed[:2])]
        if len(loop) > 2:
            rings.append(loop)
    return rings
