"""Whether near-duplicates are copies of one measurement, and should each be solved as one point."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.estimation.comparison import advantage, contributions
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.model import Settings
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.many_levels import plan_levels
from geo_csrbf.engine.estimation.near_duplicates import (
    NearDuplicates,
    find_near_duplicates,
    merge_near_duplicates,
)
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.windows import Residuals

_COPIES = 0.5
"""Copies have a scatter below this share of the noise that is found without them."""


class WithoutCopies(NamedTuple):
    kind: NearDuplicates
    residuals: Residuals
    windows: list[Window]
    plan: Plan


def without_copies(
    residuals: Residuals, windows: Sequence[Window], settings: Settings, plain: Plan | None = None
) -> WithoutCopies | None:
    """None unless merging some kind of near-duplicates gives a better model.

    ``plain`` is the plan of the ``windows`` as they are, if that has been made already.
    """
    # An interpolant must honour every point, and tracks and times have a model of their own.
    if residuals.blocks.has_tracks or residuals.blocks.has_times or settings.smoothing == 0:
        return None
    for kind in find_near_duplicates(residuals.blocks, windows):
        blocks, scatter = merge_near_duplicates(residuals.blocks, kind)
        # Enough points must be left to estimate a noise from, beside the fixed effects.
        if not (np.isfinite(scatter) and blocks.count > 3 * residuals.fixed.n_coefficients):
            continue
        if not _span_the_trend(blocks, residuals):
            continue
        merged = replace(residuals, blocks=blocks)
        own = merged.windows_at_every_scale()
        plan = plan_levels(merged, own, settings)
        if scatter < _COPIES * _apparent_noise(plan):
            plain = plain or plan_levels(residuals, windows, settings)
            # Each of these sites is a whole group, so no copy is predicted from its twin.
            groups = [window for window in own if not window.cell]
            if advantage(*(contributions(groups, one.process) for one in (plan, plain))) > 0:
                return WithoutCopies(kind, merged, own, plan)
    return None


def _span_the_trend(merged: PointBlocks, residuals: Residuals) -> bool:
    """False if each group reaches right across a thin survey, and so hides the slope that way."""
    trend = residuals.fixed.trend
    # Along these axes the points had a standard deviation of 1.
    widths = np.ptp(merged.outline() @ trend.axes.T, axis=0)
    return bool(np.count_nonzero(widths > 1) >= trend.dimensions)


def _apparent_noise(plan: Plan) -> float:
    """With the subgrid levels, which distinct points cannot tell from noise."""
    process = plan.process
    subgrid = sum(process.levels.weights[: process.n_subgrid_levels])
    return (plan.white_noise + subgrid * process.typical_weight) * (plan.variance or 0.0)
