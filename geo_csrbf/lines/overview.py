"""One coarse solve of all the points with the lines, which takes over far from the points.

Each square extrapolates in a way of its own, so their blend would be blocky in a large gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from geo_csrbf.core.boxes import Box, bounds_of, inside
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.separation import Sides, separated_sums
from geo_csrbf.core.sites import Sites, cell_keys, number_keys, place_order, with_tracks
from geo_csrbf.lines.linework import Linework, in_crossed_cells
from geo_csrbf.lines.neighbourhood import FieldModel, Neighbourhood
from geo_csrbf.tiling import PointBlocks

_PARTS = 3
"""Along a cell's side. Means are taken in parts, so that a cell can be split by a line."""
_FINEST, _MOST_CELLS = 180 * np.pi, 1_400
"""Parts across the points to begin with. They double until the cells are few enough for a solve
of a tenth of a second."""
_REACH, _ENOUGH = 2.5, 0.3
"""The overview has all of the weight so many cells from the points. It has none where bumps of
that radius add up to the second, which is within a cell of them."""
_MIXED = 1e-4
"""The weight of a mean that a barrier may run through. It then counts only if there is no other."""


@dataclass(frozen=True)
class Overview:
    linework: Linework
    field: FieldModel
    bounds: Box
    parts: Sites
    """Their columns are the value, the region, and whether they are heights on a breakline."""
    part_side: float

    @classmethod
    def of(
        cls, blocks: PointBlocks, linework: Linework, field: FieldModel, heaviest: float
    ) -> "Overview":
        """Points of more weight than ``heaviest`` are heights."""
        side = blocks.extent / _FINEST
        parts = blocks.reduce(partial(_of_block, linework, heaviest, side), partial(_joined, side))
        while number_keys(cell_keys(parts.xy, _PARTS * side))[1] > _MOST_CELLS:
            side *= 2
        parts = _joined(side, [parts])
        return cls(linework, field, blocks.bounds, parts.take(place_order(parts.xy)), side)

    def __getstate__(self) -> dict[str, Any]:
        """Without the solve, which is larger than all the rest."""
        return {name: value for name, value in vars(self).items() if name != "solved"}

    @cached_property
    def held_regions(self) -> Array:
        """The numbers of the regions that have points."""
        _, regions, is_height = self.parts.values.T
        return np.unique(regions[is_height == 0]).astype(int)

    @cached_property
    def solved(self) -> Neighbourhood:
        parts, side = self.parts, self.part_side
        mixed = (parts.count > 1) & (parts.values[:, 2] == 0)
        mixed &= in_crossed_cells(parts.xy, self.linework.barriers, side, self.bounds)
        # The mean of points on a curve lies off it, and perhaps in another region.
        astray = (
            self.linework.regions_of(self.linework.off_barriers(parts.xy)) != parts.values[:, 1]
        )
        factor = np.where(mixed, _MIXED, 1.0)
        parts = replace(
            parts,
            values=parts.values[:, :1],
            weight=factor * parts.weight,
            spread=factor * parts.spread,
        )
        field = replace(self.field, cell=max(self.field.cell, _PARTS * side))
        sites = parts.take(np.flatnonzero(~astray))
        return Neighbourhood(sites, self.linework, field, self.bounds, None)

    def share(self, xy: Array, regions: Array) -> Array:
        """Its weight at places in these regions, which rises smoothly away from their points."""
        (marks, keys), out = self._marks, np.zeros(len(xy))
        own = with_tracks(cell_keys(xy, 2 * self.part_side), regions)
        far = np.flatnonzero(keys.take(keys.searchsorted(own), mode="clip") != own)
        reach = _REACH * _PARTS * self.part_side
        marks = marks.take(np.flatnonzero(inside(marks.xy, bounds_of(xy[far]), reach)))
        places = xy[far], Sides(np.empty((len(far), 0)), regions[far])
        centres = marks.xy, Sides(np.empty((len(marks), 0)), marks.values[:, 1])
        bumps = Covariance(Wendland(), (reach,))
        sums = separated_sums(bumps, *places, *centres, np.ones(len(marks))) if len(marks) else 0.0
        # The cube root of a bump falls about evenly, so the change is spread over the whole way.
        t = np.clip(1 - np.cbrt(sums / _ENOUGH), 0, 1)
        out[far] = t * t * t * (10 - t * (15 - 6 * t))
        return out

    @cached_property
    def _marks(self) -> tuple[Sites, Array]:
        """Means over squares of two parts, in which the share is zero; and their sorted keys."""
        marks = _joined(2 * self.part_side, [self.parts])
        keys = with_tracks(cell_keys(marks.xy, 2 * self.part_side), marks.values[:, 1])
        return marks, np.sort(keys)


def _of_block(linework: Linework, heaviest: float, side: float, block: Points) -> Sites:
    xy = linework.off_barriers(block.xy)
    columns = np.column_stack([block.values, linework.regions_of(xy), block.weights > heaviest])
    return _joined(side, [Sites.of(xy, columns, block.weights)])


def _joined(side: float, parts: Sequence[Sites]) -> Sites:
    sites = Sites.concatenate(parts)
    return sites.by_key(with_tracks(cell_keys(sites.xy, side), sites.values[:, 1:] @ [2, 1]))
