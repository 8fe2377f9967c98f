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
from geo_csrbf.core.covariance.separation import Sides, separated_sums
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, cell_keys, number_keys, place_order, with_tracks
from geo_csrbf.engine import PointBlocks
from geo_csrbf.lines.linework import Linework, in_crossed_cells
from geo_csrbf.lines.neighbourhood import FieldModel, Neighbourhood

_PARTS = 3
"""Along a cell's side. Means are taken in parts, so that a cell can be split by a line."""
_FINEST, _MOST_CELLS = 180 * np.pi, 1_400
"""Parts across the points to begin with. They double until the cells are few enough for a solve
of a tenth of a second."""
_REACH, _ENOUGH = 4.5, 1.5
"""Each part with points has a bump of this radius, in parts. The overview has no weight where they
add up to the second. It gains it within a cell and a half, before the squares have drawn apart."""
_ALONE = 3.0
"""Bumps are raised to add up to this at their centres, so that a lone part has enough."""
_SURROUNDED = 7.0
"""Bumps add up to 9 among full parts. If to this much at one's centroid, to enough all over it."""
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
        mixed &= in_crossed_cells(parts.xy, self.linework.open_barriers(), side, self.bounds)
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
        marks, sums = self._marks
        own = with_tracks(cell_keys(xy, self.part_side), regions)
        full = np.sort(self._keys(marks)[sums > _SURROUNDED])
        far, out = full.searchsorted(own, "right") == full.searchsorted(own), np.zeros(len(xy))
        bumps = self._bumps(marks, np.maximum(_ALONE / sums, 1), xy[far], regions[far])
        # The fourth root of a bump falls about evenly, so the change is spread over the whole way.
        t = 1 - np.minimum(bumps / _ENOUGH, 1) ** 0.25
        out[far] = t * t * (3 - 2 * t)
        return out

    @cached_property
    def _marks(self) -> tuple[Sites, Array]:
        """The parts, with points and heights together; and the sum of unit bumps at each."""
        marks = self.parts.by_key(self._keys(self.parts))
        strips = map(marks.take, np.array_split(np.arange(len(marks)), len(marks) // 500 + 1))
        sums = [self._bumps(marks, np.ones(len(marks)), s.xy, s.values[:, 1]) for s in strips]
        return marks, np.concatenate(sums)

    def _bumps(self, marks: Sites, heights: Array, xy: Array, regions: Array) -> Array:
        bump = Covariance(Wendland(), (_REACH * self.part_side,))
        if not len(near := np.flatnonzero(inside(marks.xy, bounds_of(xy), bump.radius))):
            return np.zeros(len(xy))
        places = xy, Sides(np.empty((len(xy), 0)), regions)
        centres = marks.xy[near], Sides(np.empty((len(near), 0)), marks.values[near, 1])
        return separated_sums(bump, *places, *centres, heights[near])

    def _keys(self, sites: Sites) -> Array:
        return with_tracks(cell_keys(sites.xy, self.part_side), sites.values[:, 1])


def _of_block(linework: Linework, heaviest: float, side: float, block: Points) -> Sites:
    xy = linework.off_barriers(block.xy)
    columns = np.column_stack([block.values, linework.regions_of(xy), block.weights > heaviest])
    return _joined(side, [Sites.of(xy, columns, block.weights)])


def _joined(side: float, parts: Sequence[Sites]) -> Sites:
    sites = Sites.concatenate(parts)
    return sites.by_key(with_tracks(cell_keys(sites.xy, side), sites.values[:, 1:] @ [2, 1]))
