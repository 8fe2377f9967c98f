"""Setting the stray rows of cleaned input aside, in memory or on the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pyproj import CRS

from geo_csrbf.core.points import Array, Points
from geo_csrbf.geo.crs import reproject
from geo_csrbf.graph import Graph
from geo_csrbf.ingest.cleaning import Tally, has_value
from geo_csrbf.ingest.strays import LARGEST, Body, find_body, possible

T = TypeVar("T")
Rows = Points | list[Any]
"""In memory, or a dask ``Delayed`` of `Points` for each partition."""


@dataclass(frozen=True)
class Strays:
    """The stray rows as they were given."""

    body: Body
    points: Points
    rows: Array | None
    """Their positions in the input; None if it is out of memory."""
    left_out: int = 0
    """How many have no place in the plane of the fit."""

    @property
    def xy(self) -> Array:
        return self.points.xy

    def within(self, source: CRS | None, target: CRS | None) -> Strays:
        """With no values at those that cannot be projected to ``target``."""
        valid = possible(self.xy, self.body.turn)
        xy = np.where(valid[:, None], self.xy, self.body.centre)
        image = reproject(xy, source, target)
        valid &= possible(image, None)
        # Far outside its domain a projection may give nonsense, which does not come back.
        back = reproject(np.where(valid[:, None], image, 0.0), target, source)
        valid &= np.isclose(self.body.distances(back), self.body.distances(xy), rtol=1e-3)
        points = replace(self.points, values=np.where(valid[:, None], self.points.values, np.nan))
        return replace(self, points=points, left_out=int(np.count_nonzero(~valid)))


def each_part(cleaned: Rows, function: Callable[[Points], T]) -> list[T]:
    if isinstance(cleaned, Points):
        return [function(cleaned)]
    graph = Graph()
    return list(graph.compute(*map(graph.task(function), cleaned)))


def separate(cleaned: Rows, total: Tally, crs: CRS | None) -> tuple[Rows, Strays] | None:
    """The same rows with no values at the stray ones, and those; None if there are none."""

    def outside(body: Body) -> Array:
        return np.unique(np.vstack(each_part(cleaned, partial(_places_outside, body))), axis=0)

    body = find_body(total.sample, int(total.kept.max()), total.bounds, crs, outside)
    if body is None:
        return None
    return _outside(cleaned, body)


def separate_impossible(cleaned: Rows, body: Body) -> tuple[Rows, Strays]:
    """As `separate`, for the sphere: it has room for every place, so only non-places are strays."""
    return _outside(cleaned, replace(body, radius=body.turn or 2 * LARGEST))


def _outside(cleaned: Rows, body: Body) -> tuple[Rows, Strays]:
    if isinstance(cleaned, Points):
        rows = _rows_outside(body, cleaned)
        return _blanked(body, cleaned), Strays(body, cleaned.take(rows), rows)
    points = Points.concatenate(each_part(cleaned, partial(_points_outside, body)))
    graph = Graph()
    return graph.delayed(*map(graph.task(_blanked, body), cleaned)), Strays(body, points, None)


def _rows_outside(body: Body, cleaned: Points) -> Array:
    return np.flatnonzero(body.excludes(cleaned.xy) & has_value(cleaned.values))


def _points_outside(body: Body, cleaned: Points) -> Points:
    return cleaned.take(_rows_outside(body, cleaned))


def _places_outside(body: Body, cleaned: Points) -> Array:
    return np.unique(cleaned.xy[_rows_outside(body, cleaned)], axis=0)


def _blanked(body: Body, cleaned: Points) -> Points:
    values = cleaned.values.copy()
    values[_rows_outside(body, cleaned)] = np.nan
    return replace(cleaned, values=values)
