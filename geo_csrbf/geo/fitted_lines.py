"""The barriers and breaklines that a model holds, as segments (n, 4) in any CRS."""

from __future__ import annotations

from typing import Literal

import numpy as np
from pyproj import CRS

from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array
from geo_csrbf.engine import Spline
from geo_csrbf.geo.crs import full_turn, is_geographic, reproject, same_crs, wrap
from geo_csrbf.geo.ranges import expand_counts
from geo_csrbf.lines import Linework
from geo_csrbf.mosaic import axes_of, planar_parts

Kind = Literal["barriers", "breaklines"]

_PIECES = 1000
"""Segments bend when they are reprojected, so none is longer than the lines' extent divided by
this. The bend of each is then a millionth of that of a segment which spans the extent."""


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
            if not axes_of(model):
                segments[:, 2] = wrap(segments[:, 2], segments[:, 0])
        found.append(segments)
    return np.vstack(found)


def reprojected(segments: Array, source: CRS | None, target: CRS | None) -> Array:
    """In short pieces, without those that ``target`` cannot show or that its edge would tear."""
    if not len(segments) or same_crs(source, target):
        return segments
    starts, ends = segments[:, :2], segments[:, 2:]
    longest = np.ptp(segments.reshape(-1, 2), axis=0).max() / _PIECES or 1.0
    counts = np.maximum(np.ceil(np.hypot(*(ends - starts).T) / longest), 1).astype(np.intp)
    owner, piece = expand_counts(counts)
    shares = (((piece + part) / counts[owner])[:, None] for part in (0, 0.5, 1))
    # In this form, the end of one segment is exactly the start of the next.
    start, middle, end = (
        reproject((1 - share) * starts[owner] + share * ends[owner], source, target)
        for share in shares
    )
    # A piece that crosses the edge of a world map would run right across it. Its middle then lies
    # at one of its ends, and not half way.
    with np.errstate(invalid="ignore"):
        if target is not None and is_geographic(target):
            for places in (middle, end):
                places[:, 0] = wrap(places[:, 0], start[:, 0], full_turn(target))
        is_sound = np.hypot(*(middle - (start + end) / 2).T) < np.hypot(*(end - start).T) / 4
    return np.hstack([start, end])[is_sound]


def all_round(segments: Array, crs: CRS | None, middle: float) -> Array:
    """In longitude, each segment goes the short way, and is repeated a turn to either side.

    So one that crosses the seam of a map around the longitude ``middle`` shows at both edges.
    """
    if crs is None or not is_geographic(crs):
        return segments
    turn, segments = full_turn(crs), segments.copy()
    segments[:, 0] = wrap(segments[:, 0], middle, turn)
    segments[:, 2] = wrap(segments[:, 2], segments[:, 0], turn)
    return np.vstack([segments + turns * turn * np.array([1, 0, 1, 0]) for turns in (-1, 0, 1)])
