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

from geo_csrbf.core.criteria import Figures
from geo_csrbf.core.expansion import Expansion, Targets
from geo_csrbf.core.lattice import Lattice
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.search import SPAN, Search
from geo_csrbf.core.sites import Sites, random_signs
from geo_csrbf.core.trend import Trend
from geo_csrbf.graph import Graph, hold
from geo_csrbf.tiling.blocks.point_blocks import PointBlocks
from geo_csrbf.tiling.plan.frame import Frame
from geo_csrbf.tiling.plan.least_squares import Baseline
from geo_csrbf.tiling.plan.stage_layout import Layout, allot
from geo_csrbf.tiling.plan.stages import Stage, Totals
from geo_csrbf.tiling.plan.tile_tree import hull, touching
from geo_csrbf.tiling.solve.chunk_sites import Cutter
from geo_csrbf.tiling.solve.chunk_solver import Solver

_LATTICE_NODES = (150_000, 1_000_000)
"""A lattice may have half as many nodes as there are points, within these limits."""
_NODES_A_CELL = 1.5


@dataclass(frozen=True)
class Level:
    """A solved stage. Its lattice and pieces may be delayed."""

    stage: Stage
    boxes: Array
    """(chunks, 4) around each chunk's tiles."""
    pieces: Sequence[Any]
    lattice: Any = None
    """If there is one, it is evaluated in place of the pieces."""

    def pieces_near(self, box: Array, margin: float) -> list[Any]:
        return [self.pieces[k] for k in touching(self.boxes, box, margin)]

    def fields(self, box: Array) -> list[Any]:
        """What to add up for the level's value within ``box``."""
        return self.pieces_near(box, self.stage.blend) if self.lattice is None else [self.lattice]


@dataclass(frozen=True)
class Solved:
    levels: list[Level]
    totals: list[Totals]
    smoothing: float
    """The λ that was given or pooled, or from which the tiles' searches started."""
    tile_smoothing: Array
    """The λ of each tile of the finest stage."""
    curve: Array
    """The tiles' pooled `Figures` about the start of the search."""
    merged: int
    """Points that were merged into cell means at the finest level."""


def solve_stages(
    cloud: PointBlocks,
    baseline: Baseline,
    frame: Frame,
    stages: Sequence[Stage],
    smoothing: float,
    search: Search | None,
) -> Solved:
    """``stages`` run from coarse to fine; ``search`` is for the last."""
    graph = _Cascade(cloud, baseline, frame, stages)
    layouts, merged = allot(cloud, frame, stages)
    averaging = graph.averaging_weights(layouts, smoothing)
    levels: list[Level] = []
    totals, curve = [], None
    start: Any = smoothing
    for (cutter, chunks), weights in zip(layouts, averaging, strict=True):
        stage, trend = cutter.stage, None if levels else frame.trend(baseline.trend)
        solver = Solver(cutter, len(baseline.means), trend, None if stage.cell else search)
        work = list(zip(chunks, graph.cuts(cutter, chunks, weights, values=True), strict=True))
        pooling = solver.search is not None and solver.search.criterion == "pooled-gcv"
        if pooling and sum(map(len, chunks)) > 1:
            curves = [graph.task(solver.figures, boxes, start)(cuts) for boxes, cuts in work]
            curve = graph.reduce(partial(np.sum, axis=0), curves)
            start = graph.task(_pooled_smoothing, search)(curve)
            solver = replace(solver, search=None)
        results = [graph.task(solver.solve, boxes)(start, cuts) for boxes, cuts in work]
        pieces, sums = (list(map(graph.task(operator.itemgetter(k)), results)) for k in (0, 1))
        totals.append(graph.reduce(Totals.sum, sums))
        level = Level(stage, np.array([hull(chunk) for chunk in chunks]), pieces)
        levels.append(graph.subtract(level, trend, totals[-1]) if stage.cell else level)

    each = list(map(graph.task(operator.attrgetter("smoothing")), levels[-1].pieces))
    report: Any = graph.task(lambda *parts: parts)(totals, start, curve, each)
    wanted = [
        part for level in levels for part in (*level.pieces, level.lattice) if part is not None
    ]
    if cloud.local is not None:
        report, *parts = dask.compute(
            *graph.delayed(report, *wanted), scheduler="synchronous", optimize_graph=False
        )
    else:
        report, *parts = hold(graph.delayed(report, *wanted))
        report = report.compute()
    held = iter(parts)
    for k, level in enumerate(levels):
        pieces = [next(held) for _ in level.pieces]
        levels[k] = replace(
            level, pieces=pieces, lattice=None if level.lattice is None else next(held)
        )
    sums, smoothing, curve, each = report
    curve = sums[-1].curve if curve is None else curve
    return Solved(levels, sums, smoothing, np.concatenate(each), curve, merged)


class _Cascade(Graph):
    """The blocks' delayed sites and residuals, as the stages go by."""

    def __init__(
        self, cloud: PointBlocks, baseline: Baseline, frame: Frame, stages: Sequence[Stage]
    ) -> None:
        super().__init__()
        self.boxes = np.array([frame.box(box) for box in cloud.boxes])
        self.bounds = frame.box(np.array(cloud.bounds))
        self.most_nodes = np.clip(cloud.count / 2, *_LATTICE_NODES)
        probe = stages[-1].radius if len(stages) > 1 else None
        self.sites = [self.task(_sites, baseline, frame, probe)(block) for block in cloud.blocks]
        self.raw = list(map(self.task(operator.attrgetter("values")), self.sites))
        self.residuals = self.raw

    def cuts(
        self, cutter: Cutter, chunks: Sequence[Array], averaging: Sequence[Any], values: bool
    ) -> list[list[TaskRef]]:
        cuts = []
        for box in map(hull, chunks):
            # A chunk with no block in reach still takes an empty cut, which tells it the columns.
            blocks = touching(self.boxes, box, cutter.reach).tolist() or [0]
            columns = [(self.residuals[k], self.raw[k]) if values else () for k in blocks]
            cut = self.task(cutter.cut, box)
            cuts.append(
                [cut(self.sites[k], averaging[k], *c) for k, c in zip(blocks, columns, strict=True)]
            )
        return cuts

    def averaging_weights(self, layouts: Sequence[Layout], smoothing: float) -> list[list[Any]]:
        """For each stage and block, the points' weights in cell means; built fine to coarse."""
        weights: list[list[Any]] = [[None] * len(self.sites)] * min(len(layouts), 2)
        for cutter, chunks in layouts[-2:0:-1]:
            boxes = np.array([hull(chunk) for chunk in chunks])
            cuts = self.cuts(cutter, chunks, weights[-1], values=False)
            factors = [
                self.task(cutter.weigh, b, smoothing)(c) for b, c in zip(boxes, cuts, strict=True)
            ]
            near = [
                [factors[k] for k in touching(boxes, box, cutter.stage.cell)] for box in self.boxes
            ]
            weights.append(list(map(self.task(cutter.reweigh), near, self.sites, weights[-1])))
        return weights[::-1]

    def subtract(self, level: Level, trend: Trend | None, totals: TaskRef) -> Level:
        """Take a coarse level from the residuals, by way of a lattice if that is small enough."""
        stage, bounds = level.stage, self.bounds
        step = stage.cell / _NODES_A_CELL
        if math.prod(Lattice.shape(bounds, stage.radius, step)) <= self.most_nodes:
            lattice = self.task(Lattice.of, bounds, step, stage.kept, stage.blend)(level.pieces)
            level = replace(level, lattice=lattice)
        subtract = partial(self.task(_subtract, stage, trend), None if trend is None else totals)
        self.residuals = list(
            map(subtract, map(level.fields, self.boxes), self.sites, self.residuals)
        )
        return level


def trend_mix(gram: Array, terms: int) -> Array:
    """How to mix the coarsest stage's columns so that each is left clear of the trend.

    The last ``terms`` rows are minus the generalised least-squares coefficients of the trend.
    """
    m = len(gram) - terms
    return np.vstack([np.eye(m), -np.linalg.solve(gram[m:, m:], gram[m:, :m])])


def _sites(baseline: Baseline, frame: Frame, probe: float | None, block: Points) -> Sites:
    """With the finest radius as ``probe``, a last column of random signs measures tr(I − A)."""
    sites = baseline.sites(block)
    sites = replace(sites, xy=frame.stretched(sites.xy))
    if probe is None:
        return sites
    signs = random_signs(sites.xy, probe, 1)[0] / np.sqrt(sites.weight)
    return replace(sites, values=np.column_stack([sites.values, signs]))


def _pooled_smoothing(search: Search, curve: Array) -> float:
    return replace(search, leash=np.inf).best(search.start * np.exp(SPAN), Figures(*curve))


def _subtract(
    stage: Stage,
    trend: Trend | None,
    totals: Totals,
    fields: Sequence[Expansion | Lattice],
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
    for field in fields:
        for k in range(columns):
            field.add(mix[:, k], stage.kept, stage.blend, targets, fitted[k : k + 1])
    return residuals - targets.unpack(fitted).T
