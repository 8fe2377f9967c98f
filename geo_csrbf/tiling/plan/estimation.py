"""What to solve: the radius, the weight of each level, and where the search for λ starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.contours import are_contours, hold_out_contours
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.criteria import Figures, score
from geo_csrbf.core.likelihood import NOISE_FLOOR, Window, fit_scales, stretch_of
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.search import Search
from geo_csrbf.core.sites import Sites
from geo_csrbf.core.tile import Tile
from geo_csrbf.errors import OptionError
from geo_csrbf.tiling.blocks.point_blocks import PointBlocks
from geo_csrbf.tiling.plan.least_squares import Baseline, point_windows, scale_windows
from geo_csrbf.tiling.plan.stage_layout import ONE_TILE
from geo_csrbf.tiling.plan.stages import Stage

RATIO = 3.0
"""Of each level's radius to the next finer one's."""
_MOST_LEVELS = 16
_NEIGHBOURS = 40
"""Within the default radius."""
_LEASH = 0.5
"""Of each tile's log λ, about the likelihood's."""
_CELLS_A_RADIUS = {False: (8, 10, 14), True: (6, 8, 12)}
"""On the first coarse level, the second, and the rest; for few points and for many.

Finer cells fill gaps better, at a cost that grows as the sixth power of these.
"""
_MANY_POINTS = 250_000
_SHARED_CELLS = 300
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
    scan: tuple[Array, Figures] | None = None
    """λ and the sample windows' figures, if the whole range was scanned."""


def dense_spacing(cloud: PointBlocks) -> float:
    """The spacing in the denser part of the points: the finest level has to resolve that."""
    return max(float(np.quantile(cloud.spacings, 0.4)), cloud.extent * 1e-7)


def default_radius(cloud: PointBlocks) -> float:
    return float(f"{dense_spacing(cloud) * np.sqrt(_NEIGHBOURS / np.pi):.3g}")


def check_radii(cloud: PointBlocks, radii: Sequence[float]) -> None:
    if not radii:
        return
    spacing = dense_spacing(cloud)
    if (radius := min(radii)) < spacing:
        raise OptionError(
            f"radius={radius:g} is smaller than the typical point spacing ({spacing:.3g}), so the "
            "surface would be a flat trend with a spike at each point. Leave radius unset to "
            "choose it from the data."
        )
    if (radius := max(radii)) > 1e3 * cloud.extent:
        raise OptionError(
            f"radius={radius:g} is over a thousand times the extent of the points "
            f"({cloud.extent:.3g}), so the kernel would be flat across them. Check the units of "
            "the coordinates, or leave radius unset to choose it from the data."
        )


def make_plan(cloud: PointBlocks, baseline: Baseline, settings: Settings) -> Plan:
    check_radii(cloud, settings.radius)
    if settings.levels == 1:
        return _plan_one_level(cloud, baseline, settings)
    windows = scale_windows(cloud, baseline, dense_spacing(cloud))
    return _mind_contours(cloud, baseline, plan_levels(cloud, windows, settings))


def plan_levels(cloud: PointBlocks, windows: Sequence[Window], settings: Settings) -> Plan:
    """Several levels, weighted by the likelihood of the windows."""
    radius = settings.radius[0] if settings.radius else default_radius(cloud)
    spanning = max(int(np.ceil(np.log(cloud.extent / radius) / np.log(RATIO))) + 1, 2)
    # Levels far wider than the points are a constant, and would only cost precision.
    count = min(settings.levels or spanning, spanning + 2, _MOST_LEVELS)
    radii = tuple(radius * RATIO**j for j in range(count))
    stretch = None if settings.anisotropy == "auto" else _given_stretch(settings)
    scales = fit_scales(windows, settings.kernel, radii, stretch)
    unit = scales.covariance.weights[0]
    covariance = scales.covariance.part(0, unit=unit)
    search = None
    if isinstance(settings.smoothing, str):
        low = NOISE_FLOOR * sum(covariance.weights) * _typical_weight([w.sites for w in windows])
        start = max(scales.noise_variance / unit, 2 * low)
        noise = scales.noise_variance if settings.noise is None else settings.noise**2
        # A tile of a cascade sees too little of the likelihood to improve on the windows.
        if settings.smoothing != "reml" or cloud.count <= ONE_TILE:
            search = Search(settings.smoothing, start, low, start * 1e6, _LEASH, noise)
    else:
        start = max(settings.smoothing, _NO_SMOOTHING)
    return Plan(covariance, scales.stretch, start, search, unit, scales.unevenness, scales.typical)


def _plan_one_level(cloud: PointBlocks, baseline: Baseline, settings: Settings) -> Plan:
    """The classical estimator: the criterion picks λ, and the radius if there is a choice."""
    stretch = _given_stretch(settings)
    radii = settings.radius
    if not radii:
        most = 12 if cloud.count <= ONE_TILE else 3
        ladder = default_radius(cloud) * 1.5 ** np.arange(most)
        radii = tuple(ladder[: max(np.count_nonzero(ladder < 2 * cloud.extent), 1)].tolist())
    given = None if isinstance(settings.smoothing, str) else max(settings.smoothing, _NO_SMOOTHING)
    if given is not None and len(radii) == 1:
        return Plan(Covariance(settings.kernel, radii), stretch, given, None)

    size, most = (
        (ONE_TILE, 1) if cloud.count <= ONE_TILE else (400, min(cloud.count // 1500 + 2, 12))
    )
    windows = point_windows(cloud, baseline, size, most)
    weight = _typical_weight(windows)
    criterion = settings.smoothing if isinstance(settings.smoothing, str) else "gcv"
    search = Search(criterion, weight, 1e-9 * weight, 1e5 * weight, noise_variance=np.nan)
    best: tuple[float, Plan] | None = None
    for radius in radii:
        covariance = Covariance(settings.kernel, (radius,))
        tiles = [
            _window_tile(w, baseline, covariance, stretch, cloud.count <= ONE_TILE) for w in windows
        ]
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
    if plan.search is not None and cloud.count > ONE_TILE:
        plan = replace(plan, search=replace(plan.search, leash=1.5))
    return plan


def _mind_contours(cloud: PointBlocks, baseline: Baseline, plan: Plan) -> Plan:
    """On contours, choose one λ by holding out whole lines."""

    def labelled(size: int, most: int) -> list[tuple[Sites, Array]]:
        windows = point_windows(cloud, baseline, size, most)
        return [(replace(w, xy=w.xy @ plan.stretch), baseline.labels(w)) for w in windows]

    if plan.search is None or not are_contours(labelled(120, 6)):
        return plan
    smoothing, inflation = hold_out_contours(labelled(400, 12), plan.covariance, plan.smoothing)
    if smoothing < 2 * plan.smoothing:
        return replace(plan, inflation=inflation)
    return replace(plan, smoothing=smoothing, search=None, inflation=inflation)


def stages_of(plan: Plan, cloud: PointBlocks, overlap: float | None) -> list[Stage]:
    """Coarse to fine. Levels share the first solve as long as its sites are few."""
    covariance, count = plan.covariance, len(plan.covariance.radii)
    if count == 1:
        return [Stage(covariance, 0, 1, 0.0, 1.75 if overlap is None else overlap)]
    # Each level of a cascade holds a small part of the variance, so a narrow margin is enough.
    overlap = 1.0 if overlap is None else overlap
    if cloud.count <= ONE_TILE:
        return [Stage(covariance, 0, count, 0.0, overlap)]
    covariance = _steepened(covariance)
    per = _CELLS_A_RADIUS[cloud.count > _MANY_POINTS]
    cells = [
        radius / per[min(max(j - 1, 0), len(per) - 1)] for j, radius in enumerate(covariance.radii)
    ]
    sides = np.subtract(cloud.bounds[2:], cloud.bounds[:2])
    few = [j for j in range(1, count) if np.prod(sides / cells[j] + 1) <= _SHARED_CELLS]
    shared = few[0] if few else count - 1
    return [
        Stage(covariance, shared, count, cells[shared], overlap),
        *(Stage(covariance, j, j + 1, cells[j], overlap) for j in range(shared - 1, 0, -1)),
        Stage(covariance, 0, 1, 0.0, overlap),
    ]


def _steepened(covariance: Covariance) -> Covariance:
    """Make each level at least three times the last, as in a Brownian surface.

    With a flatter spectrum a gap falls back to the mean of a wide region, and ignores the islands
    of points within it. Where there are points it makes next to no difference.
    """
    steps = np.maximum(np.diff(np.log(covariance.weights)), np.log(3))
    return replace(covariance, weights=tuple(np.exp(np.cumsum([0, *steps])).tolist()))


def _given_stretch(settings: Settings) -> Array:
    return stretch_of(*settings.anisotropy) if isinstance(settings.anisotropy, tuple) else np.eye(2)


def _typical_weight(groups: Sequence[Sites]) -> float:
    return float(np.median(np.concatenate([sites.weight / sites.count for sites in groups])))


def _window_tile(
    sites: Sites, baseline: Baseline, covariance: Covariance, stretch: Array, whole: bool
) -> Tile:
    """A window of all the points carries the trend, as the one tile that will solve them does."""
    values = np.hstack([sites.values, baseline.trend.basis(sites.xy).T]) if whole else sites.values
    return Tile(
        replace(sites, xy=sites.xy @ stretch, values=values), covariance, values.shape[1] - 1
    )


def _exact_figures(tiles: Sequence[Tile], smoothing: float) -> Figures:
    return Figures(*np.sum([tile.figures(smoothing) for tile in tiles], axis=0))


def _noise_variance(search: Search, tiles: Sequence[Tile], settings: Settings) -> float:
    if settings.noise is not None:
        return settings.noise**2
    figures = _exact_figures(tiles, replace(search, criterion="reml").scan(tiles)[0].start)
    return float(figures.energy / figures.free)
