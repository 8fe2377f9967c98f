"""The cells that each chunk borrows from its neighbours.

dask's ``overlap`` ties each chunk to its neighbours, and then holds most of a large raster in
memory. Here the pass that finds the range also keeps each chunk's border, which is about 1% of it,
so that in the second pass a task needs only its own chunk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.points import Array

MARGIN = 3
"""In cells: one to close a chunk's last squares, one for the slope toward a barrier, and one to
break that cell's ties as its own chunk does."""


class ChunkBorder(NamedTuple):
    """Strips `MARGIN` cells wide along the four sides of a chunk, and the chunk's range."""

    top: Array
    bottom: Array
    left: Array
    right: Array
    lowest: float
    highest: float

    @classmethod
    def of(cls, cells: Array) -> ChunkBorder:
        # A chunk narrower than the margin gives narrower strips. That is harmless, since only the
        # last of a row or a column can be so narrow, and nothing lies beyond it.
        return cls(
            cells[:MARGIN].copy(),
            cells[-MARGIN:].copy(),
            cells[:, :MARGIN].copy(),
            cells[:, -MARGIN:].copy(),
            float(np.fmin.reduce(cells, axis=None)),
            float(np.fmax.reduce(cells, axis=None)),
        )


def borrowed(
    borders: dict[tuple[int, ...], ChunkBorder], at: tuple[int, ...]
) -> dict[tuple[int, int], Array]:
    """The cells next to the chunk ``at``, by the step (down, across) to the chunk that has them."""
    *layer, row, column = at
    strips = {}
    for down in (-1, 0, 1):
        for across in (-1, 0, 1):
            if (border := borders.get((*layer, row + down, column + across))) is None:
                continue
            if down:
                columns = {-1: slice(-MARGIN, None), 0: slice(None), 1: slice(MARGIN)}[across]
                strips[down, across] = (border.top if down > 0 else border.bottom)[:, columns]
            elif across:
                strips[down, across] = border.left if across > 0 else border.right
    return strips


def with_margin(strips: dict[tuple[int, int], Array], cells: Array) -> Array:
    """The margin is empty beyond the edge of the grid."""
    padded = np.pad(cells, MARGIN, constant_values=np.nan)
    for steps, strip in strips.items():
        row, column = (
            (0, MARGIN, MARGIN + size)[step + 1]
            for step, size in zip(steps, cells.shape, strict=True)
        )
        padded[row : row + strip.shape[0], column : column + strip.shape[1]] = strip
    return padded
