"""The squares in which patches are solved: the leaves of a quadtree over the points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import Box, touching, union
from geo_csrbf.core.keys import TO_NEIGHBOURS, cell_keys, distinct, packed_keys, unpacked_keys
from geo_csrbf.core.points import Array, Points, from_origin
from geo_csrbf.engine.blocks.point_blocks import PointBlocks

_MAX_SITES = 150
"""A square holds up to this many sites, and about 70 on average. Its patch then has about 350."""
_MAX_SITES_WITHOUT_LINES = 110
"""Patches without lines are quicker to set up, so a large grid takes a fifth less time with smaller
ones. With fewer sites they stray from the exact solution by over a third of its standard error."""

_FILL = 0.6
"""Evenly spread points fill the squares to this share of the most, rather than to a quarter."""
_FINE_CELLS = 8
"""Points are counted as the cells that they fill, of which there are this many to a spacing."""
_OUTWARD = np.array([-1, -1, 1, 1])


class Margins(NamedTuple):
    """How far a patch reaches beyond its square, in sides of the square."""

    blend: float
    """Its weight falls to zero within this margin."""
    detail: float
    """It sees each point within this margin."""
    context: float
    """It sees the means of cells within this margin."""
    context_cells: float
    """There are this many of those cells to a side."""

    @classmethod
    def of(cls, without_gaps: bool, overlap: float | None) -> Margins:
        """``overlap`` multiplies the margins, as it does those of the cascade's tiles."""
        usual = _MARGINS_WITHOUT_GAPS if without_gaps else _MARGINS_WITH_GAPS
        factor = overlap or 1.0
        blend = usual.blend * min(factor, 1.0)
        return usual._replace(
            blend=blend, detail=factor * usual.detail, context=factor * usual.context
        )


_MARGINS_WITH_GAPS = Margins(blend=0.33, detail=0.45, context=1.1, context_cells=3.7)
"""Wider margins or finer cells change a surface by under a tenth of its standard error."""
_MARGINS_WITHOUT_GAPS = Margins(blend=0.2, detail=0.33, context=0.8, context_cells=2.7)
"""Among many points without gaps the nearest screen the rest, so narrower margins do as well."""


@dataclass(frozen=True)
class Layout:
    squares: Array
    """(n, 4) boxes, which cover the points without overlapping."""
    outline: Box
    """The box of all the squares. Those on its edge have weight outward without end."""
    is_patch: Array
    """Whether each square is solved as a patch. The cascade serves the others."""
    cell: float
    """Points within a cell of this side tell no more than their mean does; 0 if each counts."""
    margins: Margins
    periods: Array | None = None
    """(n, 2): in a fit over space and time, the first and last time of each square. Squares may
    then be oblong, and overlap those of other periods."""
    time_span: tuple[float, float] = (0.0, 0.0)
    """As ``outline``, in time."""
    time_cell: float = 0.0
    """As ``cell``, in time."""

    @property
    def side_lengths(self) -> Array:
        widths, heights = (self.squares[:, 2:] - self.squares[:, :2]).T
        return widths if self.periods is None else np.maximum(widths, heights)

    def unbounded(self, by: float = np.inf) -> Array:
        """The squares, with those of their edges that lie on the outline moved outward."""
        return np.where(self.squares == self.outline, self.squares + by * _OUTWARD, self.squares)

    def take(self, rows: Array | list[int]) -> Layout:
        periods = None if self.periods is None else self.periods[rows]
        return replace(
            self, squares=self.squares[rows], is_patch=self.is_patch[rows], periods=periods
        )

    def near(self, box: Box) -> Layout:
        """Only the squares that have weight within ``box``."""
        reach = self.margins.blend * self.side_lengths[:, None] * _OUTWARD
        return self.take(touching(self.unbounded() + reach, box))

    def contexts(self) -> Array:
        """For each square, the box of all that its patch sees."""
        return self.squares + self.margins.context * self.side_lengths[:, None] * _OUTWARD

    def context(self) -> Box:
        """The box of all that the patches see."""
        return union(self.contexts()[self.is_patch])


def lay_out_squares(
    blocks: PointBlocks,
    spacing: float,
    cell: float,
    least_side: float,
    margins: Margins,
    has_lines: bool,
) -> tuple[Layout, int]:
    """Squares that are all patches, and how many of them hold points.

    None is split to a side below ``least_side``.
    """
    most = _MAX_SITES if has_lines else _MAX_SITES_WITHOUT_LINES
    corner, extent = blocks.origin, 1.01 * max(np.subtract(blocks.bounds[2:], blocks.origin))
    fine = cell or spacing / _FINE_CELLS
    keys = blocks.reduce(partial(_filled_cells, corner, fine), _distinct)
    places = (unpacked_keys(keys) + 0.5) * fine
    side = max(np.sqrt(most * _FILL) * max(cell, spacing), least_side)
    side *= 2 ** np.ceil(np.log2(extent / side)).clip(0)
    unsplit: Array = np.zeros((1, 2), np.int64)
    leaves, n_filled = [], 0
    while len(unsplit):
        keys = cell_keys(places, side)
        filled, counts = np.unique(keys, return_counts=True)
        # A square beside much smaller ones is split too, so that the blend between them is gentle.
        beside_smaller = filled[counts > 4 * most, None] + TO_NEIGHBOURS
        too_full = np.union1d(filled[counts > most], beside_smaller)
        too_full = too_full if side / 2 >= least_side else too_full[:0]
        is_split = np.isin(packed_keys(*unsplit.T), too_full)
        leaves.append(np.hstack([unsplit[~is_split], unsplit[~is_split] + 1]) * side)
        if len(settled := np.setdiff1d(filled, too_full)):
            n_filled += len(settled)
            places = places.compress(~np.isin(keys, settled), axis=0)
        unsplit = (2 * unsplit[is_split, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2)
        side /= 2
    squares = np.concatenate(leaves) + np.tile(corner, 2)
    return Layout(squares, union(squares), np.ones(len(squares), bool), cell, margins), n_filled


def _filled_cells(corner: Array, cell: float, block: Points) -> Array:
    return distinct(cell_keys(from_origin(block.xy, corner), cell))


def _distinct(parts: Sequence[Array]) -> Array:
    return distinct(np.concatenate(parts))
