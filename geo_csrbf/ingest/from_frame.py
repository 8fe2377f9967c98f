"""Points from a GeoDataFrame, a `PointTable`, or from the partitions of a dask-geopandas frame."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geo_csrbf.core.features import CENSORED, TIME, TRACK
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import DataError, OptionError
from geo_csrbf.geo.crs import parse_crs, reconcile
from geo_csrbf.graph import Graph
from geo_csrbf.ingest.censoring import Values, combined, read_flags, read_values
from geo_csrbf.ingest.point_table import COLUMN_ATTRIBUTES, ORIGIN_ATTRIBUTES, PointTable
from geo_csrbf.ingest.source import (
    Selection,
    Source,
    Variable,
    listed,
    side_by_side,
    stacked,
    track_codes,
    unknown_name,
)
from geo_csrbf.ingest.times import TimeAxis

_MISSING, _POINT = -1, 0  # shapely's type ids


def from_frame(frame: Any, selection: Selection) -> Source:
    """``frame`` is a pandas or a dask DataFrame with a geometry column."""
    lazy = not isinstance(frame, pd.DataFrame)
    head = _without_rows(frame) if lazy else frame
    geometry = geometry_of(head)
    crs = reconcile(parse_crs(geometry.crs), selection.crs)
    attributes, origin = (head.attrs.get(key, {}) for key in (COLUMN_ATTRIBUTES, ORIGIN_ATTRIBUTES))
    if not lazy:
        time = _time_axis(frame, selection)
        variables = _variables(selection, attributes, origin, time)
        return Source(variables, _read(frame, selection, time), crs, frame.index)

    if not isinstance(selection.weights, Hashable):
        raise OptionError("weights= must name a column when the points are in a dask frame.")
    # This finds wrong names and types before any file is opened.
    _read(head, selection, _time_axis(head, selection))
    wanted = {geometry.name, *selection.columns, *selection.covariates, *selection.roles}
    used = [name for name in head.columns if name in wanted]
    time, graph = _time_axis(frame, selection), Graph()
    read = graph.task(_read)
    parts = [
        read(part, graph.shared(selection), graph.shared(time)) for part in frame[used].to_delayed()
    ]
    return Source(_variables(selection, attributes, origin, time), graph.delayed(*parts), crs)


def from_table(table: PointTable, selection: Selection) -> Source:
    values = [values_of(table.frame, name) for name in selection.columns or ("z",)]
    time = _time_axis(table.frame, selection)
    rows = _points(table.frame, table.xy, values, selection, time)
    crs = reconcile(parse_crs(table.crs), selection.crs)
    variables = _variables(selection, table.attributes, table.origin, time)
    return Source(variables, rows, crs, table.frame.index)


def _time_axis(frame: Any, selection: Selection) -> TimeAxis | None:
    if (name := selection.spacetime) is None:
        return None
    if isinstance(frame, pd.DataFrame):
        return TimeAxis.of(name, times_of(frame, name))
    # One partition may be all that shows whether the day or the month comes first.
    graph, parts = Graph(), frame[[name] if name in frame.columns else []].to_delayed()
    examples = graph.compute(*map(graph.task(_example_times, name), parts))
    return TimeAxis.of(name, [time for own in examples for time in own])


def _example_times(name: Hashable, frame: pd.DataFrame) -> list[Any]:
    return TimeAxis.examples(times_of(frame, name))


def times_of(frame: pd.DataFrame, name: Hashable) -> pd.Series | pd.Index:
    """The column of that name, or else that level of the index."""
    if name not in frame.columns and name in frame.index.names:
        return frame.index.get_level_values(name)
    return _named(frame, name)


def _without_rows(frame: Any) -> pd.DataFrame:
    """The columns and types of a dask frame, found without computing it."""
    from dask.dataframe.dispatch import make_meta

    return make_meta(frame)


def _variables(
    selection: Selection,
    attributes: dict[str, dict[str, str]],
    origin: dict[str, str],
    time: TimeAxis | None,
) -> list[Variable]:
    names = selection.columns or ("z",)
    if selection.stack is not None:
        return [replace(stacked(selection.stack, names), attrs=dict(origin))]
    return [
        Variable(str(name), attrs=attributes.get(str(name), {}) | origin, time=time)
        for name in names
    ]


def geometry_of(frame: Any) -> gpd.GeoSeries:
    if isinstance(frame, gpd.GeoSeries):
        return frame
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name not in frame.columns:
        raise DataError(
            f"This {type(frame).__name__} has no geometry column. Make a GeoDataFrame of points "
            "first: geopandas.GeoDataFrame(df, geometry=geopandas.points_from_xy(df.x, df.y), "
            "crs=...)."
        )
    return frame.geometry


def coordinates_of(geometry: gpd.GeoSeries, *, with_z: bool = False) -> Array:
    """(n, 2) or (n, 3); NaN for missing and empty geometries."""
    shapes = np.asarray(geometry.array)
    kinds = shapely.get_type_id(shapes)
    if (kinds == _POINT).all():
        coordinates = shapely.get_coordinates(shapes, include_z=with_z)
        if len(coordinates) == len(shapes):
            return coordinates
    present = (kinds != _MISSING) & ~shapely.is_empty(shapes)
    (others,) = np.nonzero(present & (kinds != _POINT))
    if len(others):
        first = others[0]
        raise DataError(
            f"{len(others):,} of {len(shapes):,} geometries are not points; row "
            f"{geometry.index[first]} is a {shapes[first].geom_type}. Use their vertices, with "
            "gdf.set_geometry(gdf.extract_unique_points()).explode() or by reading the file with "
            "geo_csrbf.read_points; or one point each, with gdf.set_geometry(gdf.centroid)."
        )
    coordinates = np.full((len(shapes), 3 if with_z else 2), np.nan)
    coordinates[present] = shapely.get_coordinates(shapes[present], include_z=with_z)
    return coordinates


def column_of(frame: pd.DataFrame, name: Hashable) -> Array:
    """A column as floats, possibly a view of the frame's own memory."""
    column = _named(frame, name)
    if _is_text(column):
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        (text,) = np.nonzero((numbers.isna() & column.notna()).to_numpy())
        if len(text):
            raise DataError(
                f"Column {name!r} has {len(text):,} values that are not numbers; row "
                f"{column.index[text[0]]} holds {column.iloc[text[0]]!r}. Give a number for each, "
                "or NaN where nothing was measured. Only fitted values may be limits."
            )
        column = numbers
    if not pd.api.types.is_numeric_dtype(column) or column.dtype.kind == "c":
        raise DataError(f"Column {name!r} holds {column.dtype}, not real numbers. Convert it.")
    return column.to_numpy(dtype=float, na_value=np.nan)


def values_of(frame: pd.DataFrame, name: Hashable) -> Values:
    """A column to fit, in which text such as "<0.5" is a limit."""
    column = _named(frame, name)
    if not _is_text(column):
        return _measured(column_of(frame, name))

    def refuse(position: int, problem: str) -> DataError:
        return DataError(
            f"In column {name!r}, row {column.index[position]} holds "
            f"{column.iloc[position]!r}, which {problem}"
        )

    return read_values(column.to_numpy(dtype=object), refuse)


def _measured(numbers: Array) -> Values:
    return Values(numbers, np.zeros(len(numbers), np.int8))


def _is_text(column: pd.Series) -> bool:
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        return pd.api.types.is_string_dtype(dtype.categories.dtype)
    return pd.api.types.is_string_dtype(dtype)


def _named(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    if name not in frame.columns:
        raise unknown_name("column", name, _attributes(frame))
    column = frame[name]
    if column.ndim > 1:
        raise DataError(f"{column.shape[1]} columns are named {name!r}. Rename all but one.")
    return column


def _read(frame: gpd.GeoDataFrame, selection: Selection, time: TimeAxis | None) -> Points:
    count = len(frame)
    names = selection.columns or ("z",)
    from_z = not selection.columns or ("z" in names and "z" not in frame.columns)
    coordinates = coordinates_of(frame.geometry, with_z=from_z)
    if from_z and count and not frame.geometry.has_z.any():
        if selection.columns:
            raise unknown_name("column", "z", _attributes(frame))
        raise DataError(
            "The points have no z coordinate, so column= must name the values to fit. "
            f"The columns are: {listed(_attributes(frame))}."
        )
    values = [
        _measured(coordinates[:, 2]) if from_z and name == "z" else values_of(frame, name)
        for name in names
    ]
    return _points(frame, coordinates[:, :2], values, selection, time)


def _points(
    frame: pd.DataFrame,
    xy: Array,
    values: list[Values],
    selection: Selection,
    time: TimeAxis | None,
) -> Points:
    count = len(frame)
    covariates = [
        np.full(count, np.nan)
        if name not in frame.columns and str(name) in selection.rasters
        else column_of(frame, name)
        for name in selection.covariates
    ]
    features = {}
    if selection.tracks is not None:
        features[TRACK] = track_codes(_named(frame, selection.tracks))
    if time is not None:
        features[TIME] = time.encode(times_of(frame, selection.spacetime))
    censoring = np.column_stack([own.censoring for own in values])
    if selection.censored is not None:
        flags = read_flags(_named(frame, selection.censored), selection.censored)
        censoring = combined(censoring, flags[:, None])
    if censoring.any():
        features[CENSORED] = censoring
    return Points(
        np.ascontiguousarray(xy),
        side_by_side([own.numbers for own in values], count),
        _weights(frame, selection.weights),
        side_by_side(covariates, count),
        features=features,
    )


def _weights(frame: pd.DataFrame, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(frame))
    if isinstance(weights, Hashable):
        return column_of(frame, weights).copy()
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        raise OptionError(
            "weights= is a Series whose index differs from the points'. Add it to the frame as a "
            "column and give its name."
        )
    if len(weights) != len(frame):
        raise OptionError(
            f"weights= has {len(weights):,} values for {len(frame):,} points. Give one a point."
        )
    return np.array(weights, dtype=float)


def _attributes(frame: pd.DataFrame) -> list[Hashable]:
    geometry = getattr(frame, "active_geometry_name", None)
    return [name for name in frame.columns if name != geometry]
