"""The plan of the classical estimator, which has one level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geo_csrbf.core.estimation.criteria import score
from geo_csrbf.core.estimation.search import Search
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.model import Settings
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.plan import NO_SMOOTHING, Plan
from geo_csrbf.engine.estimation.radius import default_radius
from geo_csrbf.engine.estimation.smoothing import criterion_tile, exact_statistics
from geo_csrbf.engine.estimation.windows import Residuals, typical_weight
from geo_csrbf.engine.model.scales import EXACT_POINTS
from geo_csrbf.engine.model.terms import form_of_process

_PRIOR_SD = 1.5
"""The prior standard deviation of each tile's log λ about the pooled one. It is wide, since a lone
level must adapt much to the terrain."""
_RADIUS_STEP = 1.5
"""Each radius that is tried is this many times the last."""
_RADII_IF_SMALL = 12
"""This many radii take a fit that is solved exactly from the default to beyond its extent."""
_RADII_IF_TILED = 3
"""Fewer are tried for a fit in tiles, whose cost grows as the fourth power of the radius."""
_MIN_NOISE = 1e-9
"""With less noise than this, over the level's variance, the band matrix is lost in rounding."""
_MAX_NOISE = 1e5
"""With more than this the surface is the trend alone."""


def plan_one_level(residuals: Residuals, settings: Settings) -> Plan:
    """The criterion picks λ, and the radius if there is a choice."""
    is_small = residuals.blocks.count <= EXACT_POINTS
    windows = residuals.windows(EXACT_POINTS, 1) if is_small else residuals.criterion_windows()
    weight = typical_weight(windows)
    forms = [
        replace(
            form_of_process(settings, [radius], has_lines=bool(residuals.lines)),
            typical_weight=weight,
        )
        for radius in settings.radius or _radii_to_try(residuals.blocks, is_small)
    ]
    given = None if isinstance(settings.smoothing, str) else max(settings.smoothing, NO_SMOOTHING)
    if given is not None and len(forms) == 1:
        return Plan(forms[0], None).with_smoothing(given)

    criterion = settings.smoothing if isinstance(settings.smoothing, str) else "gcv"
    search = Search(
        criterion, weight, _MIN_NOISE * weight, _MAX_NOISE * weight, noise_variance=np.nan
    )
    plans, scores = [], []
    for form in forms:
        tiles = [criterion_tile(w, form, residuals.fixed if is_small else None) for w in windows]
        if criterion == "cp" and np.isnan(search.noise_variance):
            search = replace(search, noise_variance=_noise_variance(search, tiles, settings))
        if given is None:
            found, scanned, statistics = search.scan(tiles)
            found = found if is_small else replace(found, prior_sd=_PRIOR_SD)
            plans.append(Plan(form, found, scan=(scanned, statistics)).with_smoothing(found.start))
        else:
            plans.append(Plan(form, None).with_smoothing(given))
        if len(forms) > 1:
            statistics = exact_statistics(tiles, max(plans[-1].process.smoothing, search.low))
            scores.append(float(score(criterion, statistics, search.noise_variance)))
    return plans[scores.index(min(scores)) if scores else 0]


def _radii_to_try(blocks: PointBlocks, is_small: bool) -> list[float]:
    count = _RADII_IF_SMALL if is_small else _RADII_IF_TILED
    radii = default_radius(blocks) * _RADIUS_STEP ** np.arange(count)
    return radii[: max(np.count_nonzero(radii < 2 * blocks.extent), 1)].tolist()


def _noise_variance(search: Search, tiles: Sequence[Tile], settings: Settings) -> float:
    """Mallows' Cp needs the variance of the noise. If it was not given, REML estimates it."""
    if settings.noise is not None:
        return settings.noise**2
    statistics = exact_statistics(tiles, replace(search, criterion="reml").scan(tiles)[0].start)
    return float(statistics.quadratic_form / statistics.n_contrasts)
