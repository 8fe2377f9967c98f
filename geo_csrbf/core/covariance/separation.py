"""Covariance between places that have extra coordinates, which lines make jump or crease.

    K(x, y) = Σⱼ ρⱼ ψ(‖x − y‖ / Rⱼ) · (1 + c ‖s(x) − s(y)‖² / (4 Rⱼ²))⁻⁴

The second factor is a mixture of Gaussians, so the product is positive definite for any s. Places
in different regions have no covariance at all.
"""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.primitives import dot
from geo_csrbf.core.compilation.simd import LANES, load, positive_part, root, spread, store, zeros
from geo_csrbf.core.covariance.levels import Covariance, LevelTable, look_up
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array

STRENGTH = 5.0
"""c. At 10 a step in s counts as much as one in the plane; results hardly change from 3 to 30."""
_NONE = np.empty(0)


class Sides(NamedTuple):
    """Where places stand in relation to some lines."""

    coordinates: Array
    """(n, m) s, in the units of the plane."""
    regions: Array
    """(n,) whole numbers."""

    def take(self, rows: Array) -> "Sides":
        return Sides(self.coordinates[rows], self.regions[rows])


@inlined
def damping(square: float, scale: float) -> float:
    """The factor on a level whose radius is 1 / ``scale``, for this squared distance in s."""
    base = (1 + STRENGTH / 4 * scale * scale * square) ** 2
    return 1 / (base * base)


def separated_covariance(
    covariance: Covariance, xy: Array, sides: Sides, centres: Array, centre_sides: Sides
) -> Array:
    """(places, centres)"""
    out = np.empty((len(xy), len(centres)))
    return _filled(covariance, _table(xy, sides), _table(centres, centre_sides), _NONE, False, out)


def separated_triangle(covariance: Covariance, xy: Array, sides: Sides) -> Array:
    """The lower triangle of the places' covariance with one another."""
    table = _table(xy, sides)
    return _filled(covariance, table, table, _NONE, True, np.zeros((len(xy), len(xy))))


def separated_sums(
    covariance: Covariance, xy: Array, sides: Sides, centres: Array, centre_sides: Sides, c: Array
) -> Array:
    """`separated_covariance` times ``c``, without holding the matrix."""
    tables = _table(xy, sides), _table(centres, centre_sides)
    return _filled(covariance, *tables, c, False, np.empty((len(xy), 1)))[:, 0]


def _table(xy: Array, sides: Sides) -> Array:
    """Rows of x, y, the region and s, with room for the last vector to overrun."""
    table, n = np.zeros((3 + sides.coordinates.shape[1], len(xy) + LANES)), len(xy)
    table[:2, :n], table[2, :n], table[3:, :n] = xy.T, sides.regions, sides.coordinates.T
    return table


def _filled(
    covariance: Covariance, places: Array, centres: Array, c: Array, lower: bool, out: Array
) -> Array:
    radii, weights, *_ = terms = covariance.table
    # Levels go in pairs, which share a division. An odd one has a partner of no weight.
    levels = np.zeros((len(radii) + len(radii) % 2, 4))
    levels[: len(radii)].T[:] = STRENGTH / 4 / radii**2, 1 / radii, 4 * weights / radii, weights
    work = np.empty((3, centres.shape[1]))
    _fill(places, centres, terms, levels.ravel(), c, lower, work, out)
    return out


@compiled
def _fill(
    places: Array,
    centres: Array,
    terms: LevelTable,
    levels: Array,
    c: Array,
    lower: bool,
    work: Array,
    out: Array,
) -> None:
    radii, weights, table, is_wendland = terms
    distance, squares, row = work[0], work[1], work[2]
    x, y, region, every, width = centres[0], centres[1], centres[2], centres.ravel(), len(row)
    for i in range(len(out)):
        count = i + 1 if lower else width - LANES
        x0, y0, own = places[0, i], places[1, i], places[2, i]
        for k in range(0, count, LANES):
            # Another region is beyond the reach of every level.
            dx, dy, away = load(x, k) - x0, load(y, k) - y0, (load(region, k) - own) * radii[-1]
            store(distance, k, root(dx * dx + dy * dy + away * away))
            square = zeros()
            for axis in range(3, len(centres)):
                step = load(every, axis * width + k) - places[np.uint64(axis), np.uint64(i)]
                square = square + step * step
            store(squares, k, square)
            store(row, k, zeros())
        if is_wendland:
            for at in range(0, len(levels), 8):
                _add_two_levels(levels, at, distance, squares, count, row)
        else:
            for j in range(len(radii)):
                scale, weight = 1.0 / radii[j], weights[j]
                for k in range(count):
                    kernel = look_up(table, np.int64(0), distance[k] * scale)
                    row[k] += weight * kernel * damping(squares[k], scale)
        if len(c):
            out[i, 0] = dot(c, row)
        else:
            for k in range(count):
                out[i, k] = row[k]


@inlined
def _add_two_levels(
    levels: Array, at: int, distance: Array, squares: Array, count: int, row: Array
) -> None:
    """Wendland C² and `damping` are both fourth powers, so one ratio is raised for the two."""
    for k in range(0, count, LANES):
        r, square = load(distance, k), load(squares, k)
        first, second = square * spread(levels, at) + 1.0, square * spread(levels, at + 4) + 1.0
        inverse = 1.0 / (first * second)
        a = positive_part(1.0 - r * spread(levels, at + 1)) * (second * inverse)
        b = positive_part(1.0 - r * spread(levels, at + 5)) * (first * inverse)
        a, b = a * a, b * b
        total = load(row, k) + a * a * (r * spread(levels, at + 2) + spread(levels, at + 3))
        store(row, k, total + b * b * (r * spread(levels, at + 6) + spread(levels, at + 7)))
