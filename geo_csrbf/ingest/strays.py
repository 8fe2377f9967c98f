"""Stray places: the few that lie far beyond a gap from all the others.

Walking outward from the middle of the points, each gap is a question: is what lies beyond it real?
It is if it forms a cluster or outskirts, or if the points thin out so that such a gap is to be
expected. Places that a common slip explains are never real.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS
from scipy.spatial import KDTree

from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.geo.crs import full_turn

SAMPLE = 2048
"""Places that show where the body is. Its radius then comes out within a few percent."""
LARGEST = 1e15
"""Beyond this a coordinate is no place in any unit, but a marker such as 1e20."""

_FEWEST_PLACES = 8
"""With fewer there is no telling a body from strays, nor a cluster from chance."""
_MOST_SHARE, _MOST_PLACES = 0.1, 200_000
"""Strays are no more than this share of the places, and few enough to hold in one process."""
_GAP_OF_A_SLIP, _GAP, _WIDEST_GAP = 2.0, 3.0, 20.0
"""Ratios of successive distances from the middle. A default grid reaches √2 radii at most."""
_TAIL_LENGTHS = 5.0
"""Under a power law, the farthest point lies beyond such a gap once in e⁵, or 150, surveys."""
_OUTSKIRTS_SHARE, _OUTSKIRTS_PLACES, _OUTSKIRTS_REACH = 0.02, 50, 30.0
"""Outskirts hold this share or this number of places, within so many radii of the body."""
_NOWHERE = 1e6 * LARGEST


@dataclass(frozen=True)
class Body:
    """The main body of the points: all within ``radius`` of ``centre``."""

    centre: Array
    """In the coordinates of the input."""
    turn: float | None
    """A full turn, if they are longitude and latitude."""
    radius: float = 0.0
    """In the units of the coordinates; as an angle if they are geographic."""

    def offsets(self, xy: Array) -> Array:
        """From the centre; on the globe, in the azimuthal equidistant projection."""
        valid = possible(xy, self.turn)
        xy = np.where(valid[:, None], xy, self.centre)
        offsets = xy - self.centre
        if self.turn is not None:
            radians = 2 * np.pi / self.turn
            lon, lat, lat0 = offsets[:, 0] * radians, xy[:, 1] * radians, self.centre[1] * radians
            ahead = np.cos(lat) * np.cos(lon)
            east = np.cos(lat) * np.sin(lon)
            north = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * ahead
            up = np.sin(lat0) * np.sin(lat) + np.cos(lat0) * ahead
            arc, azimuth = np.arctan2(np.hypot(east, north), up) / radians, np.arctan2(east, north)
            offsets = np.column_stack([arc * np.sin(azimuth), arc * np.cos(azimuth)])
        return np.where(valid[:, None], offsets, _NOWHERE)

    def distances(self, xy: Array) -> Array:
        return np.hypot(*self.offsets(xy).T)

    def excludes(self, xy: Array) -> Array:
        return self.distances(xy) > self.radius

    def slips(self, xy: Array) -> Array:
        """For each place, the common slip that would have put it there; empty if there is none."""
        found = np.full(len(xy), "", dtype=object)
        found[~possible(xy, self.turn)] = "impossible coordinates"
        xy = np.clip(xy, -LARGEST, LARGEST)
        trials = [("x and y swapped", xy[:, ::-1])]
        trials += [("a wrong sign", xy * signs) for signs in ((-1, 1), (1, -1), (-1, -1))]
        # Next to the origin, a tenth of any place is in the body.
        powers = [
            10.0 ** np.arange(-3, 4) if abs(c) > 10 * self.radius else [1] for c in self.centre
        ]
        if self.turn is None:
            trials += [("a misplaced decimal point", xy * p) for p in itertools.product(*powers)]
        for name, corrected in reversed(trials):
            found[~self.excludes(corrected)] = name
        # Degrees among metres, and a receiver with no fix, are next to zero.
        at_origin = np.hypot(*xy.T) < np.hypot(*self.centre) / 1000
        found[at_origin | (xy == 0).any(axis=1)] = "zero for a missing coordinate"
        return found


def possible(xy: Array, turn: float | None) -> Array:
    """Which coordinates can be a place."""
    x, y = (LARGEST, LARGEST) if turn is None else (1.5 * turn, turn / 4)
    return (np.abs(xy[:, 0]) <= x) & (np.abs(xy[:, 1]) <= y)


def turn_of(crs: CRS | None) -> float | None:
    return full_turn(crs) if crs is not None and crs.is_geographic else None


def find_body(
    sample: Array, rows: int, bounds: Bounds, crs: CRS | None, outside: Callable[[Body], Array]
) -> Body | None:
    """The body, or None if no place is a stray. ``outside`` gives all the places beyond one.

    ``sample`` holds `SAMPLE` distinct places of so many ``rows``, or all if they are fewer.
    """
    turn = turn_of(crs)
    core = len(sample) - max(int(_MOST_SHARE * len(sample)), 1)
    valid = sample[possible(sample, turn)]
    if len(sample) < _FEWEST_PLACES or len(valid) < core:
        return None
    body = Body(_middle(valid, turn), turn)
    distances = np.sort(body.distances(sample))[:core]
    body = replace(body, radius=float(distances[-1]))
    # The index of a power law through two quantiles, with 35% and 10% of the places beyond them.
    inner = max(distances[int(0.65 * len(sample))], body.radius / _WIDEST_GAP)
    tail = np.log(body.radius / inner) / np.log(0.35 / _MOST_SHARE)
    expected = float(np.clip(np.exp(_TAIL_LENGTHS * tail), _GAP, _WIDEST_GAP))

    body, strays = _walk(body, sample, expected, len(sample))
    if len(sample) == SAMPLE:
        edges = np.stack(np.meshgrid(*np.linspace(bounds[:2], bounds[2:], 9).T), -1).reshape(-1, 2)
        compact = body.distances(edges).max() <= _GAP_OF_A_SLIP * body.radius
        if compact or strays * rows / SAMPLE > max(_MOST_PLACES, rows / SAMPLE * _FEWEST_PLACES):
            return None
        body, strays = _walk(body, outside(body), expected, rows)
    # A little wider, so that rounding cannot put the body's farthest place outside it.
    return replace(body, radius=body.radius * (1 + 1e-9)) if strays else None


def _middle(xy: Array, turn: float | None) -> Array:
    if turn is None:
        return np.median(xy, axis=0)
    lon, lat = xy.T * (2 * np.pi / turn)
    x, y, z = np.median([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    return np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]) * (turn / (2 * np.pi))


def _walk(body: Body, xy: Array, expected: float, total: int) -> tuple[Body, int]:
    """The body grown by all that is real among distinct places, and how many of them are left."""
    distances = body.distances(xy)
    order = np.argsort(distances)
    xy, distances = xy[order], distances[order]
    while True:
        beyond = distances > body.radius
        xy, distances = xy[beyond], distances[beyond]
        reach = np.r_[body.radius, distances]
        gaps = np.flatnonzero(distances > _GAP_OF_A_SLIP * reach[:-1])
        first = gaps[0] if len(gaps) else len(distances)
        body = replace(body, radius=float(reach[first]))
        if first == len(distances):
            return body, 0
        unexplained = xy[first:][body.slips(xy[first:]) == ""]
        real = _real(body, unexplained, expected, total)
        if not real.any():
            return body, len(distances) - first
        body = replace(body, radius=float(body.distances(unexplained[real]).max()))


def _real(body: Body, xy: Array, expected: float, total: int) -> Array:
    """Which of these places beyond a gap belong to the survey."""
    offsets = body.offsets(xy)
    distances = np.hypot(*offsets.T)
    real = distances <= expected * body.radius
    if len(xy) < _FEWEST_PLACES:
        return real
    around = distances <= _OUTSKIRTS_REACH * body.radius
    if around.sum() >= max(_FEWEST_PLACES, min(_OUTSKIRTS_SHARE * total, _OUTSKIRTS_PLACES)):
        real |= around
    # A cluster is as compact as the body, or small beside its distance from it.
    width = KDTree(offsets).query(offsets, [_FEWEST_PLACES])[0][:, 0]
    return real | (width <= np.maximum(2 * body.radius, distances / 4))
