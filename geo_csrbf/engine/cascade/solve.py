"""The dask graph that solves the levels from coarse to fine.

Each stage cuts its sites out of the blocks, solves them in chunks, and subtracts what it keeps
from the blocks' residuals. A point travels only to the chunks whose margins hold it.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.task_spec import TaskRef

from geo_csrbf.core.boxes import Box, union
from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.estimation.search import LOG_OFFSETS, Search
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.lattice import Lattice, Patch
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, random_signs
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.cascade.averaging import averaging_weights
from geo_csrbf.engine.cascade.chunk_sites import SiteBuilder
from geo_csrbf.engine.cascade.chunk_solver import ChunkSolver, ChunkSums
from geo_csrbf.engine.cascade.columns import Columns
from geo_csrbf.engine.cascade.solved_stage import SolvedStage
from geo_csrbf.engine.cascade.stage_layout import lay_out_stages
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.estimation.least_squares import LeastSquares
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.graph import Graph, hold

_LATTICE_NODES = 150_000
"""A lattice may have this many nodes, or one for each point: it is then cheaper than it saves."""
_FULLER = 3
"""Times as many, for a level without gaps: its kernels are then costly at every place."""


@dataclass(frozen=True)
class Solution:
    stages: list[SolvedStage]
    sums: list[ChunkSums]
    smoothing: float
    """The λ that was given or pooled, or from which the tiles' searches started."""
    tile_smoothing: Array
    """The λ of each tile of the finest stage."""
    curve: Array
    """The tiles' pooled `FitStatistics` about the start of the search."""
    merged: int
    """Points that were merged into cell means at the finest level."""


def solve_stages(
    blocks: PointBlocks,
    ols: LeastSquares,
    frame: Frame,
    stages: Sequence[Stage],
    smoothing: float,
    search: Search | None,
) -> Solution:
    """``stages`` run from coarse to fine; ``search`` is for the last."""
    graph = _Cascade(blocks, ols, frame, stages)
    layouts, merged = lay_out_stages(blocks, frame, stages)
    outlines = [(one.stage, np.array([union(boxes) for boxes in one.chunks])) for one in layouts]
    averaging = averaging_weights(graph, graph.sites, graph.boxes, outlines, smoothing)
    solved: list[SolvedStage] = []
    sums, curve = [], None
    start: Any = smoothing
    for (stage, chunks, bins, crowded), weights in zip(layouts, averaging, strict=True):
        builder, trend = (
            SiteBuilder(stage, bins, crowded),
            None if solved else frame.trend(ols.trend),
        )
        columns = Columns(len(ols.means), len(stages) > 1, len(trend.powers) if trend else 0)
        solver = ChunkSolver(builder, columns, trend, None if stage.cell else search)
        work = [(boxes, graph.cuts(builder, union(boxes), weights)) for boxes in chunks]
        pooling = solver.search is not None and solver.search.criterion == "pooled-gcv"
        if pooling and sum(map(len, chunks)) > 1:
            curves = [graph.task(solver.statistics, boxes, start)(cuts) for boxes, cuts in work]
            curve = graph.reduce(partial(np.sum, axis=0), curves)
            start = graph.task(_pooled_smoothing, search)(curve)
            solver = replace(solver, search=None)
        results = [graph.task(solver.solve, boxes)(start, cuts) for boxes, cuts in work]
        fitted, each = (list(map(graph.task(operator.itemgetter(k)), results)) for k in (0, 1))
        sums.append(graph.reduce(ChunkSums.sum, each))
        result = SolvedStage(stage, np.array([union(boxes) for boxes in chunks]), fitted)
        solved.append(
            graph.subtract(result, len(columns), trend, sums[-1]) if stage.cell else result
        )

    each = list(map(graph.task(operator.attrgetter("smoothing")), solved[-1].chunks))
    report: Any = graph.task(lambda *parts: parts)(sums, start, curve, each)
    wanted = graph.delayed(report, *(p for s in solved for p in (*s.chunks, *s.lattices)))
    if blocks.local is not None:
        report, *parts = dask.compute(*wanted, scheduler="synchronous", optimize_graph=False)
    else:
        report, *parts = hold(wanted)
        report = report.compute()
    held = iter(parts)
    solved = [
        replace(s, chunks=[next(held) for _ in s.chunks], lattices=[next(held) for _ in s.patches])
        for s in solved
    ]
    totals, smoothing, curve, each = report
    curve = totals[-1].curve if curve is None else curve
    return Solution(solved, totals, smoothing, np.concatenate(each), curve, merged)


class _Cascade(Graph):
    """The blocks' delayed sites and residuals, as the stages go by."""

    def __init__(
        self, blocks: PointBlocks, ols: LeastSquares, frame: Frame, stages: Sequence[Stage]
    ) -> None:
        super().__init__()
        self.boxes = np.array([frame.box(box) for box in blocks.boxes])
        self.bounds = frame.box(blocks.bounds)
        self.most_nodes = max(blocks.count, _LATTICE_NODES)
        probe = stages[-1].radius if len(stages) > 1 else None
        self.sites = [self.task(_sites, ols, frame, probe)(block) for block in blocks.blocks]
        self.original = list(map(self.task(operator.attrgetter("values")), self.sites))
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
            patches = Patch.around(bounds, stage.radius, step)
            lattices = [
                self.task(patch.fitted, stage.kept, stage.blend, columns)(
                    solved.summands(patch.needs)
                )
                for patch in patches
            ]
            solved = replace(solved, patches=patches, lattices=lattices)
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


def _sites(ols: LeastSquares, frame: Frame, probe: float | None, block: Points) -> Sites:
    """With the finest radius as ``probe``, a last column of random signs measures tr(I − A)."""
    sites = ols.sites(block)
    sites = replace(sites, xy=frame.stretched(sites.xy))
    if probe is None:
        return sites
    signs = random_signs(sites.xy, probe, 1)[0] / np.sqrt(sites.weight)
    return replace(sites, values=np.column_stack([sites.values, signs]))


def _pooled_smoothing(search: Search, curve: Array) -> float:
    return replace(search, prior_sd=np.inf).best(
        search.start * np.exp(LOG_OFFSETS), FitStatistics(*curve)
    )


def _subtract(
    stage: Stage,
    trend: Trend | None,
    totals: ChunkSums,
    summands: Sequence[Expansion | Lattice],
    sites: Sites,
    residuals: Array,
) -> Array:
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
