"""A coarse level as a bicubic spline on a lattice: 16 terms a place instead of some hundreds.

The spline interpolates the level's kernel expansion at nodes closer together than its sites, and
from then on *is* the level, so the finer levels mend what little it misses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import spline_filter

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.expansion import Expansion, Targets
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array, Sized

_RIM = 4
"""Nodes beyond the kernels' reach, so that the spline has died away at its edge."""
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
        filtered = np.array([spline_filter(row.reshape(shape)) for row in nodes.unpack(values)])
        coefficients = np.zeros_like(filtered)
        coefficients[:, 3:-3, 3:-3] = filtered[:, 3:-3, 3:-3]
        return cls(np.append(first, step), coefficients)

    def add(
        self, mix: Array, covariance: Covariance, blend: float, targets: Targets, out: Array
    ) -> None:
        """As `Expansion.add`."""
        x, y = targets.x.ravel(), targets.y.ravel()
        for column in np.flatnonzero(mix):
            for row, (i, j) in zip(out, _ORDERS, strict=False):
                factor = mix[column] / self.placement[2] ** (i + j)
                spline = (
                    self.coefficients[column],
                    self.placement,
                    *(tuple(map(tuple, _BASIS[k])) for k in (i, j)),
                )
                _add_spline(spline, factor, x, y, row.ravel())


@compiled
def _add_spline(spline: tuple, factor: float, x: Array, y: Array, out: Array) -> None:
    nodes, placement, bx, by = spline
    scale = 1.0 / placement[2]
    for k in range(len(x)):
        u, v = (x[k] - placement[0]) * scale, (y[k] - placement[1]) * scale
        if not (1 <= u < nodes.shape[0] - 2 and 1 <= v < nodes.shape[1] - 2):
            continue
        i, j = np.uint64(u - 1), np.uint64(v - 1)
        u, v, total = u - 1 - i, v - 1 - j, 0.0
        w0, w1, w2, w3 = _cubic(by, 0, v), _cubic(by, 1, v), _cubic(by, 2, v), _cubic(by, 3, v)
        for a in range(4):
            row, one = i + np.uint64(a), np.uint64(1)
            total += _cubic(bx, a, u) * (
                w0 * nodes[row, j]
                + w1 * nodes[row, j + one]
                + w2 * nodes[row, j + one + one]
                + w3 * nodes[row, j + one + one + one]
            )
        out[k] += factor * total


@inlined
def _cubic(basis: tuple, node: int, t: float) -> float:
    a, b, c, d = basis[node]
    return ((a * t + b) * t + c) * t + d
