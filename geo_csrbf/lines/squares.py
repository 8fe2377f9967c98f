"""The squares in which a fit with lines is solved: the leaves of a quadtree over the points."""

from functools import partial

import numpy as np
import shapely

from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import cell_keys
from geo_csrbf.lines.linework import Linework
from geo_csrbf.lines.neighbourhood import BLEND
from geo_csrbf.tiling import PointBlocks

_SITES = 150
"""In a square at most, and about 70 on average. Its neighbourhood then has about 350."""
_AROUND = [(i << 32) + j for i in (-1, 0, 1) for j in (-1, 0, 1)]
_WHOLE = 1_800
"""Up to this many sites are solved at once, which takes a fifth of a second."""
_FEW_SQUARES = 300
"""Up to this many are all solved with the lines, which is quick and leaves no seam to hide."""


def lay_out_squares(
    blocks: PointBlocks, linework: Linework, cell: float, least: float, guard: float
) -> Array:
    """(squares, 5): each one's box, and whether it is solved with the lines. Empty if one does.

    Points are counted as the cells that they fill. No square is split to a side below ``least``.
    The tiled spline is left to those with no line within ``guard``, nor where they have weight.
    """
    corner, extent = blocks.origin, 1.01 * max(np.subtract(blocks.bounds[2:], blocks.origin))
    fine = cell or linework.spacing / 8
    keys = blocks.reduce(
        partial(_cells, corner, fine), lambda parts: np.unique(np.concatenate(parts))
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
        own, counts = np.unique(cell_keys(places, side), return_counts=True)
        # A square beside much smaller ones is split too, so that the blend between them is gentle.
        beside = own[counts > 4 * _SITES, None] + _AROUND
        full = np.union1d(own[counts > _SITES], beside)[: None if side / 2 >= least else 0]
        split = np.isin((open_[:, 0] << 32) + open_[:, 1], full)
        leaves.append(np.hstack([open_[~split], open_[~split] + 1]) * side)
        places = places[np.isin(cell_keys(places, side), full)]
        open_ = (2 * open_[split, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2)
        side /= 2
    boxes = np.concatenate(leaves) + np.tile(corner, 2)
    reach = np.maximum(guard, (BLEND + 0.1) * (boxes[:, 2:3] - boxes[:, :1]))
    tree = shapely.STRtree(shapely.linestrings(linework.segments.reshape(-1, 2, 2)))
    lined = np.full(len(boxes), len(boxes) <= _FEW_SQUARES)
    lined[
        tree.query(
            shapely.box(*(unbounded(boxes, 2 * extent) + reach * [-1, -1, 1, 1]).T), "intersects"
        )[0]
    ] = True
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
    return np.unique(cell_keys(block.xy - corner, cell))
