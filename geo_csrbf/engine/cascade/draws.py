"""The dask graph that smooths made-up observations at a spline's own sites, in its own tiles.

What the smoothing misses of the made-up truth is a draw of the spline's error. Nothing is searched
for, and the draws of a batch are right-hand sides of the same factorisations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from geo_csrbf.core.boxes import EVERYWHERE, Box, inside, padded, touching
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.evaluation.many_columns import LatticeColumns, Sums, TileColumns
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.model import Deferred
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.cascade.averaging import averaging_weights
from geo_csrbf.engine.cascade.chunk_sites import SiteBuilder
from geo_csrbf.engine.cascade.prior import Prior
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk, SolvedStage
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.estimation.tension import steepened
from geo_csrbf.engine.fitted.draws import SCALE_STEP, LocalErrors
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.graph import Graph

_STEEPEST = 27.0
"""Of a level's weight to the next finer one's. At this ratio two levels of Wendland C² are equally
rough over short distances. With 12 or 81, the draws of a smooth field spread a quarter too far."""
_STEEPEST_A_CELL = 3.0
"""The same, for each cell in the level's radius. Fewer than nine miss more than that roughness."""
_INTERPOLATING = 0.7
"""Degrees of freedom to a point, beyond which a cascade's local variance changes between points."""

_MOST_PATCHES = 2
"""The draws of a level have one lattice between them, so its size must be bounded."""
_Summands = Sequence[TileColumns | LatticeColumns]


class SplineSimulator:
    """A `simulation.Simulator`, for a spline that has stages."""

    def __init__(self, spline: Spline, graph: Graph, key: int) -> None:
        self.spline, self.graph, self.prior = spline, graph, Prior.of(spline, key)
        model = spline.parameters.variance
        assert model.covariance is not None
        # Standard errors are those of the likelihood's covariance, whatever the tension.
        covariance = model.covariance
        if len(spline.stages) > 1:
            covariance = _for_cascade(covariance, spline.parameters.stages)
        self.stages = [replace(one.stage, covariance=covariance) for one in spline.stages]
        self.smoothing = model.smoothing
        tight = spline.report["df"] > _INTERPOLATING * spline.report["n"]
        self.smooth_scale = len(spline.stages) == 1 or not tight
        corners = np.tile(spline.bounds.reshape(2, 2), 2)
        self.boxes = np.clip(spline.stages[-1].boxes, *corners)
        """Around the sites that each of the finest chunks owns."""
        self._solved: dict[range, list[list[Any]]] = {}

    def near(self, bounds: Box, draws: range) -> Deferred:
        if draws not in self._solved:
            self._solved[draws] = self._solve(draws)
        fit = self.spline.parameters
        summands = self._summands(self._solved[draws], fit.frame.box(bounds))
        # The local variance is interpolated from nodes that may lie outside the bounds.
        margin = 2 * SCALE_STEP * fit.variance.radius * np.linalg.norm(fit.frame.stretch, 2)
        local = self.graph.shared(self.spline.near(padded(bounds, margin)))
        build = partial(_local_errors, self.prior, draws, self.smooth_scale)
        return Deferred(build, ([local], summands))

    @cached_property
    def _chunks(self) -> list[list[Any]]:
        return [list(map(self.graph.shared, one.chunks)) for one in self.spline.stages]

    @cached_property
    def _averaging(self) -> list[list[Any]]:
        """For each of the finest chunks, its sites' weights in the means of each coarse stage."""
        sites = list(map(self.graph.task(_own_sites), self._chunks[-1]))
        outlines = [(s, one.boxes) for s, one in zip(self.stages, self.spline.stages, strict=True)]
        weights = averaging_weights(self.graph, sites, self.boxes, outlines, self.smoothing)
        return [[stage[k] for stage in weights[:-1]] for k in range(len(sites))]

    def _solve(self, draws: range) -> list[list[Any]]:
        """For each stage, its chunks' `TileColumns`, or their one lattice."""
        task, (*coarse, finest) = self.graph.task, self.stages
        solved: list[list[Any]] = []
        if coarse:
            average = task(_cell_means, self.prior, draws, coarse, self.smoothing)
            means = list(map(average, self._chunks[-1], self._averaging))
        for k, (stage, fitted) in enumerate(zip(coarse, self.spline.stages, strict=False)):
            builder, parts = SiteBuilder(stage), []
            for box, chunk in zip(fitted.boxes, self._chunks[k], strict=True):
                cut = task(_cut, k, padded(box, builder.reach))
                cuts = [cut(means[n]) for n in builder.blocks_near(self.boxes, box)]
                coarser = self._summands(solved, padded(box, builder.reach))
                parts.append(task(_solve_cells, builder, self.smoothing)(chunk, cuts, coarser))
            if _has_lattice(fitted):
                step = stage.lattice_step
                parts = [task(LatticeColumns.of, self.spline.bounds, step, len(draws))(parts)]
            solved.append(parts)
        # The standard errors of a cascade use the pooled λ, and those of one stage each tile's.
        solve = task(_solve_points, self.prior, draws, finest, self.smoothing if coarse else None)
        near = [self._summands(solved, padded(box, finest.margin)) for box in self.boxes]
        return [*solved, list(map(solve, self._chunks[-1], near))]

    def _summands(self, solved: Sequence[list[Any]], box: Box) -> list[Any]:
        found = []
        for parts, fitted in zip(solved, self.spline.stages, strict=False):
            near = touching(fitted.boxes, box, fitted.stage.blend)
            found += parts if _has_lattice(fitted) else [parts[k] for k in near]
        return found


def _has_lattice(fitted: SolvedStage) -> bool:
    return 0 < len(fitted.patches) <= _MOST_PATCHES


def _for_cascade(covariance: Covariance, stages: Sequence[Stage]) -> Covariance:
    """The weights with which a cascade comes nearest to the joint solution.

    A level's cells miss its finest detail, which the levels below must have the weight to take up.
    """
    weights = list(covariance.weights)
    for stage in stages[:-1]:
        for j in reversed(range(stage.first, stage.stop)):
            ratio = min(_STEEPEST, _STEEPEST_A_CELL * covariance.radii[j] / stage.cell)
            weights[j - 1] = max(weights[j - 1], weights[j] / ratio)
    steps = steepened(replace(covariance, weights=tuple(weights))).weights
    return replace(covariance, weights=tuple(weights[0] * step for step in steps))


def _local_errors(
    prior: Prior, draws: range, smooth: bool, local: list[Any], summands: _Summands
) -> Any:
    return LocalErrors(local[0], prior, draws, summands, smooth)


def _own_sites(chunk: SolvedChunk) -> Sites:
    rows = np.flatnonzero(chunk.owner >= 0)
    return Sites.of(chunk.xy[rows], np.empty((len(rows), 0)), chunk.weight[rows])


def _cell_means(
    prior: Prior,
    draws: range,
    stages: Sequence[Stage],
    smoothing: float,
    chunk: SolvedChunk,
    averaging: Sequence[Array | None],
) -> list[Sites]:
    """One chunk's part of each coarse stage's means.

    The coarser levels are later taken from these at their centroids, and not from the points,
    so that no draw is ever held at all the points at once.
    """
    sites = _own_sites(chunk)
    values = _left_over(prior, draws, sites.xy, [])
    values += np.sqrt(smoothing) * prior.noise(sites.xy, sites.weight, draws)
    return [
        SiteBuilder(stage).cut(EVERYWHERE, sites, weights, values)
        for stage, weights in zip(stages, averaging, strict=True)
    ]


def _cut(stage: int, box: Box, means: Sequence[Sites]) -> Sites:
    return means[stage].take(np.flatnonzero(inside(means[stage].xy, box)))


def _solve_cells(
    builder: SiteBuilder,
    smoothing: float,
    chunk: SolvedChunk,
    cuts: Sequence[Sites],
    coarser: _Summands,
) -> TileColumns:
    cells, stage = builder.sites(cuts), builder.stage
    values = cells.values
    if len(cells):
        sums = Sums(cells.xy, values.shape[1])
        for summand in coarser:
            summand.add(sums)
        values = values - sums.result()
    sites = Sites.of(cells.xy, values, 1 / stage.cell_noise(cells, smoothing))
    return _solve_tiles(stage, chunk.boxes, sites, np.ones(len(chunk.boxes)), None)


def _solve_points(
    prior: Prior,
    draws: range,
    stage: Stage,
    smoothing: float | None,
    chunk: SolvedChunk,
    coarser: _Summands,
) -> TileColumns:
    sites = Sites.of(chunk.xy, _left_over(prior, draws, chunk.xy, coarser), chunk.weight)
    each = chunk.smoothing if smoothing is None else np.full(len(chunk.boxes), smoothing)
    return _solve_tiles(stage, chunk.boxes, sites, each, prior.noise(chunk.xy, chunk.weight, draws))


def _left_over(prior: Prior, draws: range, xy: Array, summands: _Summands) -> Array:
    return LocalErrors.missed(prior, draws, xy, summands) if len(xy) else np.empty((0, len(draws)))


def _solve_tiles(
    stage: Stage, boxes: Array, sites: Sites, smoothing: Array, noise: Array | None
) -> TileColumns:
    """``noise`` is for λ = 1, and is yet to be added to the values."""
    kept, centres, coefficients = [], [], []
    for t, box in enumerate(boxes):
        rows = np.flatnonzero(inside(sites.xy, box, stage.margin))
        if not len(rows):
            continue
        own = sites.take(rows)
        if noise is not None:
            own = replace(own, values=own.values + np.sqrt(smoothing[t]) * noise[rows])
        tile = Tile(own, stage.banded)
        try:
            solved = tile.coefficients(smoothing[t])
        except np.linalg.LinAlgError:
            # The fit may have had other weights, with which so small a λ was just enough.
            floor = NOISE_FLOOR * sum(stage.banded.weights) * own.weight.max()
            solved = tile.coefficients(smoothing[t] + 100 * floor)
        kept.append(t)
        centres.append(tile.sites.xy.T.copy())
        coefficients.append(solved.T.copy())
    return TileColumns(stage.kept, stage.blend, boxes[kept], centres, coefficients)
