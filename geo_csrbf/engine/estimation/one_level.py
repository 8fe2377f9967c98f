"""The plan of the classical estimator, which has one level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.anisotropy import given_stretch
from geo_csrbf.core.estimation.criteria import FitStatistics, score
from geo_csrbf.core.estimation.search import Search
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.least_squares import LeastSquares
from geo_csrbf.engine.estimation.plan import NO_SMOOTHING, Plan
from geo_csrbf.engine.estimation.radius import default_radius
from geo_csrbf.engine.estimation.windows import (
    point_windows,
    typical_weight,
)
from geo_csrbf.engine.model.scales import EXACT_POINTS

_PRIOR_SD = 1.5
"""Of each tile's log λ about the pooled one. A lone level must adapt much to the terrain."""
_LADDER_STEP, _LADDER_RUNGS = 1.5, {True: 12, False: 3}
"""The radii tried for one level; fewer when the points fill several tiles, as bands widen."""
_SCAN_WINDOWS = 400, 12
"""Sites in a window, and windows, where a criterion is scanned: about a second's work."""


def plan_one_level(blocks: PointBlocks, ols: LeastSquares, settings: Settings) -> Plan:
    """The classical estimator: the criterion picks λ, and the radius if there is a choice."""
    stretch, radii, whole = (
        given_stretch(settings.anisotropy),
        settings.radius,
        blocks.count <= EXACT_POINTS,
    )
    if not radii:
        ladder = default_radius(blocks) * _LADDER_STEP ** np.arange(_LADDER_RUNGS[whole])
        radii = tuple(ladder[: max(np.count_nonzero(ladder < 2 * blocks.extent), 1)].tolist())
    given = None if isinstance(settings.smoothing, str) else max(settings.smoothing, NO_SMOOTHING)
    if given is not None and len(radii) == 1:
        return Plan(Covariance(settings.kernel, radii), stretch, given, None)

    size, most = (EXACT_POINTS, 1) if whole else _SCAN_WINDOWS
    most = min(blocks.count // EXACT_POINTS + 2, most)
    windows = point_windows(blocks, ols, size, most)
    weight = typical_weight(windows)
    criterion = settings.smoothing if isinstance(settings.smoothing, str) else "gcv"
    search = Search(criterion, weight, 1e-9 * weight, 1e5 * weight, noise_variance=np.nan)
    best: tuple[float, Plan] | None = None
    for radius in radii:
        covariance = Covariance(settings.kernel, (radius,))
        tiles = [_window_tile(w, ols, covariance, stretch, whole) for w in windows]
        if criterion == "cp" and np.isnan(search.noise_variance):
            search = replace(search, noise_variance=_noise_variance(search, tiles, settings))
        if given is None:
            found, scanned, figures = search.scan(tiles)
            plan = Plan(covariance, stretch, found.start, found, scan=(scanned, figures))
        else:
            plan = Plan(covariance, stretch, given, None)
        merit = 0.0
        if len(radii) > 1:
            figures = _exact_figures(tiles, max(plan.smoothing, search.low))
            merit = float(score(criterion, figures, search.noise_variance))
        if best is None or merit < best[0]:
            best = merit, plan
    assert best is not None
    plan = best[1]
    if plan.search is not None and not whole:
        plan = replace(plan, search=replace(plan.search, prior_sd=_PRIOR_SD))
    return plan


def _window_tile(
    sites: Sites, ols: LeastSquares, covariance: Covariance, stretch: Array, whole: bool
) -> Tile:
    """A window of all the points carries the trend, as the one tile that will solve them does."""
    values = np.hstack([sites.values, ols.trend.basis(sites.xy).T]) if whole else sites.values
    return Tile(
        replace(sites, xy=sites.xy @ stretch, values=values), covariance, values.shape[1] - 1
    )


def _exact_figures(tiles: Sequence[Tile], smoothing: float) -> FitStatistics:
    return FitStatistics(*np.sum([tile.figures(smoothing) for tile in tiles], axis=0))


def _noise_variance(search: Search, tiles: Sequence[Tile], settings: Settings) -> float:
    if settings.noise is not None:
        return settings.noise**2
    figures = _exact_figures(tiles, replace(search, criterion="reml").scan(tiles)[0].start)
    return float(figures.energy / figures.free)
