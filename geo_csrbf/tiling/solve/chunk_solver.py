"""Solving the tiles of one chunk."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core import band
from geo_csrbf.core.expansion import box_weight
from geo_csrbf.core.points import Array
from geo_csrbf.core.search import SPAN, Search, pooled_figures
from geo_csrbf.core.sites import Sites
from geo_csrbf.core.tile import Tile
from geo_csrbf.core.trend import Trend
from geo_csrbf.errors import OptionError
from geo_csrbf.tiling.plan.stage_layout import ONE_TILE
from geo_csrbf.tiling.plan.stages import Piece, Totals
from geo_csrbf.tiling.solve.chunk_sites import Cutter

_NO_CURVE = np.zeros((6, len(SPAN)))
_SAME = 0.2
"""A change in log λ that is not worth a second factorisation."""


class _Solution(NamedTuple):
    box: Array
    axis: int
    rows: Array
    coefficients: Array
    smoothing: float


@dataclass(frozen=True)
class Solver:
    """The cuts' values are the residuals of some columns, then those columns as they began.

    The columns are the data, the covariates and, in a cascade, a probe of random signs.
    """

    cutter: Cutter
    covariates: int
    trend: Trend | None
    """In the frame's coordinates. Only the coarsest stage solves for its terms."""
    search: Search | None
    """None on coarse stages, and when λ is given."""

    def figures(self, boxes: Array, start: float, cuts: Sequence[Sites]) -> Array:
        """The tiles' summed `Figures` about ``start``, to pool with other chunks'."""
        joined = self.cutter.join(cuts)
        tiles = self._tiles(boxes, self._solvable(joined, start), joined.values[:, -1])
        return sum((np.array(pooled_figures([tile], start)) for _, _, tile in tiles), _NO_CURVE)

    def solve(self, boxes: Array, smoothing: float, cuts: Sequence[Sites]) -> tuple[Piece, Totals]:
        joined = self.cutter.join(cuts)
        sites, raw = (
            self._solvable(joined, smoothing),
            joined.values[:, joined.values.shape[1] // 2 :],
        )
        size = sites.values.shape[1]
        zeros = np.zeros((size, size))
        totals = [Totals(self._ridge(size), zeros, zeros, zeros, np.zeros(4), _NO_CURVE)]
        solved: list[_Solution] = []
        owner = np.full(len(sites), -1, dtype=np.int32)
        for box, rows, tile in self._tiles(boxes, sites, raw[:, -1]):
            chosen, curve = self._choose(tile, box, smoothing)
            coefficients = self._coefficients(tile, chosen)
            share, owned = box_weight(tile.sites.xy, box, self.cutter.stage.blend)
            totals.append(self._totals(tile, box, share, chosen, coefficients, curve))
            owner[rows[owned]] = len(solved)
            solved.append(_Solution(box, tile.axis, rows, coefficients, chosen))
        coefficients = np.hstack([np.empty((size, 0)), *(tile.coefficients for tile in solved)])
        piece = Piece(
            xy=sites.xy,
            boxes=np.array([tile.box for tile in solved]).reshape(-1, 4),
            axes=np.array([tile.axis for tile in solved], dtype=np.int8),
            starts=np.cumsum([0, *(len(tile.rows) for tile in solved)]),
            rows=np.concatenate([owner[:0], *(tile.rows for tile in solved)], dtype=np.int32),
            # Nothing is left for the finest stage's probe to be subtracted from.
            coefficients=coefficients[:-1].copy() if self._ends_cascade else coefficients,
            smoothing=np.array([tile.smoothing for tile in solved]),
            owner=owner,
            weight=joined.weight,
            count=joined.count.astype(np.float32),
            spread=(joined.spread / joined.weight / self.cutter.stage.radius**2).astype(np.float32),
            raw=raw[:, : 1 + self.covariates].copy(),
        )
        return piece, Totals.sum(totals)

    def _ridge(self, size: int) -> Array:
        """A vague prior on the correction to the least-squares trend.

        The means of a thin strip or of two far clusters lie on a line, and say nothing of the
        slope across it. That slope then stays as the points themselves gave it.
        """
        stage, diagonal = self.cutter.stage, np.zeros(size)
        if self.trend is not None and stage.cell:
            diagonal[size - len(self.trend.powers) :] = 0.01 / sum(stage.covariance.weights)
        return np.diag(diagonal)

    @property
    def _ends_cascade(self) -> bool:
        return self.trend is None and not self.cutter.stage.cell

    def _solvable(self, sites: Sites, smoothing: float) -> Sites:
        """The columns to solve for; on cells, weights are the precision of each mean."""
        values = sites.values[:, : sites.values.shape[1] // 2]
        if self.trend is not None:
            values = np.hstack([values, self.trend.basis(sites.xy).T])
        stage = self.cutter.stage
        weight = 1 / stage.cell_noise(sites, smoothing) if stage.cell else sites.weight
        return replace(sites, values=np.ascontiguousarray(values), weight=weight)

    def _tiles(
        self, boxes: Array, sites: Sites, probe: Array
    ) -> Iterator[tuple[Array, Array, Tile]]:
        stage = self.cutter.stage
        covariance, (x, y) = stage.banded, sites.xy.T.copy()
        for box in boxes:
            start, stop = np.searchsorted(x, [box[0] - stage.margin, box[2] + stage.margin])
            strip = y[start:stop]
            inside = (strip >= box[1] - stage.margin) & (strip < box[3] + stage.margin)
            rows = start + np.flatnonzero(inside)
            if len(rows):
                fixed = sites.values.shape[1] - 1 if self._is_all(box) else 0
                tile = Tile(
                    sites.take(rows), covariance, fixed, probe[rows] if self._ends_cascade else None
                )
                yield box, rows[tile.order], tile

    def _is_all(self, box: Array) -> bool:
        """Whether this tile is the whole fit, so that its figures can be exact."""
        return self.trend is not None and not self.cutter.stage.cell and bool(np.isinf(box).all())

    def _choose(self, tile: Tile, box: Array, smoothing: float) -> tuple[float, Array]:
        if self.search is None:
            return smoothing, _NO_CURVE
        search = self.search
        if self._is_all(box) and len(tile.covariance.radii) == 1:
            search = replace(search, leash=np.inf)
        elif not self._is_all(box):
            # A few wild residuals make a criterion look far surer than it is.
            search = replace(search, leash=search.leash / tile.tails(search.start))
        smoothing, figures = search.refine([tile])
        if tile.probe is not None:
            smoothing = search.rescue(tile, smoothing, figures)
        if self._is_all(box) and len(tile.covariance.radii) == 1 and len(tile) <= ONE_TILE:
            smoothing = search.polish(tile, smoothing)
        elif abs(np.log(smoothing / self.search.start)) < _SAME:
            smoothing = self.search.start
        return smoothing, np.array(figures)

    def _coefficients(self, tile: Tile, smoothing: float) -> Array:
        try:
            return tile.coefficients(1.0 if self.cutter.stage.cell else smoothing)
        except np.linalg.LinAlgError:
            raise OptionError(
                "The smoothing is too small for points this close together: the system is "
                "singular to working precision. Give a larger one, such as 1e-8, or a smaller "
                "radius, or leave smoothing unset to choose it from the data."
            ) from None

    def _totals(
        self, tile: Tile, box: Array, share: Array, smoothing: float, c: Array, curve: Array
    ) -> Totals:
        stage, sites = self.cutter.stage, tile.sites
        shared = c * share
        gram = penalty = shared @ sites.values
        leverage = smoothing * (shared / sites.weight) @ c.T
        scalars = np.zeros(4)
        if stage.cell and self.covariates:
            kept = band.assemble(sites.xy, np.ones(len(tile)), tile.reach, stage.kept)
            penalty = shared @ band.multiply(kept, c).T
        if not stage.cell:
            if tile.probe is None:
                inverse = tile.inverse_diagonal(smoothing, exact=self._is_all(box))
            else:
                inverse = tile.probe * c[-1] / tile.scale
            scalars[[0, 2]] = share.sum(), smoothing * (inverse @ share)
            if tile.scatter:
                scalars[:3] += np.array([sites.replicates, sites.scatter, sites.replicates]) @ share
            scalars[3] = self.search is not None and self.search.at_bound(smoothing)
        return Totals(gram, penalty, smoothing * leverage, leverage, scalars, curve)
