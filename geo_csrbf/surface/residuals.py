"""How a surface fits each of its own points."""

from collections.abc import Iterable, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import OptionError
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import reproject
from geo_csrbf.ingest.censoring import signs_of
from geo_csrbf.ingest.times import TimeAxis
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.limits import limits_at


def residuals(fitted: FitResult, slices: Sequence[Slice]) -> gpd.GeoDataFrame:
    observations = fitted.observations
    variables = list(dict.fromkeys(one.observed for one in slices))
    points = {observed: observed.gather() for observed in variables}
    xy = observations.source_xy
    if xy is None:
        if len(variables) > 1:
            raise OptionError(
                "The input was out of memory, so its columns have no rows in common to list "
                "residuals on. Name one with column=."
            )
        xy = reproject(points[variables[0]].xy, fitted.crs, fitted.source_crs)

    table: dict[str, Any] = {}
    if fitted.time is not None:
        rows_and_points = [(observed.rows, own) for observed, own in points.items()]
        table[fitted.time.name] = times_on_rows(fitted.time, rows_and_points, len(xy))
    for one in slices:
        for quantity, values in _on_rows(one, points[one.observed], len(xy), fitted).items():
            table[quantity if len(slices) == 1 else f"{one.name}_{quantity}"] = values
    geometry = np.where(np.isfinite(xy).all(axis=1), shapely.points(xy), None)
    return gpd.GeoDataFrame(
        table,
        index=observations.index,
        geometry=gpd.array.from_shapely(geometry, fitted.source_crs),
    )


def times_on_rows(
    axis: TimeAxis, fitted: Iterable[tuple[Array | None, Points]], length: int
) -> Any:
    """The time of each row of the input, from the rows that were fitted and their points."""
    times = np.full(length, np.nan)
    for rows, points in fitted:
        times[slice(len(points)) if rows is None else rows] = points.features[TIME]
    return axis.decode(times).array


def _on_rows(one: Slice, points: Points, length: int, fitted: FitResult) -> dict[str, Array]:
    """Each quantity for every row of the input; NaN, or False, where the row was not fitted."""
    if one.model is None:
        return {}
    rows = np.arange(length) if one.observed.rows is None else one.observed.rows
    rows = rows[~np.isnan(points.values[:, one.position])]
    own = points.variable(one.position)
    found = dict(one.model.at_points(own))
    scaled = own.values[:, 0]
    limits = limits_at(fitted, one, own.xy, own.features.get(TIME))
    observed = transforms.back(fitted.transform, scaled)
    fit, left_out = (
        transforms.limited(fitted.transform, limits, values)
        for values in (found.pop("fitted"), scaled - found["loo_residual"])
    )
    if fitted.transform is not None or limits is not None:
        found["loo_residual"] = observed - left_out
        if "track_error" in found:
            cleared = transforms.back(fitted.transform, scaled - found["track_error"])
            found["track_error"] = observed - cleared
    table = {}
    quantities = {"observed": observed, "fitted": fit, "residual": observed - fit, **found}
    for quantity, values in quantities.items():
        table[quantity] = np.full(length, False if values.dtype == bool else np.nan)
        table[quantity][rows] = values
    if (censored := rows[own.censoring != 0]).size:
        # What is observed there is a limit, from which the surface is meant to differ.
        for quantity in ("residual", "leverage", "loo_residual"):
            table[quantity][censored] = np.nan
        table["censored"] = np.full(length, "", object)
        table["censored"][rows] = signs_of(own.censoring)
    return table
