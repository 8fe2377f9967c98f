"""A coarse level as a bicubic spline on a lattice: 16 terms a place instead of some hundreds.

The spline interpolates the level's kernel expansion at nodes closer together than its sites, and
from then on *is* the level, so the finer levels mend what little it misses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solveh_banded

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.expansion import Expansion
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array, Sized
from geo_csrbf.core.targets import Targets

_RIM = 4
"""Nodes beyond the kernels' reach, so that the spline has died away at its edge."""
_FEW_CELLS = 2
"""With more, a vector pass for each is slower than taking the places one by one."""
_ORDERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
_CUBIC = np.array([[-1, 3, -3, 1], [3, -6, 0, 4], [-3, 3, 3, 1], [1, 0, 0, 0]]) / 6
_BASIS = np.array(
    [[np.pad(np.polyder(row, order), (order, 0)) for row in _CUBIC] for order in range(3)]
)
"""[derivative, node, power from the cube down]"""


@dataclass(frozen=True)
class Lattice(Sized):
    placement: Array
    """x and y of the first node, and the step."""
    coefficients: Array
    """(columns, nodes along x, nodes along y)"""

    @staticmethod
    def shape(bounds: Array, reach: float, step: float) -> tuple[int, int]:
        nx, ny = np.ceil((bounds[2:] - bounds[:2] + 2 * reach) / step) + 2 * _RIM + 1
        return int(nx), int(ny)

    @classmethod
    def of(
        cls, bounds: Array, step: float, kept: Covariance, blend: float, parts: Sequence[Expansion]
    ) -> Lattice:
        """For expansions whose centres lie within ``bounds``."""
        shape = cls.shape(bounds, kept.radius, step)
        first = bounds[:2] - kept.radius - _RIM * step
        nodes = Targets(first + step * np.indices(shape).reshape(2, -1).T.copy())
        columns = len(parts[0].coefficients)
        values = nodes.zeros(columns)
        for part in parts:
            for k, mix in enumerate(np.eye(columns)):
                part.add(mix, kept, blend, nodes, values[k : k + 1])
        filtered = np.array(
            [_filtered(_filtered(row.reshape(shape))) for row in nodes.unpack(values)]
        )
        coefficients = np.zeros_like(filtered)
        coefficients[:, 3:-3, 3:-3] = filtered[:, 3:-3, 3:-3]
        return cls(np.append(first, step), coefficients)

    def add(
        self, mix: Array, covariance: Covariance, blend: float, targets: Targets, out: Array
    ) -> None:
        """As `Expansion.add`."""
        places = targets.x, targets.y, targets.edges
        for column in np.flatnonzero(mix):
            for row, (i, j) in zip(out, _ORDERS, strict=False):
                factor = mix[column] / self.placement[2] ** (i + j)
                spline = (
                    self.coefficients[column],
                    self.placement,
                    *(tuple(map(tuple, _BASIS[k])) for k in (i, j)),
                )
                _add_spline(spline, factor, places, row)


def _filtered(values: Array) -> Array:
    """The B-spline coefficients that interpolate along the first axis, transposed."""
    band = np.repeat([[1 / 6], [4 / 6]], len(values), axis=1)
    return np.asarray(solveh_banded(band, values, check_finite=False)).T


@compiled
def _add_spline(spline: tuple, factor: float, places: tuple, out: Array) -> None:
    (nodes, placement, bx, by), (xs, ys, edges) = spline, places
    x0, y0, scale = placement[0], placement[1], 1.0 / placement[2]
    for group in range(len(xs)):
        x, y, own = xs[group], ys[group], out[group]
        # A group is compact, so it takes the few cells that it touches one at a time, in vectors.
        left, right = (edges[0, group] - x0) * scale, (edges[2, group] - x0) * scale
        low, high = (edges[1, group] - y0) * scale, (edges[3, group] - y0) * scale
        within = min(left, low) >= 1 and right < nodes.shape[0] - 2 and high < nodes.shape[1] - 2
        if within and (int(right) - int(left) + 1) * (int(high) - int(low) + 1) <= _FEW_CELLS:
            for i in range(int(left), int(right) + 1):
                for j in range(int(low), int(high) + 1):
                    cell = _cell(nodes, i, j)
                    for k in range(len(x)):
                        u, v = (x[k] - x0) * scale, (y[k] - y0) * scale
                        value = factor * _bicubic(cell, bx, by, u - i, v - j)
                        own[k] += value if (np.floor(u) == i) & (np.floor(v) == j) else 0.0
            continue
        for k in range(len(x)):
            u, v = (x[k] - x0) * scale, (y[k] - y0) * scale
            if 1 <= u < nodes.shape[0] - 2 and 1 <= v < nodes.shape[1] - 2:
                i, j = int(u), int(v)
                own[k] += factor * _bicubic(_cell(nodes, i, j), bx, by, u - i, v - j)


@inlined
def _cell(nodes: Array, i: int, j: int) -> tuple:
    return _row(nodes, i - 1, j), _row(nodes, i, j), _row(nodes, i + 1, j), _row(nodes, i + 2, j)


@inlined
def _row(nodes: Array, i: int, j: int) -> tuple:
    row, first, one = np.uint64(i), np.uint64(j - 1), np.uint64(1)
    second = first + one
    return (
        nodes[row, first],
        nodes[row, second],
        nodes[row, second + one],
        nodes[row, second + one + one],
    )


@inlined
def _bicubic(cell: tuple, bx: tuple, by: tuple, u: float, v: float) -> float:
    w = _weights(by, v)
    return _dot(
        _weights(bx, u), (_dot(cell[0], w), _dot(cell[1], w), _dot(cell[2], w), _dot(cell[3], w))
    )


@inlined
def _weights(basis: tuple, t: float) -> tuple:
    powers = t * t * t, t * t, t, 1.0
    return (
        _dot(basis[0], powers),
        _dot(basis[1], powers),
        _dot(basis[2], powers),
        _dot(basis[3], powers),
    )


@inlined
def _dot(a: tuple, b: tuple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
