"""Means, totals, cut and fill over polygons, as a table with its units and its warnings."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core import boxes
from geo_csrbf.core.points import Array
from geo_csrbf.errors import CRSError, listed, warn
from geo_csrbf.geo.crs import describe, fit_unit_name, horizontal, parse_crs, reproject
from geo_csrbf.geo.lengths import metres_in
from geo_csrbf.geo.projection import check_degrees
from geo_csrbf.geo.zones import read_zones
from geo_csrbf.options import checks
from geo_csrbf.surface.fit_lines import FitLines
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.limit_checks import warn_if_uncovered
from geo_csrbf.surface.quantities import check_distinct, output_name, warn_of_unknown_errors
from geo_csrbf.surface.times import chosen_times, warn_if_far
from geo_csrbf.surface.zonal_base import Base, fits_of
from geo_csrbf.surface.zonal_graph import integrate
from geo_csrbf.surface.zonal_sums import Drawn, Sums
from geo_csrbf.surface.zonal_tails import MOST_IN_TAIL, TAIL

DRAWS = 128
"""A standard error from so many draws is itself uncertain by 6%."""
check_draws = checks.whole(2, 100_000)

_NET_SUFFIXES = ("mean", "mean_stderr", "total", "total_stderr")
_CUT_FILL_AREA_SUFFIXES = ("above", "above_stderr", "below", "below_stderr", "area")
_SLIVER = 1e-4
"""A gap of under this share of a polygon gets no warning. A shore leaves such slivers when it is
both the polygon and a barrier, and one of the two was reprojected."""
_RIM_WIDTH = 0.01
"""A barrier that keeps within this share of a polygon's size from its rim follows the rim."""


def zonal(
    fitted: FitResult,
    polygons: Any,
    base: Base,
    covariates: Mapping[Any, Any],
    draws: int,
    seed: int,
    times: Any,
) -> gpd.GeoDataFrame:
    geometry = zones_for(fitted, polygons).geometry
    times = chosen_times(fitted, times)
    warn_if_far(fitted, times)
    if isinstance(base, FitResult):
        warn_if_far(base, times, "the surface in base=")
    slices = fitted.slices_at(times)
    # The others follow every net figure, for programs that read the columns by their position.
    order = [
        (one, suffix)
        for group in (_NET_SUFFIXES, _CUT_FILL_AREA_SUFFIXES)
        for one in slices
        for suffix in group
    ]
    names = ["area", *(output_name(one.name, suffix) for one, suffix in order)]
    check_distinct(names)
    crs = _crs_of(geometry, fitted)
    found = integrate(
        fitted, slices, np.asarray(geometry.array), crs, base, covariates, draws, seed
    )

    unit = fitted.metres_per_unit
    area = np.where(geometry.isna(), np.nan, found.area)
    figures = {name: _figures(sums, area, unit, draws) for name, sums in found.sums.items()}
    columns = [area / unit**2, *(figures[one.name][suffix] for one, suffix in order)]
    for fit in fits_of(fitted, base):
        medians = " Medians are added up in place of means, which is too low."
        warn_of_unknown_errors(fit.slices(), "standard errors", medians * bool(fit.transform))
    _warn_of_gaps(geometry, area, found.sums)
    _warn_of_tails(geometry, found.sums)
    _warn_of_broken_rims(geometry, found.has_broken_rim)
    if base == "edge":
        _warn_of_steps(geometry, _crosses_barrier(geometry, crs, fitted) & ~found.has_broken_rim)
    warn_if_uncovered(fitted, shapely.get_coordinates(geometry.array), crs)
    is_outside = _is_outside(geometry, crs, fitted)
    _warn_if_outside(geometry, is_outside, crs, "the points")
    if isinstance(base, FitResult):
        only_base = _is_outside(geometry, crs, base) & ~is_outside
        _warn_if_outside(geometry, only_base, crs, "the points of base=")
    result = gpd.GeoDataFrame(
        np.transpose(columns), index=geometry.index, columns=names, geometry=geometry.array.copy()
    )
    square = f"{fit_unit_name(fitted.crs) or 'unit'}^2"
    units = [square, *(_unit(fitted, one, suffix, square) for one, suffix in order)]
    result.attrs["units"] = dict(zip(names, units, strict=True))
    return result


def zones_for(fitted: FitResult, polygons: Any) -> gpd.GeoDataFrame | gpd.GeoSeries:
    """The checked polygons. What a file gives may depend on where the points came from."""
    if isinstance(polygons, str | os.PathLike):
        # Only those who give a file should wait for its readers to be imported.
        from geo_csrbf.io.outlines import read_zone_file

        polygons = read_zone_file(polygons, fitted.observations)
    return read_zones(polygons)


def _figures(sums: Sums, area: Array, unit: float, draws: int) -> dict[str, Array]:
    """A column for each suffix. ``unit`` is the metres in the unit of length of the result."""
    drawn, shifted = (Drawn(*own) for own in np.split(np.array(sums.drawn), [draws], axis=1))
    volumes = {
        "total": sums.above - sums.below,
        "total_stderr": drawn.total.std(axis=0, ddof=1),
        "above": sums.above,
        "above_stderr": _error_of_part(sums.above, drawn.above, drawn.crossed),
        "below": sums.below,
        "below_stderr": _error_of_part(sums.below, drawn.above - drawn.total, drawn.crossed),
    }
    parts = {"total": shifted.total, "above": shifted.above, "below": shifted.above - shifted.total}
    for name, own in parts.items():
        # Each fit is shifted both ways, and counts for the mean square of the two changes.
        from_shifts = np.sqrt(np.square(own[1:] - own[:1]).sum(axis=0) / 2)
        volumes[f"{name}_stderr"] = np.hypot(volumes[f"{name}_stderr"], from_shifts)
    is_covered = sums.covered > 0
    figures = {
        suffix: np.where(is_covered | (area == 0), volume, np.nan) / unit**2
        for suffix, volume in volumes.items()
    }
    divisor = np.where(is_covered, sums.covered, np.nan)
    return figures | {
        "mean": volumes["total"] / divisor,
        "mean_stderr": volumes["total_stderr"] / divisor,
        "area": np.where(is_covered | ~np.isnan(area), sums.covered, np.nan) / unit**2,
    }


def _error_of_part(estimate: Array, draws: Array, crossed: Array) -> Array:
    """The root mean square error of the volume above the base, or of that below it.

    Where the surface is near the base, errors of either sign add to the part, which biases it. The
    bias is capped at the mean volume that changes side, since any excess is sampling noise.
    """
    bias = np.minimum(np.abs(draws.mean(axis=0) - estimate), crossed.mean(axis=0))
    return np.hypot(draws.std(axis=0, ddof=1), bias)


def _crs_of(geometry: gpd.GeoSeries, fitted: FitResult) -> CRS | None:
    """Polygons that carry no CRS are in that of the points, as those of a mask are."""
    crs = horizontal(parse_crs(geometry.crs))
    if crs is not None and fitted.crs is None:
        raise CRSError(
            f"The polygons are in {describe(crs)}, but the surface was fitted to points with no "
            "CRS. Fit it again with src_crs=."
        )
    crs = crs or fitted.source_crs
    if len(corners := shapely.get_coordinates(geometry.array)):
        check_degrees(boxes.bounds_of(corners), crs)
    return crs


def _warn_of_gaps(geometry: gpd.GeoSeries, area: Array, sums: Mapping[str, Sums]) -> None:
    """One warning for each cause."""
    for gap in dict.fromkeys(gap for own in sums.values() for gap in own.missing):
        # Beyond the edge of its own CRS a polygon has no area, and the share is NaN.
        with np.errstate(invalid="ignore"):
            shares = {n: own.missing[gap] / area for n, own in sums.items() if gap in own.missing}
        is_hit = {
            name: ~(share <= _SLIVER) & (sums[name].missing[gap] != 0)
            for name, share in shares.items()
        }
        if not (names := [name for name, rows in is_hit.items() if rows.any()]):
            continue
        rows = np.any([is_hit[name] for name in names], axis=0)
        most = np.max([shares[name][rows] for name in names])
        extent = "part" if np.isnan(most) else f"{'up to ' * int(rows.sum() > 1)}{100 * most:.3g}%"
        column = output_name(names[0] if len(names) == 1 else "<column>", "area")
        warn(
            f"In {rows.sum():,} of {len(rows):,} polygons ({_labels(geometry, rows)}), "
            f"{listed(names, 5)} {'has' if len(names) == 1 else 'have'} no value over {extent} of "
            f"the area, because {gap.cause}. The results are for the rest, if there is any, and "
            f"{column} gives its area. {gap.remedy}"
        )


def _warn_of_tails(geometry: gpd.GeoSeries, sums: Mapping[str, Sums]) -> None:
    is_hit = {name: own.tail > MOST_IN_TAIL * own.lognormal for name, own in sums.items()}
    if names := [name for name, rows in is_hit.items() if rows.any()]:
        rows = np.any(list(is_hit.values()), axis=0)
        warn(
            f"In {rows.sum():,} of {len(rows):,} polygons ({_labels(geometry, rows)}), the mean of "
            f'{listed(names, 5)} rests on the tail that transform="log" gives its errors: over '
            f"{MOST_IN_TAIL:.0%} of it comes from values above {TAIL} times the surface. Neither "
            "it nor its standard error can be trusted. Fit with limits=(None, high), where high "
            "is the most that is possible, or keep the polygons near measured values."
        )


def _warn_of_broken_rims(geometry: gpd.GeoSeries, rows: Array) -> None:
    if rows.any():
        warn(
            f"In {rows.sum():,} of {len(rows):,} polygons ({_labels(geometry, rows)}), the surface "
            'has no value along part of the rim, so base="edge" is spanned from the rest of it. '
            "Draw the rim where there are values, or give another base."
        )


def _crosses_barrier(geometry: gpd.GeoSeries, crs: CRS | None, fitted: FitResult) -> Array:
    """Whether a barrier crosses each polygon's rim. One that only runs along the rim does not."""
    crosses, lines = np.zeros(len(geometry), bool), FitLines.of(fitted, "barriers")
    if len(lines.segments) and np.isfinite(bounds := tuple(geometry.total_bounds)).all():
        segments = lines.near(fitted.reach(bounds, crs), crs, (bounds[0] + bounds[2]) / 2)
        shapes = shapely.make_valid(np.asarray(geometry.array))
        inner = shapely.buffer(shapes, -_RIM_WIDTH * np.sqrt(shapely.area(shapes)))
        barriers = shapely.STRtree(shapely.linestrings(segments.reshape(-1, 2, 2)))
        crosses[barriers.query(shapely.boundary(inner), "intersects")[0]] = True
    return crosses


def _warn_of_steps(geometry: gpd.GeoSeries, rows: Array) -> None:
    if rows.any():
        warn(
            f"In {rows.sum():,} of {len(rows):,} polygons ({_labels(geometry, rows)}), a barrier "
            'crosses the rim. base="edge" spans it smoothly, so a step in the ground there counts '
            "as volume. Split the polygon at the barrier, or give another base."
        )


def _is_outside(geometry: gpd.GeoSeries, crs: CRS | None, fitted: FitResult) -> Array:
    """Whether the box of each polygon misses that of the points."""
    corners, zone = shapely.get_coordinates(geometry.array, return_index=True)
    if fitted.on_sphere or not len(corners):
        return np.zeros(len(geometry), bool)
    image, ends = reproject(corners, crs, fitted.crs), np.full((2, len(geometry), 2), np.nan)
    np.fmin.at(ends[0], zone, image)
    np.fmax.at(ends[1], zone, image)
    low, high = np.reshape(fitted.observations.bounds, (2, 2))
    return ((ends[0] > high) | (ends[1] < low)).any(axis=1)


def _warn_if_outside(geometry: gpd.GeoSeries, outside: Array, crs: CRS | None, points: str) -> None:
    if outside.any():
        warn(
            f"{outside.sum():,} of {len(outside):,} polygons ({_labels(geometry, outside)}) lie "
            f"wholly outside {points}, so their results are extrapolated. Check their place and "
            f"their CRS, which was taken to be {describe(crs)}."
        )


def _labels(geometry: gpd.GeoSeries, rows: Array) -> str:
    return listed(map(str, geometry.index[rows]), 5)


def _unit(fitted: FitResult, one: Slice, suffix: str, square: str) -> str:
    variable, length = one.observed.variable, fit_unit_name(fitted.crs)
    own = variable.attrs.get("units") or f"[{variable.name}]"
    if suffix == "area":
        return square
    if suffix.startswith("mean"):
        return own
    is_length = metres_in(own) is not None and metres_in(own) == metres_in(length)
    return f"{length}^3" if own == length or is_length else f"{own} {square}"
