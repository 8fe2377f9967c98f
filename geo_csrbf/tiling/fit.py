"""Fit a tiled spline to each variable of a cloud."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from geo_csrbf.core.blas import single_threaded
from geo_csrbf.core.likelihood import Window
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.errors import CsrbfWarning, OptionError
from geo_csrbf.graph import Graph
from geo_csrbf.tiling.blocks.point_blocks import PointBlocks
from geo_csrbf.tiling.model.spline import Spline
from geo_csrbf.tiling.plan.estimation import (
    Plan,
    check_radii,
    dense_spacing,
    make_plan,
    plan_levels,
    stages_of,
)
from geo_csrbf.tiling.plan.frame import Frame
from geo_csrbf.tiling.plan.least_squares import fit_baseline, scale_windows
from geo_csrbf.tiling.plan.stage_layout import ONE_TILE
from geo_csrbf.tiling.solve.assembly import tiled_spline, trend_spline
from geo_csrbf.tiling.solve.cascade import solve_stages
from geo_csrbf.tiling.solve.robust import Doubts, find_doubts, histogram, misfits, threshold

_SLICES_SAMPLED = 12
_WINDOWS_A_STACK = 100
_SLICE_LEASH = 1.0
_ROBUST_PASSES = 6


def fit_splines(
    cloud: PointBlocks, settings: Settings, *, stack: bool = False
) -> list[Spline | None]:
    """A spline for each variable, or None for one that has no points.

    Small slices of a ``stack`` share the radius, the levels' weights and the anisotropy, and each
    has its own smoothing.
    """
    if settings.robust and settings.smoothing == 0:
        raise OptionError(
            "smoothing=0 passes through every point, blunders too. Leave smoothing unset, or "
            "leave out robust=True."
        )
    fitter = _Fitter(settings)
    with single_threaded():
        if (
            stack
            and settings.levels != 1
            and not settings.robust
            and cloud.observed.max() <= ONE_TILE
        ):
            fitter.share_plan(cloud)
        fit = fitter.robust if settings.robust else fitter.plain
        splines = [fit(cloud.variable(k)) if n else None for k, n in enumerate(cloud.observed)]
    for note in fitter.notes.values():
        warnings.warn(note, CsrbfWarning, stacklevel=2)
    return splines


class _Fitter:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.notes: dict[str, str] = {}
        """One warning of each kind, however many slices or passes there are."""
        self._plan: Plan | None = None
        self._origin: Array | None = None

    def share_plan(self, stack: PointBlocks) -> None:
        """One plan from the windows of some of the fuller slices, spread through the stack."""
        full = np.flatnonzero(stack.observed >= stack.observed.max() / 2)
        pending = list(full[np.unique(np.linspace(0, len(full) - 1, _SLICES_SAMPLED).astype(int))])
        windows: list[Window] = []
        while pending and len(windows) < _WINDOWS_A_STACK:
            cloud = stack.variable(pending.pop(len(pending) // 2))
            baseline = fit_baseline(cloud, self.settings.trend, stack.origin)
            if cloud.extent and not baseline.exact:
                windows += scale_windows(cloud, baseline, dense_spacing(cloud))
                fullest = cloud
        if windows:
            check_radii(fullest, self.settings.radius)
            plan = plan_levels(fullest, windows, self.settings)
            search = plan.search and replace(plan.search, leash=_SLICE_LEASH)
            self._plan, self._origin = replace(plan, search=search), stack.origin

    def plain(self, cloud: PointBlocks) -> Spline:
        settings = self.settings
        origin = cloud.origin if self._origin is None else self._origin
        baseline = fit_baseline(cloud, settings.trend, origin)
        if baseline.trend.dimensions == 1 and settings.trend:
            self.notes["line"] = (
                "The points lie on one line, or one stray point is far from all the others. They "
                "say nothing about the slope across that line, so the trend is level in that "
                "direction. Check the coordinates, or use mask= to keep the grid near the points."
            )
        if baseline.exact or not cloud.extent:
            if cloud.count <= len(baseline.coefficients) or not cloud.extent:
                self.notes["few"] = (
                    "The points are at so few places that the surface is just the trend through "
                    "them, and its error is unknown. More places are needed for anything else."
                )
            return trend_spline(cloud, baseline, settings)
        plan = self._plan or make_plan(cloud, baseline, settings)
        stages, frame = stages_of(plan, cloud, settings.overlap), Frame(origin, plan.stretch)
        solved = solve_stages(cloud, baseline, frame, stages, plan.smoothing, plan.search)
        spline = tiled_spline(cloud, baseline, settings, plan, solved)
        if solved.merged:
            self.notes["merged"] = (
                f"radius={plan.covariance.radii[0]:g} takes in too many points where they are "
                f"densest, so {solved.merged:,} of them were merged into the means of "
                "small cells. Give a smaller radius to keep the detail there."
            )
        return spline

    def robust(self, cloud: PointBlocks) -> Spline:
        """Fit, find the blunders, and fit again, until they stay much the same."""
        doubts, spline = Doubts(np.empty((0, 4))), self.plain(cloud)
        for _ in range(_ROBUST_PASSES):
            if not spline.levels:
                break
            found = _review(cloud, spline, doubts)
            if found.differences(doubts) <= 0.02 * len(found.table):
                break
            doubts = found
            spline = self.plain(cloud.changed([doubts.near(box).apply for box in cloud.boxes]))
        return replace(
            spline, doubts=doubts, report=spline.report | {"outliers": len(doubts.table)}
        )


def _review(cloud: PointBlocks, spline: Spline, earlier: Doubts) -> Doubts:
    graph, blocks = Graph(), cloud.blocks
    misses = [
        graph.task(misfits, earlier.near(box))(block, spline.near(tuple(box)))
        for box, block in zip(cloud.boxes, blocks, strict=True)
    ]
    counts = graph.reduce(partial(np.sum, axis=0), list(map(graph.task(histogram), misses)))
    find = partial(graph.task(find_doubts), graph.task(threshold)(counts))
    return graph.delayed(graph.reduce(Doubts.concatenate, list(map(find, blocks, misses))))[
        0
    ].compute()
