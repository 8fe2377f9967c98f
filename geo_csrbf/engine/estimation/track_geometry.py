"""Whether the points lie along tracks, and how far apart those are, from their places alone."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.points import Array


class _Sign(NamedTuple):
    """Points lie along tracks if they exceed both figures."""

    gap_over_step: float
    share_in_rows: float
    """The share of the points that are in a row with their two nearest neighbours."""


_SIGNS = _Sign(1.2, 0.7), _Sign(5.0, 0.35), _Sign(15.0, 0.2)
"""Scattered points have a gap of 2.6 steps, or more in clusters, and one in seven is in a row."""
_GAPS_SPANNED = 3
"""A window that is this many gaps wide measures the gap to about a third."""
_EVEN = 2e-3
"""In a raster, the steps to a cell's two nearest neighbours differ by less than this share."""
_OBLONG = 2.5
"""Evenly spaced rows that are over this many steps apart are tracks, and not a raster."""
_FEWEST_PLACES = 30
"""A window with fewer places shows no pattern."""
_TRACK_WIDTH = 0.5
"""A track may wander within this share of the gap, and still be told from the next."""
_PARALLEL = 0.9
"""This is the cosine of 25°, by which a track may turn between neighbouring places."""
LEVELLING_CELLS_PER_GAP = 5
"""Means along a track are taken in this many cells to a gap. A few hundred span seven tracks."""


def track_gap(windows: Sequence[Window]) -> float:
    """The usual distance between the tracks that the points lie along, or else between the points.

    A window of n sites a step apart holds n × step of track, so its area over that length is the
    distance between tracks, provided that it spans several.
    """
    gap = 0.0
    for cell, group in groupby(windows, lambda window: window.cell):
        found = []
        for xy in (np.unique(window.sites.xy, axis=0) for window in group):
            if len(xy) > 3:
                step = cell or np.linalg.norm(_to_neighbours(xy), axis=2).mean()
                area = 2 * np.pi * xy.var(axis=0).sum()
                found.append((area / (len(xy) * step), np.sqrt(area)))
        if found:
            gap, width = np.median(found, axis=0)
            if width > _GAPS_SPANNED * gap:
                break
    return float(gap)


def lie_along_tracks(windows: Sequence[Window], gap: float) -> bool:
    """Whether the points are much closer along tracks than across, or a little and in a row."""
    distinct = (np.unique(window.sites.xy, axis=0) for window in windows if not window.cell)
    places = [xy for xy in distinct if len(xy) > _FEWEST_PLACES]
    if not places:
        return False
    offsets = np.concatenate([_to_neighbours(xy) for xy in places])
    lengths = np.linalg.norm(offsets, axis=2)
    cosines = (offsets[:, 0] * offsets[:, 1]).sum(axis=1) / lengths.prod(axis=1)
    ratio = gap / np.median(lengths.mean(axis=1))
    in_rows = np.mean(cosines < -0.9)
    if ratio < _OBLONG and np.median(np.ptp(lengths, axis=1) / lengths[:, 0]) < _EVEN:
        return False
    return any(ratio > sign.gap_over_step and in_rows > sign.share_in_rows for sign in _SIGNS)


def apparent_tracks(xy: Array, gap: float) -> Array:
    """A label for each place, which it shares with those that are in a row with it.

    Two places are linked if they are within a gap, and each lies on the line that the other's
    neighbours mark. Tracks that cross therefore stay apart.
    """
    offsets = xy - xy[:, None]
    distances = np.linalg.norm(offsets, axis=2)
    two_steps = np.sort(distances, axis=1)[:, min(2, len(xy) - 1), None]
    nearby = offsets * (distances <= np.maximum(gap / 2, two_steps))[..., None]
    across = np.linalg.eigh(nearby.transpose(0, 2, 1) @ nearby)[1][..., 0]
    is_in_row = np.abs(offsets @ across[..., None])[..., 0] < _TRACK_WIDTH * gap / 2
    is_linked = (
        is_in_row & is_in_row.T & (np.abs(across @ across.T) > _PARALLEL) & (distances < gap)
    )
    return scipy.sparse.csgraph.connected_components(is_linked, directed=False)[1]


def _to_neighbours(xy: Array) -> Array:
    """(n, 2, 2): the offsets from each place to its two nearest."""
    return xy[nearest(xy, xy, 3)[:, 1:]] - xy[:, None]
