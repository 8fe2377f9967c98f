"""Which sites a dense solve takes, in a fit over space and time.

The nearest sites alone would span only a few times and a few places. So the solve also takes the
same places at ever fewer distant times, which show what is static, and the same times at ever fewer
distant places, which show the wide levels. Distant sites are sampled and not averaged, since any
subset of the points gives exact standard errors for its own surface.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.points import Array

_OTHER_TIMES = 0.3
"""This share of a solve's sites is at distant times. That adds some six times to each station of a
patch, and so halves the variance with which its static effect is known."""

_OTHER_PLACES = 0.15
"""This share is at distant places. The wide levels are smooth, so fewer sites show them."""

_BESIDE = 0.4
"""A site is at the same place, or the same time, if it is within this share of the nearest sites'
reach. That takes in about the margin in which a patch has weight."""


class Separations(NamedTuple):
    """How far some sites are from the middle of a solve, in units that make the two comparable."""

    in_plane: Array
    in_time: Array
    place_hash: Array
    """A number from 0 to 1 that the sites of one place share; see `uniform_hashes`."""
    time_hash: Array


def surroundings(apart: Separations, size: int) -> Array:
    """The rows of up to ``size`` of the sites. The choice does not depend on their order."""
    if len(apart.in_plane) <= size:
        return np.arange(len(apart.in_plane))
    squares = apart.in_plane**2 + apart.in_time**2
    n_times, n_places = int(_OTHER_TIMES * size), int(_OTHER_PLACES * size)
    reach_square = _cut(squares, size - n_times - n_places)
    is_taken, beside = squares < reach_square, _BESIDE * np.sqrt(reach_square)
    # With these priorities each doubling of the distance adds about as many sites.
    rows = np.flatnonzero((apart.in_plane <= beside) & ~is_taken)
    priority = apart.time_hash[rows] * apart.in_time[rows]
    is_taken[rows[priority < _cut(priority, n_times)]] = True
    rows = np.flatnonzero((apart.in_time <= beside) & ~is_taken)
    priority = apart.place_hash[rows] * apart.in_plane[rows] ** 2
    is_taken[rows[priority < _cut(priority, n_places)]] = True
    # Any room that is left goes to the nearest of the rest.
    left = _cut(squares[~is_taken], size - int(is_taken.sum()))
    return np.flatnonzero(is_taken | (squares < left))


def _cut(values: Array, count: int) -> float:
    """The largest limit that has no more than ``count`` of the values below it."""
    return float(np.partition(values, count)[count]) if count < len(values) else np.inf
