"""From a plan to a spline: the choice of a solver, and its run.

| The process has | Up to `EXACT_POINTS` points | More |
|---|---|---|
| no features | one tile of the cascade | the cascade |
| track errors | the exact solver | levelling, and then as without them |
| features of the surface | the exact solver | patches, and perhaps the cascade far from lines |
| time | the exact solver | patches, which hold any track errors themselves |
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.features import TRACK
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine import report
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.cascade.assembly import SolvedCascade, assemble, cascade_without_stages
from geo_csrbf.engine.cascade.solution import Cascade
from geo_csrbf.engine.cascade.solve import solve_stages
from geo_csrbf.engine.cascade.stages import Portion, Stage, aggregation_error, stages_of
from geo_csrbf.engine.cascade.weights import able_to_correct, steepened
from geo_csrbf.engine.dense.exact import Exact
from geo_csrbf.engine.dense.heights import height_points, loose_height_points, through_time
from geo_csrbf.engine.dense.layout import Layout, Margins, lay_out_squares
from geo_csrbf.engine.dense.levelling import level_tracks
from geo_csrbf.engine.dense.patches import Patches, information_in_time, sampled_information
from geo_csrbf.engine.dense.solve import choose_smoothing, merging_cell, with_estimated_slopes
from geo_csrbf.engine.dense.time_layout import lay_out_boxes
from geo_csrbf.engine.estimation.least_squares import LeastSquares
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.scale import FitFigures, estimate_variance, with_tracks
from geo_csrbf.engine.estimation.smoothing import criterion_curve
from geo_csrbf.engine.estimation.time_windows import lossless_cells
from geo_csrbf.engine.estimation.windows import Residuals
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.lines import Lines
from geo_csrbf.engine.model.scales import EXACT_POINTS
from geo_csrbf.engine.model.terms import (
    has_lines,
    vague_slope_variance,
    with_line_effects,
)
from geo_csrbf.engine.model.track_errors import LevellingVariance
from geo_csrbf.engine.model.variance import VarianceModel
from geo_csrbf.engine.ringing import away_from_lines, without_ringing

_MAX_EXACT_SITES = 2 * EXACT_POINTS
"""Heights on breaklines may bring an exact solve up to this many sites, or half a second."""
_PATCH_CELLS_PER_GAP = 8.0
"""Along tracks, patches merge points in cells of which at least this many span the gap."""
_MUCH_RINGING = 1.5
"""If ringing multiplies the number of patches by more than this, the cascade is solved again."""
_FEW_SQUARES = 1_000
"""If no more than this many squares hold points, all are solved as patches. That takes a few
seconds, and needs no blend with the cascade."""


@dataclass(frozen=True)
class Problem:
    """All that is fixed before a solver is chosen."""

    blocks: PointBlocks
    least_squares: LeastSquares
    settings: Settings
    lines: Lines | None = None
    regions_with_a_surface: Array | None = None
    portion: Portion | None = None
    notes: dict[str, str] = field(default_factory=dict)
    """The solvers add their warnings here, one of each kind."""
    is_levelled: bool = False
    """Whether the errors of tracks have been subtracted from the points."""

    def residuals(self, plan: Plan) -> Residuals:
        lines = self.lines.linework if self.lines and has_lines(plan.process) else None
        return Residuals(self.blocks, self.least_squares.fixed, lines)

    def described(self, **parts: Any) -> Description:
        if self.lines is None:
            return Description(**parts)
        mesh = self.lines.mesh if parts["process"] and has_lines(parts["process"]) else None
        return Description(
            linework=self.lines.linework,
            regions_with_a_surface=self.regions_with_a_surface,
            mesh=mesh,
            **parts,
        )


def solve_fixed_effects(problem: Problem) -> Spline:
    """For points that the fixed effects fit exactly. With none to spare, the errors are NaN."""
    blocks, fixed = problem.blocks, problem.least_squares.fixed
    has_spare = blocks.count > fixed.n_coefficients and problem.least_squares.is_exact
    variance = VarianceModel(0.0 if has_spare else np.nan)
    model = problem.described(fixed=fixed, process=None, variance=variance)
    cascade = cascade_without_stages(problem.least_squares, model.frame.box(blocks.bounds))
    summary = report.of_fixed_effects(blocks, model, problem.settings)
    return Spline(model, cascade, None, summary, np.empty((2, 0)))


def solve(problem: Problem, plan: Plan) -> Spline:
    process, is_small = plan.process, problem.blocks.count <= EXACT_POINTS
    if is_small and (process.errors or not process.is_plain):
        heights = _heights(problem, plan, cell=0.0)
        if problem.blocks.count + len(heights) <= _MAX_EXACT_SITES:
            spline = _by_exact_solver(problem, plan, heights)
            if not process.errors:
                return spline
            return _with_tracks(spline, plan, _unlevelled(problem, plan, heights))
    if process.has_time:
        spline = _by_patches_in_time(problem, plan)
        return _with_tracks(spline, plan, LevellingVariance()) if process.errors else spline
    solver = _by_cascade if process.is_plain else _by_patches
    if not process.errors:
        return solver(problem, plan)
    errors, levelling = level_tracks(
        problem.residuals(plan), plan, partial(_heights, problem, plan)
    )
    levelled = [errors.near(box).removed_from for box in problem.blocks.boxes]
    # Patches go back to the points whenever they are evaluated.
    blocks = problem.blocks.changed(levelled, now=not process.is_plain)
    problem = replace(problem, blocks=blocks, is_levelled=True)
    spline = solver(problem, replace(plan, process=replace(process, errors=())))
    return replace(_with_tracks(spline, plan, levelling), track_errors=errors)


def _unlevelled(problem: Problem, plan: Plan, heights: Points) -> LevellingVariance:
    """The exact solver's. The mean offset goes whole into a trend, unless heights tie it down."""
    if len(heights) or problem.settings.trend is None:
        return LevellingVariance()
    n_tracks = len(np.unique(problem.blocks.gather().features[TRACK]))
    return LevellingVariance(mean_offset=plan.process.errors[0].levels.weights[-1] / n_tracks)


def _with_tracks(spline: Spline, plan: Plan, levelling: LevellingVariance) -> Spline:
    model = replace(spline.model, variance=with_tracks(plan, spline.model.variance, levelling))
    return replace(spline, model=model, report=spline.report | report.of_tracks(plan))


def _by_cascade(problem: Problem, plan: Plan) -> Spline:
    stages = _stages(problem, plan)
    solved, plan = _run_cascade(problem, plan, stages)
    process, variance = estimate_variance(plan, solved.figures)
    model = problem.described(fixed=solved.fixed, process=process, variance=variance)
    summary = report.of_process(problem.blocks, model, problem.settings, plan, stages[0].covariance)
    summary |= report.of_solver(
        problem.settings, solved.figures, solved.tiles, solved.df, solved.gcv
    )
    return Spline(
        model, solved.cascade, None, summary, criterion_curve(plan, solved.figures.about_start)
    )


def _stages(problem: Problem, plan: Plan) -> list[Stage]:
    process, blocks = plan.process, problem.blocks
    levels: Covariance = process.for_values().levels
    if blocks.count > EXACT_POINTS:
        # Tension sets the weights itself. Levelled points must be smoothed with the weights that
        # their errors were estimated with, or the two would not add up to the joint solution.
        if process.value_levels is None and not problem.is_levelled:
            levels = steepened(levels, process.n_subgrid_levels)
        levels = able_to_correct(levels, process.n_subgrid_levels)
    return stages_of(
        levels,
        process.n_subgrid_levels,
        blocks,
        problem.settings.overlap,
        process.typical_noise,
        problem.portion,
    )


def _run_cascade(problem: Problem, plan: Plan, stages: list[Stage]) -> tuple[SolvedCascade, Plan]:
    """Run the cascade. Return it, and the plan updated with its starting λ and any pooled λ."""
    blocks, fixed, search = problem.blocks, problem.least_squares.fixed, plan.search
    smoothing, frame = plan.process.smoothing, Frame(fixed.origin, plan.process.stretch)
    if search and search.criterion != "pooled-gcv":
        # Starting nearer to where most tiles will end saves many a second factorisation.
        error = aggregation_error(stages, plan.process.typical_noise)
        start = max(search.start / (1 + error), search.low)
        search = replace(search, start=start)
    solved = solve_stages(blocks, fixed, frame, stages, smoothing, search)
    if solved.merged and problem.settings.radius:
        problem.notes["merged"] = (
            f"radius={plan.process.radius:g} takes in too many points where they are densest, so "
            f"{solved.merged:,} of them were merged into the means of small cells. Give a "
            "smaller radius to keep the detail there."
        )
    plan = replace(plan, search=search).with_smoothing(solved.smoothing)
    return assemble(fixed, solved, frame.box(blocks.bounds)), plan


def _by_exact_solver(problem: Problem, plan: Plan, heights: Points) -> Spline:
    figures = choose_smoothing(problem.residuals(plan), plan, is_whole=True)
    exact = Exact(Points.concatenate([problem.blocks.gather(), heights]))
    model, leverage = with_estimated_slopes(_dense_model(problem, plan, figures), exact.information)
    return _dense_spline(problem, plan, figures, leverage, model, exact)


def _by_patches(problem: Problem, plan: Plan) -> Spline:
    figures = choose_smoothing(problem.residuals(plan), plan, is_whole=False)
    chosen = plan.with_smoothing(figures.smoothing)
    cell = merging_cell(chosen, problem.least_squares.fixed)
    if plan.along_tracks:
        cell = max(cell, plan.track_gap / _PATCH_CELLS_PER_GAP)
    blocks = problem.blocks.joined(_heights(problem, chosen, cell))
    # The cascade's own search also corrects its cell means, so it starts as it would without lines.
    has_tile_search = plan.search is not None and plan.search.criterion != "pooled-gcv"
    for_cascade = plan if has_tile_search else replace(chosen, search=None)
    stages = _stages(problem, for_cascade)
    # The finest of the coarse stages knows whether the points leave gaps.
    without_gaps = len(stages) > 1 and stages[-2].without_gaps
    # Away from lines the narrow margins cost under 1% in error, and save a fifth of a grid's time.
    margins = Margins.of(without_gaps or not has_lines(plan.process), problem.settings.overlap)
    spacing = problem.blocks.median_spacing
    layout, n_filled = lay_out_squares(
        blocks, spacing, cell, plan.process.radius, margins, has_lines(plan.process)
    )
    # The cascade is planar, so it cannot serve where a covariate is a coordinate.
    if n_filled > _FEW_SQUARES and problem.lines and not plan.process.covariate_scales:
        layout = away_from_lines(layout, chosen, problem.lines.linework, problem.blocks.extent)

    information = partial(
        sampled_information, blocks=blocks, layout=layout, sample=problem.blocks.sample
    )
    model = _dense_model(problem, chosen, figures)
    model = replace(model, variance=replace(model.variance, is_sequential=True))
    model, leverage = with_estimated_slopes(model, information)
    cascade = None
    if not layout.is_patch.all():
        solved, layout = _cascade_beside(
            problem, for_cascade, stages, model, layout, figures.noise_variance
        )
        # The cascade's own slopes are spoilt by the jumps that it does not know of.
        cascade, fixed = solved.cascade.with_slopes(solved.fixed, model.fixed.slopes)
        model = replace(model, fixed=replace(fixed, slope_covariance=model.fixed.slope_covariance))
    patches = Patches.of(model, blocks, layout)
    return _dense_spline(problem, plan, figures, leverage, model, patches, cascade)


def _by_patches_in_time(problem: Problem, plan: Plan) -> Spline:
    residuals = problem.residuals(plan)
    figures = choose_smoothing(residuals, plan, is_whole=False)
    process, sample = plan.with_smoothing(figures.smoothing).process, residuals.time_sample()
    speed = sample.best_speed(process, residuals.window)
    cells = lossless_cells(process, sample.extent, sample.span)
    blocks = problem.blocks.joined(_heights(problem, plan, cells[0]))
    points = blocks.gather()
    layout = lay_out_boxes(points, speed, *cells, problem.settings.overlap)
    model = _dense_model(problem, plan, figures)
    model = replace(model, variance=replace(model.variance, is_sequential=True))
    information = partial(information_in_time, layout=layout, points=points)
    model, leverage = with_estimated_slopes(model, information)
    patches = Patches.of(model, blocks, layout)
    return _dense_spline(problem, plan, figures, leverage, model, patches)


def _cascade_beside(
    problem: Problem,
    plan: Plan,
    stages: list[Stage],
    model: Description,
    layout: Layout,
    noise: float,
) -> tuple[SolvedCascade, Layout]:
    """The cascade for the squares that are not patches, and the layout less those that ring."""
    while True:
        solved, _ = _run_cascade(problem, plan, stages)
        alone = Description(solved.fixed, model.process, model.variance)
        spline, n_patches = (
            Spline(alone, solved.cascade, None, {}, np.empty((2, 0))),
            layout.is_patch.sum(),
        )
        layout = without_ringing(layout, spline, problem.blocks, noise)
        # Otherwise tiles that took the ringing for detail will have chosen too little smoothing.
        if layout.is_patch.sum() <= _MUCH_RINGING * n_patches or layout.is_patch.all():
            return solved, layout


def _heights(problem: Problem, plan: Plan, cell: float) -> Points:
    fixed = problem.least_squares.fixed
    if problem.lines and problem.lines.loose_heights:
        return loose_height_points(problem.lines, problem.regions_with_a_surface)
    if problem.lines is None or not problem.lines.has_heights:
        return Points.of(np.empty((0, 2)), np.empty(0), covariates=np.empty((0, len(fixed.slopes))))
    # With one level there is no estimate yet, but λ says how the residuals' variance is shared.
    process = plan.process
    variance = plan.variance or problem.least_squares.mean_square / (1 + process.typical_noise)
    noise = process.smoothing * variance
    regions = problem.regions_with_a_surface
    heights = height_points(problem.lines, problem.blocks, noise, regions, cell)
    return through_time(heights, problem.blocks, process.duration) if process.has_time else heights


def _dense_model(problem: Problem, plan: Plan, figures: FitFigures) -> Description:
    process, variance = estimate_variance(plan, figures)
    mean_square = problem.least_squares.mean_square / variance.overall
    process = with_line_effects(
        process, vague_slope_variance(process, mean_square, problem.blocks.extent)
    )
    return problem.described(fixed=problem.least_squares.fixed, process=process, variance=variance)


def _dense_spline(
    problem: Problem,
    plan: Plan,
    figures: FitFigures,
    leverage: float,
    model: Description,
    dense: Exact | Patches,
    cascade: Cascade | None = None,
) -> Spline:
    """Put a dense solver's spline together with its report. ``leverage`` is the points' mean."""
    spline = Spline(model, cascade, dense, {}, criterion_curve(plan, figures.about_start))
    levels, df = plan.process.for_values().levels, leverage * problem.blocks.count
    gcv = figures.noise_variance / max(1 - leverage, 1e-12)
    n_tiles = len(spline.tiles()["smoothing"])
    summary = report.of_process(problem.blocks, model, problem.settings, plan, levels)
    summary |= report.of_solver(problem.settings, figures, n_tiles, df, gcv)
    return replace(spline, report=summary)
