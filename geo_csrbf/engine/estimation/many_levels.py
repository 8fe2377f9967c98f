"""The plan of a fit with several levels: their weights, the anisotropy, and the start for λ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import bounds_of, diagonal
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.holdout import are_contours, hold_out, inner_contours, stretches
from geo_csrbf.core.estimation.likelihood import maximise_likelihood
from geo_csrbf.core.estimation.search import Search
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.features import FACE, parts_of
from geo_csrbf.core.keys import number_keys
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.estimation.plan import NO_SMOOTHING, Plan
from geo_csrbf.engine.estimation.radius import default_radius
from geo_csrbf.engine.estimation.track_geometry import (
    LEVELLING_CELLS_PER_GAP,
    lie_along_tracks,
    track_gap,
)
from geo_csrbf.engine.estimation.windows import Residuals, typical_weight
from geo_csrbf.engine.model.scales import EXACT_POINTS, RATIO
from geo_csrbf.engine.model.terms import form_of_process, vague_slope_variance, with_line_effects
from geo_csrbf.graph import local_threads

_MAX_LEVELS = 16
"""This many levels span a ratio of 10⁷ in their radii, which is as far as rounding allows."""
_SPARE_LEVELS = 2
"""Levels that are more than this many beyond the points are a constant, and cost precision."""
_SUBGRID_LEVELS = 2
"""A fit that is solved exactly has this many levels below the finest. Sparse points seldom resolve
a field, and a slight peak at each then lowers the held-out error by about 2%."""
_PRIOR_SD = 0.5
"""The prior standard deviation of log λ about the likelihood's estimate, in a criterion's
search."""
_SETTLED_SD = 1e-3
"""With this prior standard deviation a search stays where it starts."""
_WINDOWS_FOR_CONTOURS = 6
"""This many of the likelihood's windows are enough to recognise contours."""
_WINDOWS_AMONG_LINES = 3
"""Transects of a lake or a river that fill fewer windows than this are never smoothed for errors of
their own. The few that can be held out differ by the shape of the bed, and would pass the
test by chance."""


class _HoldOut(NamedTuple):
    """The windows that stretches are held out of. They take under half a second."""

    sites: int
    windows: int
    excess: float
    """See `hold_out`."""


_CONTOURS = _HoldOut(sites=400, windows=12, excess=8.0)
"""Between contours the best λ goes as the cube of the gap."""
_TRACKS = _HoldOut(sites=260, windows=16, excess=1.0)
"""On tracks the best λ is set by the size of their errors, and not by the gap."""


def plan_levels(residuals: Residuals, windows: Sequence[Window], settings: Settings) -> Plan:
    """Several levels, weighted by the likelihood of the windows."""
    blocks = residuals.blocks
    radius = settings.radius[0] if settings.radius else default_radius(blocks)
    spanning = max(int(np.ceil(np.log(blocks.extent / radius) / np.log(RATIO))) + 1, 2)
    count = min(settings.levels or spanning, spanning + _SPARE_LEVELS, _MAX_LEVELS)
    is_small = blocks.count <= EXACT_POINTS
    subgrid = _SUBGRID_LEVELS if is_small and count > 1 else 0
    radii = [radius * RATIO**j for j in range(-subgrid, count)]
    form = form_of_process(
        settings, radii, subgrid, has_lines=bool(residuals.lines), has_tracks=blocks.has_tracks
    )
    form = replace(form, typical_weight=typical_weight(windows))
    gap = track_gap(windows)
    along_tracks = lie_along_tracks(windows, gap)
    with local_threads() as each:
        estimate = maximise_likelihood(
            windows,
            form,
            fit_anisotropy=settings.anisotropy == "auto",
            # Errors shared along a track would pass for a grain in its direction.
            least_cell=gap / 2 if along_tracks and not blocks.has_tracks else 0.0,
            each=each if len(windows) > 1 else map,
        )
    process, search = estimate.process, None
    if isinstance(settings.smoothing, str):
        low = NOISE_FLOOR * sum(process.levels.weights) * process.typical_weight
        smoothing = max(process.smoothing, 2 * low)
        noise = (
            process.smoothing * estimate.variance if settings.noise is None else settings.noise**2
        )
        # A tile of a cascade sees too little of the likelihood to improve on the windows, and no
        # criterion can tell noise from the errors that tracks share.
        if (settings.smoothing != "reml" or is_small) and not blocks.has_tracks:
            search = Search(settings.smoothing, smoothing, low, smoothing * 1e6, _PRIOR_SD, noise)
    else:
        smoothing = max(settings.smoothing, NO_SMOOTHING)
    return Plan(
        replace(process, smoothing=smoothing),
        search,
        variance=estimate.variance,
        log_variance_sd=estimate.log_variance_sd,
        typical_variance=estimate.typical_variance,
        white_noise=process.smoothing,
        track_gap=gap,
        along_tracks=along_tracks,
    )


def allow_for_shared_errors(residuals: Residuals, plan: Plan, windows: Sequence[Window]) -> Plan:
    """On contours, and on tracks that no column names, choose one λ by holding out stretches."""
    if plan.search is None:
        return plan
    sample = [window for window in windows[:_WINDOWS_FOR_CONTOURS] if not window.cell]
    if are_contours([(window.sites, _value_ranks(residuals, window)) for window in sample]):
        kind = _CONTOURS
        found = residuals.windows(kind.sites, kind.windows)
        groups = [inner_contours(_value_ranks(residuals, window)) for window in found]
    elif plan.along_tracks:
        kind = _TRACKS
        found = residuals.windows(
            kind.sites, kind.windows, plan.track_gap / LEVELLING_CELLS_PER_GAP
        )
        groups = [stretches(window.sites.xy, plan.track_gap) for window in found]
    else:
        return plan
    sites = [_centred_by_face(window.sites) for window in found]
    processes = [_process_within(plan, own) for own in sites]
    is_telling = kind is _CONTOURS or not residuals.lines or len(found) >= _WINDOWS_AMONG_LINES
    held = hold_out(list(zip(sites, groups, processes, strict=True)), kind.excess, is_telling)
    search, factor = None, 1.0
    if kind is _TRACKS:
        factor = held.smoothing / plan.process.smoothing
        if factor == 1:
            # Tracks that share no error keep λ too, but `Search.rescue` may have a strip to mend.
            search = replace(plan.search, prior_sd=_SETTLED_SD)
    return replace(
        plan.with_smoothing(held.smoothing),
        search=search,
        inflation=held.inflation,
        holdout_factor=factor,
    )


def _centred_by_face(sites: Sites) -> Sites:
    """Less the mean of each face, whose level is free."""
    if FACE not in sites.features:
        return sites
    groups, count = number_keys(parts_of(sites.features, len(sites)))
    return replace(sites, values=sites.values - sites.merge(groups, count).values[groups])


def _process_within(plan: Plan, sites: Sites) -> Process:
    """The plan's process, with any effects of lines that these sites' values could hold."""
    assert plan.variance is not None
    mean_square = float(np.mean(sites.values[:, 0] ** 2)) / plan.variance
    width = diagonal(bounds_of(sites.xy)) or plan.process.radius
    return with_line_effects(plan.process, vague_slope_variance(plan.process, mean_square, width))


def is_settled(plan: Plan) -> bool:
    """Whether λ is no longer open to a criterion."""
    return plan.search is None or plan.search.prior_sd <= _SETTLED_SD


def _value_ranks(residuals: Residuals, window: Window) -> Array:
    """Whole numbers that rank the sites' observed values, and are equal where those are."""
    values = residuals.fixed.observed_values(window.sites)
    order = np.argsort(values)
    steps = np.diff(values[order], prepend=-np.inf) > 1e-9 * np.abs(values).max()
    return np.cumsum(steps)[np.argsort(order)]
