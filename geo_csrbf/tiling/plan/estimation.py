"""What to solve: the radius, the weight of each level, and where the search for λ starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.contours import are_contours, hold_out_contours
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.criteria import FitStatistics, score
from geo_csrbf.core.likelihood import NOISE_FLOOR, Window, fit_components, stretch_of
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.search import Search
from geo_csrbf.core.sites import Sites
from geo_csrbf.core.tile import Tile
from geo_csrbf.errors import OptionError
from geo_csrbf.tiling.blocks.point_blocks import PointBlocks
from geo_csrbf.tiling.plan.least_squares import LeastSquares
from geo_csrbf.tiling.plan.stages import ONE_TILE_POINTS
from geo_csrbf.tiling.plan.windows import point_windows, scale_windows

RATIO = 3.0
"""Of each level's radius to the next finer one's."""
_MOST_LEVELS, _SPARE_LEVELS = 16, 2
"""Levels that are more than this many beyond the points are a constant, and cost precision."""
_NEIGHBOURS, _DENSER_PART = 40, 0.4
"""Points within the default radius, at this quantile of the spacing. Fewer lose accuracy."""
_PRIOR_SD, _ONE_LEVEL_PRIOR_SD = 0.5, 1.5
"""Of each tile's log λ about the pooled one. A lone level must adapt more to the terrain."""
_LADDER_STEP, _LADDER_RUNGS = 1.5, {True: 12, False: 3}
"""The radii tried for one level; fewer when the points fill several tiles, as bands widen."""
_SCAN_WINDOWS = 400, 12
"""Sites in a window, and windows, where a criterion is scanned: about a second's work."""
_NO_SMOOTHING = 1e-30
"""Stands in for λ = 0, so that ratios such as leave-one-out residuals keep their limits."""


@dataclass(frozen=True)
class Plan:
    covariance: Covariance
    """Weights are multiples of the finest component's."""
    stretch: Array
    smoothing: float
    search: Search | None
    """None if λ is given."""
    variance: float | None = None
    """Of the finest component, if the likelihood gave it."""
    unevenness: float = 0.0
    typical: float = 1.0
    """The variance in a typical window over that in all of them, which the roughest dominate."""
    inflation: float = 1.0
    """Of the variances, where the points understate them."""
    scan: tuple[Array, FitStatistics] | None = None
    """λ and the sample windows' figures, if the whole range was scanned."""


def dense_spacing(blocks: PointBlocks) -> float:
    """The spacing in the denser part of the points: the finest level has to resolve that."""
    return max(float(np.quantile(blocks.spacings, _DENSER_PART)), blocks.extent * 1e-7)


def default_radius(blocks: PointBlocks) -> float:
    return float(f"{dense_spacing(blocks) * np.sqrt(_NEIGHBOURS / np.pi):.3g}")


def check_radii(blocks: PointBlocks, radii: Sequence[float]) -> None:
    if not radii:
        return
    spacing = dense_spacing(blocks)
    if (radius := min(radii)) < spacing:
        raise OptionError(
            f"radius={radius:g} is smaller than the typical point spacing ({spacing:.3g}), so the "
            "surface would be a flat trend with a spike at each point. Leave radius unset to "
            "choose it from the data."
        )
    if (radius := max(radii)) > 1e3 * blocks.extent:
        raise OptionError(
            f"radius={radius:g} is over a thousand times the extent of the points "
            f"({blocks.extent:.3g}), so the kernel would be flat across them. Check the units of "
            "the coordinates, or leave radius unset to choose it from the data."
        )


def make_plan(blocks: PointBlocks, ols: LeastSquares, settings: Settings) -> Plan:
    check_radii(blocks, settings.radius)
    if settings.levels == 1:
        return _plan_one_level(blocks, ols, settings)
    windows = scale_windows(blocks, ols, dense_spacing(blocks))
    return _allow_for_contours(blocks, ols, plan_levels(blocks, windows, settings))


def plan_levels(blocks: PointBlocks, windows: Sequence[Window], settings: Settings) -> Plan:
    """Several levels, weighted by the likelihood of the windows."""
    radius = settings.radius[0] if settings.radius else default_radius(blocks)
    spanning = max(int(np.ceil(np.log(blocks.extent / radius) / np.log(RATIO))) + 1, 2)
    count = min(settings.levels or spanning, spanning + _SPARE_LEVELS, _MOST_LEVELS)
    radii = tuple(radius * RATIO**j for j in range(count))
    stretch = None if settings.anisotropy == "auto" else _given_stretch(settings)
    scales = fit_components(windows, settings.kernel, radii, stretch)
    unit = scales.covariance.weights[0]
    covariance = scales.covariance.part(0, unit=unit)
    search = None
    if isinstance(settings.smoothing, str):
        low = NOISE_FLOOR * sum(covariance.weights) * _typical_weight([w.sites for w in windows])
        start = max(scales.noise_variance / unit, 2 * low)
        noise = scales.noise_variance if settings.noise is None else settings.noise**2
        # A tile of a cascade sees too little of the likelihood to improve on the windows.
        if settings.smoothing != "reml" or blocks.count <= ONE_TILE_POINTS:
            search = Search(settings.smoothing, start, low, start * 1e6, _PRIOR_SD, noise)
    else:
        start = max(settings.smoothing, _NO_SMOOTHING)
    return Plan(covariance, scales.stretch, start, search, unit, scales.unevenness, scales.typical)


def _plan_one_level(blocks: PointBlocks, ols: LeastSquares, settings: Settings) -> Plan:
    """The classical estimator: the criterion picks λ, and the radius if there is a choice."""
    stretch, radii, whole = (
        _given_stretch(settings),
        settings.radius,
        blocks.count <= ONE_TILE_POINTS,
    )
    if not radii:
        ladder = default_radius(blocks) * _LADDER_STEP ** np.arange(_LADDER_RUNGS[whole])
        radii = tuple(ladder[: max(np.count_nonzero(ladder < 2 * blocks.extent), 1)].tolist())
    given = None if isinstance(settings.smoothing, str) else max(settings.smoothing, _NO_SMOOTHING)
    if given is not None and len(radii) == 1:
        return Plan(Covariance(settings.kernel, radii), stretch, given, None)

    size, most = (ONE_TILE_POINTS, 1) if whole else _SCAN_WINDOWS
    most = min(blocks.count // ONE_TILE_POINTS + 2, most)
    windows = point_windows(blocks, ols, size, most)
    weight = _typical_weight(windows)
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
        plan = replace(plan, search=replace(plan.search, prior_sd=_ONE_LEVEL_PRIOR_SD))
    return plan


def _allow_for_contours(blocks: PointBlocks, ols: LeastSquares, plan: Plan) -> Plan:
    """On contours, choose one λ by holding out whole lines."""

    def labelled(size: int, most: int) -> list[tuple[Sites, Array]]:
        windows = point_windows(blocks, ols, size, most)
        return [(replace(w, xy=w.xy @ plan.stretch), ols.labels(w)) for w in windows]

    if plan.search is None or not are_contours(labelled(120, 6)):
        return plan
    smoothing, inflation = hold_out_contours(
        labelled(*_SCAN_WINDOWS), plan.covariance, plan.smoothing
    )
    if smoothing < 2 * plan.smoothing:
        return replace(plan, inflation=inflation)
    return replace(plan, smoothing=smoothing, search=None, inflation=inflation)


def _given_stretch(settings: Settings) -> Array:
    return stretch_of(*settings.anisotropy) if isinstance(settings.anisotropy, tuple) else np.eye(2)


def _typical_weight(groups: Sequence[Sites]) -> float:
    return float(np.median(np.concatenate([sites.weight / sites.count for sites in groups])))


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
