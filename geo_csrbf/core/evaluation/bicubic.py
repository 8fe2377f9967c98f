"""The compiled loops that evaluate a bicubic B-spline on a square lattice.

A place in the cell whose first corner is node (i, j) depends on the nodes from i − 1 to i + 2 and
from j − 1 to j + 2. The spline is zero wherever some of those would lie off the lattice.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.evaluation.targets import XMAX, XMIN, YMAX, YMIN
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array

_FEW_CELLS = 2
"""A group that touches more cells is quicker place by place than by a vector pass for each cell."""
_CUBICS = np.array([[-1, 3, -3, 1], [3, -6, 0, 4], [-3, 3, 3, 1], [1, 0, 0, 0]]) / 6
"""The four B-splines within a cell, as coefficients of the powers from the cube down."""
_DERIVATIVES = [
    tuple(tuple(np.pad(np.polyder(cubic, order), (order, 0))) for cubic in _CUBICS)
    for order in range(3)
]
"""The same for the derivatives of each order, as tuples, which compiled loops keep in registers."""
_VALUES = _DERIVATIVES[0]


class OneColumn(NamedTuple):
    """A spline, or one of its derivatives in units of the step."""

    nodes: Array
    origin_x: float
    origin_y: float
    step: float
    cubics_x: tuple
    cubics_y: tuple

    @classmethod
    def of(cls, nodes: Array, origin: Array, step: float, orders: tuple[int, int]) -> OneColumn:
        x, y = map(float, origin)
        return cls(nodes, x, y, float(step), _DERIVATIVES[orders[0]], _DERIVATIVES[orders[1]])


@inlined
def cubic_weights(t: float) -> tuple:
    """The values of the four B-splines that reach a place ``t`` of the way through a cell."""
    return _weights(_VALUES, t)


@compiled
def add_columns(nodes: Array, u: Array, v: Array, out: Array) -> None:
    """Add the splines of ``nodes`` (nx, ny, columns) to ``out``, at (u, v) in steps."""
    nx, ny, columns = nodes.shape
    flat = nodes.reshape(nx * ny, columns)
    for place in range(len(u)):
        if not (1 <= u[place] < nx - 2 and 1 <= v[place] < ny - 2):
            continue
        i, j = int(u[place]), int(v[place])
        along_x, (w0, w1, w2, w3) = cubic_weights(u[place] - i), cubic_weights(v[place] - j)
        for a in range(4):
            first, weight = (i - 1 + a) * ny + j - 1, along_x[a]
            r0, r1 = np.uint64(first), np.uint64(first + 1)
            r2, r3 = np.uint64(first + 2), np.uint64(first + 3)
            for k in range(columns):
                out[place, k] += weight * (
                    w0 * flat[r0, k] + w1 * flat[r1, k] + w2 * flat[r2, k] + w3 * flat[r3, k]
                )


@compiled
def add_one_column(
    spline: OneColumn, factor: float, xs: Array, ys: Array, edges: Array, out: Array
) -> None:
    """As `add_columns`, but in vectors across the places of each group of some `Targets`."""
    nodes, x0, y0, scale = spline.nodes, spline.origin_x, spline.origin_y, 1.0 / spline.step
    last_u, last_v = nodes.shape[0] - 2, nodes.shape[1] - 2
    for group in range(len(xs)):
        x, y, own = xs[group], ys[group], out[group]
        left, right = (edges[XMIN, group] - x0) * scale, (edges[XMAX, group] - x0) * scale
        low, high = (edges[YMIN, group] - y0) * scale, (edges[YMAX, group] - y0) * scale
        if min(right, high) < 1 or left >= last_u or low >= last_v:
            continue
        within = min(left, low) >= 1 and right < last_u and high < last_v
        if within and (int(right) - int(left) + 1) * (int(high) - int(low) + 1) <= _FEW_CELLS:
            for i in range(int(left), int(right) + 1):
                for j in range(int(low), int(high) + 1):
                    cell = _cell(nodes, i, j)
                    for k in range(len(x)):
                        u, v = (x[k] - x0) * scale, (y[k] - y0) * scale
                        value = factor * _in_cell(cell, spline, u - i, v - j)
                        own[k] += value if (np.floor(u) == i) & (np.floor(v) == j) else 0.0
            continue
        for k in range(len(x)):
            u, v = (x[k] - x0) * scale, (y[k] - y0) * scale
            if 1 <= u < last_u and 1 <= v < last_v:
                i, j = int(u), int(v)
                own[k] += factor * _in_cell(_cell(nodes, i, j), spline, u - i, v - j)


@inlined
def _cell(nodes: Array, i: int, j: int) -> tuple:
    """The sixteen coefficients that bear on one cell."""
    return _row(nodes, i - 1, j), _row(nodes, i, j), _row(nodes, i + 1, j), _row(nodes, i + 2, j)


@inlined
def _row(nodes: Array, i: int, j: int) -> tuple:
    # Unsigned indices spare the compiled code its test for negative ones.
    row, first, one = np.uint64(i), np.uint64(j - 1), np.uint64(1)
    second = first + one
    third = second + one
    return nodes[row, first], nodes[row, second], nodes[row, third], nodes[row, third + one]


@inlined
def _in_cell(cell: tuple, spline: OneColumn, u: float, v: float) -> float:
    w = _weights(spline.cubics_y, v)
    along_x = _dot(cell[0], w), _dot(cell[1], w), _dot(cell[2], w), _dot(cell[3], w)
    return _dot(_weights(spline.cubics_x, u), along_x)


@inlined
def _weights(cubics: tuple, t: float) -> tuple:
    powers = t * t * t, t * t, t, 1.0
    return (
        _dot(cubics[0], powers),
        _dot(cubics[1], powers),
        _dot(cubics[2], powers),
        _dot(cubics[3], powers),
    )


@inlined
def _dot(a: tuple, b: tuple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
