"""Covariance between places that have extra coordinates, which lines make jump or crease.

    K(x, y) = Σⱼ ρⱼ ψ(‖x − y‖ / Rⱼ) · (1 + c ‖s(x) − s(y)‖² / (4 Rⱼ²))⁻⁴

The second factor is a mixture of Gaussians, so the product is positive definite for any s. Places
in different regions have no covariance at all.
"""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance import Covariance, Terms, look_up, wendland
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array

STRENGTH = 5.0
"""c. At 10 a step in s counts as much as one in the plane; results hardly change from 3 to 30."""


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
    places, others = (
        np.ascontiguousarray(np.column_stack([where, own.regions, own.coordinates]).T)
        for where, own in ((xy, sides), (centres, centre_sides))
    )
    _fill(places, others, covariance.terms, np.empty((2, len(centres))), out)
    return out


@compiled
def _fill(places: Array, centres: Array, terms: Terms, work: Array, out: Array) -> None:
    radii, weights, table, is_wendland = terms
    distance, squares, x, y, region = work[0], work[1], centres[0], centres[1], centres[2]
    for i in range(len(out)):
        row, x0, y0, own = out[i], places[0, i], places[1, i], places[2, i]
        for k in range(len(row)):
            apart = np.sqrt((x[k] - x0) ** 2 + (y[k] - y0) ** 2)
            distance[k], squares[k], row[k] = apart if region[k] == own else radii[-1], 0.0, 0.0
        for axis in range(3, len(centres)):
            s, s0 = centres[axis], places[axis, i]
            for k in range(len(row)):
                squares[k] += (s[k] - s0) ** 2
        for j in range(len(radii)):
            scale, weight = 1.0 / radii[j], weights[j]
            if is_wendland:
                for k in range(len(row)):
                    row[k] += weight * wendland(distance[k] * scale) * damping(squares[k], scale)
            else:
                for k in range(len(row)):
                    kernel = look_up(table, np.int64(0), distance[k] * scale)
                    row[k] += weight * kernel * damping(squares[k], scale)
