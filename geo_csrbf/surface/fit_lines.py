"""The barriers and breaklines of a fit, as its models hold them, in any CRS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core import boxes
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Bounds, Sized
from geo_csrbf.engine import Spline
from geo_csrbf.geo.crs import full_turn, reproject, same_crs, wrap
from geo_csrbf.lines import Linework
from geo_csrbf.lines.segments import boxes_of
from geo_csrbf.mosaic import planar_parts
from geo_csrbf.surface.fit_result import FitResult

Kind = Literal["barriers", "breaklines"]

_PIECES = 256
"""A line bends when it is reprojected, so no segment is left longer than the extent over this."""
_DECIMALS = 9
"""Two charts give the same vertex to this many decimals of a degree, which is about 0.1 mm."""


@dataclass(frozen=True)
class FitLines(Sized):
    segments: Array
    """(n, 4), in the coordinates of the fit."""
    crs: CRS | None

    @classmethod
    def of(cls, fitted: FitResult, *kinds: Kind) -> FitLines:
        # The slices of a stack share their lines.
        models = (next(filter(None, own), None) for own in fitted.models.values())
        each = [segments_of(model, kind) for model in models if model for kind in kinds]
        segments = _all_round(np.vstack([np.empty((0, 4)), *each]), fitted.crs, 0.0)
        segments = segments.round(_DECIMALS) if fitted.on_sphere else segments
        return cls(np.unique(segments, axis=0), fitted.crs)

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


def segments_of(model: Model, kind: Kind) -> Array:
    """(n, 4), in the coordinates of the fit. Where two charts overlap, each gives its own."""
    found = [np.empty((0, 4))]
    for spline, part in planar_parts(model):
        linework = spline.model.linework if isinstance(spline, Spline) else None
        if not isinstance(linework, Linework):
            continue
        segments = linework.barriers if kind == "barriers" else linework.breaklines
        if len(segments) and part and part.chart:
            # A chart gives the lines where it has weight, which leaves out its frame.
            segments = part.chart.backward(segments.reshape(-1, 2)).reshape(-1, 4)
            segments = segments[part.weight.jet(segments[:, :2], 0)[0] > 0]
            segments[:, 2] = wrap(segments[:, 2], segments[:, 0])
        found.append(segments)
    return np.vstack(found)


def _all_round(segments: Array, crs: CRS | None, middle: float) -> Array:
    """In longitude, each segment goes the short way, and is repeated a turn to either side."""
    if crs is None or not crs.is_geographic:
        return segments
    turn, segments = full_turn(crs), segments.copy()
    segments[:, 0] = wrap(segments[:, 0], middle, turn)
    segments[:, 2] = wrap(segments[:, 2], segments[:, 0], turn)
    return np.vstack([segments + turns * turn * np.array([1, 0, 1, 0]) for turns in (-1, 0, 1)])
