"""The dask graph that smooths made-up observations at a cascade's own sites, in its own tiles.

Nothing is searched for, and the draws of a batch are right-hand sides of the same factorisations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from geo_csrbf.core.boxes import EVERYWHERE, Box, inside, padded, touching
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.lattice import LatticePiece
from geo_csrbf.core.evaluation.sums import ColumnSums, Summand
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.cascade.averaging import averaging_weights
from geo_csrbf.engine.cascade.chunk_sites import SiteBuilder
from geo_csrbf.engine.cascade.prior import CascadePrior
from geo_csrbf.engine.cascade.solution import Cascade
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk, SolvedStage
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.cascade.weights import able_to_correct, steepened
from geo_csrbf.graph import Graph

_MAX_PIECES = 2
"""A level whose lattice has more pieces is drawn without it. Each draw needs its own nodes, so a
large lattice would take gigabytes."""


class CascadeDraws:
    """Adds to one graph the tasks that smooth the draws, for a cascade that has stages."""

    def __init__(self, cascade: Cascade, prior: CascadePrior, graph: Graph) -> None:
        self.cascade, self.prior, self.graph = cascade, prior, graph
        # Standard errors are those of the estimated covariance, whatever the tension. The draws
        # must spread as far as those, so they take the weights that bring a cascade nearest to it.
        covariance = prior.process.levels
        if len(cascade.stages) > 1:
            finest = prior.process.n_subgrid_levels
            covariance = able_to_correct(steepened(covariance, finest), finest)
        self.stages = [replace(one.stage, covariance=covariance) for one in cascade.stages]
        self.smoothing = prior.process.smoothing
        self.boxes = np.clip(cascade.stages[-1].boxes, *np.tile(cascade.bounds.reshape(2, 2), 2))
        """The box around the sites that each of the finest chunks owns."""
        self._solved: dict[range, list[list[Any]]] = {}

    def summands_near(self, box: Box, draws: range) -> list[Any]:
        """The tasks whose `Summand`s add up to the smoothed draws within ``box``, in the frame."""
        if draws not in self._solved:
            self._solved[draws] = self._solve(draws)
        return self._summands(self._solved[draws], box)

    @cached_property
    def _chunks(self) -> list[list[Any]]:
        return [list(map(self.graph.shared, one.chunks)) for one in self.cascade.stages]

    @cached_property
    def _averaging(self) -> list[list[Any]]:
        """For each of the finest chunks, its sites' weights in the means of each coarse stage."""
        sites = list(map(self.graph.task(_own_sites), self._chunks[-1]))
        boxes = [one.boxes for one in self.cascade.stages]
        outlines = list(zip(self.stages, boxes, strict=True))
        weights = averaging_weights(self.graph, sites, self.boxes, outlines, self.smoothing)
        return [[stage[k] for stage in weights[:-1]] for k in range(len(sites))]

    def _solve(self, draws: range) -> list[list[Any]]:
        """For each stage, a `Summand` for each of its chunks or for each piece of its lattice."""
        task, (*coarse, finest) = self.graph.task, self.stages
        solved: list[list[Any]] = []
        if coarse:
            average = task(_cell_means, self.prior, draws, coarse, self.smoothing)
            means = list(map(average, self._chunks[-1], self._averaging))
        for number, (stage, fitted) in enumerate(zip(coarse, self.cascade.stages, strict=False)):
            builder, parts = SiteBuilder(stage), []
            for box, chunk in zip(fitted.boxes, self._chunks[number], strict=True):
                cut = task(_cut, number, padded(box, builder.reach))
                cuts = [cut(means[k]) for k in builder.blocks_near(self.boxes, box)]
                coarser = self._summands(solved, padded(box, builder.reach))
                parts.append(task(_solve_cells, builder, self.smoothing)(chunk, cuts, coarser))
            if _has_lattice(fitted):
                parts = [task(_on_lattice, piece, len(draws))(parts) for piece in fitted.pieces]
            solved.append(parts)
        # The standard errors of several stages use the pooled λ, and those of one each tile's.
        solve = task(_solve_points, self.prior, draws, finest, self.smoothing if coarse else None)
        near = [self._summands(solved, padded(box, finest.margin)) for box in self.boxes]
        return [*solved, list(map(solve, self._chunks[-1], near))]

    def _summands(self, solved: Sequence[list[Any]], box: Box) -> list[Any]:
        found = []
        for parts, fitted in zip(solved, self.cascade.stages, strict=False):
            near = touching(fitted.boxes, box, fitted.stage.blend)
            found += parts if _has_lattice(fitted) else [parts[k] for k in near]
        return found


def _has_lattice(fitted: SolvedStage) -> bool:
    return 0 < len(fitted.pieces) <= _MAX_PIECES


def _on_lattice(piece: LatticePiece, columns: int, parts: Sequence[Summand]) -> Summand:
    first = parts[0]
    lattice = piece.fitted(first.levels, first.blend, columns, [part.solved for part in parts])
    return replace(first, solved=lattice)


def _own_sites(chunk: SolvedChunk) -> Sites:
    rows = np.flatnonzero(chunk.owner >= 0)
    return Sites.of(chunk.xy[rows], np.empty((len(rows), 0)), chunk.weight[rows])


def _cell_means(
    prior: CascadePrior,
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
    values = prior.left_over(sites.xy, draws, [])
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
    coarser: Sequence[Summand],
) -> Summand:
    cells, stage = builder.sites(cuts), builder.stage
    values = cells.values
    if len(cells):
        sums = ColumnSums(cells.xy, values.shape[1])
        sums.add(coarser)
        values = values - sums.result()
    sites = Sites.of(cells.xy, values, 1 / stage.cell_noise(cells, smoothing))
    return _solve_tiles(stage, chunk.boxes, sites, np.ones(len(chunk.boxes)), None)


def _solve_points(
    prior: CascadePrior,
    draws: range,
    stage: Stage,
    smoothing: float | None,
    chunk: SolvedChunk,
    coarser: Sequence[Summand],
) -> Summand:
    sites = Sites.of(chunk.xy, prior.left_over(chunk.xy, draws, coarser), chunk.weight)
    each = chunk.smoothing if smoothing is None else np.full(len(chunk.boxes), smoothing)
    return _solve_tiles(stage, chunk.boxes, sites, each, prior.noise(chunk.xy, chunk.weight, draws))


def _solve_tiles(
    stage: Stage, boxes: Array, sites: Sites, smoothing: Array, noise: Array | None
) -> Summand:
    """``smoothing`` is each tile's.

    ``noise`` is for λ = 1, and is yet to be added to the values.
    """
    held = [np.flatnonzero(inside(sites.xy, box, stage.margin)) for box in boxes]
    kept = [number for number, rows in enumerate(held) if len(rows)]
    starts = np.cumsum([0, *(len(held[number]) for number in kept)])
    axes, centres = np.empty(len(kept), np.int8), np.empty(starts[-1], np.int32)
    # The draws of one centre lie side by side in memory, as `Expansion.add_columns` wants them.
    coefficients = np.empty((starts[-1], sites.values.shape[1])).T
    for position, number in enumerate(kept):
        rows, run = held[number], slice(starts[position], starts[position + 1])
        own = sites.take(rows)
        if noise is not None:
            own = replace(own, values=own.values + np.sqrt(smoothing[number]) * noise[rows])
        tile = Tile(own, stage.banded)
        try:
            coefficients[:, run] = tile.coefficients(smoothing[number])
        except np.linalg.LinAlgError:
            # The fit may have had other weights, with which so small a λ was just enough.
            floor = NOISE_FLOOR * sum(stage.banded.weights) * own.weight.max()
            coefficients[:, run] = tile.coefficients(smoothing[number] + 100 * floor)
        axes[position], centres[run] = tile.axis, rows[tile.order]
    expansion = Expansion(sites.xy, boxes[kept], axes, starts, centres, coefficients)
    return Summand(expansion, stage.kept, stage.blend)
