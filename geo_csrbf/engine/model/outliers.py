"""The points that a robust fit weighted down."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from geo_csrbf.core.boxes import inside
from geo_csrbf.core.points import Array, Points


@dataclass(frozen=True)
class Outliers:
    """The points whose robust weight is below one."""

    table: Array
    """(n, 4): x, y, value and robust weight."""

    @classmethod
    def concatenate(cls, parts: Sequence[Outliers]) -> Outliers:
        return cls(np.concatenate([part.table for part in parts]))

    def near(self, box: Array) -> Outliers:
        return Outliers(self.table[inside(self.table[:, :2], box)])

    def at(self, points: Points) -> Array:
        """The robust weight of each point."""
        out = np.ones(len(points))
        rows = np.flatnonzero(np.isin(points.xy[:, 0], self.table[:, 0]))
        if len(rows):
            wanted = np.column_stack([points.xy[rows], points.values[rows, 0]])
            distance, nearest = scipy.spatial.KDTree(self.table[:, :3]).query(wanted)
            out[rows] = np.where(distance == 0, self.table[nearest, 3], 1.0)
        return out

    def differences(self, other: Outliers) -> int:
        """How many points are in one and not the other."""
        mine, theirs = ({*map(tuple, outliers.table[:, :3].tolist())} for outliers in (self, other))
        return len(mine ^ theirs)

    def apply(self, points: Points) -> Points:
        return replace(points, weights=points.weights * self.at(points))
