"""Barriers and breaklines as segments, and the regions that the barriers close off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from geo_csrbf.core.boxes import Box, bounds_of, inside, padded, touching
from geo_csrbf.core.covariance.separation import Sides
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import cell_keys
from geo_csrbf.lines.coordinates import ExtraCoordinates, clipped, foot

_GAP = 0.05
"""In point spacings. No survey can show a way through so narrow a gap, so it is a slip."""
_ON_THE_LINE = 1e-5
"""In point spacings: above the rounding of projected coordinates, and below any survey's error."""
_BEYOND = 1.5
"""Lines are cut at this many times the radius of the sites, so that the cuts do not act as tips."""
_FEW_PAIRS = 200_000
"""Of places and segments: to look at all of them is then quicker than to sort the places."""
OUTSIDE = -1
"""The region of all that no barrier encloses."""


@dataclass(frozen=True)
class Linework:
    barriers: Array
    """(segments, 4), which meet only at their ends."""
    breaklines: Array
    """(segments, 5): the ends, and the number of the line."""
    regions: Array
    """Polygons."""
    spacing: float
    """Of the points."""
    region_boxes: Array
    crease: tuple[float, float] = (4.0, 3.0)
    """The width, in spacings, and the slope of a breakline's coordinate. A narrower one bends too
    sharply for the field to undo, and a gentler one allows too slight a crease: either way the
    likelihood then takes all the ground for rough."""

    @classmethod
    def of(cls, barriers: Sequence[Any], breaklines: Sequence[Any], spacing: float) -> Linework:
        """From line strings, which may cross, repeat, or stop just short of one another."""
        noded = shapely.get_parts(shapely.union_all(_closed(barriers, _GAP * spacing)))
        segments = _segments(noded)[:, :4]
        # Noding may turn a line round, and a point on it belongs to the left of it as it was given.
        given = _segments(barriers)[:, :4]
        if len(segments):
            middles = shapely.points((segments[:, :2] + segments[:, 2:]) / 2)
            nearest = shapely.STRtree(shapely.linestrings(given.reshape(-1, 2, 2))).nearest(middles)
            turned = (_steps(segments) * _steps(given[nearest])).sum(axis=1) < 0
            segments[turned] = segments[turned][:, [2, 3, 0, 1]]
        return cls.of_segments(segments, _segments(breaklines), spacing)

    @classmethod
    def of_segments(cls, barriers: Array, breaklines: Array, spacing: float) -> Linework:
        faces = shapely.polygonize(shapely.linestrings(barriers.reshape(-1, 2, 2)))
        # Saved files number the regions, so their order must not depend on the library's.
        regions = shapely.get_parts(faces)
        order = np.lexsort((shapely.area(regions), *shapely.bounds(regions).T))
        return cls(barriers, breaklines, regions[order], spacing, shapely.bounds(regions[order]))

    @cached_property
    def segments(self) -> Array:
        return np.vstack([self.barriers, self.breaklines[:, :4]])

    def near(self, box: Box) -> Linework:
        """With the segments that bear on places within ``box``, and the same regions."""
        reach = (_BEYOND - 0.5) * float(np.hypot(box[2] - box[0], box[3] - box[1]))
        barriers, breaklines = (touching(boxes, box, reach) for boxes in self._segment_boxes)
        return replace(
            self, barriers=self.barriers[barriers], breaklines=self.breaklines[breaklines]
        )

    @cached_property
    def _segment_boxes(self) -> tuple[Array, Array]:
        return _boxes(self.barriers), _boxes(self.breaklines)

    def coordinates(self, box: Box, width: float) -> ExtraCoordinates:
        """For places within ``box``. ``width`` is about the spacing of the sites there."""
        low, high = np.reshape(box, (2, 2))
        disc = (low + high) / 2, _BEYOND * float(np.hypot(*(high - low))) / 2
        return ExtraCoordinates.of(
            clipped(self.barriers, *disc),
            clipped(self.breaklines, *disc),
            self.crease[0] * width,
            self.crease[1],
        )

    def regions_of(self, xy: Array) -> Array:
        found = np.full(len(xy), OUTSIDE)
        if len(self.regions) and len(xy):
            boxes = self.region_boxes
            for k in touching(boxes, bounds_of(xy)):
                rows = np.flatnonzero(inside(xy, boxes[k]))
                # Prepared geometries are not thread-safe, so each call prepares a copy.
                region = shapely.from_wkb(self.regions[k].wkb)
                shapely.prepare(region)
                found[rows[shapely.intersects_xy(region, *xy[rows].T)]] = k
        return found

    def open_barriers(self) -> Array:
        """The segments that have one region on both sides."""
        middles, steps = (self.barriers[:, :2] + self.barriers[:, 2:]) / 2, _steps(self.barriers)
        aside = steps[:, ::-1] * [-1, 1] * _ON_THE_LINE * self.spacing / np.hypot(*steps.T)[:, None]
        return self.barriers[self.regions_of(middles + aside) == self.regions_of(middles - aside)]

    def sides(self, xy: Array, box: Box, width: float) -> Sides:
        xy = self.off_barriers(xy)
        return Sides(self.coordinates(box, width)(xy), self.regions_of(xy))

    def off_barriers(self, xy: Array) -> Array:
        """A place on a barrier belongs to the left of it, and is moved there."""
        return moved_off(
            xy, self.barriers, _ON_THE_LINE * self.spacing, _ON_THE_LINE * self.spacing
        )

    def off_lines(self, xy: Array, distance: float) -> Array:
        """Each place at least this far from the lines, on its own side of them."""
        return moved_off(
            self.off_barriers(xy), self.segments, distance, 1e-3 * _ON_THE_LINE * self.spacing
        )


def in_crossed_cells(xy: Array, segments: Array, cell: float, box: Box) -> Array:
    """Which places within ``box`` are in cells that the segments cross, or in a few beside them."""
    low, high = np.array(padded(box, 2 * cell)).reshape(2, 2)
    segments = clipped(segments, (low + high) / 2, float(np.hypot(*(high - low))) / 2)
    places = along(segments, cell / 4)[0]
    corners = cell / 8 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    crossed, keys = (
        np.sort(cell_keys((places[:, None] + corners).reshape(-1, 2), cell)),
        cell_keys(xy, cell),
    )
    return crossed.searchsorted(keys, "right") > crossed.searchsorted(keys)


def along(segments: Array, step: float) -> tuple[Array, Array]:
    """Places on each segment, its ends included, at most ``step`` apart; and their segments."""
    pieces = np.ceil(np.hypot(*_steps(segments).T) / step).astype(int).clip(1)
    owner = np.repeat(np.arange(len(segments)), pieces + 1)
    share = (np.arange(len(owner)) - (np.cumsum(pieces + 1) - pieces - 1)[owner]) / pieces[owner]
    return segments[owner, :2] + share[:, None] * _steps(segments)[owner], owner


def moved_off(xy: Array, segments: Array, distance: float, on_the_line: float) -> Array:
    out = np.array(xy, dtype=float, order="C")
    close, order, spans = np.ascontiguousarray(segments), np.arange(len(xy)), np.empty((0, 2), int)
    if len(xy) * len(segments) > _FEW_PAIRS:
        close = close[touching(_boxes(close), bounds_of(xy), distance)]
        order = np.argsort(out[:, 0])
        spans = np.searchsorted(out[order, 0], _boxes(close)[:, [0, 2]] + [-distance, distance])
    # Moving off one segment may bring a place near another, in a corner.
    if _move_off(out, order, close, spans, distance, on_the_line):
        _move_off(out, order, close, spans, distance, on_the_line)
    return out


@compiled
def _move_off(
    xy: Array, order: Array, segments: Array, spans: Array, distance: float, on_the_line: float
) -> bool:
    """Each segment looks at its span of ``order``, or else at all. Returns whether any moved."""
    moved, xmin, ymin, xmax, ymax = False, np.inf, np.inf, -np.inf, -np.inf
    for x, y in xy:
        xmin, ymin, xmax, ymax = min(xmin, x), min(ymin, y), max(xmax, x), max(ymax, y)
    for k in range(len(segments)):
        x, y = (segments[k, 0] + segments[k, 2]) / 2, (segments[k, 1] + segments[k, 3]) / 2
        reach = (np.hypot(segments[k, 0] - x, segments[k, 1] - y) + distance) ** 2
        if max(xmin - x, x - xmax, 0.0) ** 2 + max(ymin - y, y - ymax, 0.0) ** 2 > reach:
            continue
        for i in order[spans[k, 0] : spans[k, 1]] if len(spans) else order:
            if (xy[i, 0] - x) ** 2 + (xy[i, 1] - y) ** 2 > reach:
                continue
            dx, dy = foot(segments[k], xy[i, 0], xy[i, 1])
            away = np.sqrt(dx * dx + dy * dy)
            if away < 0.9 * distance:
                if away < 0.5 * on_the_line:
                    xy[i, 0], xy[i, 1], away = xy[i, 0] - dx, xy[i, 1] - dy, 0.0
                    dx, dy = segments[k, 1] - segments[k, 3], segments[k, 2] - segments[k, 0]
                scale = (distance - away) / np.sqrt(dx * dx + dy * dy)
                xy[i, 0] += scale * dx
                xy[i, 1] += scale * dy
                moved = True
    return moved


def _closed(lines: Sequence[Any], gap: float) -> list[Any]:
    """With a link from each end to a line that it all but meets, its own other end included."""
    shapes = np.array(lines, dtype=object)
    open_ = np.flatnonzero(~shapely.is_closed(shapes) & (shapely.length(shapes) > 4 * gap))
    ends, own = (
        np.concatenate([shapely.get_point(shapes[open_], k) for k in (0, -1)]),
        np.tile(open_, 2),
    )
    tips, others = shapely.STRtree(shapes).query(ends, "dwithin", gap)
    apart = own[tips] != others
    links = shapely.shortest_line(ends[tips[apart]], shapes[others[apart]])
    rings = shapely.shortest_line(*np.split(ends, 2))
    places = shapely.get_coordinates(links[shapely.length(links) > 0]).reshape(-1, 2, 2)
    # A little too far, so that rounding cannot leave the link short of the line.
    places[:, 1] += 0.01 * (places[:, 1] - places[:, 0])
    return [*lines, *shapely.linestrings(places), *rings[shapely.length(rings) < gap]]


def _segments(lines: Any) -> Array:
    xy, line = shapely.get_coordinates(np.array(lines, dtype=object), return_index=True)
    joined = (line[1:] == line[:-1]) & (xy[1:] != xy[:-1]).any(axis=1)
    return np.column_stack([xy[:-1], xy[1:], line[1:]])[joined]


def _steps(segments: Array) -> Array:
    return segments[:, 2:4] - segments[:, :2]


def _boxes(segments: Array) -> Array:
    ends = segments[:, :2], segments[:, 2:4]
    return np.hstack([np.minimum(*ends), np.maximum(*ends)])
