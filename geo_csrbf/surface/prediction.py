"""A surface at given points."""

import math
from typing import Any

import dask
import geopandas as gpd
import numpy as np
from pyproj import CRS

from geo_csrbf.core.boxes import bounds_of
from geo_csrbf.core.points import Array
from geo_csrbf.errors import CRSError, DataError, warn
from geo_csrbf.geo.crs import describe, horizontal, parse_crs, reproject
from geo_csrbf.geo.projection import check_degrees
from geo_csrbf.graph import Graph
from geo_csrbf.ingest.cleaning import blanked
from geo_csrbf.ingest.from_frame import column_of, coordinates_of, geometry_of, times_of
from geo_csrbf.ingest.times import TimeAxis
from geo_csrbf.options import PredictOptions
from geo_csrbf.progress import progress_bar
from geo_csrbf.surface.fit_result import FitResult
from geo_csrbf.surface.limit_checks import warn_if_uncovered
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.quantities import (
    Evaluation,
    Places,
    check_distinct,
    output_name,
    warn_of_unknown_errors,
)
from geo_csrbf.surface.times import warn_if_far

_PLACES_PER_TASK = 50_000  # About a tenth of a second's work.
_FITTED_POINTS_PER_TASK = 500_000  # Few places still draw on the whole fit if they are spread out.
_TIMED_POINTS_PER_TASK = 50_000  # A fit over space and time is solved when it is evaluated.
_FEWEST_TIMES_PER_TASK = 16  # Its solves span several times, which shorter runs would repeat.


def predict(fitted: FitResult, points: Any, options: PredictOptions) -> gpd.GeoDataFrame:
    if dask.is_dask_collection(points):
        raise DataError("predict takes points in memory. Give it points.compute(), or a partition.")
    geometry = geometry_of(points)
    crs = _crs_of(geometry, fitted)
    places, rows = _places(fitted, points, crs, options)
    groups = _nearby_groups(places, fitted)
    parts = [places.take(group) for group in groups]

    names, pending = [], []
    bounds = bounds_of(places.xy) if len(rows) else None
    for observed in fitted.observations.variables.values():
        variable = observed.variable
        evaluation = Evaluation.of(fitted, variable, crs, options, options.interval, bounds)
        names += [output_name(n, s) for n in variable.slice_names() for s in evaluation.suffixes]
        models = fitted.models[variable.name]
        limits = Limits.of(fitted, variable.name, range(len(models)))
        pending.append([_evaluate(evaluation, models, limits, part) for part in parts])
    check_distinct(names)
    warn_if_uncovered(fitted, places.xy, crs)
    if options.exceed:
        warn_of_unknown_errors(fitted.slices(), "probabilities")
    with progress_bar("Predicting", options.progress):
        (results,) = dask.compute(pending)

    table = np.full((len(names), len(geometry)), np.nan)
    for group, found in zip(groups, zip(*results, strict=True), strict=True):
        by_slice = [part.swapaxes(0, 1).reshape(-1, len(group)) for part in found]
        table[:, rows[group]] = np.concatenate(by_slice)
    return gpd.GeoDataFrame(
        table.T, index=geometry.index, columns=names, geometry=geometry.array.copy()
    )


def _evaluate(
    evaluation: Evaluation, models: list[Any], limits: Limits | None, places: Places
) -> Any:
    graph, box = Graph(), bounds_of(places.planar)
    near = limits and limits.near(graph, bounds_of(places.xy), evaluation.crs)
    local = [model and model.near(box) for model in models]
    return graph.delayed(graph.task(evaluation)(local, places, near))[0]


def _crs_of(geometry: gpd.GeoSeries, fitted: FitResult) -> CRS | None:
    crs = horizontal(parse_crs(geometry.crs))
    if crs is None and fitted.crs is not None:
        raise CRSError(
            f"The points to predict at have no CRS, and the surface was fitted to points in "
            f"{describe(fitted.source_crs)}. Declare theirs with .set_crs()."
        )
    if crs is not None and fitted.crs is None:
        raise CRSError(
            f"The points to predict at are in {describe(crs)}, but the surface was fitted to "
            "points with no CRS. Fit it again with src_crs=."
        )
    return crs


def _places(
    fitted: FitResult, points: Any, crs: CRS | None, options: PredictOptions
) -> tuple[Places, Array]:
    """The rows that can be predicted, and their positions."""
    xy = coordinates_of(geometry_of(points))
    rows = np.flatnonzero(np.isfinite(xy).all(axis=1))
    if len(rows):
        check_degrees(bounds_of(xy[rows]), crs)
    planar = reproject(xy, crs, fitted.crs)
    usable = np.isfinite(planar[:, 0]) & np.isfinite(planar[:, 1])
    columns = {str(name): name for name in getattr(points, "columns", ())}

    rasters = fitted.rasters_with(options.covariates)
    covariates = np.full((len(xy), len(fitted.covariates)), np.nan)
    for name, values in zip(fitted.covariates, covariates.T, strict=True):
        if name in columns:
            values[:] = blanked(column_of(points, columns[name]), fitted.settings["nodata"])
        elif name not in rasters:
            raise DataError(
                f"Predicting needs the covariate {name!r}. Add it to the points as a column, or "
                f'give its raster: covariates={{{name!r}: "{name}.tif"}}.'
            )
        absent = usable & np.isnan(values)
        if name in rasters and absent.any():
            values[absent] = rasters[name].sample(xy[absent], crs)
        usable &= ~np.isnan(values)

    times = _times(fitted.time, points) if fitted.time else None
    if times is not None:
        usable &= ~np.isnan(times)

    weights = None
    if options.interval is not None and fitted.settings["weights"] in columns:
        weights = column_of(points, columns[fitted.settings["weights"]])
        weights = np.where(weights > 0, weights, np.nan)
    if not usable.all():
        warn(
            f"{np.count_nonzero(~usable):,} of {len(usable):,} points have no usable coordinates"
            f"{' or no time' if fitted.time else ''}"
            f"{' or no covariate' if fitted.covariates else ''}, and are predicted as NaN."
        )
    rows = np.flatnonzero(usable)
    if fitted.time and times is not None:
        warn_if_far(fitted, times[rows])
    places = Places(xy, planar, covariates if fitted.covariates else None, weights, times)
    return places.take(rows), rows


def _times(axis: TimeAxis, points: Any) -> Array:
    """From the column of the fit's name for them, or else from that level of the index."""
    columns = {str(name): name for name in getattr(points, "columns", ())}
    levels = {str(name): name for name in points.index.names}
    if axis.name in columns:
        return axis.encode(times_of(points, columns[axis.name]))
    if axis.name in levels:
        return axis.encode(points.index.get_level_values(levels[axis.name]))
    raise DataError(
        f"This surface changes with time, so each point needs its time in a column {axis.name!r}. "
        f"Add one to a GeoDataFrame: points[{axis.name!r}] = ..."
    )


def _nearby_groups(places: Places, fitted: FitResult) -> list[Array]:
    """Rows of places that lie together, so that each task needs only a part of the fit."""
    if not len(places.xy):
        return []
    count = max(observed.count for observed in fitted.observations.variables.values())
    tasks = len(places.xy) / _PLACES_PER_TASK
    if places.times is None:
        return _in_squares(places.planar, max(tasks, count / _FITTED_POINTS_PER_TASK))
    tasks = max(tasks, count / _TIMED_POINTS_PER_TASK)
    distinct, numbers = np.unique(places.times, return_inverse=True)
    runs = min(math.ceil(tasks), math.ceil(len(distinct) / _FEWEST_TIMES_PER_TASK))
    return [
        rows[group]
        for rows in _rows_by_key(numbers * runs // len(distinct))
        for group in _in_squares(places.planar[rows], tasks / runs)
    ]


def _in_squares(planar: Array, tasks: float) -> list[Array]:
    side = math.ceil(math.sqrt(tasks))
    corners = np.reshape(bounds_of(planar), (2, 2))
    size = np.maximum(corners[1] - corners[0], np.finfo(float).tiny) / side
    i, j = np.minimum((planar - corners[0]) / size, side - 1).astype(np.intp).T
    return _rows_by_key(i * side + j)


def _rows_by_key(keys: Array) -> list[Array]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
