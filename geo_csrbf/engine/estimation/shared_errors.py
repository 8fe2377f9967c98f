"""Points along contours, or along tracks that no column names, whose neighbours share errors.

The plain model takes those errors for the surface. It then smooths too little, understates its
errors between the lines, and may find a grain in their direction.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import bounds_of, diagonal
from geo_csrbf.core.covariance.process import Process, Term
from geo_csrbf.core.estimation.holdout import (
    Group,
    are_contours,
    hold_out,
    inner_contours,
    stretches,
)
from geo_csrbf.core.estimation.likelihood import maximise_likelihood
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.features import FACE, TRACK, parts_of
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.keys import number_keys
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.estimation.many_levels import plan_levels
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.track_geometry import LEVELLING_CELLS_PER_GAP, apparent_tracks
from geo_csrbf.engine.estimation.windows import Residuals
from geo_csrbf.engine.model.terms import vague_slope_variance, with_line_effects

_WINDOWS_FOR_CONTOURS = 6
"""This many of the likelihood's windows are enough to recognise contours."""
_WINDOWS_FOR_OFFSETS = 6
"""This many windows show some forty stretches of track, and take a few tenths of a second."""
_GAPS_AVERAGED = 10.0
"""An offset may count as noise that averages out over this many gaps. With 2, real sonar tracks
keep their stripes and their intervals cover 87%."""
_CLEAR_EVIDENCE = 8.0
"""Offsets must raise the log likelihood by this much. Fields without any raise it by under 1, and
real transects of a few dozen stations by up to 4."""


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


class _Offsets(NamedTuple):
    """What the windows make of a constant offset on each track."""

    log_posterior: float
    std: float
    is_isotropic: bool


def allow_for_shared_errors(
    residuals: Residuals, plan: Plan, windows: Sequence[Window], settings: Settings
) -> Plan:
    """``plan`` was made from ``windows``. It is returned as it is for scattered points."""
    if residuals.blocks.has_tracks or residuals.blocks.has_times:
        return plan
    sample = [window for window in windows[:_WINDOWS_FOR_CONTOURS] if not window.cell]
    held_out = partial(_held_out, is_given=not isinstance(settings.smoothing, str))
    if are_contours([(window.sites, _value_ranks(residuals, window)) for window in sample]):
        plans = [plan]
        if settings.kernel is None and plan.process.levels.is_smooth:
            # Contours may have been drawn smoothly, whatever the ground between them is like.
            plans.append(plan_levels(residuals, windows, replace(settings, kernel=Wendland())))
        found = residuals.windows(_CONTOURS.sites, _CONTOURS.windows)
        groups = [inner_contours(_value_ranks(residuals, window)) for window in found]
        tried = [held_out(own, found, groups, _CONTOURS.excess, most=np.inf) for own in plans]
        return min(tried, key=lambda own: own[1])[0]
    if not plan.along_tracks:
        return plan
    gap = plan.track_gap
    found = residuals.windows(_TRACKS.sites, _TRACKS.windows, gap / LEVELLING_CELLS_PER_GAP)
    is_stretch_estimated = (
        settings.anisotropy == "auto" and np.linalg.cond(plan.process.stretch) > 1
    )
    offsets = _offsets(found[:_WINDOWS_FOR_OFFSETS], plan, bool(is_stretch_estimated))
    if offsets and offsets.is_isotropic:
        plan = plan_levels(residuals, windows, replace(settings, anisotropy=None))
    groups = [stretches(window.sites.xy, gap) for window in found]
    held, _ = held_out(plan, found, groups, _TRACKS.excess, most=_as_noise(plan, found, offsets))
    return replace(
        held,
        holdout_factor=held.process.smoothing / plan.process.smoothing,
        track_offset_std=offsets.std if offsets else 0.0,
    )


def _offsets(windows: Sequence[Window], plan: Plan, doubt_stretch: bool) -> _Offsets | None:
    """None unless the windows are clearly more likely if each apparent track has an offset.

    With ``doubt_stretch``, the offsets are also tried in place of the plan's anisotropy.
    """
    plain = plan.process
    constant = replace(plain.levels, radii=(np.inf,), weights=(1.0,))
    form = replace(plain, errors=(Term(constant, (TRACK,)),))
    labelled = []
    for window in windows:
        labels = {TRACK: apparent_tracks(window.sites.xy, plan.track_gap)}
        labelled.append(replace(window, sites=window.sites.with_features(labels)))

    def estimated(is_isotropic: bool) -> _Offsets:
        stretch = np.eye(2) if is_isotropic else form.stretch
        found = maximise_likelihood(labelled, replace(form, stretch=stretch))
        variance = found.variance * found.process.errors[0].levels.weights[0]
        return _Offsets(found.log_posterior, float(np.sqrt(variance)), is_isotropic)

    best = max(map(estimated, (False, True) if doubt_stretch else (False,)))
    gain = best.log_posterior - maximise_likelihood(windows, plain).log_posterior
    return best if gain > _CLEAR_EVIDENCE else None


def _as_noise(plan: Plan, windows: Sequence[Window], offsets: _Offsets | None) -> float:
    """The λ of a noise that would leave as much error in a stretch of track as its offset does.

    Holding out may ask for far more if offsets alternate, and would then flatten real anomalies.
    """
    if offsets is None or not plan.variance:
        return 0.0
    weight_of_cell = np.median(np.concatenate([window.sites.weight for window in windows]))
    weight = _GAPS_AVERAGED * LEVELLING_CELLS_PER_GAP * weight_of_cell
    return float(plan.white_noise + weight * offsets.std**2 / plan.variance)


def _held_out(
    plan: Plan,
    windows: Sequence[Window],
    groups: Sequence[Sequence[Group]],
    excess: float,
    most: float,
    is_given: bool,
) -> tuple[Plan, float]:
    """The plan after holding out the windows' groups, and their squared error.

    It has the inflation that they give, and one λ unless that is given.
    The variance stays as it is, so a larger λ counts the shared errors as noise.
    """
    # A given λ may be too small to solve with, and would then say nothing about the gaps.
    start = plan.with_smoothing(max(plan.process.smoothing, plan.white_noise))
    sites = [_centred_by_face(window.sites) for window in windows]
    processes = [_process_within(start, own) for own in sites]
    systems = list(zip(sites, groups, processes, strict=True))
    held = hold_out(systems, excess, 0.0 if is_given else most)
    plan = plan if is_given else plan.with_smoothing(held.smoothing)
    return replace(plan, search=None, inflation=held.inflation), held.squared_error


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


def _value_ranks(residuals: Residuals, window: Window) -> Array:
    """Whole numbers that rank the sites' observed values, and are equal where those are."""
    values = residuals.fixed.observed_values(window.sites)
    order = np.argsort(values)
    steps = np.diff(values[order], prepend=-np.inf) > 1e-9 * np.abs(values).max()
    return np.cumsum(steps)[np.argsort(order)]
