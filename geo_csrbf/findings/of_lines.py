"""Findings about barriers, and what the other checks need to know of the lines."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from geo_csrbf.core.boxes import Box, bounds_of, diagonal
from geo_csrbf.core.features import OUTSIDE
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array
from geo_csrbf.engine import Spline
from geo_csrbf.findings.finding import Finding, Subject, place_text
from geo_csrbf.lines import Linework
from geo_csrbf.lines.segments import segments_of, strings_of
from geo_csrbf.mosaic import Part, planar_parts

_SLIVER = 1 / 50
"""A region whose area is under this many spacings times its perimeter is a sliver between lines
that were meant to coincide, and is narrower than any cell."""
_PLACES_ON_LINES = 64
"""The points are compared with the surface at this many places along the lines with heights. In a
large fit each costs the solve of a patch."""


class _EmptyRegion(NamedTuple):
    area: float
    place: Array


def _splines(model: Model) -> list[tuple[Spline, Part | None]]:
    return [(own, part) for own, part in planar_parts(model) if isinstance(own, Spline)]


def has_lines(model: Model) -> bool:
    return any(spline.model.uses_lines for spline, _ in _splines(model))


def range_of_heights(model: Model) -> tuple[float, float]:
    """The least and the greatest height on any breakline, or an empty range."""
    meshes = (spline.model.mesh for spline, _ in _splines(model))
    heights = np.concatenate([[], *(mesh.vertices.heights for mesh in meshes if mesh)])
    return np.fmin.reduce(heights, initial=np.inf), np.fmax.reduce(heights, initial=-np.inf)


def places_with_heights(subject: Subject) -> Array:
    """Places that are evenly spread along the breaklines with heights, among the points."""
    segments = _segments_with_heights(subject)
    strings = shapely.clip_by_rect(strings_of(segments), *subject.blocks.bounds)
    if not (lengths := shapely.length(strings)).any():
        return np.empty((0, 2))
    ends = np.cumsum(lengths)
    walked = (np.arange(_PLACES_ON_LINES) + 0.5) / _PLACES_ON_LINES * ends[-1]
    rows = np.searchsorted(ends, walked)
    return shapely.get_coordinates(
        shapely.line_interpolate_point(strings[rows], ends[rows] - walked)
    )


def is_near_heights(subject: Subject, xy: Array) -> bool:
    """Whether a breakline with heights comes within half their own width of these places."""
    strings, width = strings_of(_segments_with_heights(subject)), diagonal(bounds_of(xy))
    return bool(shapely.dwithin(strings, shapely.multipoints(xy), width / 2).any())


def are_crossed(subject: Subject, places: Array) -> Array:
    """Whether any line runs among each set of ``places`` (sets, n, 2)."""
    crossed = np.zeros(len(places), bool)
    if drawing := subject.drawing:
        lines = shapely.STRtree([*drawing.barriers, *drawing.breaklines])
        crossed[lines.query(shapely.convex_hull(shapely.multipoints(places)), "intersects")[0]] = (
            True
        )
    return crossed


def _segments_with_heights(subject: Subject) -> Array:
    segments, heights, _ = segments_of(subject.drawing.breaklines if subject.drawing else [])
    return segments[np.isfinite(heights).all(axis=1)]


def slice_with_fewest_regions(models: Sequence[Model | None]) -> int | None:
    """The slice whose points are in the fewest regions; None if no slice has a model."""
    counts = {k: _count_regions_with_a_surface(model) for k, model in enumerate(models) if model}
    return min(counts, key=counts.__getitem__, default=None)


def _count_regions_with_a_surface(model: Model) -> int:
    held = (spline.model.regions_with_a_surface for spline, _ in _splines(model))
    return sum(len(labels) for labels in held if labels is not None)


def _empty_regions_of(spline: Spline, part: Part | None, bounds: Box) -> Iterator[_EmptyRegion]:
    """Those within ``bounds``. On the sphere, only where this chart has most of the weight."""
    linework, held = spline.model.linework, spline.model.regions_with_a_surface
    if held is None or not isinstance(linework, Linework):
        return
    regions, survey = linework.regions, shapely.box(*bounds)
    for label in np.setdiff1d(np.arange(OUTSIDE, len(regions)), held):
        empty = survey - shapely.union_all(regions) if label == OUTSIDE else survey & regions[label]
        if empty.area > _SLIVER * linework.spacing * empty.length:
            place = shapely.get_coordinates(empty.representative_point())
            if part and part.chart:
                place = part.chart.backward(place)
            if part is None or part.weight.jet(place, 0)[0, 0] >= 0.5:
                yield _EmptyRegion(empty.area, place[0])


def empty_regions(subject: Subject) -> Finding | None:
    """The figure is how many regions have no points."""
    empty: list[_EmptyRegion] = []
    for spline, part in _splines(subject.model):
        # The grid covers the points of every column and slice, and not only those of this one.
        bounds = spline.bounds if part or subject.axes else subject.observations.bounds
        empty += _empty_regions_of(spline, part, bounds)
    if not empty:
        return None
    place = subject.place(max(empty, key=lambda region: region.area).place)
    counted = "a region that holds" if len(empty) == 1 else f"{len(empty):,} regions that hold"
    message = (
        f"barriers= closes off {counted} no points of {subject.name}, so the surface is NaN "
        f"there, as at {place_text(place)}. That is right for the land around a lake. Otherwise "
        "add points there, or open the barrier."
    )
    return subject.finding(
        "empty_region", len(empty), "add points, or open the barrier", message, place
    )
