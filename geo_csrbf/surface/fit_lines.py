"""The barriers and breaklines of a fit, as its models hold them, in any CRS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, get_args

import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core import boxes
from geo_csrbf.core.points import Array, Bounds, Sized
from geo_csrbf.errors import CRSError
from geo_csrbf.geo.crs import same_crs
from geo_csrbf.geo.fitted_lines import Kind, all_round, reprojected, segments_of
from geo_csrbf.lines.segments import boxes_of
from geo_csrbf.surface.fit_result import FitResult

if TYPE_CHECKING:
    from geo_csrbf.surface import Surface

_DECIMALS = 9
"""Two charts give the same vertex to this many decimals of a degree, which is about 0.1 mm."""


@dataclass(frozen=True)
class FitLines(Sized):
    segments: Array
    """(n, 4), in the coordinates of the fit."""
    crs: CRS | None

    @classmethod
    def of(cls, fitted: FitResult, *kinds: Kind) -> FitLines:
        # The slices of a stack share their lines.
        models = (next(filter(None, own), None) for own in fitted.models.values())
        each = [segments_of(model, kind) for model in models if model for kind in kinds]
        segments = all_round(np.vstack([np.empty((0, 4)), *each]), fitted.crs, 0.0)
        segments = segments.round(_DECIMALS) if fitted.on_sphere else segments
        return cls(np.unique(segments, axis=0), fitted.crs)

    def near(self, reach: Bounds, crs: CRS | None, middle: float) -> Array:
        """The segments within a box of the fit's plane, in ``crs``.

        Any longitudes lie around ``middle``.
        """
        segments = self.segments[boxes.touching(boxes_of(self.segments), reach)]
        if len(segments) and not same_crs(self.crs, crs):
            lines = shapely.linestrings(segments.reshape(-1, 2, 2))
            lines = shapely.get_parts(shapely.clip_by_rect(lines, *reach))
            xy, line = shapely.get_coordinates(lines, return_index=True)
            clipped = np.hstack([xy[:-1], xy[1:]])[line[1:] == line[:-1]]
            segments = reprojected(clipped, self.crs, crs)
        return all_round(segments, crs, middle)


def kinds_of_lines(fitted: FitResult) -> list[str]:
    """Those of the options ``barriers`` and ``breaklines`` that the fit has lines for."""
    return [kind for kind in get_args(Kind) if len(FitLines.of(fitted, kind).segments)]


def barrier_segments(surface: Surface, crs: CRS | None, middle: float) -> Array:
    """(n, 4): the straight pieces of the barriers in ``crs``, any longitudes around ``middle``."""
    # Every slice of every column is fitted with the same barriers.
    model = next(one.model for one in surface.slices() if one.model is not None)
    segments = segments_of(model, "barriers")
    if len(segments) and (surface.crs is None) != (crs is None):
        raise CRSError(
            "Only one of the grid and surface= has a CRS, so the barriers cannot be laid over the "
            "grid. Give the surface that this grid was made from."
        )
    return all_round(reprojected(segments, surface.crs, crs), crs, middle)
