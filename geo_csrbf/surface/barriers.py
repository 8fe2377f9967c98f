"""The lines of a fitted surface, as contours and reports need them."""

from __future__ import annotations

from typing import TYPE_CHECKING, get_args

import numpy as np
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.errors import CRSError
from geo_csrbf.geo.crs import full_turn, is_geographic, reproject, same_crs, wrap
from geo_csrbf.surface.fit_lines import Kind, segments_of
from geo_csrbf.surface.fit_result import FitResult

if TYPE_CHECKING:
    from geo_csrbf.surface import Surface

_PIECES = 1000
"""Segments bend when they are reprojected, so none is left over this share of the lines' extent."""


def barrier_segments(surface: Surface, crs: CRS | None) -> Array:
    """The two ends (n, 2, 2) of every straight piece of the surface's barriers, in ``crs``."""
    # Every slice of every column is fitted with the same barriers.
    model = next(one.model for one in surface.slices() if one.model is not None)
    segments = segments_of(model, "barriers").reshape(-1, 2, 2)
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
    return [kind for kind in get_args(Kind) if len(segments_of(model, kind))]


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
