"""Fit a tiled spline to each variable of some points."""

from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.estimation.search import Search
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.cascade.assembly import tiled_spline, trend_spline
from geo_csrbf.engine.cascade.solve import solve_stages
from geo_csrbf.engine.cascade.stages import MANY_POINTS, Portion, aggregation_error, stages_of
from geo_csrbf.engine.dense.levelling import level_tracks, with_track_errors
from geo_csrbf.engine.estimation.least_squares import LeastSquares, fit_least_squares
from geo_csrbf.engine.estimation.many_levels import allow_for_lines, plan_levels
from geo_csrbf.engine.estimation.near_duplicates import Huddles, find_huddles, merge_huddles
from geo_csrbf.engine.estimation.one_level import plan_one_level
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.radius import check_radii, dense_spacing
from geo_csrbf.engine.estimation.tension import equivalent_tension, steepened, with_tension
from geo_csrbf.engine.estimation.windows import scale_windows
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.outliers import Outliers
from geo_csrbf.engine.model.scales import EXACT_POINTS
from geo_csrbf.engine.robust import find_outliers
from geo_csrbf.errors import OptionError, warn

_SLICES_SAMPLED, _PAIRS_A_STACK = 12, 100 * 120**2
"""Enough to average over a stack's times, at about the cost of planning one large fit."""
_SLICE_PRIOR_SD = 1.0
"""Of each slice's log λ about the stack's. Times differ more than the tiles of one time do."""
_ROBUST_PASSES, _SETTLED = 6, 0.02
"""Refits at most, and the share of the outliers that may still change when they stop."""
_COPIES = 0.5
"""Huddles hold copies if their scatter is below this share of the noise found without them."""


class LineModel(Protocol):
    """Barriers and breaklines, which a layer above provides."""

    def beside(self, window: Window, origin: Array) -> Window:
        """The window, whose places are from ``origin``, with its sites' sides of the lines."""

    def around(
        self,
        spline: Spline,
        blocks: PointBlocks,
        plan: Plan,
        solved: Covariance,
        settings: Settings,
    ) -> Any:
        """The `Model` that takes the place of a spline which was solved without the lines."""


def fit_splines(
    blocks: PointBlocks,
    settings: Settings,
    *,
    stack: bool = False,
    lines: LineModel | None = None,
    portion: Portion | None = None,
) -> list[Any]:
    """For each variable a `Spline`, or what ``lines`` make of it; None if it has no points.

    Small slices of a ``stack`` share the radius, the levels' weights and the anisotropy, and each
    has its own smoothing.
    """
    if settings.robust and settings.smoothing == 0:
        raise OptionError(
            "smoothing=0 passes through every point, blunders too. Leave smoothing unset, or "
            "leave out robust=True."
        )
    fitter = _Fitter(settings, lines, portion)
    with single_threaded():
        small = len(blocks.observed) > 1 and blocks.observed.max() <= EXACT_POINTS
        if stack and small and settings.levels != 1 and not (settings.robust or blocks.has_tracks):
            fitter.share_plan(blocks)
        fit = fitter.robust if settings.robust else fitter.plain
        splines = [fit(blocks.variable(k)) if n else None for k, n in enumerate(blocks.observed)]
    for note in fitter.notes.values():
        warn(note)
    return splines


class _Fitter:
    def __init__(
        self, settings: Settings, lines: LineModel | None, portion: Portion | None
    ) -> None:
        self.settings, self.lines, self.portion = settings, lines, portion
        self.notes: dict[str, str] = {}
        """One warning of each kind, however many slices or passes there are."""
        self._plan: Plan | None = None
        self._origin: Array | None = None
        self._copies: Huddles | None = None
        """Where slices share a plan, the huddles that are copies."""

    def share_plan(self, stack: PointBlocks) -> None:
        """One plan from the windows of some of the fuller slices, spread through the stack."""
        full = np.flatnonzero(stack.observed >= stack.observed.max() / 2)
        pending = list(full[np.unique(np.linspace(0, len(full) - 1, _SLICES_SAMPLED).astype(int))])
        windows: list[Window] = []
        while pending and sum(len(w.sites) ** 2 for w in windows) < _PAIRS_A_STACK:
            blocks = stack.variable(pending.pop(len(pending) // 2))
            ols = fit_least_squares(blocks, self.settings.trend, stack.origin)
            if blocks.extent and not ols.exact:
                if not windows and (
                    found := self._without_copies(blocks, ols, self._windows(blocks, ols))
                ):
                    self._copies = found[0]
                fullest = self._merged(blocks)
                windows += self._windows(fullest, ols)
        if windows:
            check_radii(fullest, self.settings.radius)
            plan = plan_levels(fullest, windows, self.settings)
            search = plan.search and replace(plan.search, prior_sd=_SLICE_PRIOR_SD)
            self._plan, self._origin = replace(plan, search=search), stack.origin

    def plain(self, blocks: PointBlocks) -> Any:
        settings, count = self.settings, blocks.count
        origin = blocks.origin if self._origin is None else self._origin
        ols = fit_least_squares(blocks, settings.trend, origin)
        if ols.trend.dimensions == 1 and settings.trend:
            self.notes["line"] = (
                "The points lie on one line, or one stray point is far from all the others. They "
                "say nothing about the slope across that line, so the trend is level in that "
                "direction. Check the coordinates, or use mask= to keep the grid near the points."
            )
        if (ols.exact and not self.lines) or not blocks.extent:
            if blocks.count <= len(ols.coefficients) or not blocks.extent:
                self.notes["few"] = (
                    "The points are at so few places that the surface is just the trend through "
                    "them, and its error is unknown. More places are needed for anything else."
                )
            return trend_spline(blocks, ols, settings)
        if self._plan:
            blocks, plan = self._merged(blocks), self._plan
        else:
            blocks, plan = self._planned(blocks, ols)
        copies, errors = count - blocks.count, None
        if self.lines:
            plan = replace(plan, search=self._search_beside_lines(plan.search, blocks))
        if plan.tracks:
            errors, uncertainty = level_tracks(blocks, ols, plan, partial(self._beside, ols))
            blocks = blocks.changed([errors.near(box).removed_from for box in blocks.boxes])
        spline = self._solved(blocks, ols, plan)
        spline = with_track_errors(spline, plan, errors, uncertainty) if errors else spline
        spline = replace(spline, report=spline.report | {"n": count, "copies": copies})
        if not self.lines:
            return spline
        return self.lines.around(spline, blocks, plan, spline.stages[0].stage.covariance, settings)

    def robust(self, blocks: PointBlocks) -> Spline:
        """Fit, find the blunders, and fit again, until they stay much the same."""
        outliers, spline = Outliers(np.empty((0, 4))), self.plain(blocks)
        for _ in range(_ROBUST_PASSES):
            if not spline.stages:
                break
            found = find_outliers(blocks, spline, outliers)
            if found.differences(outliers) <= _SETTLED * len(found.table):
                break
            outliers = found
            spline = self.plain(blocks.changed([outliers.near(box).apply for box in blocks.boxes]))
        return replace(
            spline, outliers=outliers, report=spline.report | {"outliers": len(outliers.table)}
        )

    def _search_beside_lines(self, search: Search | None, blocks: PointBlocks) -> Search | None:
        """Tiles know of no jumps, but the heavy tails that one leaves hold a tile's own λ near the
        likelihood's. That risk is worth taking only among many tiles, whose ground may differ."""
        if search is None or search.criterion == "pooled-gcv" or blocks.count <= MANY_POINTS:
            return None
        return replace(search, rescues=False)

    def _planned(self, blocks: PointBlocks, ols: LeastSquares) -> tuple[PointBlocks, Plan]:
        """Also the points to solve, in which copies are merged."""
        check_radii(blocks, self.settings.radius)
        if self.settings.levels == 1 and not self.lines:
            return blocks, plan_one_level(blocks, ols, self.settings)
        windows = self._windows(blocks, ols)
        if found := self._without_copies(blocks, ols, windows):
            _, blocks, windows, plan = found
        else:
            plan = plan_levels(blocks, windows, self.settings)
        return blocks, allow_for_lines(blocks, ols, plan, windows, partial(self._beside, ols))

    def _without_copies(
        self, blocks: PointBlocks, ols: LeastSquares, windows: list[Window]
    ) -> tuple[Huddles, PointBlocks, list[Window], Plan] | None:
        """The huddles that are copies, the merged points, their windows and plan."""
        # An interpolant must honour every point, and tracks have a model of their own.
        if blocks.has_tracks or self.settings.smoothing == 0:
            return None
        for huddles in find_huddles(blocks, windows):
            merged, scatter = merge_huddles(blocks, huddles)
            if np.isfinite(scatter) and merged.count > 3 * len(ols.coefficients):
                windows = self._windows(merged, ols)
                plan = plan_levels(merged, windows, self.settings)
                unresolved = plan.white_noise + sum(plan.covariance.weights[: plan.rough])
                if scatter < _COPIES * unresolved * (plan.variance or 0.0):
                    return huddles, merged, windows, plan
        return None

    def _merged(self, blocks: PointBlocks) -> PointBlocks:
        return blocks if self._copies is None else merge_huddles(blocks, self._copies).blocks

    def _solved(self, blocks: PointBlocks, ols: LeastSquares, plan: Plan) -> Spline:
        settings, covariance = self.settings, plan.covariance
        if settings.tension is not None:
            covariance = with_tension(plan, settings.tension)
        elif blocks.count > EXACT_POINTS and not plan.tracks:
            covariance = steepened(covariance)
        stages = stages_of(covariance, blocks, settings.overlap, plan.smoothing, self.portion)
        if (search := plan.search) and search.criterion != "pooled-gcv":
            # Starting nearer to where most tiles will end saves many a second factorisation.
            start = max(search.start / (1 + aggregation_error(stages, plan.smoothing)), search.low)
            plan = replace(plan, search=replace(search, start=start))
        frame = Frame(ols.origin, plan.stretch)
        solution = solve_stages(blocks, ols, frame, stages, plan.smoothing, plan.search)
        spline = tiled_spline(blocks, ols, settings, plan, solution)
        if plan.levels < (settings.levels or 0):
            self.notes["levels"] = (
                f"levels={settings.levels} is more than can be used, so the fit has {plan.levels}: "
                "wider ones would be constant across the points. Leave levels unset, or give a "
                "smaller radius for more detail."
            )
        if solution.merged and settings.radius:
            self.notes["merged"] = (
                f"radius={plan.radius:g} takes in too many points where they are densest, so "
                f"{solution.merged:,} of them were merged into the means of small cells. Give a "
                "smaller radius to keep the detail there."
            )
        if plan.levels == 1:
            return spline
        tension = settings.tension
        tension = equivalent_tension(plan, covariance) if tension is None else tension
        return replace(
            spline, report=spline.report | {"tension": tension, "line_factor": plan.line_factor}
        )

    def _windows(self, blocks: PointBlocks, ols: LeastSquares) -> list[Window]:
        return [self._beside(ols, w) for w in scale_windows(blocks, ols, dense_spacing(blocks))]

    def _beside(self, ols: LeastSquares, window: Window) -> Window:
        return self.lines.beside(window, ols.origin) if self.lines else window
