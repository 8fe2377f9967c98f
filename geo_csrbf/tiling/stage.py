"""One level's work on one chunk: cut the sites out of the blocks, then solve the tiles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core import band
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.expansion import Expansion, box_weight
from geo_csrbf.core.points import Array
from geo_csrbf.core.scales import NOISE_FLOOR, averaged
from geo_csrbf.core.search import SPAN, Search, pooled_figures
from geo_csrbf.core.sites import Sites, place_order, within
from geo_csrbf.core.tile import Tile
from geo_csrbf.core.trend import Trend
from geo_csrbf.core.tune import T
from geo_csrbf.errors import OptionError
from geo_csrbf.tiling.layout import Bins

CROWD_SPLIT = 48
"""Points in a crowded bin are merged on a lattice this many times finer."""


@dataclass(frozen=True)
class Stage:
    """One pass of band solves. It keeps one level, or several if they share a solve."""

    covariance: Covariance
    """All the components, in multiples of the finest."""
    first: int
    stop: int
    """The components kept are ``first`` to ``stop``, exclusive."""
    cell: float
    """The side of the cells whose means are solved; 0 for the points themselves."""
    overlap: float

    @property
    def kept(self) -> Covariance:
        return self.covariance.part(self.first, self.stop)

    @property
    def radius(self) -> float:
        return self.covariance.radii[self.stop - 1]

    @property
    def margin(self) -> float:
        return self.overlap * self.radius

    @property
    def blend(self) -> float:
        """Half the width of the strip in which neighbouring tiles are blended."""
        return self.radius * float(np.clip(self.overlap / 3, 0.05, 0.5))

    @property
    def narrow(self) -> int:
        """How many components are too narrow for the cells, and count as noise."""
        return min(int(np.searchsorted(self.covariance.radii, T["diag"] * self.cell)), self.first)


@dataclass(frozen=True)
class Piece(Expansion):
    """The fitted tiles of one chunk, and what standard errors need to know about their sites."""

    smoothing: Array
    """(tiles,)"""
    owner: Array
    """(sites,) the tile whose box holds each site; −1 for sites in the chunk's margin."""
    weight: Array
    count: Array
    spread: Array
    raw: Array
    """(sites, columns) the data and covariates before any level was fitted."""


@dataclass(frozen=True)
class Totals:
    """Sums over a chunk's tiles, each site counted once. Matrices are (columns, columns)."""

    gram: Array
    """rᵀC⁻¹r, for generalised least squares."""
    penalty: Array
    """The part of ``gram`` that is the kept components' roughness."""
    squares: Array
    """Weighted squares of the residuals."""
    leverage: Array
    """λ rᵀC⁻¹W⁻¹C⁻¹r, for the degrees of freedom of the fixed terms."""
    scalars: Array
    """Observations, their scatter about replicates' means, tr(I − A), and tiles at a bound."""
    curve: Array
    """The search's `Figures` about its start."""

    @classmethod
    def sum(cls, parts: Sequence[Totals]) -> Totals:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.sum(arrays, axis=0) for arrays in columns))


@dataclass(frozen=True)
class Cutter:
    """Takes what one chunk needs from one block."""

    stage: Stage
    bins: Bins
    crowded: Array
    """Keys of the bins whose points are too many to solve one by one."""

    @property
    def cell(self) -> float:
        """The longest side of the cells that points are merged in."""
        return self.bins.size.max() / CROWD_SPLIT if len(self.crowded) else self.stage.cell

    def cut(self, box: Array, sites: Sites, residuals: Array) -> Sites:
        # Whole cells only: a cell's mean must not depend on where the chunk ends.
        rows = np.flatnonzero(within(sites.xy, box, self.stage.margin + self.cell))
        part = sites.take(rows)
        return self.merge(replace(part, values=np.hstack([residuals[rows], part.values])))

    def merge(self, sites: Sites) -> Sites:
        if self.stage.cell:
            return sites.by_cell(self.stage.cell)
        if not len(self.crowded):
            return sites
        alone = ~np.isin(self.bins.keys(sites.xy), self.crowded)
        keys = np.where(alone, -1 - np.arange(len(sites)), self.bins.keys(sites.xy, CROWD_SPLIT))
        return sites.by_key(keys)


@dataclass(frozen=True)
class Solver:
    """Solves one chunk's tiles. Columns are the data, the covariates and the terms of ``trend``."""

    cutter: Cutter
    trend: Trend | None
    """In the stage's coordinates; only the coarsest stage carries it."""
    search: Search | None
    """None on coarse stages, and when λ is given."""

    def figures(self, boxes: Array, start: float, parts: Sequence[Sites]) -> Array:
        """The tiles' summed `Figures` about ``start``, to pool with other chunks'."""
        sites = self._solvable(self._join(parts), start)
        each = [pooled_figures([tile], start) for _, _, tile in self._tiles(boxes, sites)]
        return np.sum([np.zeros((6, len(SPAN))), *each], axis=0)

    def solve(self, boxes: Array, smoothing: float, parts: Sequence[Sites]) -> tuple[Piece, Totals]:
        stage, joined = self.cutter.stage, self._join(parts)
        sites = self._solvable(joined, smoothing)
        size = sites.values.shape[1]
        totals = [Totals(*np.zeros((4, size, size)), np.zeros(4), np.zeros((6, len(SPAN))))]
        solved: list[tuple[Array, int, Array, Array, float]] = []
        owner = np.full(len(sites), -1, dtype=np.int32)
        for box, rows, tile in self._tiles(boxes, sites):
            share = box_weight(tile.sites.xy, box, stage.blend)
            chosen, coefficients, total = self._solve_tile(tile, share, smoothing, _is_whole(box))
            owner[rows[within(tile.sites.xy, box)]] = len(solved)
            solved.append((box, tile.axis, rows, coefficients, chosen))
            totals.append(total)
        piece = Piece(
            sites.xy,
            np.array([tile[0] for tile in solved]).reshape(-1, 4),
            np.array([tile[1] for tile in solved], dtype=np.int8),
            np.cumsum([0] + [len(tile[2]) for tile in solved]),
            np.concatenate([np.empty(0, np.int32)] + [tile[2] for tile in solved], dtype=np.int32),
            np.hstack([np.empty((size, 0))] + [tile[3] for tile in solved]),
            np.array([tile[4] for tile in solved]),
            owner,
            joined.weight,
            joined.count.astype(np.float32),
            joined.spread.astype(np.float32),
            joined.values[:, joined.values.shape[1] // 2 :].copy(),
        )
        return piece, Totals.sum(totals)

    def _join(self, parts: Sequence[Sites]) -> Sites:
        sites = Sites.concatenate(parts)
        sites = self.cutter.merge(sites) if len(parts) > 1 else sites
        return sites.take(place_order(sites.xy))

    def _solvable(self, sites: Sites, smoothing: float) -> Sites:
        """The columns to solve for; on cells, weights are the precision of each mean."""
        stage = self.cutter.stage
        values = sites.values[:, : sites.values.shape[1] // 2]
        if self.trend is not None:
            values = np.hstack([values, self.trend.basis(sites.xy).T])
        if not stage.cell:
            return replace(sites, values=values)
        radii, weights = stage.covariance.radii, stage.covariance.weights
        variance = smoothing / sites.weight + NOISE_FLOOR * sum(weights[: stage.stop])
        for j in range(stage.narrow):
            variance += weights[j] * averaged(sites, radii[j])
        for j in range(stage.narrow, stage.stop):
            variance += T["cub"] * weights[j] * (np.sqrt(sites.spread / sites.weight) / radii[j]) ** 3
        return replace(sites, values=values, weight=1 / variance)

    def _tiles(self, boxes: Array, sites: Sites) -> Iterator[tuple[Array, Array, Tile]]:
        stage = self.cutter.stage
        covariance = stage.covariance.part(stage.narrow, stage.stop)
        x, y = sites.xy.T.copy()
        for box in boxes:
            start, stop = np.searchsorted(x, [box[0] - stage.margin, box[2] + stage.margin])
            strip = y[start:stop]
            inside = (strip >= box[1] - stage.margin) & (strip < box[3] + stage.margin)
            rows = start + np.flatnonzero(inside)
            if len(rows):
                fixed = sites.values.shape[1] - 1 if _is_whole(box) else 0
                tile = Tile(sites.take(rows), covariance, fixed)
                yield box, rows[tile.order], tile

    def _solve_tile(
        self, tile: Tile, share: Array, smoothing: float, whole: bool
    ) -> tuple[float, Array, Totals]:
        stage = self.cutter.stage
        scalars, curve = np.zeros(4), np.zeros((6, len(SPAN)))
        if self.search is not None:
            smoothing, figures = self.search.refine([tile])
            if whole and len(stage.covariance.radii) == 1:
                smoothing = self.search.polish(tile, smoothing)
            curve, scalars[3] = np.array(figures), self.search.at_bound(smoothing)
        shift = 1.0 if stage.cell else smoothing
        try:
            c = tile.coefficients(shift)
        except np.linalg.LinAlgError:
            raise OptionError(
                f"smoothing={smoothing:g} is too small for points this close together: the system "
                "is singular to working precision. Use a larger one, such as 1e-8, or a smaller "
                "radius, or leave smoothing unset to choose it from the data."
            ) from None
        sites, shared = tile.sites, c * share
        gram = shared @ sites.values
        leverage = shift * (shared / sites.weight) @ c.T
        penalty = gram
        if stage.cell and len(c) > 1 + (len(self.trend.powers) if self.trend else 0):
            kept = band.assemble(tile.along, tile.across, np.ones(len(tile)), stage.kept)
            penalty = shared @ band.multiply(kept, c).T
        if not stage.cell:
            left = shift * tile.inverse_diagonal(shift, exact=whole) + sites.replicates
            scalars[:3] = np.array([1 + sites.replicates, sites.scatter, left]) @ share
        return smoothing, c, Totals(gram, penalty, shift * leverage, leverage, scalars, curve)


def _is_whole(box: Array) -> bool:
    """Whether a tile is the only one."""
    return bool(np.isinf(box).all())
