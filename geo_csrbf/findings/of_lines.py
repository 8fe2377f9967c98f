"""Findings about barriers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.engine import Spline
from geo_csrbf.findings.finding import Finding, Subject, place_text
from geo_csrbf.lines import OUTSIDE, Linework
from geo_csrbf.mosaic import Part, planar_parts

_SLIVER = 1 / 50
"""A region whose area is under this many spacings times its perimeter is a sliver between lines
that were meant to coincide, and is narrower than any cell."""


class _EmptyRegion(NamedTuple):
    area: float
    place: Array


def _empty_regions_of(spline: Spline, part: Part | None) -> Iterator[_EmptyRegion]:
    """Those among the points. On the sphere, only those where this chart has most of the weight."""
    linework, held = spline.model.linework, spline.model.regions_with_points
    if held is None or not isinstance(linework, Linework):
        return
    regions, survey = linework.regions, shapely.box(*spline.bounds)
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
    splines = [(own, part) for own, part in planar_parts(subject.model) if isinstance(own, Spline)]
    if not (empty := [region for pair in splines for region in _empty_regions_of(*pair)]):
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
