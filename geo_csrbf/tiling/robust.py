"""Weighting down the points that their neighbours contradict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import within
from geo_csrbf.core.tune import T
from geo_csrbf.tiling.diagnostics import leave_one_out
from geo_csrbf.tiling.part import Part

OUTLIER_WEIGHT = 0.1
"""A point that is weighted below this is flagged."""
_NEIGHBOURS = 40


@dataclass(frozen=True)
class Doubts:
    """The points whose robust weight is below one."""

    table: Array
    """(n, 4): x, y, value and robust weight."""

    @classmethod
    def concatenate(cls, parts: Sequence[Doubts]) -> Doubts:
        return cls(np.concatenate([part.table for part in parts]))

    def near(self, box: Array) -> Doubts:
        return Doubts(self.table[within(self.table[:, :2], np.nextafter(box, box + [0, 0, 1, 1]))])

    def at(self, points: Points) -> Array:
        """The robust weight of each point."""
        out = np.ones(len(points))
        rows = np.flatnonzero(np.isin(points.xy[:, 0], self.table[:, 0]))
        if len(rows):
            wanted = np.column_stack([points.xy[rows], points.values[rows, 0]])
            distance, nearest = KDTree(self.table[:, :3]).query(wanted)
            out[rows] = np.where(distance == 0, self.table[nearest, 3], 1.0)
        return out

    def apply(self, points: Points) -> Points:
        return replace(points, weights=points.weights * self.at(points))


def find_doubts(earlier: Doubts, box: Array, part: Part, points: Points) -> Doubts:
    raise NotImplementedError
