"""The plan of a fit with several levels: their weights, the anisotropy, and the start for λ."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance.anisotropy import given_stretch
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.estimation.holdout import are_contours, hold_out, inner_contours, stretches
from geo_csrbf.core.estimation.likelihood import fit_components
from geo_csrbf.core.estimation.search import Search
from geo_csrbf.core.estimation.windows import Components, Window
from geo_csrbf.core.model import Settings
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.least_squares import LeastSquares
from geo_csrbf.engine.estimation.plan import NO_SMOOTHING, Plan
from geo_csrbf.engine.estimation.radius import default_radius
from geo_csrbf.engine.estimation.windows import (
    lie_along_lines,
    line_gap,
    point_windows,
    typical_weight,
)
from geo_csrbf.engine.model.scales import EXACT_POINTS, RATIO
from geo_csrbf.graph import local_threads

_MOST_LEVELS, _SPARE_LEVELS = 16, 2
"""Levels that are more than this many beyond the points are a constant, and cost precision."""
_ROUGH_TERMS = 2
"""Components below the finest level, in a fit of one tile. Sparse points seldom resolve a field,
and a slight peak at each then lowers the held-out error by about 2%."""
_TRACK_LEVELS = 4
"""Scales of the errors that vary along a track. Slower drifts count toward its offset."""
_PRIOR_SD = 0.5
"""Of each tile's log λ about the likelihood's."""
CELLS_A_GAP = 5
"""Cells along a line in the distance between lines. A few hundred then span seven lines."""
_CONTOUR_WINDOWS, _LINE_WINDOWS = (400, 12), (260, 16)
"""Sites in a window, and windows, from which lines are held out: under half a second's work."""
_CONTOUR_EXCESS, _LINE_EXCESS = 8.0, 1.0
"""See `hold_out`. Between contours the best λ goes as the cube of the gap. On tracks it is set by
the size of their errors, and not by the gap."""


def plan_levels(blocks: PointBlocks, windows: Sequence[Window], settings: Settings) -> Plan:
    """Several levels, weighted by the likelihood of the windows."""
    radius = settings.radius[0] if settings.radius else default_radius(blocks)
    spanning = max(int(np.ceil(np.log(blocks.extent / radius) / np.log(RATIO))) + 1, 2)
    count = min(settings.levels or spanning, spanning + _SPARE_LEVELS, _MOST_LEVELS)
    whole, gap = blocks.count <= EXACT_POINTS, line_gap(windows)
    rough, along_lines = _ROUGH_TERMS * (whole and count > 1), lie_along_lines(windows, gap)
    radii = tuple(radius * RATIO**j for j in range(-rough, count))
    varying = radii[rough:-1][:_TRACK_LEVELS]
    with local_threads() as each:
        found = fit_components(
            windows,
            Components(settings.kernel, radii, (*varying, np.inf) * blocks.has_tracks, rough),
            None if settings.anisotropy == "auto" else given_stretch(settings.anisotropy),
            # Errors shared along a line would pass for a grain in its direction.
            least_cell=gap / 2 if along_lines and not blocks.has_tracks else 0.0,
            each=each if len(windows) > 1 else map,
        )
    unit = found.covariance.weights[rough]
    covariance, search = found.covariance.part(0, unit=unit), None
    if isinstance(settings.smoothing, str):
        low = NOISE_FLOOR * sum(covariance.weights) * typical_weight([w.sites for w in windows])
        start = max(found.noise_variance / unit, 2 * low)
        noise = found.noise_variance if settings.noise is None else settings.noise**2
        # A tile of a cascade sees too little of the likelihood to improve on the windows, and no
        # criterion can be trusted on points from which their shared errors were taken.
        if (settings.smoothing != "reml" or whole) and not blocks.has_tracks:
            search = Search(settings.smoothing, start, low, start * 1e6, _PRIOR_SD, noise)
    else:
        start = max(settings.smoothing, NO_SMOOTHING)
    return Plan(
        covariance,
        found.stretch,
        start,
        search,
        variance=unit,
        unevenness=found.unevenness,
        typical=found.typical,
        rough=rough,
        tracks=found.track_covariance and found.track_covariance.part(0, unit=unit),
        white_noise=found.noise_variance / unit,
        line_gap=gap,
        along_lines=along_lines,
    )


def allow_for_lines(
    blocks: PointBlocks,
    ols: LeastSquares,
    plan: Plan,
    windows: Sequence[Window],
    beside: Callable[[Window], Window],
) -> Plan:
    """On contours, and on tracks that no column names, choose one λ by holding out lines."""
    if plan.search is None:
        return plan
    if are_contours([(w.sites, ols.labels(w.sites)) for w in windows[:6] if not w.cell]):
        found, excess = point_windows(blocks, ols, *_CONTOUR_WINDOWS), _CONTOUR_EXCESS
        groups = [inner_contours(ols.labels(sites)) for sites in found]
    elif plan.along_lines:
        cell, excess = plan.line_gap / CELLS_A_GAP, _LINE_EXCESS
        found = point_windows(blocks, ols, *_LINE_WINDOWS, cell)
        groups = [stretches(sites.xy, plan.line_gap) for sites in found]
    else:
        return plan
    located = (beside(Window(sites, 0.0)) for sites in found)
    stretched = [replace(w, sites=replace(w.sites, xy=w.sites.xy @ plan.stretch)) for w in located]
    held = hold_out([*zip(stretched, groups, strict=True)], plan.covariance, plan.smoothing, excess)
    search = None
    if excess == _LINE_EXCESS and held.smoothing == plan.smoothing:
        # Lines that share no error keep λ too, but `Search.rescue` may have a strip to mend.
        search = replace(plan.search, prior_sd=1e-3)
    factor = held.smoothing / plan.smoothing if excess == _LINE_EXCESS else 1.0
    return replace(
        plan, smoothing=held.smoothing, search=search, inflation=held.inflation, line_factor=factor
    )
