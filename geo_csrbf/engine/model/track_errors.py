"""The errors that a track's points share, as they were estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from geo_csrbf.core.boxes import Box, inside
from geo_csrbf.core.points import Array, Points

_NEIGHBOURS = 4
"""Sites that a point's error is interpolated from: two each way along its track."""


@dataclass(frozen=True)
class TrackErrors:
    table: Array
    """(sites, 4): x, y, track and error, at the means of each track's points in small cells."""
    cell: float
    """The side of those cells; 0 if the sites are the points."""

    def near(self, box: Box) -> TrackErrors:
        return replace(self, table=self.table[inside(self.table[:, :2], box, 3 * self.cell + 1e-6)])

    def at(self, points: Points) -> Array:
        """The error of each of the points that were fitted."""
        assert points.tracks is not None
        labels = np.unique(self.table[:, 2])
        reach = 2 * self.cell or 1e-6

        def places(xy: Array, tracks: Array) -> Array:
            return np.column_stack([xy, 2 * reach * np.searchsorted(labels, tracks)])

        tree = scipy.spatial.KDTree(places(self.table[:, :2], self.table[:, 2]))
        distance, rows = tree.query(places(points.xy, points.tracks), _NEIGHBOURS)
        # Shepard's weights, which fade to nothing within the reach. A point's own cell is in it.
        weights = np.maximum(1 - distance / reach, 0) ** 4
        errors = self.table[:, 3].take(rows, mode="clip")
        return (weights * errors).sum(axis=1) / weights.sum(axis=1)

    def removed_from(self, points: Points) -> Points:
        return replace(points, values=points.values - self.at(points)[:, None], tracks=None)
