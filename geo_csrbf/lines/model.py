"""A fit with barriers or breaklines: the tiled spline, and local kriging near the lines."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from geo_csrbf.core.boxes import EVERYWHERE, Box, bounds_of, padded, touching, union
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.model import Deferred, Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import run_starts
from geo_csrbf.engine import Plan, PointBlocks, Spline, split
from geo_csrbf.graph import Graph
from geo_csrbf.lines.linework import OUTSIDE, Linework, along
from geo_csrbf.lines.local import LineParameters, LocalLines, context_of
from geo_csrbf.lines.neighbourhood import FieldModel
from geo_csrbf.lines.overview import Overview
from geo_csrbf.lines.squares import Margins, lay_out_squares, unbounded

_HEIGHT_STEP, _HEIGHT_WEIGHT = 0.5, 100.0
"""Heights are taken along breaklines every so many point spacings, each worth so many points."""
_CELLS_A_RADIUS, _GUARD = 6.0, 2.0
"""In the radius that the smoothing resolves: cells that lose nothing, and how many of those radii
a jump makes the tiled spline ring for."""
_FIGURES_FROM = 16
"""Points whose leverage gives the degrees of freedom to about a tenth. Each costs some solves."""
_GROUP, _TASKS = 100_000, 4
"""Scattered places in one task at most, and tasks at least."""


@dataclass(frozen=True)
class Lines:
    """What `engine.fit_splines` needs of the lines: a `engine.LineModel`."""

    linework: Linework
    heights: Array
    """(segments, 6): the ends of the breaklines' segments that have heights, and those heights."""

    def beside(self, window: Window, origin: Array) -> Window:
        """With its sites' sides. A mean that may reach across a line counts for next to nothing."""
        sites = window.sites
        xy, box = sites.xy + origin, bounds_of(sites.xy + origin)
        linework, width = self.linework.near(box), max(self.linework.spacing, window.cell)
        if not (len(linework.segments) and np.ptp(xy, axis=0).any()):
            return window
        spread = 2 * np.sqrt(sites.spread / sites.weight)
        across = None
        if spread.any():
            marks = along(linework.segments, width / 4)[0]
            across = scipy.spatial.KDTree(marks).query(xy)[0] < spread + width / 8 * (spread > 0)
            sites = replace(
                sites,
                weight=np.where(across, 1e-12, 1.0) * sites.weight,
                spread=np.where(across, 1e-12, 1.0) * sites.spread,
            )
        return replace(window, sites=sites, sides=linework.sides(xy, box, width), mixed=across)

    def around(
        self,
        spline: Spline,
        blocks: PointBlocks,
        plan: Plan,
        solved: Covariance,
        settings: Settings,
    ) -> LinedSpline:
        """``spline`` was solved for ``blocks``, with the covariance ``solved``."""
        linework, resolved = self.linework, plan.resolved_radius
        cell = resolved / _CELLS_A_RADIUS if resolved > 2 * plan.radius else 0.0
        cell = max(cell, plan.line_gap / 8 * plan.along_lines)
        heaviest: float = blocks.reduce(lambda block: block.weights.max(), max)
        step = max(_HEIGHT_STEP * linework.spacing, cell / 2)
        blocks = (blocks.persisted() if plan.tracks else blocks).joined(
            self._heights(step, _HEIGHT_WEIGHT * heaviest)
        )
        assert plan.variance is not None
        field = FieldModel(
            covariance=solved,
            likeliest=plan.covariance,
            stretch=plan.stretch,
            smoothing=plan.smoothing,
            cell=cell,
            slope=(1 - (settings.tension or 0.0)) * bool(settings.trend),
            variance=plan.variance,
            margins=margins_of(spline),
        )
        variance = replace(spline.parameters.variance, prior_mean=plan.variance * plan.typical)
        overview = Overview.of(blocks, linework, field, heaviest)
        fit = LineParameters(linework, field, variance, blocks.bounds, overview, heaviest)
        guard = _GUARD * resolved - plan.radius / 2
        squares = lay_out_squares(blocks, linework, cell, plan.radius, guard, field.margins.blend)
        model = LinedSpline(spline, fit, squares, blocks)
        return replace(model, spline=replace(spline, report=spline.report | model.figures(plan)))

    def _heights(self, step: float, weight: float) -> Points:
        """At every vertex and along every segment, but no closer together than need be."""
        xy, segment = along(self.heights, step)
        own = self.heights[segment]
        share = np.hypot(*(xy - own[:, :2]).T) / np.hypot(*(own[:, 2:4] - own[:, :2]).T)
        values = own[:, 4] + share * (own[:, 5] - own[:, 4])
        walked = np.cumsum(np.hypot(*np.diff(xy, axis=0, prepend=xy[:1]).T))
        rows = np.flatnonzero(run_starts(np.floor(walked / (step / 2))))
        return Points.of(xy[rows], values[rows], np.full(len(rows), weight))


@dataclass(frozen=True)
class LinedSpline:
    """A `core.model.Model`. Its squares are solved where and when they are evaluated."""

    spline: Spline
    fit: LineParameters
    squares: Array
    """See `lay_out_squares`."""
    blocks: PointBlocks
    """The points, without their track errors, and the heights on breaklines."""

    @property
    def empty_regions(self) -> Array:
        """The numbers of the regions with no point, where the surface is NaN."""
        every = np.arange(OUTSIDE, len(self.fit.linework.regions))
        return np.setdiff1d(every, self.fit.overview.held_regions)

    def near(self, bounds: Box) -> LocalLines | Deferred:
        whole = [*self.fit.bounds, 1, *EVERYWHERE]
        table = (
            np.hstack([self.squares, unbounded(self.squares)])
            if len(self.squares)
            else np.array([whole])
        )
        margins = self.fit.field.margins.blend * (table[:, 2:3] - table[:, :1]) * [-1, -1, 1, 1]
        # Derivatives look a little beyond the bounds.
        bounds = padded(bounds, self.fit.linework.spacing)
        squares = table[touching(table[:, 5:] + margins, bounds)]
        context = context_of(squares, self.fit) if len(self.squares) else tuple(EVERYWHERE)
        fit = replace(self.fit, linework=self.fit.linework.near(union([bounds, context])))
        splines = [] if squares[:, 4].all() else [self.spline.near(bounds)]
        blocks = self.blocks.near(context) if self.blocks.local is None else [self.blocks.local]
        if self.blocks.local is None or Deferred in map(type, splines):
            return Deferred(partial(LocalLines, fit, squares), (splines, blocks))
        return LocalLines(fit, squares, splines, blocks)  # type: ignore[arg-type]

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
    ) -> dict[str, Array]:
        method = partial(LocalLines.evaluate, stderr=stderr, derivatives=derivatives)
        if not len(xy):
            return method(LocalLines(self.fit, self.squares[:0], [], []), xy)
        # Each place may need squares of its own, so even a few are worth sharing out.
        size = min(_GROUP, len(xy) // _TASKS + 1) if len(self.squares) else _GROUP
        graph, groups = Graph(), split(xy, size)
        calls = [graph.task(method)(self.near(bounds_of(xy[rows])), xy[rows]) for rows in groups]
        results, back = graph.compute(*calls), np.argsort(np.concatenate(groups))
        return {name: np.concatenate([r[name] for r in results])[back] for name in results[0]}

    def at_points(self, points: Points) -> dict[str, Array]:
        """A point's leverage is the variance of the surface there over that of its own noise."""
        errors = self.spline.track_errors
        levelled = errors.removed_from(points) if errors else points
        bare = replace(self.fit.variance, inflation=1.0, levelling=0.0, track_noise=0.0)
        parameters = replace(self.spline.parameters, variance=bare)
        model = replace(
            self,
            fit=replace(self.fit, variance=bare),
            spline=replace(self.spline, parameters=parameters),
        )
        found = model.evaluate(points.xy, stderr=True)
        leverage = np.minimum(points.weights * (found["stderr"] / found["noise"]) ** 2, 1 - 1e-9)
        residual = levelled.values[:, 0] - found["value"]
        result = {
            "fitted": found["value"],
            "leverage": leverage,
            "loo_residual": residual / (1 - leverage),
        }
        return result | ({"track_error": (points.values - levelled.values)[:, 0]} if errors else {})

    def figures(self, plan: Plan) -> dict[str, Any]:
        """Those of the summary that the tiled spline, which knows no lines, has wrong."""
        sample, count = self.blocks.sample, self.spline.report["n"]
        whole, heaviest = not len(self.squares), self.fit.heaviest

        # A task must not refer to self, whose pickle fetches every piece from the cluster.
        def sampled(block: Points) -> Points:
            chosen = whole | np.isin(block.xy[:, 0], sample[:_FIGURES_FROM, 0])
            return block.take(chosen & (block.weights <= heaviest))

        points = self.blocks.reduce(sampled, Points.concatenate)
        found = replace(self, spline=replace(self.spline, track_errors=None)).at_points(points)
        leverage = float(np.mean(found["leverage"])) if len(points) else 0.0
        noise = self.fit.field.variance * (plan.white_noise if plan.tracks else plan.smoothing)
        return {
            "df": count * leverage,
            "noise_std": float(np.sqrt(noise)),
            "gcv": noise / (1 - leverage),
        }

    def summary(self) -> dict[str, Any]:
        return self.spline.summary()

    def criterion_curve(self) -> dict[str, Array]:
        return self.spline.criterion_curve()

    def tiles(self) -> dict[str, Array]:
        return self.spline.tiles()


def margins_of(spline: Spline) -> Margins:
    """The finest of the coarse stages knows whether the points leave gaps."""
    return Margins.of(any(solved.stage.without_gaps for solved in spline.stages[-2:-1]))
