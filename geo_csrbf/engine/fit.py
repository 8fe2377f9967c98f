"""Fit a spline to each variable of some points: estimate its model, and then solve that."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.features import CENSORED
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.keys import GOLDEN_RATIO
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.cascade.stages import Portion
from geo_csrbf.engine.censored import fit_censored, without_censoring
from geo_csrbf.engine.estimation.census import Census
from geo_csrbf.engine.estimation.copies import without_copies
from geo_csrbf.engine.estimation.least_squares import LeastSquares
from geo_csrbf.engine.estimation.many_levels import plan_levels
from geo_csrbf.engine.estimation.near_duplicates import (
    NearDuplicates,
    merge_near_duplicates,
)
from geo_csrbf.engine.estimation.one_level import plan_one_level
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.radius import check_radii
from geo_csrbf.engine.estimation.shared_errors import allow_for_shared_errors
from geo_csrbf.engine.estimation.tension import with_tension
from geo_csrbf.engine.estimation.windows import Residuals
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.lines import Lines
from geo_csrbf.engine.model.scales import EXACT_POINTS
from geo_csrbf.engine.model.variance import VarianceModel
from geo_csrbf.engine.preparation import problem_of, with_labels
from geo_csrbf.engine.robust import fit_robustly
from geo_csrbf.engine.solve import Problem, solve, solve_fixed_effects
from geo_csrbf.errors import DataError, OptionError, listed, warn

LINE_REACH = 0.1
"""Lines shape the surface if one comes within this share of the points' extent of their hull. A
line beyond that parts no two points, and the surface behind it is an extrapolation anyway."""
_SLICES_SAMPLED = 12
"""The model of a stack is estimated from up to this many slices, spread through it."""
_MAX_SITE_PAIRS = 100 * 120**2
"""Their windows hold about this many pairs of sites, and so cost as much as one large fit's."""
_SLICE_PRIOR_SD = 1.0
"""The prior standard deviation of each slice's log λ about the stack's. Times differ more than
the tiles of one time do."""
_NOTES_OF_A_SLICE = ("line", "few", "censored")
"""These depend on which points have a value, so their warnings name the slices."""


def fit_splines(
    blocks: PointBlocks,
    settings: Settings,
    *,
    stack: bool = False,
    lines: Lines | None = None,
    portion: Portion | None = None,
    names: Sequence[str] = (),
) -> list[Spline | None]:
    """A spline for each variable; None for one that has no points.

    Small slices of a ``stack`` share the radius, the levels' weights and the anisotropy, and each
    has its own smoothing. Warnings about only some of the variables call them by their ``names``.
    """
    if settings.robust and settings.smoothing == 0:
        raise OptionError(
            "smoothing=0 passes through every point, blunders too. Leave smoothing unset, or "
            "leave out robust=True."
        )
    settings = _with_kernel_settled(settings, lines)
    with single_threaded():
        fitter = _Fitter(
            settings, lines, lines is not None and shapes_surface(lines, blocks), portion
        )
        blocks = with_labels(blocks, lines)
        is_small = len(blocks.observed) > 1 and blocks.observed.max() <= EXACT_POINTS
        if (
            stack
            and is_small
            and settings.levels != 1
            and not (settings.robust or blocks.has_tracks or CENSORED in blocks.feature_names)
        ):
            fitter.share_plan(blocks)
        fit = partial(fit_robustly, fit=fitter.fit) if settings.robust else fitter.fit
        splines: list[Spline | None] = []
        noted: dict[str, list[str]] = {}
        for k, count in enumerate(blocks.observed):
            own = fitter.usable(blocks.variable(k), stack) if count else None
            splines.append(None if own is None else fit(own))
            for kind in _NOTES_OF_A_SLICE:
                if note := fitter.notes.pop(kind, None):
                    noted.setdefault(note, []).extend(names[k : k + 1])
    for note, slices in noted.items():
        warn(f"{listed(slices, 5)}: {note}" if slices else note)
    for note in fitter.notes.values():
        warn(note)
    return splines


def _with_kernel_settled(settings: Settings, lines: Lines | None) -> Settings:
    """With Wendland C², if something other than the points decides how smooth the surface is.

    That is so of a tension, and of the chords of breaklines with heights. The narrow intervals of
    a smoother kernel would not hold with either.
    """
    is_decided = settings.tension is not None or (lines is not None and lines.has_heights)
    return replace(settings, kernel=settings.kernel or Wendland()) if is_decided else settings


def shapes_surface(lines: Lines, blocks: PointBlocks) -> bool:
    """Whether the model needs the lines' features. If not, it is the model without the lines."""
    reach = LINE_REACH * blocks.extent
    return lines.has_heights or lines.linework.comes_near(blocks.outline(), reach)


def solve_again(
    blocks: PointBlocks, settings: Settings, lines: Lines, process: Process, variance: VarianceModel
) -> Spline:
    """The spline of a model whose process and variance are known already, as in an old file."""
    with single_threaded():
        problem = problem_of(with_labels(blocks, lines), settings, lines, blocks.origin)
        spline = solve(problem, Plan(process, search=None, variance=variance.overall))
    return replace(spline, model=replace(spline.model, variance=variance))


class _SharedPlan(NamedTuple):
    """What the slices of a stack have in common."""

    plan: Plan
    origin: Array
    copies: NearDuplicates | None


class _Fitter:
    def __init__(
        self,
        settings: Settings,
        lines: Lines | None,
        lines_shape_surface: bool,
        portion: Portion | None,
    ) -> None:
        self.settings, self.lines, self.portion = settings, lines, portion
        self.notes: dict[str, str] = {}
        """One warning of each kind, however many slices or passes there are."""
        self._shaping = lines.linework if lines and lines_shape_surface else None
        self._shared: _SharedPlan | None = None

    def share_plan(self, stack: PointBlocks) -> None:
        """Make one plan from the windows of some of the fuller slices, spread through the stack.

        None is made if points along lines share errors. Each slice must then hold out its own.
        """
        full = np.flatnonzero(stack.observed >= stack.observed.max() / 2)
        # Steps of the golden ratio spread the slices evenly, however few of them are taken.
        positions = (0.5 + GOLDEN_RATIO * np.arange(_SLICES_SAMPLED)) % 1
        pending = list(dict.fromkeys(full[(positions * len(full)).astype(int)].tolist()))
        windows: list[Window] = []
        copies = None
        while pending and sum(len(window.sites) ** 2 for window in windows) < _MAX_SITE_PAIRS:
            one = stack.variable(pending.pop(0))
            problem = problem_of(one, self.settings, self.lines, stack.origin)
            blocks, least_squares = problem.blocks, problem.least_squares
            if blocks.extent and not least_squares.is_exact:
                residuals = self._residuals(problem)
                if not windows and (
                    found := without_copies(
                        residuals, residuals.windows_at_every_scale(), self.settings
                    )
                ):
                    copies = found.kind
                residuals = replace(residuals, blocks=_merged(blocks, copies))
                windows += residuals.windows_at_every_scale()
        if windows:
            check_radii(residuals.blocks, self.settings.radius)
            plan = plan_levels(residuals, windows, self.settings)
            tried = allow_for_shared_errors(residuals, plan, windows, self.settings)
            if tried.track_offset_std or tried.process.smoothing > plan.process.smoothing:
                return
            search = plan.search and replace(plan.search, prior_sd=_SLICE_PRIOR_SD)
            plan = replace(plan, search=search, inflation=tried.inflation)
            self._shared = _SharedPlan(plan, stack.origin, copies)

    def usable(self, blocks: PointBlocks, is_slice: bool) -> PointBlocks | None:
        """One variable, which has `CENSORED` only if some of its values are.

        None for a slice of which too little was measured. Any other variable is then refused,
        but for a part of a larger fit, where such an area is a result like any other.
        """
        if CENSORED not in blocks.feature_names:
            return blocks
        census = Census.of(blocks)
        if not census.n_censored:
            return without_censoring(blocks)
        if self.settings.levels == 1:
            raise OptionError(
                "levels=1 cannot fit censored values, since its smoothing is not chosen by their "
                "likelihood. Leave levels unset."
            )
        if self.portion is None and census.is_hopeless:
            if not is_slice:
                raise DataError(census.shortage)
            self.notes["censored"] = census.shortage
            return None
        if self.portion is None and census.is_scant:
            self.notes["censored"] = census.caution
        return blocks

    def fit(self, blocks: PointBlocks) -> Spline:
        """Fit one variable, taking its weights as they are."""
        if CENSORED in blocks.feature_names:
            return self._fit_censored(blocks)
        shared = self._shared
        count, origin = blocks.count, shared.origin if shared else blocks.origin
        problem = self._problem(blocks, origin)
        blocks, lines, least_squares = problem.blocks, problem.lines, problem.least_squares
        self._note_degenerate_points(blocks, least_squares)
        has_corridors = bool(lines and lines.mesh and lines.mesh.corridors)
        if not blocks.extent or (least_squares.is_exact and not has_corridors):
            return solve_fixed_effects(problem)
        if shared:
            solved, plan = _merged(blocks, shared.copies), shared.plan
        else:
            solved, plan = self._planned(self._residuals(problem))
        plan = replace(plan, residual_df=solved.count - least_squares.fixed.n_coefficients)
        plan = self._with_tension(plan)
        self._note_idle_options(plan)
        spline = solve(replace(problem, blocks=solved), plan)
        counts: dict[str, float] = {"n": count, "copies": blocks.count - solved.count}
        # Heights that stood in for points have had their share of the degrees of freedom.
        counts["df"] = spline.report["df"] * (count / blocks.count)
        return replace(spline, report=spline.report | counts)

    def _problem(self, blocks: PointBlocks, origin: Array) -> Problem:
        problem = problem_of(blocks, self.settings, self.lines, origin)
        return replace(problem, portion=self.portion, notes=self.notes)

    def _fit_censored(self, blocks: PointBlocks) -> Spline:
        def problem(own: PointBlocks) -> Problem:
            return self._problem(own, blocks.origin)

        def solved(own: PointBlocks, plan: Plan) -> Spline:
            self._note_idle_options(plan)
            return solve(problem(own), self._with_tension(plan))

        plain = problem(without_censoring(blocks))
        self._note_degenerate_points(plain.blocks, plain.least_squares)
        if not blocks.extent or blocks.count <= plain.least_squares.fixed.n_coefficients:
            return solve_fixed_effects(plain)
        check_radii(blocks, self.settings.radius)
        return fit_censored(
            blocks, self.settings, lambda own: self._residuals(problem(own)), solved, self.notes
        )

    def _with_tension(self, plan: Plan) -> Plan:
        if self.settings.tension is None:
            return plan
        value_levels = with_tension(plan.process, self.settings.tension)
        return replace(plan, process=replace(plan.process, value_levels=value_levels))

    def _residuals(self, problem: Problem) -> Residuals:
        in_space = self.portion.in_space if self.portion else None
        return Residuals(problem.blocks, problem.least_squares.fixed, self._shaping, in_space)

    def _planned(self, residuals: Residuals) -> tuple[PointBlocks, Plan]:
        """The points to solve, in which copies are merged, and their plan."""
        check_radii(residuals.blocks, self.settings.radius)
        if self.settings.levels == 1:
            return residuals.blocks, plan_one_level(residuals, self.settings)
        windows = residuals.windows_at_every_scale()
        plan = plan_levels(residuals, windows, self.settings)
        if found := without_copies(residuals, windows, self.settings, plan):
            _, residuals, windows, plan = found
        return residuals.blocks, allow_for_shared_errors(residuals, plan, windows, self.settings)

    def _note_degenerate_points(self, blocks: PointBlocks, least_squares: LeastSquares) -> None:
        fixed = least_squares.fixed
        if fixed.trend.dimensions == 1 and self.settings.trend:
            self.notes["line"] = (
                "The points lie on one line, or one stray point is far from all the others. They "
                "say nothing about the slope across that line, so the trend is level in that "
                "direction. Check the coordinates, or use mask= to keep the grid near the points."
            )
        if not blocks.extent or (least_squares.is_exact and blocks.count <= fixed.n_coefficients):
            self.notes["few"] = (
                "The points are at so few places that the surface is just the trend through "
                "them, and its error is unknown. More places are needed for anything else."
            )

    def _note_idle_options(self, plan: Plan) -> None:
        settings = self.settings
        if plan.n_levels < (settings.levels or 0):
            self.notes["levels"] = (
                f"levels={settings.levels} is more than can be used, so the fit has "
                f"{plan.n_levels}: wider ones would be constant across the points. Leave levels "
                "unset, or give a smaller radius for more detail."
            )
        if settings.smoothing in ("cp", "pooled-gcv") and plan.search is None:
            given = f'smoothing="{settings.smoothing}"'
            if settings.noise is not None:
                given += " with noise="
            cause = "the points lie along tracks or contours, whose shared errors"
            if plan.has_stand_ins:
                cause = "some values are censored, and their limits"
            self.notes["criterion"] = (
                f"{given} has no effect: {cause} would mislead it, so the smoothing was chosen "
                "with those in view. Leave it out, or give a number as smoothing=."
            )


def _merged(blocks: PointBlocks, copies: NearDuplicates | None) -> PointBlocks:
    return blocks if copies is None else merge_near_duplicates(blocks, copies).blocks
