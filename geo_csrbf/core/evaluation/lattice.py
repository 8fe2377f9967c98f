"""A coarse level as a bicubic spline on a lattice: 16 terms a place instead of some hundreds.

The spline interpolates the level's kernel expansion at nodes closer together than its sites, and
from then on *is* the level, so the finer levels correct what little it misses. A large lattice is
held in pieces. Each has the coefficients of its own nodes and a rim of zeros, so they add up.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.linalg import solveh_banded

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation import bicubic
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.jets import ORDERS
from geo_csrbf.core.evaluation.sums import ColumnSums, Summand
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.points import Array, Sized

_RIM = 4
"""A lattice has this many nodes beyond the kernels' reach, so that it dies away at its edge."""
_ZEROS = 3
"""A piece has a rim of this many zeros: a coefficient reaches two steps, and a cell one more."""
_PIECE_NODES = 250_000
"""A piece of this many nodes takes a tenth of a second and a few megabytes."""
_HALO = 14
"""A node's value bears on a coefficient this many steps away by 1e-8."""
_FEW_COLUMNS = 5
"""Up to this many columns are as quick one at a time as by sharing their kernel values. A default
fit has no more (the data, the probe and a plane), and so needs no second compiled loop."""


@dataclass(frozen=True)
class Placement:
    """Where the first node of a lattice is, and how far apart its nodes are."""

    origin: Array
    step: float


@dataclass(frozen=True)
class LatticePiece:
    """A rectangle of the nodes of a lattice."""

    placement: Placement
    """That of the whole lattice."""
    first: Array
    """The numbers of its first node along x and y."""
    stop: Array
    """The numbers of the nodes after its last."""

    @classmethod
    def over(cls, placement: Placement, shape: Sequence[int]) -> list[LatticePiece]:
        """The pieces of a lattice of this shape, whose own rim is of zeros too."""
        sides, counts = np.subtract(shape, 2 * _ZEROS), np.ones(2, int)
        while np.prod(sides / counts) > _PIECE_NODES:
            counts[np.argmax(sides / counts)] += 1
        cuts = (
            _ZEROS + np.arange(n + 1) * side // n for n, side in zip(counts, sides, strict=True)
        )
        return [cls(placement, *np.transpose(spans)) for spans in product(*map(pairwise, cuts))]

    @classmethod
    def around(cls, bounds: Array, reach: float, step: float) -> list[LatticePiece]:
        """The pieces of a lattice for expansions whose centres lie within ``bounds``."""
        placement = Placement(bounds[:2] - reach - _RIM * step, step)
        return cls.over(placement, Lattice.shape(bounds, reach, step))

    def box(self, margin: int = _ZEROS) -> Array:
        """The box around its nodes and ``margin`` more. By default, all that it bears on."""
        corners = np.array([self.first - margin, self.stop + margin - 1])
        return (self.placement.origin + self.placement.step * corners).ravel()

    @property
    def needs(self) -> Array:
        """The box whose values fix its coefficients."""
        return self.box(_HALO)

    def fitted(
        self, levels: Covariance, blend: float, columns: int, parts: Sequence[Expansion]
    ) -> Lattice:
        """Its coefficients. ``parts`` are all the expansions that bear on what it `needs`."""
        nx, ny = self.stop - self.first + 2 * _HALO
        places = self.needs[:2, None] + self.placement.step * np.indices((nx, ny)).reshape(2, -1)
        if columns <= _FEW_COLUMNS:
            nodes = Targets(places.T.copy())
            packed = nodes.zeros(columns)
            for part, k in product(parts, range(columns)):
                part.add(np.eye(columns)[k], levels, blend, nodes, packed[k : k + 1])
            values = nodes.unpack(packed).reshape(columns, nx, ny)
        else:
            sums = ColumnSums(places.T.copy(), columns)
            sums.add([Summand(part, levels, blend) for part in parts])
            values = np.moveaxis(sums.result().reshape(nx, ny, columns), 2, 0)
        for column in values:
            column[...] = _interpolating(_interpolating(column).T).T
        return self._holding(values[:, _HALO:-_HALO, _HALO:-_HALO])

    def cut_from(self, whole: Lattice) -> Lattice:
        return self._holding(whole.coefficients[:, *map(slice, self.first, self.stop)])

    def _holding(self, own: Array) -> Lattice:
        columns, nx, ny = own.shape
        shape = nx + 2 * _ZEROS, ny + 2 * _ZEROS
        # Many columns are evaluated together, so those of one node lie side by side in memory.
        coefficients = (
            np.zeros((columns, *shape))
            if columns <= _FEW_COLUMNS
            else np.moveaxis(np.zeros((*shape, columns)), 2, 0)
        )
        coefficients[:, _ZEROS:-_ZEROS, _ZEROS:-_ZEROS] = own
        return Lattice(Placement(self.box()[:2], self.placement.step), coefficients)


@dataclass(frozen=True)
class Lattice(Sized):
    placement: Placement
    coefficients: Array
    """(columns, nodes along x, nodes along y)"""

    @staticmethod
    def shape(bounds: Array, reach: float, step: float) -> tuple[int, int]:
        nx, ny = np.ceil((bounds[2:] - bounds[:2] + 2 * reach) / step) + 2 * _RIM + 1
        return int(nx), int(ny)

    @classmethod
    def whole(cls, pieces: Sequence[LatticePiece], parts: Sequence[Lattice]) -> Lattice:
        """One lattice, from what each of its pieces holds."""
        coefficients = np.zeros((len(parts[0].coefficients), *(pieces[-1].stop + _ZEROS)))
        for piece, part in zip(pieces, parts, strict=True):
            own = part.coefficients[:, _ZEROS:-_ZEROS, _ZEROS:-_ZEROS]
            coefficients[:, *map(slice, piece.first, piece.stop)] = own
        return cls(pieces[0].placement, coefficients)

    def add(
        self, mix: Array, covariance: Covariance, blend: float, targets: Targets, out: Array
    ) -> None:
        """As `Expansion.add`. A lattice needs neither the covariance nor the blend."""
        if not len(used := np.flatnonzero(mix)):
            return
        nodes, factor = np.ascontiguousarray(self.coefficients[used[0]]), mix[used[0]]
        if len(used) > 1:
            nodes, factor = np.tensordot(mix[used], self.coefficients[used], 1), 1.0
        origin, step = self.placement.origin, self.placement.step
        for row, orders in zip(out, ORDERS, strict=False):
            spline = bicubic.OneColumn.of(nodes, origin, step, orders)
            scale = factor / step ** sum(orders)
            bicubic.add_one_column(spline, scale, targets.x, targets.y, targets.edges, row)

    def add_columns(
        self, covariance: Covariance, blend: float, targets: Targets, out: Array
    ) -> None:
        """As `Expansion.add_columns`."""
        nodes = np.ascontiguousarray(np.moveaxis(self.coefficients, 0, 2))
        (x0, y0), step = self.placement.origin, self.placement.step
        u, v = (targets.x.ravel() - x0) / step, (targets.y.ravel() - y0) / step
        bicubic.add_columns(nodes, u, v, out)


def smoothed(function: Callable[[Array], Array], xy: Array, step: float) -> Array:
    """A slowly varying ``function`` at many places, from its values at a few nodes around them.

    The nodes are at multiples of ``step``, whatever the places. Their values serve as the
    spline's coefficients, so the result is a little smoother than the function, and stays within
    its range.
    """
    corner = np.floor(xy / step)
    cells, cell_of_place = np.unique(corner @ [1, 1j], return_inverse=True)
    around = np.add.outer(np.arange(-1, 3), 1j * np.arange(-1, 3)).ravel()
    nodes, node_of_cell = np.unique(cells[:, None] + around, return_inverse=True)
    values = function(step * np.column_stack([nodes.real, nodes.imag]))
    # The sixteen nodes of each cell are laid end to end along x, as one long lattice.
    strip = values[node_of_cell.ravel()].reshape(-1, 4, 1)
    u, v = np.minimum(xy / step - corner, 1 - 1e-6).T + 1
    out = np.zeros((len(xy), 1))
    bicubic.add_columns(strip, u + 4 * cell_of_place, v.copy(), out)
    return out[:, 0]


def _interpolating(values: Array) -> Array:
    """The B-spline coefficients that interpolate ``values`` along their first axis."""
    band = np.repeat([[1 / 6], [4 / 6]], len(values), axis=1)
    return np.asarray(solveh_banded(band, values, check_finite=False))
