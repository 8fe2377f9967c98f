"""A coarse level as a bicubic spline on a lattice: 16 terms a place instead of some hundreds.

The spline interpolates the level's kernel expansion at nodes closer together than its sites, and
from then on *is* the level, so the finer levels mend what little it misses. A large lattice is
held in patches. Each has the coefficients of its own nodes and a rim of zeros, so they add up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.linalg import solveh_banded

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array, Sized

_RIM = 4
"""Nodes beyond the kernels' reach, so that the spline has died away at its edge."""
_ZEROS = 3
"""Nodes of a patch's rim: a coefficient reaches two steps, and a cell there needs one more."""
_PATCH_NODES = 250_000
"""In one patch, which then takes a tenth of a second and a few megabytes."""
_HALO = 14
"""A node's value bears on a coefficient this many steps away by 1e-8."""
_FEW_CELLS = 2
"""With more, a vector pass for each is slower than taking the places one by one."""
_ORDERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
_CUBIC = np.array([[-1, 3, -3, 1], [3, -6, 0, 4], [-3, 3, 3, 1], [1, 0, 0, 0]]) / 6
_BASIS = np.array(
    [[np.pad(np.polyder(row, order), (order, 0)) for row in _CUBIC] for order in range(3)]
)
"""[derivative, node, power from the cube down]"""


@dataclass(frozen=True)
class Patch:
    """Some nodes of a lattice."""

    placement: Array
    """The whole lattice's."""
    nodes: Array
    """(2, 2): the numbers of the first node along x and y, and of those after the last."""

    @classmethod
    def over(cls, placement: Array, shape: Sequence[int]) -> list[Patch]:
        """The patches of a lattice of this shape, whose own rim is of zeros too."""
        sides, counts = np.subtract(shape, 2 * _ZEROS), np.ones(2, int)
        while np.prod(sides / counts) > _PATCH_NODES:
            counts[np.argmax(sides / counts)] += 1
        cuts = (
            _ZEROS + np.arange(n + 1) * side // n for n, side in zip(counts, sides, strict=True)
        )
        return [cls(placement, np.transpose(spans)) for spans in product(*map(pairwise, cuts))]

    @classmethod
    def around(cls, bounds: Array, reach: float, step: float) -> list[Patch]:
        """For expansions whose centres lie within ``bounds``."""
        placement = np.append(bounds[:2] - reach - _RIM * step, step)
        return cls.over(placement, Lattice.shape(bounds, reach, step))

    def box(self, margin: int = _ZEROS) -> Array:
        """Around its nodes and so many more. By default, all that it bears on."""
        corners = self.nodes + np.array([[-margin], [margin - 1]])
        return (self.placement[:2] + self.placement[2] * corners).ravel()

    @property
    def needs(self) -> Array:
        """The box whose values fix its coefficients."""
        return self.box(_HALO)

    def fitted(
        self, kept: Covariance, blend: float, columns: int, parts: Sequence[Expansion]
    ) -> Lattice:
        """``parts`` are all the expansions that bear on what it `needs`."""
        shape = self.nodes[1] - self.nodes[0] + 2 * _HALO
        places = self.needs[:2, None] + self.placement[2] * np.indices(shape).reshape(2, -1)
        nodes = Targets(places.T.copy())
        values = nodes.zeros(columns)
        for part, k in product(parts, range(columns)):
            part.add(np.eye(columns)[k], kept, blend, nodes, values[k : k + 1])
        filtered = [_filtered(_filtered(row.reshape(shape))) for row in nodes.unpack(values)]
        return self._holding(np.array(filtered)[:, _HALO:-_HALO, _HALO:-_HALO])

    def cut_from(self, whole: Lattice) -> Lattice:
        return self._holding(whole.coefficients[:, *map(slice, *self.nodes)])

    def _holding(self, coefficients: Array) -> Lattice:
        rim = (0, 0), (_ZEROS, _ZEROS), (_ZEROS, _ZEROS)
        return Lattice(np.append(self.box()[:2], self.placement[2]), np.pad(coefficients, rim))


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
    def whole(cls, patches: Sequence[Patch], parts: Sequence[Lattice]) -> Lattice:
        """One lattice, from what each of its patches holds."""
        coefficients = np.zeros((len(parts[0].coefficients), *(patches[-1].nodes[1] + _ZEROS)))
        for patch, part in zip(patches, parts, strict=True):
            own = part.coefficients[:, _ZEROS:-_ZEROS, _ZEROS:-_ZEROS]
            coefficients[:, *map(slice, *patch.nodes)] = own
        return cls(patches[0].placement, coefficients)

    def add(
        self, mix: Array, covariance: Covariance, blend: float, targets: Targets, out: Array
    ) -> None:
        """As `Expansion.add`."""
        places = targets.x, targets.y, targets.edges
        if not len(used := np.flatnonzero(mix)):
            return
        nodes, factor = self.coefficients[used[0]], mix[used[0]]
        if len(used) > 1:
            nodes, factor = np.tensordot(mix[used], self.coefficients[used], 1), 1.0
        for row, (i, j) in zip(out, _ORDERS, strict=False):
            spline = nodes, self.placement, *(tuple(map(tuple, _BASIS[k])) for k in (i, j))
            _add_spline(spline, factor / self.placement[2] ** (i + j), places, row)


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
        if min(right, high) < 1 or left >= nodes.shape[0] - 2 or low >= nodes.shape[1] - 2:
            continue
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
