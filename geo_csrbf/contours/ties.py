"""Moving values off the levels.

A contour through a cell's centre can touch itself there, and its polygon is then invalid. So a
value at or very near a level is moved just far enough for the contour to pass beside the centre.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.points import Array

CLEARANCE = 1e-4
"""In cells, how far a contour keeps from a centre. No map shows this, and in cells of a centimetre
it is still a thousand times the rounding of projected coordinates."""
_ROUNDING = 1e-10
"""A value within this share of a level equals it. Otherwise the rounding error in a flat lake at
that level would be contoured."""


def rounding_of(dtype: np.dtype) -> float:
    """The share of a level within which a value equals it. Single precision cannot hold 0.7."""
    return max(_ROUNDING, float(np.finfo(dtype).eps) / 2) if dtype.kind == "f" else _ROUNDING


@dataclass(frozen=True)
class Ties:
    """A value equal to a level counts as above it, as in GDAL. The top band includes its top."""

    levels: Array
    filled: bool
    rounding: float

    def broken_in(self, cells: Array) -> Array:
        """A copy of a window of cells. Only those with all eight neighbours in it are final."""
        cells = cells.copy()
        # The window's range bounds that around any cell, so few cells need a closer look.
        rows, columns = np.nonzero(self.broken(cells, np.nanmax(cells) - np.nanmin(cells)) != cells)
        known = ~np.isnan(cells[rows, columns])
        rows, columns = rows[known], columns[known]
        padded = np.pad(cells, 1, mode="edge")
        lowest = highest = cells[rows, columns]
        for down, across in np.ndindex(3, 3):
            neighbours = padded[rows + down, columns + across]
            lowest, highest = np.fmin(lowest, neighbours), np.fmax(highest, neighbours)
        cells[rows, columns] = self.broken(cells[rows, columns], highest - lowest)
        return cells

    def broken(self, values: Array, spread: Array | float) -> Array:
        """``spread`` is an upper bound on each value's difference from its neighbours."""
        levels = self.levels[np.isfinite(self.levels)]
        if not len(levels):
            return values
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
        gap = np.diff(levels).min(initial=np.inf)
        rounding = self.rounding * np.maximum(np.abs(nearest), gap if len(levels) > 1 else 0.0)
        # Beside a cliff, the move must not carry a value past the next level.
        move = np.minimum(np.maximum(CLEARANCE * spread, rounding), gap / 4)
        move = np.maximum(move, np.spacing(np.abs(nearest)))
        offset = values - nearest
        closes_top = self.filled & (nearest == self.levels[-1])
        is_above = np.where(np.abs(offset) <= rounding, ~closes_top, offset > 0)
        return np.where(np.abs(offset) < move, nearest + np.where(is_above, move, -move), values)
