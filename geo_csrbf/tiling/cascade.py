"""The dask graph that solves the levels from coarse to fine.

Each stage cuts its sites out of the blocks, solves them in chunks, and subtracts what it keeps
from the blocks' residuals. A point travels only to the chunks whose margins hold it.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from geo_csrbf.core.criteria import Figures
from geo_csrbf.core.expansion import Targets
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.search import SPAN, Search
from geo_csrbf.core.sites import Sites, new_places
from geo_csrbf.core.trend import Trend
from geo_csrbf.tiling.cloud import Cloud
from geo_csrbf.tiling.frame import Frame
from geo_csrbf.tiling.graph import hold, reduce_tree, task
from geo_csrbf.tiling.layout import (
    EVERYWHERE,
    Bins,
    Histogram,
    add_histograms,
    hull,
    lay_out,
    touching,
)
from geo_csrbf.tiling.stage import Cutter, Piece, Solver, Stage, Totals
from geo_csrbf.tiling.survey import Baseline

ONE_TILE = 1_500
"""Up to this many sites are solved whole."""
_CROWDED = {True: 5_000, False: 1_500}
"""Points in a bin past which they are merged, for a fit of one level and of several."""


@dataclass(frozen=True)
class Level:
    """A solved stage."""

    stage: Stage
    pieces: Sequence[Any]
    """A `Piece`, or a delayed one, for each chunk."""
    boxes: Array
    """(chunks, 4) around each chunk's tiles."""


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
    cloud: Cloud,
    baseline: Baseline,
    frame: Frame,
    stages: Sequence[Stage],
    smoothing: float,
    search: Search | None,
) -> Solved:
    """``stages`` run from coarse to fine; ``search`` is for the last."""
    trend = frame.trend(baseline.trend)
    block_boxes = np.array([frame.box(box) for box in cloud.boxes])
    layouts, merged = _lay_out_all(cloud, frame, stages, hull(block_boxes))
    sites = [task(_sites, baseline, frame)(block) for block in cloud.blocks]
    residuals = [task(operator.attrgetter("values"))(block) for block in sites]
    levels, totals = [], []
    start: Any = smoothing
    curve = None
    for stage, (cutter, chunks) in zip(stages, layouts, strict=True):
        solver = Solver(cutter, None if levels else trend, None if stage.cell else search)
        boxes = np.array([hull(chunk) for chunk in chunks])
        parts = [
            [
                task(cutter.cut, box)(sites[k], residuals[k])
                for k in _blocks_for(block_boxes, box, stage.margin + cutter.cell)
            ]
            for box in boxes
        ]
        if solver.search and solver.search.criterion == "pooled-gcv" and len(chunks[0]) * len(chunks) > 1:
            curves = [task(solver.figures, c, start)(p) for c, p in zip(chunks, parts, strict=True)]
            curve = reduce_tree(partial(np.sum, axis=0), curves)
            start = task(_pooled_smoothing, solver.search)(curve)
            solver = replace(solver, search=None)
        results = [task(solver.solve, c)(start, p) for c, p in zip(chunks, parts, strict=True)]
        levels.append(Level(stage, [result[0] for result in results], boxes))
        totals.append(reduce_tree(Totals.sum, [result[1] for result in results]))
        if stage.cell:
            subtract = task(_subtract, stage, solver.trend)
            top = totals[-1] if solver.trend else None
            residuals = [
                subtract(top, [levels[-1].pieces[j] for j in touching(boxes, box, stage.blend)], s, r)
                for box, s, r in zip(block_boxes, sites, residuals, strict=True)
            ]

    report = dask.delayed((totals, start, curve, [piece.smoothing for piece in levels[-1].pieces]))
    wanted = [report, *(piece for level in levels for piece in level.pieces)]
    if cloud.local is not None:
        report, *pieces = dask.compute(*wanted, scheduler="synchronous")
    else:
        report, *pieces = hold(wanted)
        report = report.compute()
    held = iter(pieces)
    levels = [replace(level, pieces=[next(held) for _ in level.pieces]) for level in levels]
    sums, smoothing, curve, each = report
    curve = sums[-1].curve if curve is None else curve
    return Solved(levels, sums, smoothing, np.concatenate(each), curve, merged)


def trend_mix(gram: Array, terms: int) -> Array:
    """How to mix the coarsest stage's columns so that each is left clear of the trend.

    The last ``terms`` rows are minus the generalised least-squares coefficients of the trend.
    """
    m = len(gram) - terms
    return np.vstack([np.eye(m), -np.linalg.solve(gram[m:, m:], gram[m:, :m])])


def _blocks_for(block_boxes: Array, box: Array, margin: float) -> Array:
    # A chunk with no block in reach still takes an empty cut, which tells it the columns.
    found = touching(block_boxes, box, margin)
    return found if len(found) else np.zeros(1, dtype=int)


def _lay_out_all(
    cloud: Cloud, frame: Frame, stages: Sequence[Stage], bounds: Array
) -> tuple[list[tuple[Cutter, list[Array]]], int]:
    all_bins = [Bins.over(bounds, max(4 * stage.radius, 2.5 * stage.margin)) for stage in stages]
    none = np.empty(0, dtype=np.int64)
    if cloud.count <= ONE_TILE:
        pairs = zip(stages, all_bins, strict=True)
        return [(Cutter(stage, bins, none), [EVERYWHERE[None]]) for stage, bins in pairs], 0
    histograms = cloud.reduce(partial(_histograms, frame, all_bins), _add_each)
    layouts, merged = [], 0
    for stage, bins, (keys, counts) in zip(stages, all_bins, histograms, strict=True):
        crowded = np.zeros(len(keys), dtype=bool)
        if stage.cell:
            counts = np.minimum(counts, np.prod(bins.size / stage.cell))
        else:
            crowded = counts > _CROWDED[len(stage.covariance.radii) == 1]
            merged = int(counts[crowded].sum())
        layouts.append((Cutter(stage, bins, keys[crowded]), lay_out(bins, keys, counts, stage.margin)))
    return layouts, merged


def _histograms(frame: Frame, all_bins: Sequence[Bins], block: Points) -> list[Histogram]:
    places = frame.forward(block.xy[new_places(block.xy)])
    return [bins.histogram(places) for bins in all_bins]


def _add_each(parts: Sequence[list[Histogram]]) -> list[Histogram]:
    return [add_histograms(group) for group in zip(*parts, strict=True)]


def _sites(baseline: Baseline, frame: Frame, block: Points) -> Sites:
    sites = baseline.sites(block)
    return replace(sites, xy=frame.stretched(sites.xy))


def _pooled_smoothing(search: Search, curve: Array) -> float:
    return replace(search, leash=np.inf).best(search.start * np.exp(SPAN), Figures(*curve))


def _subtract(
    stage: Stage,
    trend: Trend | None,
    totals: Totals,
    pieces: Sequence[Piece],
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
    for piece in pieces:
        for k in range(columns):
            piece.add(mix[:, k], stage.kept, stage.blend, targets, fitted[k : k + 1])
    return residuals - targets.unpack(fitted).T
