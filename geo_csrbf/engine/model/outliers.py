"""The points that a robust fit weighted down."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from geo_csrbf.core.boxes import inside
from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array, Points


@dataclass(frozen=True)
class Outliers:
    """The points whose robust weight is below one, known by their place, value and any time."""

    xy: Array = field(default_factory=lambda: np.empty((0, 2)))
    values: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))
    times: Array | None = None

    @classmethod
    def of(cls, points: Points, weights: Array) -> Outliers:
        return cls(points.xy, points.values[:, 0], weights, points.features.get(TIME))

    @classmethod
    def concatenate(cls, parts: Sequence[Outliers]) -> Outliers:
        times = [part.times for part in parts if part.times is not None]
        return cls(
            np.concatenate([part.xy for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(times) if times else None,
        )

    def __len__(self) -> int:
        return len(self.xy)

    def near(self, box: Array) -> Outliers:
        rows = inside(self.xy, box)
        times = None if self.times is None else self.times[rows]
        return Outliers(self.xy[rows], self.values[rows], self.weights[rows], times)

    def at(self, points: Points) -> Array:
        """The robust weight of each point."""
        out = np.ones(len(points))
        rows = np.flatnonzero(np.isin(points.xy[:, 0], self.xy[:, 0]))
        if len(rows):
            wanted = Outliers.of(points.take(rows), out[rows])._identities()
            distance, nearest = scipy.spatial.KDTree(self._identities()).query(wanted)
            out[rows] = np.where(distance == 0, self.weights[nearest], 1.0)
        return out

    def differences(self, other: Outliers) -> int:
        """How many points are in one and not the other."""
        mine, theirs = ({*map(tuple, own._identities().tolist())} for own in (self, other))
        return len(mine ^ theirs)

    def apply(self, points: Points) -> Points:
        return replace(points, weights=points.weights * self.at(points))

    def _identities(self) -> Array:
        times = [] if self.times is None else [self.times]
        return np.column_stack([self.xy, self.values, *times])
