"""The errors that a track's points share, as they were estimated before the surface was solved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.boxes import Box, inside
from geo_csrbf.core.features import TRACK
from geo_csrbf.core.points import Array, Points

_NEIGHBOURS = 4
"""A point's error is interpolated from this many sites: two each way along its track."""


class LevellingVariance(NamedTuple):
    """What the errors of the estimates do to the surface, in multiples of the overall variance."""

    total: float = 0.0
    """The variance that they add at a point, on average."""
    mean_offset: float = 0.0
    """The part that all the points share. The exact solver has only this."""


@dataclass(frozen=True)
class TrackErrors:
    """The errors at the means of each track's points in small cells."""

    xy: Array
    tracks: Array
    errors: Array
    cell: float
    """The side of those cells; 0 if the sites are the points."""

    def near(self, box: Box) -> TrackErrors:
        rows = inside(self.xy, box, 3 * self.cell + 1e-6)
        return TrackErrors(self.xy[rows], self.tracks[rows], self.errors[rows], self.cell)

    def at(self, points: Points) -> Array:
        """The error of each of the points that were fitted."""
        labels = np.unique(self.tracks)
        reach = 2 * self.cell or 1e-6

        def places(xy: Array, tracks: Array) -> Array:
            """A third axis puts each track beyond the reach of the others."""
            return np.column_stack([xy, 2 * reach * np.searchsorted(labels, tracks)])

        tree = scipy.spatial.KDTree(places(self.xy, self.tracks))
        wanted = places(points.xy, points.features[TRACK])
        # The bound keeps a short track from searching all the others for its missing neighbours.
        distance, rows = tree.query(wanted, _NEIGHBOURS, distance_upper_bound=reach)
        # Shepard's weights fade to nothing within the reach, which takes in a point's own cell.
        weights = np.maximum(1 - distance / reach, 0) ** 4
        return (weights * self.errors.take(rows, mode="clip")).sum(axis=1) / weights.sum(axis=1)

    def removed_from(self, points: Points) -> Points:
        levelled = replace(points, values=points.values - self.at(points)[:, None])
        return levelled.without_feature(TRACK)
