"""Which sites a dense solve takes, in a fit over space and time.

The nearest sites alone would span only a few times and a few places. So the solve also takes the
same places at ever fewer distant times, which show what is static, and the same times at ever fewer
distant places, which show the wide levels. Distant sites are sampled and not averaged, since any
subset of the points gives exact standard errors for its own surface.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.keys import scramble
from geo_csrbf.core.points import Array

_OTHER_TIMES, _OTHER_PLACES = 0.3, 0.15
"""These shares of a solve's sites are at distant times, and at distant places."""

_BESIDE = 0.4
"""Those have the same place, or the same time, to within this share of the nearest sites' reach."""


class Separations(NamedTuple):
    """How far some sites are from the middle of a solve, in units that make the two comparable."""

    in_plane: Array
    in_time: Array
    place_lot: Array
    """A number from 0 to 1 that the sites of one place share; see `lots`."""
    time_lot: Array


def lots(*columns: Array) -> Array:
    """A pseudo-random number from 0 to 1 that is fixed by each row of these whole numbers."""
    bits = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        bits = scramble(bits ^ column.astype(np.int64).view(np.uint64))
    return bits / 2.0**64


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
    priority = apart.time_lot[rows] * apart.in_time[rows]
    is_taken[rows[priority < _cut(priority, n_times)]] = True
    rows = np.flatnonzero((apart.in_time <= beside) & ~is_taken)
    priority = apart.place_lot[rows] * apart.in_plane[rows] ** 2
    is_taken[rows[priority < _cut(priority, n_places)]] = True
    # Any room that is left goes to the nearest of the rest.
    left = _cut(squares[~is_taken], size - int(is_taken.sum()))
    return np.flatnonzero(is_taken | (squares < left))


def _cut(values: Array, count: int) -> float:
    """The largest limit that has no more than ``count`` of the values below it."""
    return float(np.partition(values, count)[count]) if count < len(values) else np.inf
