"""One coarse solve of all the points, which takes over from the patches far from the points.

Each patch extrapolates in a way of its own, so their blend would be blocky in a large gap.

The overview's weight comes from the **coverage**, which is a kernel density of the subcells that
hold points. The weight is 1 where the coverage is 0, and falls to 0 as it rises to `_COVERED`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from geo_csrbf.core.boxes import EVERYWHERE, Box, bounds_of, inside
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.matrix import covariance_times
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.features import FACE, REGION, Features, parts_of
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.keys import cell_keys, is_among, keys_with_features
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, place_order
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.dense.residual_sites import residual_sites, sides_of
from geo_csrbf.engine.dense.solution import DenseSolution, Domain, with_faces
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.lines import Linework
from geo_csrbf.engine.model.solution import Query
from geo_csrbf.engine.model.terms import PLANE, has_lines

_SUBCELLS = 3
"""Means are first taken in this many subcells along a cell's side, so that a line can split
a cell."""
_MAX_SUBCELLS_ACROSS = 180 * np.pi
"""Subcells start at this many across the points, and then double in size. The number is
irrational, so that their borders do not fall on rows of gridded data."""
_MAX_CELLS = 1_400
"""They stop when there are no more cells than this, whose solve takes a tenth of a second."""
_LAST_RESORT_WEIGHT = 1e-4
"""A mean that a barrier may run through keeps this share of its weight. It then counts only where
there is no other."""
_TREND = "trend_terms"
"""The coordinate that holds the terms of the trend in each place's own region."""
_TREND_VARIANCE = 100.0
"""The trend's coefficients have a prior of this many times the variance of a value. A vague prior
serves where a region's few means could not fix its trend."""

_BUMP_RADIUS = 4.5
"""Coverage is a sum of bumps of this radius, in subcells: one for each subcell that has points."""
_COVERED = 1.5
"""The overview has no weight where the coverage reaches this. It then gains all the weight within a
cell and a half of the points, before the patches have drawn apart."""
_MIN_OWN_COVERAGE = 3.0
"""A bump is raised until the coverage at its centre is this, so that a lone subcell is covered."""
_SURROUNDED = 7.0
"""Among full subcells the coverage is 9. A subcell with this much at its centroid is covered all
over, so that its targets need no sum."""


@dataclass(frozen=True)
class Overview:
    subcells: Sites
    """The means of the residual sites."""
    subcell_side: float
    origin: Array
    """Cells and subcells are laid from here."""
    bounds: Box

    @classmethod
    def of(cls, model: Description, blocks: PointBlocks) -> Overview:
        assert model.process is not None
        side, scales = blocks.extent / _MAX_SUBCELLS_ACROSS, model.process.coordinate_scales
        of_block = partial(_means_of_block, replace(model, linework=None, mesh=None), side, scales)
        origin = model.fixed.origin
        subcells = blocks.reduce(of_block, partial(_means, side, scales, origin))
        while (
            subcells.count_cells(_SUBCELLS * side, model.process.covariate_scales, origin)
            > _MAX_CELLS
        ):
            side *= 2
        subcells = subcells.by_cell(side, scales, origin=origin)
        return cls(subcells.take(place_order(subcells.xy)), side, origin, blocks.bounds)

    def solution(self, model: Description) -> DenseSolution:
        """``model`` must have all its lines."""
        assert model.process is not None
        lines = model.linework if has_lines(model.process) else None
        sites = self._clear_of(lines) if lines else self.subcells
        cell = _SUBCELLS * self.subcell_side
        sides = sides_of(lines, self.bounds, sites.xy, cell)
        sites = sites.with_features(sides(sites.xy))
        sites = sites.by_cell(cell, model.process.coordinate_scales, origin=self.origin)
        sites = sites.with_features({_TREND: model.fixed.monomials(sites.xy, sites.features)})
        domain = Domain(
            self.bounds,
            local_features=lambda xy, given: {
                **sides(xy),
                _TREND: model.fixed.monomials(xy, given),
            },
            basis=lambda xy, _: np.empty((0, len(xy))),
            cell=cell,
        )
        domain = with_faces(domain, sites)
        if FACE in sites.features:
            centre = np.add(self.bounds[:2], self.bounds[2:]) / 2
            sites = sites.with_features({PLANE: sites.xy - centre})
        variance = _TREND_VARIANCE * (
            sum(model.process.levels.weights) + model.process.typical_noise
        )
        return DenseSolution(
            model, model.process.with_linear_effects({_TREND: variance}), sites, domain
        )

    def weight(self, query: Query) -> Array:
        """Its weight at each target, which rises smoothly away from the points of that region."""
        places, (centres, coverage) = Places(query.xy, _region_only(query.features)), self._bumps
        surrounded = np.sort(self._keys(centres)[coverage > _SURROUNDED])
        keys = self._keys(places)
        rows = np.flatnonzero(~is_among(keys, surrounded))
        heights = np.maximum(_MIN_OWN_COVERAGE / coverage, 1)
        covered = np.minimum(self._coverage(places.take(rows), centres, heights) / _COVERED, 1)
        # The fourth root of a bump falls about evenly, so the change is spread over the whole way.
        t, weight = 1 - covered**0.25, np.zeros(len(keys))
        weight[rows] = t * t * (3 - 2 * t)
        return weight

    def _clear_of(self, lines: Linework) -> Sites:
        """The subcells, with almost no weight for those that may mix the two sides of a barrier."""
        sites = self.subcells
        crossed = lines.within_parts(with_creases=False).in_crossed_cells(
            sites.xy, self.subcell_side, self.origin, self.bounds
        )
        share = np.where(crossed & (sites.count > 1), _LAST_RESORT_WEIGHT, 1.0)
        # The mean of points along a curve lies off it, and perhaps in another region or face.
        there = parts_of(lines.labels_of(sites.xy), len(sites))
        share[there != parts_of(sites.features, len(sites))] = _LAST_RESORT_WEIGHT
        return replace(sites, weight=share * sites.weight, spread=share * sites.spread)

    @cached_property
    def _bumps(self) -> tuple[Places, Array]:
        """A centre for each subcell of each region, and the coverage there by unit bumps."""
        sites = replace(self.subcells, features=_region_only(self.subcells.features))
        sites = sites.by_cell(self.subcell_side, origin=self.origin)
        centres, ones = Places(sites.xy, sites.features), np.ones(len(sites))
        # The centres are in the order of x, so each strip of them has few others in reach.
        strips = np.array_split(np.arange(len(sites)), len(sites) // 500 + 1)
        sums = [self._coverage(centres.take(rows), centres, ones) for rows in strips]
        return centres, np.concatenate(sums)

    def _coverage(self, places: Places, centres: Places, heights: Array) -> Array:
        bump = Term(Covariance(Wendland(), (_BUMP_RADIUS * self.subcell_side,)), (REGION, FACE))
        near = np.flatnonzero(inside(centres.xy, bounds_of(places.xy), bump.levels.radius))
        return covariance_times([bump], places, centres.take(near), heights[near])

    def _keys(self, places: Places) -> Array:
        return keys_with_features(
            cell_keys(places.xy, self.subcell_side, self.origin), places.features, {}
        )


def _region_only(features: Features) -> Features:
    return {name: feature for name, feature in features.items() if name in (REGION, FACE)}


def _means_of_block(
    model: Description, side: float, scales: Mapping[str, float], block: Points
) -> Sites:
    sites = residual_sites(model, [block], EVERYWHERE)
    assert sites is not None
    return sites.by_cell(side, scales, origin=model.fixed.origin)


def _means(
    side: float, scales: Mapping[str, float], origin: Array, parts: Sequence[Sites]
) -> Sites:
    return Sites.concatenate(parts).by_cell(side, scales, origin=origin)
