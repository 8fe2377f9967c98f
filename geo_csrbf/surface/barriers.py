"""The lines of a fitted surface. Contours and reports learn of them here and nowhere else."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from pyproj import CRS

from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array
from geo_csrbf.engine import Spline
from geo_csrbf.errors import CRSError
from geo_csrbf.geo.crs import full_turn, is_geographic, reproject, same_crs, wrap
from geo_csrbf.lines import Linework
from geo_csrbf.mosaic import planar_parts
from geo_csrbf.surface.fit_result import FitResult

if TYPE_CHECKING:
    from geo_csrbf.surface import Surface

_PIECES = 1000
"""Segments bend when they are reprojected, so none is left over this share of the lines' extent."""


def barrier_segments(surface: Surface, crs: CRS | None) -> Array:
    """The two ends (n, 2, 2) of every straight piece of the surface's barriers, in ``crs``."""
    # Every slice of every column is fitted with the same barriers.
    model = next(one.model for one in surface.slices() if one.model is not None)
    segments = _segments(model, "barriers")
    if not len(segments) or same_crs(surface.crs, crs):
        return segments
    if surface.crs is None or crs is None:
        raise CRSError(
            "Only one of the grid and surface= has a CRS, so the barriers cannot be laid over the "
            "grid. Give the surface that this grid was made from."
        )
    return _reprojected(segments, surface.crs, crs)


def kinds_of_lines(fitted: FitResult) -> list[str]:
    """Those of the options ``barriers`` and ``breaklines`` that the fit has lines for."""
    model = next(one.model for one in fitted.slices() if one.model is not None)
    return [kind for kind in ("barriers", "breaklines") if len(_segments(model, kind))]


def _segments(model: Model, kind: str) -> Array:
    """(n, 2, 2), in the coordinates of the fit."""
    found = [np.empty((0, 2, 2))]
    for spline, part in planar_parts(model):
        linework = spline.model.linework if isinstance(spline, Spline) else None
        if not isinstance(linework, Linework) or not len(getattr(linework, kind)):
            continue
        segments = getattr(linework, kind).reshape(-1, 2, 2)
        if part and part.chart:
            # Each chart of the sphere gives the lines where it has weight.
            segments = part.chart.backward(segments.reshape(-1, 2)).reshape(-1, 2, 2)
            segments = segments[part.weight.jet(segments[:, 0], 0)[0] > 0]
            segments[:, 1, 0] = wrap(segments[:, 1, 0], segments[:, 0, 0])
        found.append(segments)
    return np.concatenate(found)


def _reprojected(segments: Array, source: CRS, target: CRS) -> Array:
    starts, steps = segments[:, 0], segments[:, 1] - segments[:, 0]
    longest = np.ptp(segments.reshape(-1, 2), axis=0).max() / _PIECES
    counts = np.maximum(np.ceil(np.hypot(*steps.T) / longest), 1).astype(np.intp)
    owner = np.repeat(np.arange(len(counts)), counts)
    piece = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    start, middle, end = (
        reproject(
            starts[owner] + ((piece + share) / counts[owner])[:, None] * steps[owner],
            source,
            target,
        )
        for share in (0, 0.5, 1)
    )
    if is_geographic(target):
        for places in (middle, end):
            places[:, 0] = wrap(places[:, 0], start[:, 0], full_turn(target))
    # A piece that crosses the edge of a world map would run right across it. Its middle then lies
    # at one of its ends, and not half way.
    with np.errstate(invalid="ignore"):
        is_sound = np.hypot(*(middle - (start + end) / 2).T) < np.hypot(*(end - start).T) / 4
    return np.stack([start, end], axis=1)[is_sound]
