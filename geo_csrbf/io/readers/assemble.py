"""From any format's table to a table of points."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geo_csrbf.errors import DataError, warn
from geo_csrbf.ingest.point_table import PointTable
from geo_csrbf.io.readers import angles, coordinates
from geo_csrbf.io.readers.petroleum import irap
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import footers, headers
from geo_csrbf.io.readers.tables.cells import (
    is_numeric,
    mostly_numbers,
    to_values,
    without_sentinels,
)
from geo_csrbf.io.readers.tables.dates import to_times
from geo_csrbf.io.readers.vertices import to_vertices

_UNDECIDED: Any = object()  # None cannot serve as the default, since it means planar coordinates.


def to_points(
    table: Table, request: Request, *, partial: bool = False, crs: Any = _UNDECIDED
) -> PointTable:
    """Find the places, convert the values and settle the CRS.

    A ``partial`` table is one of many, so it may well be empty; ``crs`` is that of the others.
    """
    if table.notation:
        table = replace(table, frame=_without_blanks(table.frame))
    if not len(table.frame) and not partial:
        raise DataError(f"{table.source} has no points.")
    if not (table.xy or table.geometry):
        table = angles.with_joined_angles(table, request)
    table = coordinates.with_default_crs(table, request)
    names = coordinates.find_columns(table, request)
    if names:
        # Irap's classic files have no header.
        if table.notation and (table.headerless or request.names):
            table = irap.without_undefined(table, names)
        xy = coordinates.read_coordinates(table, names, request)
        if table.notation and (ends := irap.ends_of_lines(table, names, xy)).any():
            table, xy = replace(table, frame=table.frame[~ends]), xy[~ends]
        if table.notation and (totals := footers.count_totals(table, xy)):
            table, xy = replace(table, frame=table.frame.iloc[:-totals]), xy[:-totals]
    else:
        table, xy = to_vertices(table, request)
    placed = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    if not placed.any() and not partial:
        raise DataError(f"No row of {table.source} has both of its coordinates.")
    values = _values(table, names or (), request, partial)
    if crs is _UNDECIDED:
        crs = coordinates.choose_crs(table, names, xy, request)

    # With heights in the geometry, a fit needs no column named.
    doubtful = table.constant_z and not (partial or request.columns)
    has_z = "z" in values and is_numeric(values["z"]) and not doubtful
    if not placed.all():
        xy = np.where(placed[:, None], xy, np.nan)
    columns = {name: column.array for name, column in values.items()}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(xy)), copy=False)
    attributes = _attributes(table, list(columns))
    if request.time and is_numeric(frame[request.time]):
        # These numbers will label a stack, and may be depths.
        header = headers.find(request.time, list(table.frame.columns), table.source)
        if unit := headers.bracketed(header):
            attributes[request.time] = {"units": unit}
    return PointTable(frame, xy, crs, has_z, attributes)


def _attributes(table: Table, names: list[str]) -> dict[str, dict[str, str]]:
    """What the file says of its columns, under the names that they were asked for by."""
    if not table.attributes:
        return {}
    stored = {name: headers.matches(name, list(table.frame.columns)) for name in names}
    return {
        name: table.attributes[found[0]]
        for name, found in stored.items()
        if found and table.attributes.get(found[0])
    }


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


def _values(
    table: Table, used: tuple[str, ...], request: Request, partial: bool
) -> dict[str, pd.Series]:
    names = [name for name in table.frame.columns if name != table.geometry]
    values = {}
    time = request.time and headers.find(request.time, names, table.source)
    for wanted in request.columns:
        if wanted == table.geometry and not headers.matches(wanted, names):
            raise DataError(
                f"{wanted!r} is the name of the shapes of {table.source}, and hides any field of "
                "that name. Rename that field, or choose another."
            )
        name = headers.find(wanted, names, table.source)
        values[wanted] = to_values(table, name, request)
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
            column = to_values(table, name, request)
        except DataError as error:
            warn(f"{error} The column was kept as text.")
    if is_numeric(column):
        return without_sentinels(column, request)
    if table.notation and pd.api.types.infer_dtype(column) == "string":
        return column.str.strip()
    return column
