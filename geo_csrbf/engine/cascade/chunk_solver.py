"""Solving the tiles of one chunk."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import padded
from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.estimation.search import LOG_OFFSETS, Search, pooled_statistics
from geo_csrbf.core.evaluation.blending import box_weight
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.linalg import band
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.cascade.chunk_sites import SiteBuilder
from geo_csrbf.engine.cascade.columns import Columns
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk
from geo_csrbf.engine.estimation.smoothing import (
    smoothing_of_whole,
    start_if_near,
    too_little_smoothing,
)

_NO_STATISTICS = np.zeros((len(FitStatistics._fields), len(LOG_OFFSETS)))
_TREND_PRECISION = 0.01
"""The precision of the prior on the trend's correction is this share of the field's. That is vague
beside any slope in the data."""


class ChunkSums(NamedTuple):
    """Sums over tiles, each site counted once. Matrices are (columns, columns)."""

    gram: Array
    """rᵀC⁻¹r, for generalised least squares."""
    penalty: Array
    """The part of ``gram`` that is the kept components' roughness."""
    squares: Array
    """Weighted squares of the residuals."""
    coefficient_gram: Array
    """λ rᵀC⁻¹W⁻¹C⁻¹r, for the degrees of freedom of the fixed terms."""
    about_start: Array = _NO_STATISTICS
    """The search's `FitStatistics` about its start."""
    observations: float = 0.0
    scatter: float = 0.0
    """The sum of squares of replicates about their means."""
    trace: float = 0.0
    """tr(I − A). In a cascade it is zᵀ(I − A)z for the probe z."""
    tiles_at_bound: int = 0

    @classmethod
    def sum(cls, parts: Sequence[ChunkSums]) -> ChunkSums:
        return cls._make(np.sum(terms, axis=0) for terms in zip(*parts, strict=True))


class _SolvedTile(NamedTuple):
    box: Array
    axis: int
    rows: Array
    coefficients: Array
    smoothing: float


@dataclass(frozen=True)
class ChunkSolver:
    builder: SiteBuilder
    columns: Columns
    trend: Trend | None
    """In the frame's coordinates. Only the coarsest stage solves for its terms."""
    search: Search | None
    """None on coarse stages, and when λ is given."""

    def statistics(self, boxes: Array, start: float, cuts: Sequence[Sites]) -> Array:
        """The tiles' summed `FitStatistics` about ``start``, to pool with other chunks'."""
        joined, original = self.builder.join(cuts)
        tiles = self._tiles(boxes, self._solvable(joined, start), original)
        return sum(
            (np.array(pooled_statistics([tile], start)) for _, _, tile in tiles), _NO_STATISTICS
        )

    def solve(
        self, boxes: Array, smoothing: float, cuts: Sequence[Sites]
    ) -> tuple[SolvedChunk, ChunkSums]:
        joined, original = self.builder.join(cuts)
        sites, size = self._solvable(joined, smoothing), len(self.columns)
        totals = [ChunkSums(self._ridge(), *np.zeros((3, size, size)))]
        solved: list[_SolvedTile] = []
        owner = np.full(len(sites), -1, dtype=np.int32)
        for box, rows, tile in self._tiles(boxes, sites, original):
            chosen, about_start = self._choose(tile, box, smoothing)
            coefficients = self._coefficients(tile, chosen)
            share, owned = box_weight(tile.sites.xy, box, self.builder.stage.blend)
            totals.append(self._sums(tile, box, share, chosen, coefficients, about_start))
            owner[rows[owned]] = len(solved)
            solved.append(_SolvedTile(box, tile.axis, rows, coefficients, chosen))
        coefficients = np.hstack([np.empty((size, 0)), *(tile.coefficients for tile in solved)])
        chunk = SolvedChunk(
            xy=sites.xy,
            boxes=np.array([tile.box for tile in solved]).reshape(-1, 4),
            axes=np.array([tile.axis for tile in solved], dtype=np.int8),
            starts=np.cumsum([0, *(len(tile.rows) for tile in solved)]),
            rows=np.concatenate([owner[:0], *(tile.rows for tile in solved)], dtype=np.int32),
            # No finer stage follows the last, so its probe's coefficients are not kept.
            coefficients=coefficients[self.columns.observed].copy()
            if self._ends_cascade
            else coefficients,
            smoothing=np.array([tile.smoothing for tile in solved]),
            owner=owner,
            weight=joined.weight,
            count=joined.count.astype(np.float32),
            spread=(joined.spread / joined.weight / self.builder.stage.radius**2).astype(
                np.float32
            ),
            original=original[:, self.columns.observed].copy(),
        )
        return chunk, ChunkSums.sum(totals)

    def _ridge(self) -> Array:
        """A vague prior on the correction to the least-squares trend.

        The means of a thin strip or of two far clusters lie on a line, and say nothing of the
        slope across it. That slope then stays as the points themselves gave it.
        """
        stage, diagonal = self.builder.stage, np.zeros(len(self.columns))
        if stage.cell:
            diagonal[self.columns.trend] = _TREND_PRECISION / sum(stage.covariance.weights)
        return np.diag(diagonal)

    @property
    def _ends_cascade(self) -> bool:
        """Whether this is the finest stage of several."""
        return self.trend is None and not self.builder.stage.cell

    def _solvable(self, sites: Sites, smoothing: float) -> Sites:
        """The columns to solve for; on cells, weights are the precision of each mean."""
        values = sites.values
        if self.trend is not None:
            values = np.hstack([values, self.trend.basis(sites.xy).T])
        stage = self.builder.stage
        weight = 1 / stage.cell_noise(sites, smoothing) if stage.cell else sites.weight
        return replace(sites, values=np.ascontiguousarray(values), weight=weight)

    def _tiles(
        self, boxes: Array, sites: Sites, original: Array
    ) -> Iterator[tuple[Array, Array, Tile]]:
        stage = self.builder.stage
        covariance, (x, y) = stage.banded, sites.xy.T.copy()
        for box in boxes:
            xmin, ymin, xmax, ymax = padded(box, stage.margin)
            start, stop = np.searchsorted(x, [xmin, xmax])
            rows = start + np.flatnonzero((y[start:stop] >= ymin) & (y[start:stop] < ymax))
            if len(rows):
                fixed = len(self.columns) - 1 if self._is_all(box) else 0
                probe = original[rows, self.columns.probe] if self._ends_cascade else None
                tile = Tile(sites.take(rows), covariance, fixed, probe)
                yield box, rows[tile.order], tile

    def _is_all(self, box: Array) -> bool:
        """Whether this tile is the whole fit, so that its figures can be exact."""
        return self.trend is not None and not self.builder.stage.cell and bool(np.isinf(box).all())

    def _choose(self, tile: Tile, box: Array, smoothing: float) -> tuple[float, Array]:
        """The tile's λ, and its `FitStatistics` about the start of the search."""
        if self.search is None:
            return smoothing, _NO_STATISTICS
        if self._is_all(box):
            smoothing, statistics = smoothing_of_whole(self.search, tile)
            return smoothing, np.array(statistics)
        # A few wild residuals make a criterion look far surer than it is.
        kurtosis = tile.kurtosis_ratio(self.search.start)
        search = replace(self.search, prior_sd=self.search.prior_sd / kurtosis)
        smoothing, statistics = search.refine([tile])
        smoothing = search.checked(tile, smoothing, statistics)
        return start_if_near(search, smoothing), np.array(statistics)

    def _coefficients(self, tile: Tile, smoothing: float) -> Array:
        try:
            return tile.coefficients(1.0 if self.builder.stage.cell else smoothing)
        except np.linalg.LinAlgError:
            raise too_little_smoothing() from None

    def _sums(
        self, tile: Tile, box: Array, share: Array, smoothing: float, c: Array, about_start: Array
    ) -> ChunkSums:
        """``c`` are the tile's coefficients, and ``share`` is its weight at each of its sites."""
        stage, sites = self.builder.stage, tile.sites
        shared = c * share
        gram = penalty = shared @ sites.values
        leverage = smoothing * (shared / sites.weight) @ c.T
        if stage.cell and self.columns.n_covariates:
            kept = band.assemble(sites.xy, np.ones(len(tile)), tile.reach, stage.kept)
            penalty = shared @ band.multiply(kept, c).T
        sums = ChunkSums(gram, penalty, smoothing * leverage, leverage, about_start)
        if stage.cell:
            return sums
        if tile.probe is None:
            inverse = tile.inverse_diagonal(smoothing, exact=self._is_all(box))
        else:
            inverse = tile.probe * c[self.columns.probe] / tile.scale
        replicates = sites.replicates @ share if tile.scatter else 0.0
        return sums._replace(
            observations=share.sum() + replicates,
            scatter=float(sites.scatter @ share),
            trace=smoothing * (inverse @ share) + replicates,
            tiles_at_bound=int(self.search is not None and self.search.at_bound(smoothing)),
        )
