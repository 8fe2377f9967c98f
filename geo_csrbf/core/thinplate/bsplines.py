"""Tensor products of quadratic B-splines, and their matrices as stencils.

A B-spline overlaps only those within two steps of it. A symmetric matrix is therefore kept as a
stencil, which is an array (13, coefficients) of its entries from each coefficient to those at each
of the `OFFSETS`. One dimension is treated as a grid with a single column.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.scaling import Axes

OFFSETS = [step for step in itertools.product(range(3), range(-2, 3)) if step >= (0, 0)]
"""These steps lead to a coefficient itself and to its later neighbours. Symmetry gives the rest."""
_REACH = 4.0
"""The grid reaches this many times the points' extent past them, to stand for the whole plane."""


def knots_over(low: float, high: float, cell: float, *, margin: bool) -> Array:
    """Return equally spaced knots from ``low`` to ``high``, and any ``margin`` of doubling cells.

    In the plane the penalty counts bending outside the points too. A few growing cells stand for
    the rest of the plane. In one dimension the spline is straight there, and needs none.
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
        # These steps lead from the first B-spline that is non-zero in a cell to each of them.
        self._steps = list(itertools.product(range(3), range(3 if len(knots) == 2 else 1)))

    def at(self, xy: Array, axes: Axes = ()) -> tuple[Array, Array]:
        """Return the indices and the values of the B-splines that are non-zero at ``xy``.

        Both are (9, n), or (3, n) in one dimension. The values are differentiated along ``axes``.
        """
        first, values = _on_axis(self.knots[0], xy[:, 0], axes.count(0))
        if len(self.knots) == 2:
            column, along_y = _on_axis(self.knots[1], xy[:, 1], axes.count(1))
            first = first * self.shape[1] + column
            values = (values[:, None] * along_y).reshape(9, -1)
        return np.add.outer([i * self.shape[1] + j for i, j in self._steps], first), values

    def matrix(self, indices: Array, values: Array) -> sparse.csr_array:
        """Arrange the result of `at` as an (n, coefficients) matrix."""
        starts = np.arange(0, values.size + 1, len(values))
        shape = (values.shape[1], self.size)
        return sparse.csr_array((values.T.ravel(), indices.T.ravel(), starts), shape=shape)

    def gram(self, indices: Array, values: Array) -> Array:
        """Return the stencil of PᵀP, where P is the `matrix` of the same arguments."""
        stencil = np.zeros((len(OFFSETS), self.size))
        for a, b, slot in self._pairs():
            stencil[slot] += np.bincount(indices[a], values[a] * values[b], self.size)
        return stencil

    def quadratic_form(self, stencil: Array, indices: Array, values: Array) -> Array:
        """Return the diagonal of P S Pᵀ, where S is the ``stencil`` and P is as in `gram`."""
        total = np.zeros(values.shape[1])
        for a, b, slot in self._pairs():
            total += (1 if a == b else 2) * stencil[slot, indices[a]] * values[a] * values[b]
        return total

    def penalty(self) -> Array:
        """Return the stencil of ∫ f_xx² + 2 f_xy² + f_yy², integrated exactly."""
        along_x = [_integrals(self.knots[0], times) for times in range(3)]
        if len(self.knots) == 1:
            return np.array([along_x[2][i] * (j == 0) for i, j in OFFSETS])
        along_y = [_integrals(self.knots[1], times) for times in range(3)]
        return np.array(
            [
                sum(math.comb(2, k) * np.outer(along_x[k][i], along_y[2 - k][j]) for k in range(3))
                for i, j in OFFSETS
            ]
        ).reshape(len(OFFSETS), -1)

    def _pairs(self) -> Iterator[tuple[int, int, int]]:
        """Yield each pair of a cell's B-splines, and the row of the stencil that links them."""
        for a, b in itertools.combinations_with_replacement(range(len(self._steps)), 2):
            a_x, a_y = self._steps[a]
            b_x, b_y = self._steps[b]
            yield a, b, OFFSETS.index((b_x - a_x, b_y - a_y))


def _on_axis(knots: Array, x: Array, times: int) -> tuple[Array, Array]:
    """Return the cell of each x, and its three B-splines (3, n) differentiated ``times`` times."""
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
    first, last = outer
    middle = (times == 0) - outer.sum(axis=0)
    return cell, np.array([first, middle, last])


def _integrals(knots: Array, times: int) -> dict[int, Array]:
    """Return ∫ Bᵢ Bᵢ₊ₖ for all i, by k from −2 to 2, with each B differentiated ``times`` times."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half_widths = np.diff(knots)[:, None] / 2
    cell, values = _on_axis(knots, (knots[:-1, None] + half_widths * (nodes + 1)).ravel(), times)
    weighted = values * (half_widths * weights).ravel()
    bands = {k: np.zeros(len(knots) + 1) for k in range(-2, 3)}
    for a, b in itertools.product(range(3), repeat=2):
        bands[b - a] += np.bincount(cell + a, weighted[a] * values[b], len(knots) + 1)
    return bands
