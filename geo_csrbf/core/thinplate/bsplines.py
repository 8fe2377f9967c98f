"""Tensor products of quadratic B-splines, and their matrices as stencils.

A coefficient meets only those within two steps of it. A symmetric matrix is therefore kept as an
array (13, coefficients): its entries from each coefficient to each of the forward `OFFSETS`.
One dimension is a grid with a single column.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.scaling import Axes

OFFSETS = [step for step in itertools.product(range(3), range(-2, 3)) if step >= (0, 0)]
# How far the grid reaches past the points, in units of their extent.
_REACH = 4.0


def knots_over(low: float, high: float, cell: float, *, margin: bool) -> Array:
    """Equal cells from ``low`` to ``high``; with ``margin``, then cells that double in width.

    In the plane the penalty counts bending outside the points too. A few growing cells stand for
    the rest of the plane. On a line the spline is straight there, and needs none.
    """
    count = max(math.ceil((high - low) / cell - 1e-9), 1)
    inner = (low + high) / 2 + cell * (np.arange(count + 1) - count / 2)
    outer = cell * 2.0 ** np.arange(math.ceil(math.log2(_REACH / cell)) + 1 if margin else 0)
    return np.concatenate([inner[0] - outer[::-1], inner, inner[-1] + outer])


class Basis:
    """The B-splines on one or two axes of knots, continued as straight lines past the last."""

    def __init__(self, knots: Sequence[Array]) -> None:
        self.knots = knots
        self.shape = (len(knots[0]) + 1, len(knots[1]) + 1 if len(knots) == 2 else 1)
        self.size = self.shape[0] * self.shape[1]
        # The coefficients that are non-zero in a cell, counted from its first.
        self._steps = list(itertools.product(range(3), range(3 if len(knots) == 2 else 1)))

    def at(self, xy: Array, axes: Axes = ()) -> tuple[Array, Array]:
        """Indices and values, each (9 or 3, n), of the B-splines that are non-zero at ``xy``."""
        first, values = _on_axis(self.knots[0], xy[:, 0], axes.count(0))
        if len(self.knots) == 2:
            column, across = _on_axis(self.knots[1], xy[:, 1], axes.count(1))
            first = first * self.shape[1] + column
            values = (values[:, None] * across).reshape(9, -1)
        return np.add.outer([i * self.shape[1] + j for i, j in self._steps], first), values

    def matrix(self, indices: Array, values: Array) -> sparse.csr_array:
        """The result of `at` as an (n, coefficients) matrix."""
        starts = np.arange(0, values.size + 1, len(values))
        shape = (values.shape[1], self.size)
        return sparse.csr_array((values.T.ravel(), indices.T.ravel(), starts), shape=shape)

    def gram(self, indices: Array, values: Array) -> Array:
        """The stencil of PᵀP, where P is the `matrix` of the same arguments."""
        stencil = np.zeros((len(OFFSETS), self.size))
        for a, b, slot in self._pairs():
            stencil[slot] += np.bincount(indices[a], values[a] * values[b], self.size)
        return stencil

    def quadratic_form(self, stencil: Array, indices: Array, values: Array) -> Array:
        """The diagonal of P S Pᵀ."""
        total = np.zeros(values.shape[1])
        for a, b, slot in self._pairs():
            total += (1 if a == b else 2) * stencil[slot, indices[a]] * values[a] * values[b]
        return total

    def penalty(self) -> Array:
        """The stencil of ∫ f_xx² + 2 f_xy² + f_yy², integrated exactly."""
        along = [_integrals(self.knots[0], times) for times in range(3)]
        if len(self.knots) == 1:
            return np.array([along[2][i] * (j == 0) for i, j in OFFSETS])
        across = [_integrals(self.knots[1], times) for times in range(3)]
        return np.array(
            [
                sum(math.comb(2, k) * np.outer(along[k][i], across[2 - k][j]) for k in range(3))
                for i, j in OFFSETS
            ]
        ).reshape(len(OFFSETS), -1)

    def _pairs(self) -> Iterator[tuple[int, int, int]]:
        for a, b in itertools.combinations_with_replacement(range(len(self._steps)), 2):
            (i, j), (k, m) = self._steps[a], self._steps[b]
            yield a, b, OFFSETS.index((k - i, m - j))


def _on_axis(knots: Array, x: Array, times: int) -> tuple[Array, Array]:
    """The cell of each x, and a derivative (3, n) of the three B-splines that reach it."""
    inside = np.clip(x, knots[0], knots[-1])
    cell = np.minimum(np.searchsorted(knots, inside, side="right") - 1, len(knots) - 2)
    widths = np.pad(np.diff(knots), 1, mode="edge")
    width = widths[cell + 1]
    # The outer two are parabolas with a double root at an end of the cell; all three sum to one.
    scales = 1 / (width * (width + widths[[cell, cell + 2]]))
    from_root = inside - knots[[cell + 1, cell]]
    if times == 0:
        outer = scales * from_root * (from_root + 2 * (x - inside))
    else:
        outer = 2 * scales * (from_root if times == 1 else x == inside)
    return cell, np.array([outer[0], (times == 0) - outer.sum(axis=0), outer[1]])


def _integrals(knots: Array, times: int) -> dict[int, Array]:
    """∫ Bᵢ Bᵢ₊ₖ of a derivative of the B-splines, for every i and each k from −2 to 2."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(knots)[:, None] / 2
    cell, values = _on_axis(knots, (knots[:-1, None] + half * (nodes + 1)).ravel(), times)
    weighted = values * (half * weights).ravel()
    bands = {k: np.zeros(len(knots) + 1) for k in range(-2, 3)}
    for a, b in itertools.product(range(3), repeat=2):
        bands[b - a] += np.bincount(cell + a, weighted[a] * values[b], len(knots) + 1)
    return bands
