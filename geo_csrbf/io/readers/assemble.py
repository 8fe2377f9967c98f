"""From any format's table to a GeoDataFrame of points."""

from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, warn
from geo_csrbf.io.readers import coordinates
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import (
    is_numeric,
    mostly_numbers,
    to_numbers,
    without_sentinels,
)
from geo_csrbf.io.readers.tables.dates import to_times

_UNDECIDED: Any = object()
_AREAS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


def to_points(
    table: Table, request: Request, *, partial: bool = False, crs: Any = _UNDECIDED
) -> gpd.GeoDataFrame:
    """Find the places, convert the values and settle the CRS.

    A ``partial`` table is one of many, so it may well be empty; ``crs`` is that of the others.
    """
    if table.notation:
        table = replace(table, frame=_without_blanks(table.frame))
    if not len(table.frame) and not partial:
        raise DataError(f"{table.source} has no points.")
    table = coordinates.with_default_crs(table, request)
    names = coordinates.find_columns(table, request)
    if names:
        xy = coordinates.read_coordinates(table, names, request)
        if table.notation and coordinates.ends_in_total(xy):
            warn(f"{table.where(table.frame.index[-1])} holds the columns' totals: left out.")
            table, xy = replace(table, frame=table.frame.iloc[:-1]), xy[:-1]
    else:
        table, xy = _vertices(table)
    placed = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    if not placed.any() and not partial:
        raise DataError(f"No row of {table.source} has both of its coordinates.")
    values = _values(table, names or (), request, partial)
    if crs is _UNDECIDED:
        crs = coordinates.choose_crs(table, names, xy, request)

    # With heights in the geometry, a fit needs no column named.
    if "z" in values and is_numeric(values["z"]):
        xy = np.column_stack([xy, values["z"].to_numpy(dtype=float, na_value=np.nan)])
    geometry = gpd.points_from_xy(*xy.T, crs=crs)
    if not placed.all():
        geometry[~placed] = None
    columns = {name: column.array for name, column in values.items()}
    return gpd.GeoDataFrame(columns, geometry=geometry, index=pd.RangeIndex(len(xy)))


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop empty rows, and empty columns that have no name either."""
    empty = frame.isna()
    unused = [n for p, n in enumerate(frame, 1) if n == f"column{p}" and empty[n].all()]
    blank = empty.all(axis=1)
    frame = frame.drop(columns=unused)
    if not blank.any():
        return frame
    frame = frame[~blank]
    # The blank rows turned whole numbers into floats.
    whole = [
        name
        for name, column in frame.items()
        if column.dtype.kind == "f" and ((column.round() == column) & (column.abs() < 2**53)).all()
    ]
    return frame.astype(dict.fromkeys(whole, "int64"))


def _vertices(table: Table) -> tuple[Table, Array]:
    """A row for each vertex, with its feature's attributes, and its height as the column z."""
    name = table.geometry or headers.geometry_column(list(table.frame.columns))
    shapes = np.asarray(table.frame[name].to_numpy(dtype=object, na_value=None))
    if table.geometry is None:
        shapes = _decode(shapes, table)
    kinds = shapely.get_type_id(shapes)
    if (areas := np.isin(kinds, _AREAS)).any():
        raise DataError(
            f"{table.where(table.frame.index[areas.argmax()])} is a polygon. Only points and the "
            "vertices of lines can be gridded: convert polygons to their centroids or outlines."
        )
    has_z = bool(shapely.has_z(shapes).any())
    vertices, owners = shapely.get_coordinates(shapes, include_z=has_z, return_index=True)
    # A feature without a place keeps one row, so that the fit counts it among those dropped.
    counts = np.bincount(owners, minlength=len(shapes))
    rows = np.repeat(np.arange(len(shapes)), np.maximum(counts, 1))
    xyz = np.full((len(rows), vertices.shape[1]), np.nan)
    xyz[counts[rows] > 0] = vertices
    frame = table.frame.drop(columns=name).iloc[rows]
    if has_z:
        taken = headers.matches("z", list(frame.columns))
        frame = frame.assign(**{"geometry_z" if taken else "z": xyz[:, 2]})
    return replace(table, frame=frame), xyz[:, :2]


def _decode(cells: Array, table: Table) -> Array:
    binary = any(isinstance(cell, bytes) for cell in cells[:100])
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


def _values(
    table: Table, used: tuple[str, ...], request: Request, partial: bool
) -> dict[str, pd.Series]:
    names = [name for name in table.frame.columns if name != table.geometry]
    values = {}
    time = request.time and headers.find(request.time, names, table.source)
    for wanted in request.columns:
        name = headers.find(wanted, names, table.source)
        values[wanted] = without_sentinels(to_numbers(table, name, request), request)
        if not partial and values[wanted].isna().all():
            raise DataError(f"Column {name!r} of {table.source} has no values.")
    for wanted in request.optional_among(names) if request.columns else ():
        values.setdefault(
            wanted, _as_found(table, headers.find(wanted, names, table.source), request)
        )
    if not request.columns:
        values = {n: _as_found(table, n, request) for n in names if n not in (*used, time)}
    if request.time and time:
        values[request.time] = to_times(table, time)
    if "geometry" in values:
        values["geometry_text"] = values.pop("geometry")
    return values


def _as_found(table: Table, name: str, request: Request) -> pd.Series:
    """A column that nobody asked for: numbers if it can be, and never an error."""
    column = table.frame[name]
    if table.notation and not is_numeric(column) and mostly_numbers(column):
        try:
            column = to_numbers(table, name, request)
        except DataError as error:
            warn(f"{error} The column was kept as text.")
    if is_numeric(column):
        return without_sentinels(column, request)
    if table.notation and isinstance(column.dtype, pd.StringDtype):
        return column.str.strip()
    return column
