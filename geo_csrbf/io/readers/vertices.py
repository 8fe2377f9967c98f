"""From a column of geometries to a row for each vertex."""

from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, warn
from geo_csrbf.io.readers.densifying import densified
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers

_SAMPLE_CELLS = 100  # These are enough to tell WKB from WKT, even if the first cells are empty.


def to_vertices(table: Table, request: Request) -> tuple[Table, Array]:
    """Each row has its feature's attributes, and its height as the column z."""
    name = table.geometry or headers.geometry_column(list(table.frame.columns))
    shapes = np.asarray(table.frame[name].to_numpy(dtype=object, na_value=None))
    if table.geometry is None:
        shapes = _decode(shapes, table)
    parts, owners = single_parts(shapes)
    # A feature without a place keeps one row, so that the fit counts it among those dropped.
    placeless = np.flatnonzero(shapely.get_num_coordinates(shapes) == 0)
    areas = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    faces = bool(len(parts) and areas.all())
    if areas.any() and not faces:
        warn(
            f"{table.where(table.frame.index[owners[areas.argmax()]])} is a polygon, and was left "
            f"out ({areas.sum():,} in all). To use its outline, convert it to a line."
        )
        parts, owners = parts[~areas], owners[~areas]
    has_z = bool(shapely.has_z(parts).any())
    xyz, part_of = shapely.get_coordinates(parts, include_z=has_z, return_index=True)
    if faces:
        _check_faces(table, xyz, part_of, owners)
        first = np.sort(np.unique(xyz, axis=0, return_index=True)[1])
        xyz, part_of = xyz[first], part_of[first]
    elif request.densify is not None and len(xyz) > len(parts):
        xyz, part_of = densified(xyz, part_of, request.densify, request.crs or table.crs)
    rows = owners[part_of]
    if len(placeless):
        at = np.searchsorted(rows, placeless)
        rows, xyz = np.insert(rows, at, placeless), np.insert(xyz, at, np.nan, axis=0)
    frame = table.frame.drop(columns=name).iloc[rows]
    flat = False
    if has_z:
        taken = headers.matches("z", list(frame.columns))
        flat = not taken and frame.notna().any(axis=None) and pd.Series(xyz[:, 2]).nunique() < 2
        frame = frame.assign(**{"geometry_z" if taken else "z": xyz[:, 2]})
    return replace(table, frame=frame, constant_z=bool(flat)), xyz[:, :2]


def single_parts(shapes: Array) -> tuple[Array, Array]:
    """The points, lines and polygons in these shapes, and the position that each came from."""
    owners = np.flatnonzero(shapely.get_num_coordinates(shapes) > 0)
    parts = shapes[owners]
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owners = owners[index]
    return parts, owners


def _check_faces(table: Table, xyz: Array, part_of: Array, owners: Array) -> None:
    """Polygons alone are data only as the faces of a triangulated surface, which slope."""
    if xyz.shape[1] < 3 or not (np.abs(np.diff(xyz[:, 2]))[np.diff(part_of) == 0] > 0).any():
        raise DataError(
            f"{table.where(table.frame.index[owners[0]])} is a polygon. Only points and the "
            "vertices of lines can be gridded: convert polygons to their centroids or outlines."
        )


def _decode(cells: Array, table: Table) -> Array:
    binary = any(isinstance(cell, bytes) for cell in cells[:_SAMPLE_CELLS])
    if binary:
        shapes = shapely.from_wkb(cells, on_invalid="ignore")
    else:
        texts = [None if cell is None else str(cell) for cell in cells]
        shapes = shapely.from_wkt(np.array(texts, dtype=object), on_invalid="ignore")
    if (bad := pd.isna(shapes) & ~pd.isna(cells)).any():
        raise DataError(
            f"{table.where(table.frame.index[bad.argmax()])}: {str(cells[bad.argmax()])[:40]!r} "
            "is not a geometry. Correct it, or name coordinate columns with x= and y=."
        )
    return shapes
