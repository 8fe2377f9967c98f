"""Barriers and breaklines as they were drawn, and the heights along the breaklines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from geo_csrbf.core.keys import run_starts
from geo_csrbf.core.points import Array
from geo_csrbf.engine import Lines, SampledHeights
from geo_csrbf.lines.linework import Linework
from geo_csrbf.lines.segments import along, lengths_of


@dataclass(frozen=True)
class Drawing:
    """Line strings in the coordinates of a fit, for one of its variables."""

    barriers: Sequence[Any]
    """A point on a barrier belongs to the left of it."""
    breaklines: Sequence[Any]
    """Their z is the variable's value on the scale of the fit, or NaN where none was given."""
    covariates_at: Callable[[Array], Array] | None = None
    """Gives the covariates (n, p) at places, with NaN where they are not known."""

    def for_engine(self, spacing: float) -> Lines:
        """``spacing`` is that of the points."""
        linework = Linework.of(self.barriers, self.breaklines, spacing)
        return Lines(linework, self._sampled_heights, bool(len(self._segments_with_heights()[0])))

    def heights(self) -> Array:
        """All that were given, on the scale of the fit."""
        return self._segments_with_heights()[1].ravel()

    def _segments_with_heights(self) -> tuple[Array, Array]:
        """The segments (n, 4) that have a height at both ends, and those heights (n, 2)."""
        strings = np.array(self.breaklines, dtype=object)
        xyz, line = shapely.get_coordinates(strings, include_z=True, return_index=True)
        starts, ends = xyz[:-1], xyz[1:]
        heights = np.column_stack([starts[:, 2], ends[:, 2]])
        is_segment = (line[1:] == line[:-1]) & (starts[:, :2] != ends[:, :2]).any(axis=1)
        rows = is_segment & np.isfinite(heights).all(axis=1)
        return np.hstack([starts[rows, :2], ends[rows, :2]]), heights[rows]

    def _sampled_heights(self, step: float) -> SampledHeights:
        """At every vertex and along every segment, but no closer together than half a step."""
        segments, heights = self._segments_with_heights()
        xy, segment = along(segments, step)
        share = np.hypot(*(xy - segments[segment, :2]).T) / lengths_of(segments)[segment]
        at_start, at_end = heights[segment].T
        values = at_start + share * (at_end - at_start)
        walked = np.cumsum(np.hypot(*np.diff(xy, axis=0, prepend=xy[:1]).T))
        rows = np.flatnonzero(run_starts(np.floor(walked / (step / 2))))
        covariates = self.covariates_at(xy[rows]) if self.covariates_at and len(rows) else None
        return SampledHeights(xy[rows], values[rows], covariates)
