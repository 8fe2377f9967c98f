"""The squares in which a fit with lines is solved: the leaves of a quadtree over the points."""

from functools import partial
from typing import NamedTuple

import numpy as np
import shapely

from geo_csrbf.core.points import Array, Points, from_origin
from geo_csrbf.core.sites import cell_keys, distinct
from geo_csrbf.engine import PointBlocks
from geo_csrbf.lines.linework import Linework

_SITES = 150
"""In a square at most, and about 70 on average. Its neighbourhood then has about 350."""
_AROUND = [(i << 32) + j for i in (-1, 0, 1) for j in (-1, 0, 1)]
_WHOLE = 1_800
"""Up to this many sites are solved at once, which takes a fifth of a second."""
_FEW_SQUARES = 300
"""Up to this many are all solved with the lines, which is quick and leaves no seam to hide."""


class Margins(NamedTuple):
    """Of a square, in sides."""

    blend: float
    detail: float
    """Within this it sees each point."""
    context: float
    """Within this it sees the means of cells."""
    context_cells: float
    """To a side."""

    @classmethod
    def of(cls, without_gaps: bool) -> "Margins":
        """Wider margins or finer cells change a surface by under a tenth of its standard error.

        Among many points without gaps the nearest screen the rest, so narrower ones do as well.
        """
        return cls(0.2, 0.33, 0.8, 2.7) if without_gaps else cls(0.33, 0.45, 1.1, 3.7)


def lay_out_squares(
    blocks: PointBlocks, linework: Linework, cell: float, least: float, guard: float, blend: float
) -> Array:
    """(squares, 5): each one's box, and whether it is solved with the lines. Empty if one does.

    Points are counted as the cells that they fill. No square is split to a side below ``least``.
    The tiled spline is left to those with no line within ``guard``, nor where they have weight.
    """
    corner, extent = blocks.origin, 1.01 * max(np.subtract(blocks.bounds[2:], blocks.origin))
    fine = cell or linework.spacing / 8
    keys = blocks.reduce(
        partial(_cells, corner, fine), lambda parts: distinct(np.concatenate(parts))
    )
    if (len(keys) if cell else blocks.count) <= _WHOLE:
        return np.empty((0, 5))
    places = (np.column_stack([keys >> 32, keys & 0xFFFFFFFF]) + 0.5) * fine
    # A side for which evenly spread points fill the squares well, rather than a quarter as well.
    side = max(np.sqrt(_SITES * 0.6) * max(cell, linework.spacing), least)
    side *= 2 ** np.ceil(np.log2(extent / side)).clip(0)
    open_: Array = np.zeros((1, 2), np.int64)
    leaves = []
    while len(open_):
        keys = cell_keys(places, side)
        own, counts = np.unique(keys, return_counts=True)
        # A square beside much smaller ones is split too, so that the blend between them is gentle.
        beside = own[counts > 4 * _SITES, None] + _AROUND
        full = np.union1d(own[counts > _SITES], beside)[: None if side / 2 >= least else 0]
        split = np.isin((open_[:, 0] << 32) + open_[:, 1], full)
        leaves.append(np.hstack([open_[~split], open_[~split] + 1]) * side)
        if len(done := np.setdiff1d(own, full)):
            places = places.compress(~np.isin(keys, done), axis=0)
        open_ = (2 * open_[split, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2)
        side /= 2
    boxes = np.concatenate(leaves) + np.tile(corner, 2)
    # A square has weight as far as the corners of its blend.
    reach = np.maximum(guard, (np.sqrt(2) * blend + 0.05) * (boxes[:, 2] - boxes[:, 0]))
    tree = shapely.STRtree(shapely.linestrings(linework.segments.reshape(-1, 2, 2)))
    lined = np.full(len(boxes), len(boxes) <= _FEW_SQUARES)
    outlines = shapely.box(*unbounded(boxes, 2 * extent).T)
    lined[tree.query(outlines, "dwithin", reach)[0]] = True
    return np.column_stack([boxes, lined])


def unbounded(boxes: Array, by: float = np.inf) -> Array:
    """With the outer edges of the layout moved outward."""
    low, high = boxes[:, :2], boxes[:, 2:4]
    return np.hstack(
        [
            np.where(low == low.min(axis=0), low - by, low),
            np.where(high == high.max(axis=0), high + by, high),
        ]
    )


def _cells(corner: Array, cell: float, block: Points) -> Array:
    return distinct(cell_keys(from_origin(block.xy, corner), cell))
