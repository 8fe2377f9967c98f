"""Settling the ends of ``limits=``, and checking them against points and grids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS

from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import OptionError, warn
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import reproject
from geo_csrbf.geo.rasters import Raster, in_memory_if_small, open_raster, placed
from geo_csrbf.graph import Graph
from geo_csrbf.ingest.observations import Observed
from geo_csrbf.surface.fit_result import FitResult, Limiting
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.matching import check_can_overlay
from geo_csrbf.surface.quantities import VALUE
from geo_csrbf.surface.summaries import limits_as_json

_SIDES = ("lower", "upper")
_ROUNDING = 1e-6
"""A value that passes a limit by this share of itself may be equal to it: rasters are often kept in
single precision."""


class Tally(NamedTuple):
    """How the values of some slices lie against their limits."""

    values: int
    beyond: Array
    """(2,): how many are below the lower limit, and how many above the upper."""
    excess: Array
    """(2,): by how much at most, in the data's units."""
    unlimited: Array
    """(2,): how many lie where that end has no value."""
    crossed: int


def with_limits(prepared: FitResult, *ends: Any) -> FitResult:
    """With the ends that are rasters or surfaces. Numbers are set once the models are solved."""
    low, high = (open_limit(end, prepared) for end in ends)
    numbers = _numbers(ends)
    settings = {**prepared.settings, "limits": limits_as_json(numbers, (low, high))}
    prepared = replace(prepared, settings=settings, limiting=(low, high))
    if low is None and high is None:
        _warn_if_beyond(numbers, prepared)
    else:
        limits = {
            name: limits_as_numbers(prepared, name, ends)
            for name in prepared.observations.variables
        }
        check_points(replace(prepared, limits=limits))
    return prepared


def _numbers(ends: Sequence[Any]) -> tuple[float, float]:
    """An end that is a raster or a surface counts as open."""
    low, high = ends
    return low if isinstance(low, float) else -np.inf, high if isinstance(high, float) else np.inf


def limits_as_numbers(prepared: FitResult, name: str, limits: Any) -> Array:
    """(slices, 2), from the option as it was given."""
    observed = prepared.observations.variables[name]
    if limits != "data":
        return np.tile(_numbers(limits), (observed.variable.size, 1))
    # The way through a transform and back may have moved the last digit outward.
    extremes = prepared.observations.extremes[name]
    ranges = transforms.back(prepared.transform, observed.ranges)
    lowest, highest = np.clip(ranges, extremes.lowest, extremes.highest).T
    low, high = _range_of_heights(prepared, name)
    ends = np.column_stack([np.minimum(lowest, low), np.maximum(highest, high)])
    # The values that are only limits may lie any distance beyond those.
    return np.where(observed.censored > 0, [-np.inf, np.inf], ends)


def _range_of_heights(prepared: FitResult, name: str) -> tuple[float, float]:
    """The heights on breaklines are data too. Without any, their range is from ∞ to −∞."""
    drawing = prepared.drawings.get(name)
    heights = transforms.back(prepared.transform, drawing.heights() if drawing else np.empty(0))
    return float(heights.min(initial=np.inf)), float(heights.max(initial=-np.inf))


def _warn_if_beyond(limits: tuple[float, float], prepared: FitResult) -> None:
    for name in prepared.observations.variables:
        extremes = prepared.observations.extremes[name]
        low, high = _range_of_heights(prepared, name)
        low, high = min(low, extremes.lowest), max(high, extremes.highest)
        if low < limits[0] or high > limits[1]:
            warn(
                f"{name!r} runs from {low:g} to {high:g}, beyond limits= of {limits[0]:g} to "
                f"{limits[1]:g}. Every value is fitted, and the surface is then cut off at the "
                "limits. Check that they are in the data's units."
            )


def open_limit(end: Any, fitted: FitResult) -> Limiting:
    """One end of the option, with a Surface given as its `FitResult`. None if it is a number."""
    if isinstance(end, float):
        return None
    if not isinstance(end, FitResult):
        raster = in_memory_if_small(open_raster(end, "limits", "limits="))
        return Raster(placed(raster.grid, fitted.source_crs, "limits="), raster.cells)
    check_can_overlay(end, fitted, "limits=")
    for name in end.covariates:
        if name not in end.observations.rasters:
            raise OptionError(
                f"The surface in limits= needs its covariate {name!r} at every place. Fit it with "
                f'the raster, as in covariates={{{name!r}: "{name}.tif"}}, or give its grid.'
            )
    return end


def check_points(fitted: FitResult) -> None:
    """Warn of points beyond their limits, or where the limits are missing or cross."""
    for name, observed in fitted.observations.variables.items():
        tally = _tally_of(fitted, observed)
        if not tally.values:
            continue
        of_all = f"of the {tally.values:,} values of {name!r}"
        if tally.crossed == tally.values:
            raise OptionError(
                f"The lower end of limits= is above the upper at every point of {name!r}. The "
                "order is (low, high), and both are in the data's units."
            )
        if tally.crossed:
            warn(
                f"The lower end of limits= is above the upper at {tally.crossed:,} {of_all}. "
                "Wherever that is so, the surface is the upper limit."
            )
        for side, count in zip(_SIDES, tally.unlimited, strict=True):
            if count:
                warn(
                    f"The {side} end of limits= has no value at {count:,} {of_all}, and the "
                    "surface is not limited where it has none. If it should be, check that "
                    "limit's CRS and extent, or fill its gaps."
                )
        parts = [
            f"{count:,} {way} the {side} limit by up to {excess:.3g}"
            for side, way, count, excess in zip(
                _SIDES, ("below", "above"), tally.beyond, tally.excess, strict=True
            )
            if count
        ]
        if parts:
            warn(
                f"Some {of_all} lie beyond limits=: {' and '.join(parts)}. Every value is fitted, "
                "and the surface is then cut off at the limits. If that is more than noise, check "
                "that they have the data's units and datum."
            )


def warn_if_uncovered(fitted: FitResult, xy: Array, crs: CRS | None) -> None:
    """The surface is wanted at the places ``xy``, in ``crs``."""
    for side, source in zip(_SIDES, fitted.limiting, strict=True):
        if isinstance(source, Raster):
            grid = source.grid
            position = np.column_stack(grid.position(reproject(xy, crs, grid.crs)))
            if (is_outside := ((position < 0) | (position > (grid.height, grid.width)))).any():
                x, y = xy[is_outside.any(axis=1).argmax()]
                warn(
                    f"The raster at the {side} end of limits= does not reach ({x:.8g}, {y:.8g}), "
                    "and the surface is not limited beyond it. Fit with a larger raster, or keep "
                    "within this one."
                )


def limiting_sources(fitted: FitResult) -> Iterator[Raster | FitResult]:
    """The rasters and the surfaces that limit a fit, and those that limit them in turn."""
    for source in filter(None, fitted.limiting):
        yield source
        if isinstance(source, FitResult):
            yield from limiting_sources(source)


def tally(transform: str | None, crs: CRS | None, points: Points, limits: Limits) -> Tally:
    """``points`` have a column of values for each slice of ``limits``."""
    each, parts = limits.at(points.xy, crs, points.features.get(TIME)), []
    for scaled, ends in zip(points.values.T, each, strict=True):
        values, is_given = transforms.back(transform, scaled), ~np.isnan(scaled)
        excess = (values - ends.values.reshape(2, -1)) * [[-1], [1]]
        is_beyond = excess > _ROUNDING * np.abs(values)
        unlimited = [np.isnan(own[VALUE][is_given]).sum() if own else 0 for own in ends.quantities]
        most = excess.max(axis=1, where=is_beyond, initial=0.0)
        crossed = (ends.is_crossed & is_given).sum()
        parts.append(
            Tally(is_given.sum(), is_beyond.sum(axis=1), most, np.array(unlimited), crossed)
        )
    return _combined(parts)


def _tally_of(fitted: FitResult, observed: Observed) -> Tally:
    limits = Limits.of(fitted, observed.variable.name, range(observed.variable.size))
    assert limits is not None
    count, blocks = partial(tally, fitted.transform, fitted.crs), observed.blocks
    if blocks.local is not None:
        return count(blocks.local, limits)
    graph = Graph()
    parts = [
        graph.task(count)(block, limits.near(graph, tuple(box), fitted.crs))
        for block, box in zip(blocks.blocks, blocks.boxes, strict=True)
    ]
    return graph.compute(graph.reduce(_combined, parts))[0]


def _combined(parts: Sequence[Tally]) -> Tally:
    values, beyond, excess, unlimited, crossed = map(np.array, zip(*parts, strict=True))
    return Tally(
        values.sum(), beyond.sum(axis=0), excess.max(axis=0), unlimited.sum(axis=0), crossed.sum()
    )
