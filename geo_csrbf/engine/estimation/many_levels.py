"""The plan of a fit with several levels: their weights, the anisotropy, and the start for λ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.comparison import contributions
from geo_csrbf.core.estimation.likelihood import maximise_likelihood
from geo_csrbf.core.estimation.search import Search
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.features import IN_SPACE
from geo_csrbf.core.model import Settings
from geo_csrbf.engine.estimation.plan import NO_SMOOTHING, Plan
from geo_csrbf.engine.estimation.radius import default_radius
from geo_csrbf.engine.estimation.time_windows import timing_of
from geo_csrbf.engine.estimation.track_geometry import (
    lie_along_tracks,
    track_gap,
)
from geo_csrbf.engine.estimation.windows import Residuals, typical_weight
from geo_csrbf.engine.model.scales import EXACT_POINTS, RATIO
from geo_csrbf.engine.model.terms import form_of_process
from geo_csrbf.graph import local_threads

_MAX_LEVELS = 16
"""This many levels span a ratio of 10⁷ in their radii, which is as far as rounding allows."""
_SPARE_LEVELS = 2
"""Levels that are more than this many beyond the points are a constant, and cost precision."""
_SUBGRID_LEVELS = 2
"""There are this many levels below the finest, for variation that the points cannot resolve.
Without them it passes for noise, and the standard errors of rough ground are 30% too small."""
_PRIOR_SD = 0.5
"""The prior standard deviation of log λ about the likelihood's estimate, in a criterion's
search."""


def plan_levels(residuals: Residuals, windows: Sequence[Window], settings: Settings) -> Plan:
    """Several levels, weighted by the likelihood of the windows."""
    blocks = residuals.blocks
    radius = settings.radius[0] if settings.radius else default_radius(blocks)
    spanning = max(int(np.ceil(np.log(blocks.extent / radius) / np.log(RATIO))) + 1, 2)
    count = min(settings.levels or spanning, spanning + _SPARE_LEVELS, _MAX_LEVELS)
    subgrid = _SUBGRID_LEVELS if count > 1 else 0
    radii = [radius * RATIO**j for j in range(-subgrid, count)]
    form = form_of_process(
        settings,
        radii,
        subgrid,
        has_lines=bool(residuals.lines),
        has_tracks=blocks.has_tracks,
        timing=timing_of(windows),
    )
    form = replace(form, typical_weight=typical_weight(windows))
    gap = track_gap(windows)
    # In time, the errors that a track shares are variation like any other.
    along_tracks = not form.has_time and lie_along_tracks(windows, gap)
    with local_threads() as each:
        estimate = maximise_likelihood(
            windows,
            form,
            fit_anisotropy=settings.anisotropy == "auto",
            fit_kernel=settings.kernel is None,
            fit_coordinates=settings.covariate_effect == "auto",
            # A window on one track shows no direction, and its errors would pass for a grain.
            least_cell=gap / 2 if along_tracks else 0.0,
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
        is_small = blocks.count <= EXACT_POINTS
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
        chart_factor=_chart_factor(windows, process) if residuals.in_space else 1.0,
    )


def _chart_factor(windows: Sequence[Window], process: Process) -> float:
    """See `Plan.chart_factor`."""
    on_chart = []
    for window in windows:
        flat = {IN_SPACE: np.pad(window.sites.xy, ((0, 0), (0, 1)))}
        on_chart.append(replace(window, sites=window.sites.with_features(flat)))
    true, apparent = (
        sum(part.quadratic_form for part in contributions(own, process))
        for own in (windows, on_chart)
    )
    return float(true / apparent) if apparent > 0 else 1.0
