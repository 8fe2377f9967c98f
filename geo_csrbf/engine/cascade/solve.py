"""The dask graph that solves the levels from coarse to fine.

Each stage cuts its sites out of the blocks, solves them in chunks, and subtracts what it keeps
from the blocks' residuals. A point travels only to the chunks whose margins hold it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.task_spec import TaskRef

from geo_csrbf.core.boxes import Box, union
from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.estimation.search import LOG_OFFSETS, Search
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.lattice import Lattice, LatticePiece
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.keys import random_signs
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.cascade.averaging import averaging_weights
from geo_csrbf.engine.cascade.chunk_sites import SiteBuilder
from geo_csrbf.engine.cascade.chunk_solver import ChunkSolver, ChunkSums
from geo_csrbf.engine.cascade.columns import Columns
from geo_csrbf.engine.cascade.solved_stage import SolvedStage
from geo_csrbf.engine.cascade.stage_layout import lay_out_stages
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.model.fixed_effects import FixedEffects
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.graph import Graph, hold

_LATTICE_NODES = 150_000
"""A lattice may have this many nodes, or one for each point: it is then cheaper than it saves."""
_FULLER = 3
"""A level without gaps may have this many times more, since its kernels are costly everywhere."""


@dataclass(frozen=True)
class SolvedStages:
    stages: list[SolvedStage]
    sums: list[ChunkSums]
    smoothing: float
    """The λ that was given or pooled, or else that of the coarse stages."""
    tile_smoothing: Array
    """The λ of each tile of the finest stage."""
    about_start: Array
    """The tiles' pooled `FitStatistics` about the start of the search."""
    merged: int
    """The number of points that were merged into cell means at the finest level."""


def solve_stages(
    blocks: PointBlocks,
    fixed: FixedEffects,
    frame: Frame,
    stages: Sequence[Stage],
    smoothing: float,
    search: Search | None,
) -> SolvedStages:
    """``stages`` run from coarse to fine, and ``search`` is for the last."""
    graph = _CascadeGraph(blocks, fixed, frame, stages)
    layouts, merged = lay_out_stages(blocks, frame, stages)
    outlines = [(one.stage, np.array([union(boxes) for boxes in one.chunks])) for one in layouts]
    averaging = averaging_weights(graph, graph.sites, graph.boxes, outlines, smoothing)
    solved: list[SolvedStage] = []
    sums = []
    choice = _Smoothing(smoothing)
    for layout, (stage, chunk_boxes), weights in zip(layouts, outlines, averaging, strict=True):
        builder = SiteBuilder(stage, layout.bins, layout.crowded)
        trend = None if solved else frame.trend(fixed.trend)
        columns = Columns(len(fixed.slopes), len(stages) > 1, len(trend.powers) if trend else 0)
        solver = ChunkSolver(builder, columns, trend, None if stage.cell else search)
        work = [(boxes, graph.cuts(builder, union(boxes), weights)) for boxes in layout.chunks]
        is_pooled = solver.search is not None and solver.search.criterion == "pooled-gcv"
        if is_pooled and sum(map(len, layout.chunks)) > 1:
            choice = _pooled(graph, solver, work, smoothing)
            solver = replace(solver, search=None)
        results = [graph.task(solver.solve, boxes)(choice.value, cuts) for boxes, cuts in work]
        chunks, chunk_sums = (list(map(graph.task(itemgetter(k)), results)) for k in (0, 1))
        sums.append(graph.reduce(ChunkSums.sum, chunk_sums))
        result = SolvedStage(stage, chunk_boxes, chunks)
        if stage.cell:
            result = graph.subtract(result, len(columns), trend, sums[-1])
        solved.append(result)

    of_chunks = list(map(graph.task(attrgetter("smoothing")), solved[-1].chunks))
    figures = graph.task(_without_stages, merged)(sums, *choice, of_chunks)
    held, found = _run(graph, solved, figures, blocks.local is not None)
    return replace(found, stages=held)


class _Smoothing(NamedTuple):
    """The λ that tiles are given. If it is pooled, both fields are tasks of the graph."""

    value: float | TaskRef
    about_start: TaskRef | None = None


def _pooled(
    graph: Graph, solver: ChunkSolver, work: Sequence[tuple[Array, list[TaskRef]]], start: float
) -> _Smoothing:
    """Choose one λ from all the tiles' statistics. ``work`` has each chunk's boxes and sites."""
    each = [graph.task(solver.statistics, boxes, start)(cuts) for boxes, cuts in work]
    about_start = graph.reduce(partial(np.sum, axis=0), each)
    return _Smoothing(graph.task(_pooled_smoothing, solver.search)(about_start), about_start)


def _without_stages(
    merged: int,
    sums: list[ChunkSums],
    smoothing: float,
    pooled: Array | None,
    tile_smoothing: Sequence[Array],
) -> SolvedStages:
    """Gather the figures of the fit, which are small enough to leave the workers."""
    about_start = sums[-1].about_start if pooled is None else pooled
    return SolvedStages([], sums, smoothing, np.concatenate(tile_smoothing), about_start, merged)


def _run(
    graph: Graph, stages: list[SolvedStage], figures: TaskRef, is_small: bool
) -> tuple[list[SolvedStage], SolvedStages]:
    """Compute the graph. The chunks and lattices of a large fit stay where they were made."""
    wanted = graph.delayed(
        figures, *(part for own in stages for part in (*own.chunks, *own.lattices))
    )
    if is_small:
        found, *parts = dask.compute(*wanted, scheduler="synchronous", optimize_graph=False)
    else:
        found, *parts = hold(wanted)
        found = found.compute()
    held = iter(parts)
    stages = [
        replace(
            own, chunks=[next(held) for _ in own.chunks], lattices=[next(held) for _ in own.pieces]
        )
        for own in stages
    ]
    return stages, found


class _CascadeGraph(Graph):
    """The blocks' delayed sites and residuals, as the stages go by."""

    def __init__(
        self, blocks: PointBlocks, fixed: FixedEffects, frame: Frame, stages: Sequence[Stage]
    ) -> None:
        super().__init__()
        self.boxes = np.array([frame.box(box) for box in blocks.boxes])
        self.bounds = frame.box(blocks.bounds)
        self.most_nodes = max(blocks.count, _LATTICE_NODES)
        probe = stages[-1].radius if len(stages) > 1 else None
        self.sites = [self.task(_sites, fixed, frame, probe)(block) for block in blocks.blocks]
        self.original = list(map(self.task(attrgetter("values")), self.sites))
        self.residuals = self.original

    def cuts(self, builder: SiteBuilder, box: Box, averaging: Sequence[Any]) -> list[TaskRef]:
        cut = self.task(builder.cut, box)
        return [
            cut(self.sites[k], averaging[k], self.residuals[k], self.original[k])
            for k in builder.blocks_near(self.boxes, box)
        ]

    def subtract(
        self, solved: SolvedStage, columns: int, trend: Trend | None, totals: TaskRef
    ) -> SolvedStage:
        """Take a coarse level from the residuals, by way of a lattice if that is small enough."""
        stage, bounds = solved.stage, self.bounds
        step = stage.lattice_step
        most = self.most_nodes * (_FULLER if stage.without_gaps else 1)
        if math.prod(Lattice.shape(bounds, stage.radius, step)) <= most:
            pieces = LatticePiece.around(bounds, stage.radius, step)
            lattices = [
                self.task(piece.fitted, stage.kept, stage.blend, columns)(
                    solved.summands(piece.needs)
                )
                for piece in pieces
            ]
            solved = replace(solved, pieces=pieces, lattices=lattices)
        subtract = partial(self.task(_subtract, stage, trend), None if trend is None else totals)
        self.residuals = list(
            map(subtract, map(solved.summands, self.boxes), self.sites, self.residuals)
        )
        return solved


def trend_mix(gram: Array, terms: int) -> Array:
    """How to mix the coarsest stage's columns so that each is left clear of the trend.

    The last ``terms`` rows are minus the generalised least-squares coefficients of the trend.
    """
    m = len(gram) - terms
    return np.vstack([np.eye(m), -np.linalg.solve(gram[m:, m:], gram[m:, :m])])


def _sites(fixed: FixedEffects, frame: Frame, probe: float | None, block: Points) -> Sites:
    """With the finest radius as ``probe``, a last column of random signs measures tr(I − A)."""
    sites = fixed.residual_sites(block)
    sites = replace(sites, xy=frame.stretched(sites.xy), features={})
    if probe is None:
        return sites
    signs = random_signs(sites.xy, probe, 1)[0] / np.sqrt(sites.weight)
    return replace(sites, values=np.column_stack([sites.values, signs]))


def _pooled_smoothing(search: Search, about_start: Array) -> float:
    return replace(search, prior_sd=np.inf).best(
        search.start * np.exp(LOG_OFFSETS), FitStatistics(*about_start)
    )


def _subtract(
    stage: Stage,
    trend: Trend | None,
    totals: ChunkSums,
    summands: Sequence[Expansion | Lattice],
    sites: Sites,
    residuals: Array,
) -> Array:
    """The residuals of one block, less a stage's levels and the trend that it may have fitted."""
    columns = residuals.shape[1]
    mix = np.eye(columns)
    if trend is not None:
        mix = trend_mix(totals.gram, len(trend.powers))
        residuals = residuals + trend.basis(sites.xy).T @ mix[columns:]
    targets = Targets(sites.xy)
    fitted = targets.zeros(columns)
    for summand in summands:
        for k in range(columns):
            summand.add(mix[:, k], stage.kept, stage.blend, targets, fitted[k : k + 1])
    return residuals - targets.unpack(fitted).T
