"""Barriers and breaklines as segments, and the regions that the barriers close off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import shapely

from geo_csrbf.core.boxes import Box, bounds_of, diagonal, inside, padded, touching
from geo_csrbf.core.features import CREASE, JUMP, Features
from geo_csrbf.core.keys import cell_keys, is_among
from geo_csrbf.core.points import Array, from_origin
from geo_csrbf.lines.clearance import moved_off
from geo_csrbf.lines.coordinates import ExtraCoordinates
from geo_csrbf.lines.segments import along, boxes_of, clipped, lengths_of, steps_of

OUTSIDE = -1
"""The label of the region of all that no barrier encloses."""
_GAP = 0.05
"""A gap in a barrier of under this many point spacings is a slip: no survey could show a way
through it."""
_ON_THE_LINE = 1e-5
"""A place within this many point spacings of a barrier is on it. That is above the rounding of
projected coordinates, and below any survey's error."""
_BEYOND = 1.5
"""Lines are cut at this many times the radius of the sites, so that the cuts do not act as tips."""
_TILT_SAMPLE = 16
"""The usual gradient of the jump coordinates is the median at about this many sites."""
_TILT_STEP = 1e-4
"""It is found by differences over this share of the sites' extent."""


@dataclass(frozen=True)
class Linework:
    """The engine's `Linework`, whose protocol describes the methods."""

    barriers: Array
    """(segments, 4), which meet only at their ends."""
    breaklines: Array
    """(segments, 4)"""
    breakline_numbers: Array
    """The number of the line that each of those segments is part of, in ascending order."""
    regions: Array
    """The polygons that the barriers close off. A region's label is its row."""
    region_boxes: Array
    spacing: float
    crease_width: float = 4.0
    """A breakline's coordinate flattens out over this many spacings. A narrower one bends too
    sharply for the field to undo, and the likelihood then takes all the ground for rough."""
    crease_slope: float = 3.0
    """This is its slope beside the line. A gentler one allows too slight a crease, with the same
    result."""

    @classmethod
    def of(cls, barriers: Sequence[Any], breaklines: Sequence[Any], spacing: float) -> Linework:
        """From line strings, which may cross, repeat, or stop just short of one another."""
        noded = shapely.get_parts(shapely.union_all(_closed(barriers, _GAP * spacing)))
        segments, given = _segments(noded)[0], _segments(barriers)[0]
        # Noding may turn a line round, and a point on it belongs to the left of it as it was given.
        if len(segments):
            middles = shapely.points((segments[:, :2] + segments[:, 2:]) / 2)
            nearest = shapely.STRtree(_strings(given)).nearest(middles)
            turned = (steps_of(segments) * steps_of(given[nearest])).sum(axis=1) < 0
            segments[turned] = np.roll(segments[turned], 2, axis=1)
        return cls.of_segments(segments, *_segments(breaklines), spacing)

    @classmethod
    def of_segments(
        cls, barriers: Array, breaklines: Array, breakline_numbers: Array, spacing: float
    ) -> Linework:
        regions = shapely.get_parts(shapely.polygonize(_strings(barriers)))
        # Saved files number the regions, so their order must not depend on the library's.
        regions = regions[np.lexsort((shapely.area(regions), *shapely.bounds(regions).T))]
        return cls(
            barriers, breaklines, breakline_numbers, regions, shapely.bounds(regions), spacing
        )

    @property
    def has_regions(self) -> bool:
        return bool(len(self.regions))

    @cached_property
    def segments(self) -> Array:
        return np.vstack([self.barriers, self.breaklines])

    def near(self, box: Box) -> Linework:
        reach = (_BEYOND - 0.5) * diagonal(box)
        barriers, breaklines = (touching(boxes, box, reach) for boxes in self._segment_boxes)
        return self._with_only(barriers, breaklines)

    def kinds_near(self, box: Box, distance: float) -> tuple[bool, bool]:
        """Whether any barrier, and whether any breakline, is within ``distance`` of ``box``."""
        barriers, breaklines = (touching(boxes, box, distance) for boxes in self._segment_boxes)
        return bool(len(barriers)), bool(len(breaklines))

    def open_barriers(self) -> Linework:
        middles = (self.barriers[:, :2] + self.barriers[:, 2:]) / 2
        normals = steps_of(self.barriers)[:, ::-1] * [-1, 1] / lengths_of(self.barriers)[:, None]
        aside = 2 * _ON_THE_LINE * self.spacing * normals
        is_open = self.regions_of(middles + aside) == self.regions_of(middles - aside)
        return self._with_only(np.flatnonzero(is_open), np.arange(0))

    def regions_of(self, xy: Array) -> Array:
        found = np.full(len(xy), OUTSIDE)
        if self.has_regions and len(xy):
            xy = self.off_barriers(xy)
            for label in touching(self.region_boxes, bounds_of(xy)):
                rows = np.flatnonzero(inside(xy, self.region_boxes[label]))
                # Prepared geometries are not thread-safe, so each call prepares a copy.
                region = shapely.from_wkb(self.regions[label].wkb)
                shapely.prepare(region)
                found[rows[shapely.intersects_xy(region, *xy[rows].T)]] = label
        return found

    def sides(self, box: Box, sites: Array, site_spacing: float) -> _Sides:
        centre, radius = np.add(box[:2], box[2:]) / 2, _BEYOND * diagonal(box) / 2
        coordinates = ExtraCoordinates.of(
            clipped(self.barriers, centre, radius)[0],
            *self._breaklines_within(centre, radius),
            self.crease_width * site_spacing,
            self.crease_slope,
        )
        tilt = self._usual_gradient(coordinates, sites, _TILT_STEP * diagonal(box))
        return _Sides(self, coordinates, centre, tilt)

    def comes_near(self, corners: Array, distance: float) -> bool:
        hull = shapely.multipoints(corners).convex_hull
        close = self.segments[touching(boxes_of(self.segments), hull.bounds, distance)]
        return bool(shapely.dwithin(hull, _strings(close), distance).any())

    def touches(self, boxes: Array, distances: Array) -> Array:
        found = np.zeros(len(boxes), bool)
        tree = shapely.STRtree(_strings(self.segments))
        found[tree.query(shapely.box(*boxes.T), "dwithin", distances)[0]] = True
        return found

    def passes_within(self, xy: Array, distances: Array, tolerance: float) -> Array:
        if not len(segments := self._around(bounds_of(xy), float(distances.max()) + tolerance)):
            return np.zeros(len(xy), bool)
        marks = along(segments, 2 * tolerance)[0]
        return np.asarray(scipy.spatial.KDTree(marks).query(xy)[0] < distances + tolerance)

    def in_crossed_cells(self, xy: Array, cell: float, origin: Array, box: Box) -> Array:
        # Every place on a line is within an eighth of a cell of a mark, and so is in the cell of
        # one of the corners of the square around that mark.
        marks = along(self._around(box, 2 * cell), cell / 4)[0]
        corners = marks[:, None] + cell / 8 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        crossed = np.sort(cell_keys(corners.reshape(-1, 2), cell, origin))
        return is_among(cell_keys(xy, cell, origin), crossed)

    def off_barriers(self, xy: Array) -> Array:
        """A place on a barrier belongs to the left of it, and is moved there."""
        tolerance = _ON_THE_LINE * self.spacing
        return moved_off(xy, self.barriers, tolerance, tolerance)

    def off_lines(self, xy: Array, distance: float) -> Array:
        # Places are off the barriers by now, so only one exactly on a breakline lacks a side.
        return moved_off(
            self.off_barriers(xy), self.segments, distance, 1e-3 * _ON_THE_LINE * self.spacing
        )

    @cached_property
    def _segment_boxes(self) -> tuple[Array, Array]:
        return boxes_of(self.barriers), boxes_of(self.breaklines)

    def _with_only(self, barriers: Array, breaklines: Array) -> Linework:
        return replace(
            self,
            barriers=self.barriers[barriers],
            breaklines=self.breaklines[breaklines],
            breakline_numbers=self.breakline_numbers[breaklines],
        )

    def _around(self, box: Box, margin: float) -> Array:
        """The parts of the segments within the disc around ``box`` and its margin."""
        return clipped(
            self.segments, np.add(box[:2], box[2:]) / 2, diagonal(padded(box, margin)) / 2
        )[0]

    def _breaklines_within(self, centre: Array, radius: float) -> tuple[Array, Array]:
        segments, rows = clipped(self.breaklines, centre, radius)
        return segments, self.breakline_numbers[rows]

    def _usual_gradient(self, coordinates: ExtraCoordinates, sites: Array, step: float) -> Array:
        """(2, m): the median gradient of the jump coordinates among the sites."""
        if not coordinates.n_jumps:
            return np.empty((2, 0))
        sample = self.off_lines(sites[:: len(sites) // _TILT_SAMPLE + 1], 3 * step)
        places = sample + step * np.array([[[0, 0]], [[1, 0]], [[0, 1]]])
        found = coordinates.jumps(places.reshape(-1, 2)).reshape(3, len(sample), -1)
        slopes = np.sort((found[1:] - found[0]) / step, axis=1)
        # This median is several times as quick as NumPy's, for so few numbers.
        median = (slopes[:, len(sample) // 2] + slopes[:, (len(sample) - 1) // 2]) / 2
        return median.clip(-1, 1)


@dataclass(frozen=True)
class _Sides:
    """The engine's `Sides`."""

    linework: Linework
    coordinates: ExtraCoordinates
    centre: Array
    tilt: Array
    """The usual gradient of the jump coordinates, which is taken out of them. It would only
    stretch the covariance."""

    def __call__(self, xy: Array) -> Features:
        xy = self.linework.off_barriers(xy)
        jumps = self.coordinates.jumps(xy) - from_origin(xy, self.centre) @ self.tilt
        return {JUMP: jumps, CREASE: self.coordinates.creases(xy)}


def _closed(lines: Sequence[Any], gap: float) -> list[Any]:
    """With a link from each end to a line that it all but meets, its own other end included."""
    shapes = np.array(lines, dtype=object)
    has_ends = np.flatnonzero(~shapely.is_closed(shapes) & (shapely.length(shapes) > 4 * gap))
    ends = np.concatenate([shapely.get_point(shapes[has_ends], k) for k in (0, -1)])
    tips, others = shapely.STRtree(shapes).query(ends, "dwithin", gap)
    is_other = np.tile(has_ends, 2)[tips] != others
    links = shapely.shortest_line(ends[tips[is_other]], shapes[others[is_other]])
    closings = shapely.shortest_line(*np.split(ends, 2))
    places = shapely.get_coordinates(links[shapely.length(links) > 0]).reshape(-1, 2, 2)
    # Each link goes a little too far, so that rounding cannot leave it short of the line.
    places[:, 1] += 0.01 * (places[:, 1] - places[:, 0])
    return [*lines, *shapely.linestrings(places), *closings[shapely.length(closings) < gap]]


def _segments(lines: Any) -> tuple[Array, Array]:
    """The segments (n, 4) of some line strings, and the number of the line that each is part of."""
    xy, line = shapely.get_coordinates(np.array(lines, dtype=object), return_index=True)
    is_segment = (line[1:] == line[:-1]) & (xy[1:] != xy[:-1]).any(axis=1)
    return np.hstack([xy[:-1], xy[1:]])[is_segment], line[1:][is_segment]


def _strings(segments: Array) -> Array:
    return np.asarray(shapely.linestrings(segments.reshape(-1, 2, 2)))
