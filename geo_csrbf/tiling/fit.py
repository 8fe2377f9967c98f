"""Fit a tiled spline to each variable of a cloud."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from geo_csrbf.core.blas import single_threaded
from geo_csrbf.core.model import Settings
from geo_csrbf.core.scales import Window
from geo_csrbf.errors import CsrbfWarning
from geo_csrbf.tiling.assembly import tiled_spline, trend_spline
from geo_csrbf.tiling.cascade import solve_stages
from geo_csrbf.tiling.cloud import Cloud
from geo_csrbf.tiling.frame import Frame
from geo_csrbf.tiling.plan import (
    Plan,
    check_radius,
    dense_spacing,
    mind_contours,
    plan_levels,
    plan_one_level,
    stages_of,
)
from geo_csrbf.tiling.spline import Spline
from geo_csrbf.tiling.survey import Baseline, fit_baseline, scale_windows

_SLICES_SAMPLED = 12
_WINDOWS_A_STACK = 100


def fit_splines(cloud: Cloud, settings: Settings, *, stack: bool = False) -> list[Spline | None]:
    """A spline for each variable, or None for one that has no points.

    The slices of a ``stack`` share the radius, the levels' weights and the anisotropy, and each
    has its own smoothing.
    """
    with single_threaded():
        shared = None
        if stack and settings.levels != 1 and not settings.robust:
            shared = _plan_stack(cloud, settings)
        notes: list[str] = []
        splines = [
            _fit(cloud.variable(k), settings, notes, shared) if count else None
            for k, count in enumerate(cloud.observed)
        ]
    for note in dict.fromkeys(notes):
        warnings.warn(note, CsrbfWarning, stacklevel=2)
    return splines


def _fit(cloud: Cloud, settings: Settings, notes: list[str], plan: Plan | None = None) -> Spline:
    baseline = fit_baseline(cloud, settings.trend)
    if baseline.trend.dimensions == 1 and settings.trend:
        notes.append(
            "The points lie on one line, so they say nothing about the slope across it, and the "
            "trend is level in that direction. Use mask= to keep the grid near the line."
        )
    if baseline.exact:
        if cloud.count <= len(baseline.coefficients):
            notes.append(
                f"With only {cloud.count} point(s) the surface is the trend through them, and its "
                "error is unknown. More points are needed for anything else."
            )
        return trend_spline(cloud, baseline, settings)
    if plan is None:
        for radius in settings.radius:
            check_radius(cloud, radius)
        if settings.levels == 1:
            plan = plan_one_level(cloud, baseline, settings)
        else:
            plan = plan_levels(cloud, _windows(cloud, baseline), settings)
            plan = mind_contours(cloud, baseline, plan)
    stages = stages_of(plan, cloud, settings.overlap)
    frame = Frame(baseline.origin, plan.stretch)
    solved = solve_stages(cloud, baseline, frame, stages, plan.smoothing, plan.search)
    if solved.merged:
        notes.append(
            f"radius={plan.covariance.radii[0]:g} takes in many hundreds of points where they are "
            f"densest, so {solved.merged:,} of them were merged into the means of cells about a "
            "twelfth of it wide. Give a smaller radius to keep the detail there."
        )
    return tiled_spline(cloud, baseline, settings, plan, solved)


def _windows(cloud: Cloud, baseline: Baseline) -> list[Window]:
    return scale_windows(cloud, baseline, dense_spacing(cloud))


def _plan_stack(cloud: Cloud, settings: Settings) -> Plan | None:
    """One plan from the windows of some of the fuller slices, spread through the stack."""
    for radius in settings.radius:
        check_radius(cloud, radius)
    full = np.flatnonzero(cloud.observed >= max(cloud.observed.max() / 2, 1))
    windows: list[Window] = []
    pending = list(full[np.unique(np.linspace(0, len(full) - 1, _SLICES_SAMPLED).astype(int))])
    while pending and len(windows) < _WINDOWS_A_STACK:
        one = cloud.variable(pending.pop(len(pending) // 2))
        baseline = fit_baseline(one, settings.trend)
        if not baseline.exact:
            windows += _windows(one, baseline)
    return replace(plan_levels(cloud, windows, settings), shared=True) if windows else None
