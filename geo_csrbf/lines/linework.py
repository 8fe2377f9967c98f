"""Barriers and breaklines as segments, and the regions that the barriers close off."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy
import shapely

from geo_csrbf.core.boxes import Box, bounds_of, diagonal, padded, touching
from geo_csrbf.core.features import CREASE, FACE, JUMP, REGION, Features, parts_of
from geo_csrbf.core.keys import cell_keys, is_among
from geo_csrbf.core.points import Array, from_origin
from geo_csrbf.lines.clearance import moved_off
from geo_csrbf.lines.coordinates import ExtraCoordinates
from geo_csrbf.lines.network import BARRIER, FRAME, HEIGHTS, SEAM, Network
from geo_csrbf.lines.partition import Partition
from geo_csrbf.lines.segments import (
    along,
    boxes_of,
    clipped,
    places_beside,
    segments_of,
    strings_of,
)

_ON_THE_LINE = 1e-5
"""A place within this many point spacings of a barrier is on it. That is above the rounding of
projected coordinates, and below any survey's error."""
_SHORES = -1
"""The number of the one crease that all shores make together."""
_BEYOND = 1.5
"""Lines are cut at this many times the radius of the sites, so that the cuts do not act as tips."""
_TILT_SAMPLE = 16
"""The usual gradient of the jump coordinates is the median at about this many sites."""
_TILT_STEP = 1e-4
"""It is found by differences over this share of the sites' extent."""


@dataclass(frozen=True)
class Cuts:
    """All the lines along which the plane is cut into faces, within a frame."""

    segments: Array
    kinds: Array
    """The flags of each, as in a `Network`."""
    frame: Box
    polygons: Partition
    faces: Array
    """The face of each polygon. One that has no data of its own shares that of a neighbour."""

    @classmethod
    def of(cls, segments: Array, kinds: Array, frame: Box, faces: Array | None = None) -> Cuts:
        polygons = Partition.of(segments)
        return cls(
            segments, kinds, frame, polygons, np.arange(len(polygons)) if faces is None else faces
        )

    def faces_of(self, xy: Array) -> Array:
        """A place beyond the frame is in the face that is nearest to it."""
        low, high = np.reshape(padded(self.frame, -1e-6 * diagonal(self.frame)), (2, 2))
        return self.faces[self.polygons.labels_of(xy.clip(low, high))]


@dataclass(frozen=True)
class Linework:
    """The engine's `Linework`, whose protocol describes the methods.

    | Segments | Barriers | Lines with heights | Seams | Lines without heights | Frame |
    |---|---|---|---|---|---|
    | ``barriers`` | yes | | | | |
    | ``partings`` | | yes | yes | | |
    | ``creases`` | | | | yes | |
    | ``slits`` | yes | yes | yes | | |
    | ``cuts`` | yes | yes | yes | | yes |
    """

    barriers: Array
    """(segments, 4), which meet only at their ends, and point the way that they were drawn."""
    creases: Array
    """(segments, 4) of the breaklines that have no heights, and of shores; see `with_shores`."""
    crease_numbers: Array
    """The number of the line that each of those segments is part of, in ascending order."""
    slits: Array
    """(segments, 4) across which the `JUMP` coordinates jump."""
    partition: Partition
    """The regions that the barriers close off."""
    spacing: float
    crease_width: float = 4.0
    """A breakline's coordinate flattens out over this many spacings. A narrower one bends too
    sharply for the field to undo, and the likelihood then takes all the ground for rough."""
    crease_slope: float = 3.0
    """This is its slope beside the line. A gentler one allows too slight a crease, with the same
    result."""
    cuts: Cuts | None = None
    """None unless there are breaklines with heights, or seams."""
    partings: Array = field(default_factory=lambda: np.empty((0, 4)))
    """(segments, 4) of those breaklines and seams."""

    @classmethod
    def of_segments(
        cls, barriers: Array, creases: Array, crease_numbers: Array, spacing: float
    ) -> Linework:
        return cls(barriers, creases, crease_numbers, barriers, Partition.of(barriers), spacing)

    def with_cuts(self, cuts: Cuts) -> Linework:
        slits = cuts.segments[cuts.kinds & FRAME == 0]
        is_parting = (cuts.kinds & (HEIGHTS | SEAM) > 0) & (cuts.kinds & BARRIER == 0)
        return replace(self, cuts=cuts, slits=slits, partings=cuts.segments[is_parting])

    def with_shores(self) -> Linework:
        """With one more crease, along all the barriers that have heights.

        Its coordinate is the distance from the shore. The slope of the bed that transects show
        where they cross the shore then holds between them too.
        """
        assert self.cuts is not None
        shores = self.cuts.segments[self.cuts.kinds == BARRIER | HEIGHTS]
        strokes = Network.of_segments(shores, HEIGHTS).welded(0.0).strokes()
        creases = np.vstack([segments_of(strokes)[0], self.creases])
        numbers = np.append(np.full(len(shores), _SHORES), self.crease_numbers)
        return replace(self, creases=creases, crease_numbers=numbers)

    @property
    def regions(self) -> Array:
        """Their polygons. A region's label is its row."""
        return self.partition.polygons

    @property
    def has_regions(self) -> bool:
        return bool(len(self.partition))

    @property
    def has_faces(self) -> bool:
        return self.cuts is not None and bool(np.ptp(self.cuts.faces))

    @property
    def breaklines(self) -> Array:
        """(segments, 4) of all of them, with heights or without."""
        if self.cuts is None:
            return self.creases
        drawn = self.creases[self.crease_numbers != _SHORES]
        return np.vstack([drawn, self.cuts.segments[self.cuts.kinds & HEIGHTS > 0]])

    @cached_property
    def segments(self) -> Array:
        """Every line at which the surface may jump or crease."""
        return np.vstack([self.barriers, self.partings, self.creases])

    def near(self, box: Box) -> Linework:
        # The disc of `sides` reaches under this far beyond the box, wherever in it a solve lies.
        reach = (_BEYOND - 0.5) * diagonal(box)
        barriers, partings, creases, slits = (
            touching(boxes, box, reach) for boxes in self._segment_boxes
        )
        return replace(
            self,
            barriers=self.barriers[barriers],
            partings=self.partings[partings],
            creases=self.creases[creases],
            crease_numbers=self.crease_numbers[creases],
            slits=self.slits[slits],
        )

    def kinds_near(self, box: Box, distance: float) -> tuple[bool, bool]:
        """Whether any barrier, and whether any breakline, is within ``distance`` of ``box``."""
        barriers, breaklines = (
            touching(boxes_of(own), box, distance) for own in (self.barriers, self.breaklines)
        )
        return bool(len(barriers)), bool(len(breaklines))

    def within_parts(self, with_creases: bool) -> Linework:
        def is_open(segments: Array) -> Array:
            left, right = map(
                self.labels_of, places_beside(segments, 2 * _ON_THE_LINE * self.spacing)
            )
            return np.asarray(parts_of(left, len(segments)) == parts_of(right, len(segments)))

        creases = slice(None if with_creases else 0)
        return replace(
            self,
            barriers=self.barriers[is_open(self.barriers)],
            partings=self.partings[is_open(self.partings)],
            creases=self.creases[creases],
            crease_numbers=self.crease_numbers[creases],
        )

    def labels_of(self, xy: Array) -> Features:
        labels = {}
        if self.has_regions or self.has_faces:
            xy = self.off_cuts(xy)
        if self.has_regions:
            labels[REGION] = self.partition.labels_of(xy)
        if self.cuts is not None and self.has_faces:
            labels[FACE] = self.cuts.faces_of(xy)
        return labels

    def sides(self, box: Box, sites: Array, site_spacing: float) -> _Sides:
        centre, radius = np.add(box[:2], box[2:]) / 2, _BEYOND * diagonal(box) / 2
        creases, rows = clipped(self.creases, centre, radius)
        coordinates = ExtraCoordinates.of(
            clipped(self.slits, centre, radius)[0],
            creases,
            self.crease_numbers[rows],
            self.crease_width * site_spacing,
            self.crease_slope,
        )
        tilt = self._usual_gradient(coordinates, sites, _TILT_STEP * diagonal(box))
        return _Sides(self, coordinates, centre, tilt)

    def comes_near(self, corners: Array, distance: float) -> bool:
        hull = shapely.multipoints(corners).convex_hull
        close = self.segments[touching(boxes_of(self.segments), hull.bounds, distance)]
        return bool(shapely.dwithin(hull, strings_of(close), distance).any())

    def touches(self, boxes: Array, distances: Array) -> Array:
        found = np.zeros(len(boxes), bool)
        tree = shapely.STRtree(strings_of(self.segments))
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

    def off_cuts(self, xy: Array) -> Array:
        """A place on a barrier or a parting belongs to the left of it, and is moved there."""
        tolerance = _ON_THE_LINE * self.spacing
        return moved_off(xy, np.vstack([self.barriers, self.partings]), tolerance, tolerance)

    def off_lines(self, xy: Array, distance: float) -> Array:
        # Places are off the barriers by now, so only one exactly on a breakline lacks a side.
        return moved_off(
            self.off_cuts(xy), self.segments, distance, 1e-3 * _ON_THE_LINE * self.spacing
        )

    @cached_property
    def _segment_boxes(self) -> list[Array]:
        return list(map(boxes_of, (self.barriers, self.partings, self.creases, self.slits)))

    def _around(self, box: Box, margin: float) -> Array:
        """The parts of the segments within the disc around ``box`` and its margin."""
        return clipped(
            self.segments, np.add(box[:2], box[2:]) / 2, diagonal(padded(box, margin)) / 2
        )[0]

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
        # A steeper gradient comes from a site beside a tip, and is not the usual one.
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
        xy = self.linework.off_cuts(xy)
        jumps = self.coordinates.jumps(xy) - from_origin(xy, self.centre) @ self.tilt
        return {JUMP: jumps, CREASE: self.coordinates.creases(xy)}
