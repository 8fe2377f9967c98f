"""Means and totals over polygons, with standard errors from the totals of simulated errors."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core import boxes
from geo_csrbf.core.model import Evaluator
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.errors import CRSError, OptionError, warn
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import (
    describe,
    fit_unit_name,
    horizontal,
    parse_crs,
    reproject,
    reproject_bounds,
    unit_size,
)
from geo_csrbf.geo.lengths import metres_in
from geo_csrbf.geo.projection import check_degrees
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.geo.zones import WINDOW, Nodes, Piece, cut_up, read_zones
from geo_csrbf.graph import Graph
from geo_csrbf.ingest.source import listed
from geo_csrbf.options import checks
from geo_csrbf.simulation import Errors, batches, simulator_of
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.quantities import check_distinct
from geo_csrbf.surface.realizations import key_for, warn_of_unknown_errors
from geo_csrbf.surface.zonal_base import Base, matching_slice, resolution_of

DRAWS = 128
"""A standard error from so many draws is itself uncertain by 6%."""
check_draws = checks.whole(2, 100_000)

_SUFFIXES = ("mean", "mean_stderr", "total", "total_stderr")
_WHOLE_PLANE = 1e10
_HERMITE = np.polynomial.hermite_e.hermegauss(32)
"""Enough for the mean of a lognormal whose log has a standard deviation of 4."""


def zonal(
    fitted: FitResult,
    polygons: Any,
    base: Base,
    covariates: Mapping[Any, Any],
    draws: int,
    seed: int,
) -> gpd.GeoDataFrame:
    geometry, slices = zones_for(fitted, polygons).geometry, fitted.slices()
    names = ["area", *(f"{one.name}_{suffix}" for one in slices for suffix in _SUFFIXES)]
    check_distinct(names)
    crs = _crs_of(geometry, fitted)
    groups = cut_up(np.asarray(geometry.array), crs, *resolution_of(fitted, base))
    work = _Work(groups, crs, draws)

    own = [work.totals(fitted, one, covariates, key_for(one, seed)) for one in slices]
    below: dict[str, Any] = {}
    if isinstance(base, FitResult):
        others = [matching_slice(base, one) for one in slices]
        # Two surveys err independently, but one does not differ from itself.
        labels = () if base is fitted else ("base",)
        given = {name: covariates[name] for name in covariates if str(name) in base.covariates}
        for other in {other.name: other for other in others}.values():
            below[other.name] = work.totals(base, other, given, key_for(other, seed, *labels))
    elif isinstance(base, Raster):
        below[""] = [[work.graph.task(_raster_totals, crs)(*pair)] for pair in work.beside(base)]
    (area,), *found = work.compute([work.areas(), *own, *below.values()], len(geometry))
    lower = dict(zip(below, found[len(own) :], strict=True))

    area = np.where(geometry.isna(), np.nan, area)
    unit = 1.0 if fitted.crs is None or fitted.on_sphere else unit_size(fitted.crs)
    columns, gaps = [area / unit**2], np.zeros(len(area), bool)
    for k, (one, totals) in enumerate(zip(slices, found, strict=False)):
        if isinstance(base, FitResult):
            totals = totals - lower[others[k].name]
        else:
            totals = totals - (lower[""] if isinstance(base, Raster) else base * area)
        if len(totals) == 1:
            totals = np.tile(totals, (3, 1))
        both = np.array([totals[0], totals[1:].std(axis=0, ddof=1)])
        both[:, np.isnan(both[0] + area)] = np.nan
        columns += [*both / np.where(area > 0, area, np.nan), *both / unit**2]
        gaps |= np.isnan(both[0]) & (one.model is not None) & ~geometry.isna().to_numpy()
    warn_of_unknown_errors(slices, "standard errors")
    _warn_of_gaps(geometry, gaps)
    _warn_if_elsewhere(geometry, crs, fitted)
    result = gpd.GeoDataFrame(
        np.transpose(columns), index=geometry.index, columns=names, geometry=geometry.array.copy()
    )
    result.attrs["units"] = dict(zip(names, _units(fitted, slices), strict=True))
    return result


def zones_for(fitted: FitResult, polygons: Any) -> gpd.GeoDataFrame | gpd.GeoSeries:
    """The checked polygons. What a file gives may depend on where the points came from."""
    if isinstance(polygons, str | os.PathLike):
        # Only those who give a file should wait for its readers to be imported.
        from geo_csrbf.io.outlines import read_zone_file

        polygons = read_zone_file(polygons, fitted.observations)
    return read_zones(polygons)


class _Work:
    """One graph. A quantity has, for each group of pieces, tasks that each give (rows, pieces)."""

    def __init__(self, groups: Sequence[Sequence[Piece]], crs: CRS | None, draws: int) -> None:
        self.graph, self.groups, self.crs, self.draws = Graph(), groups, crs, draws
        self.nodes = [self.graph.task(Nodes.of, crs, group)() for group in groups]

    def areas(self) -> list[list[Any]]:
        return [[self.graph.task(_areas)(nodes)] for nodes in self.nodes]

    def beside(self, raster: Raster) -> list[tuple[Any, Any]]:
        return [(nodes, self.graph.shared(raster)) for nodes in self.nodes]

    def totals(
        self, fitted: FitResult, one: Slice, covariates: Mapping[Any, Any], key: int
    ) -> list[list[Any]]:
        """The rows are the estimate, and then each draw."""
        graph, rasters = self.graph, fitted.rasters_with(covariates)
        for name in fitted.covariates:
            if name not in rasters:
                raise OptionError(
                    f"zonal needs the covariate {name!r} throughout the polygons. Give its raster, "
                    f'as a path or an xarray object: covariates={{{name!r}: "{name}.tif"}}.'
                )
        if one.model is None:
            return [[np.full((1 + self.draws, len(group)), np.nan)] for group in self.groups]
        simulator = simulator_of(one.model, graph, key)
        limits = fitted.limits_of(one.observed.variable.name, one.position)
        integrand = _Integrand(self.crs, fitted.crs, fitted.transform, limits)
        needed = [graph.shared(rasters[name]) for name in fitted.covariates]
        tasks = []
        for group, nodes in zip(self.groups, self.nodes, strict=True):
            reach = _reach(boxes.union(piece.shape.bounds for piece in group), self.crs, fitted)
            local = graph.shared(one.model.near(reach))
            values = graph.task(integrand.values)(nodes, local, needed)
            row = [graph.task(integrand.estimate)(nodes, values)]
            for draws in batches(self.draws, one.observed.count, WINDOW**2):
                errors = simulator.near(reach, draws)
                row.append(graph.task(integrand.draws, len(draws))(nodes, values, errors))
            tasks.append(row)
        return tasks

    def compute(self, quantities: Sequence[list[list[Any]]], count: int) -> list[Array]:
        """(rows, polygons) for each quantity."""
        if not self.groups:
            return [np.zeros((1, count))] * len(quantities)
        zones = np.array([piece.zone for group in self.groups for piece in group])
        add_up = self.graph.task(_by_zone, zones, count)
        return list(self.graph.compute(*map(add_up, quantities)))


@dataclass(frozen=True)
class _Values:
    """A fit at those nodes that have a place in its plane, and every covariate."""

    rows: Array
    planar: Array
    covariates: Array | None
    value: Array
    """On the scale of the fit."""
    mean: Array
    """In the data's units."""


@dataclass(frozen=True)
class _Integrand:
    crs: CRS | None
    fit_crs: CRS | None
    transform: str | None
    limits: Array | None

    def values(self, nodes: Nodes, evaluator: Evaluator, rasters: Sequence[Raster]) -> _Values:
        planar = reproject(nodes.xy, self.crs, self.fit_crs)
        table = np.column_stack([planar, *(one.sample(nodes.xy, self.crs) for one in rasters)])
        rows = np.flatnonzero(np.isfinite(table).all(axis=1))
        planar, covariates = planar[rows], table[rows, 2:] if rasters else None
        if not len(rows):
            return _Values(rows, planar, covariates, np.empty(0), np.empty(0))
        found = evaluator.evaluate(planar, covariates, stderr=self.transform is not None)
        value = found["value"]
        if self.transform is None:
            return _Values(rows, planar, covariates, value, self._back(value, 0.0))
        # Carried back, the surface is the median at each place, and medians do not add up.
        steps, weights = _HERMITE
        mean = weights @ self._back(value, np.outer(steps, found["stderr"])) / weights.sum()
        return _Values(rows, planar, covariates, value, mean)

    def estimate(self, nodes: Nodes, values: _Values) -> Array:
        return _integrals(nodes, values.rows, values.mean[None])

    def draws(self, count: int, nodes: Nodes, values: _Values, errors: Errors) -> Array:
        drawn = np.empty((count, 0))
        if len(values.rows):
            drawn = errors(values.planar, values.covariates)
        each = (_integrals(nodes, values.rows, self._back(values.value, one)) for one in drawn)
        return np.array(list(each))

    def _back(self, value: Array, step: Array | float) -> Array:
        return transforms.limited(self.transform, self.limits, value, step)


def _integrals(nodes: Nodes, rows: Array, known: Array) -> Array:
    values = np.full((*known.shape[:-1], len(nodes.xy)), np.nan)
    values[..., rows] = known
    return nodes.integrals(values)


def _areas(nodes: Nodes) -> Array:
    return nodes.integrals(np.ones((1, len(nodes.xy))))


def _raster_totals(crs: CRS | None, nodes: Nodes, raster: Raster) -> Array:
    return nodes.integrals(raster.sample(nodes.xy, crs)[None])


def _by_zone(zones: Array, count: int, groups: Sequence[Sequence[Array]]) -> Array:
    table = np.hstack([np.vstack(rows) for rows in groups])
    return np.array([np.bincount(zones, row, count) for row in table])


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


def _reach(bounds: Bounds, crs: CRS | None, fitted: FitResult) -> Bounds:
    # A polygon that runs off the edge of a projection may touch any part of the plane.
    reach = reproject_bounds(bounds, crs, fitted.crs)
    return reach or boxes.padded(fitted.observations.bounds, _WHOLE_PLANE)


def _warn_of_gaps(geometry: gpd.GeoSeries, gaps: Array) -> None:
    if gaps.any():
        warn(
            f"{gaps.sum():,} of {len(gaps):,} polygons ({_labels(geometry, gaps)}) reach where the "
            "base, a covariate or the projection has no value, so their results are NaN. Clip "
            "them, or fill the raster's gaps."
        )


def _warn_if_elsewhere(geometry: gpd.GeoSeries, crs: CRS | None, fitted: FitResult) -> None:
    if fitted.on_sphere:
        return
    corners, zone = shapely.get_coordinates(geometry.array, return_index=True)
    if not len(corners):
        return
    image, ends = reproject(corners, crs, fitted.crs), np.full((2, len(geometry), 2), np.nan)
    np.fmin.at(ends[0], zone, image)
    np.fmax.at(ends[1], zone, image)
    low, high = np.reshape(fitted.observations.bounds, (2, 2))
    outside = ((ends[0] > high) | (ends[1] < low)).any(axis=1)
    if outside.any():
        warn(
            f"{outside.sum():,} of {len(outside):,} polygons ({_labels(geometry, outside)}) lie "
            "wholly outside the points, so their results are extrapolated. Check their place and "
            f"their CRS, which was taken to be {describe(crs)}."
        )


def _labels(geometry: gpd.GeoSeries, rows: Array) -> str:
    return listed(map(str, geometry.index[rows]), 5)


def _units(fitted: FitResult, slices: Sequence[Slice]) -> list[str | None]:
    length = fit_unit_name(fitted.crs)
    area = f"{length or 'unit'}^2"
    units: list[str | None] = [area]
    for one in slices:
        variable = one.observed.variable
        own = variable.attrs.get("units") or f"[{variable.name}]"
        is_length = metres_in(own) is not None and metres_in(own) == metres_in(length)
        total = f"{length}^3" if own == length or is_length else f"{own} {area}"
        units += [own, own, total, total]
    return units
