"""The barriers and breaklines of a fit, as its models hold them, in any CRS."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core import boxes
from geo_csrbf.core.points import Array, Bounds, Sized
from geo_csrbf.engine import Spline
from geo_csrbf.geo.crs import full_turn, reproject, same_crs, wrap
from geo_csrbf.lines import Linework
from geo_csrbf.lines.segments import boxes_of
from geo_csrbf.mosaic import Part, planar_parts
from geo_csrbf.surface.fit_result import FitResult

_PIECES = 256
"""A line bends when it is reprojected, so no segment is left longer than the extent over this."""
_DECIMALS = 10
"""Two charts give the same vertex to this many decimals of a degree, which is about 0.01 mm."""


@dataclass(frozen=True)
class FitLines(Sized):
    segments: Array
    """(n, 4), in the coordinates of the fit."""
    crs: CRS | None

    @classmethod
    def of(cls, fitted: FitResult) -> FitLines:
        each = [np.empty((0, 4))]
        # The slices of a stack share their lines.
        distinct = {id(lines): (lines, part) for _, lines, part in lineworks_of(fitted)}
        for linework, part in distinct.values():
            segments = np.vstack([linework.barriers, linework.breaklines])
            if part is not None and part.chart is not None:
                # A chart also has a frame, which lies where it has no weight.
                ends = part.chart.backward(segments.reshape(-1, 2))
                has_weight = (part.weight.jet(ends, 0)[0] > 0).reshape(-1, 2).any(axis=1)
                segments = ends.reshape(-1, 4)[has_weight].round(_DECIMALS)
            each.append(segments)
        segments = np.unique(np.vstack(each), axis=0)
        return cls(_all_round(segments, fitted.crs, 0.0), fitted.crs)

    def near(self, reach: Bounds, crs: CRS | None, middle: float) -> Array:
        """The segments within a box of the fit's plane, in ``crs``.

        Any longitudes lie around ``middle``.
        """
        segments = self.segments[boxes.touching(boxes_of(self.segments), reach)]
        if len(segments) and not same_crs(self.crs, crs):
            lines = shapely.linestrings(segments.reshape(-1, 2, 2))
            lines = shapely.get_parts(shapely.clip_by_rect(lines, *reach))
            if len(lines):
                extent = boxes.diagonal(shapely.total_bounds(lines))
                lines = shapely.segmentize(lines, extent / _PIECES)
            xy, line = shapely.get_coordinates(lines, return_index=True)
            xy = reproject(xy, self.crs, crs)
            segments = np.hstack([xy[:-1], xy[1:]])[line[1:] == line[:-1]]
            segments = segments[np.isfinite(segments).all(axis=1)]
        return _all_round(segments, crs, middle)


def lineworks_of(fitted: FitResult) -> Iterator[tuple[Spline, Linework, Part | None]]:
    """Each spline that has lines, with those, and with its part if it is on a chart."""
    for models in fitted.models.values():
        for model in filter(None, models):
            for spline, part in planar_parts(model):
                if isinstance(spline, Spline) and isinstance(spline.model.linework, Linework):
                    yield spline, spline.model.linework, part


def _all_round(segments: Array, crs: CRS | None, middle: float) -> Array:
    """In longitude, each segment goes the short way, and is repeated a turn to either side."""
    if crs is None or not crs.is_geographic:
        return segments
    turn, segments = full_turn(crs), segments.copy()
    segments[:, 0] = wrap(segments[:, 0], middle, turn)
    segments[:, 2] = wrap(segments[:, 2], segments[:, 0], turn)
    return np.vstack([segments + turns * turn * np.array([1, 0, 1, 0]) for turns in (-1, 0, 1)])
