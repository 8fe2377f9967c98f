"""The polygons that some segments close off, and which of them each place is in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from geo_csrbf.core.boxes import bounds_of, inside, touching
from geo_csrbf.core.features import OUTSIDE
from geo_csrbf.core.points import Array
from geo_csrbf.lines.segments import strings_of


@dataclass(frozen=True)
class Partition:
    polygons: Array
    """A polygon's label is its row."""
    boxes: Array

    @classmethod
    def of(cls, segments: Array) -> Partition:
        """The segments must meet only at their ends."""
        polygons = shapely.get_parts(shapely.polygonize(strings_of(segments)))
        # Saved files hold the labels, so their order must not depend on the library's.
        polygons = polygons[np.lexsort((shapely.area(polygons), *shapely.bounds(polygons).T))]
        return cls(polygons, shapely.bounds(polygons))

    def __len__(self) -> int:
        return len(self.polygons)

    def labels_of(self, xy: Array) -> Array:
        found = np.full(len(xy), OUTSIDE)
        if not (len(self) and len(xy)):
            return found
        order = np.argsort(xy[:, 0])
        xy = xy.take(order, axis=0)
        x = xy[:, 0].copy()
        for label in touching(self.boxes, bounds_of(xy)):
            box = self.boxes[label]
            start, stop = x.searchsorted(box[0]), x.searchsorted(box[2], "right")
            if len(rows := start + np.flatnonzero(inside(xy[start:stop], box))):
                # Prepared geometries are not thread-safe, so each call prepares a copy.
                polygon = shapely.from_wkb(self.polygons[label].wkb)
                shapely.prepare(polygon)
                found[order[rows[shapely.intersects_xy(polygon, *xy[rows].T)]]] = label
        return found
