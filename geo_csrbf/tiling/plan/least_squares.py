"""What is learnt from all the points before any tile is solved: the trend, and sample windows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geo_csrbf.core.likelihood import Window
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, nearest, new_places, run_starts, scramble
from geo_csrbf.core.trend import Trend, independent_columns
from geo_csrbf.errors import DataError
from geo_csrbf.tiling.blocks.point_blocks import PointBlocks

_WINDOW_SITES = 120
_WINDOWS_A_SCALE = 24
_WHOLE = 260
"""Up to this many sites are one window."""


@dataclass(frozen=True)
class Baseline:
    """The ordinary least-squares fit of trend and covariates, which the tiles then correct."""

    origin: Array
    trend: Trend
    """In coordinates from the origin."""
    coefficients: Array
    """Of the trend's terms, then of the covariates less their means."""
    means: Array
    """Of the covariates."""
    exact: bool
    """Whether nothing but rounding is left over."""
    gram: Array
    """Weighted products of the residual (as zero), the centred covariates and the trend's terms."""

    def sites(self, block: Points) -> Sites:
        """Distinct places from the origin; values are the residual and the centred covariates."""
        xy, covariates = block.xy - self.origin, block.covariates - self.means
        fitted = self.coefficients @ np.vstack([self.trend.basis(xy), covariates.T])
        sites = Sites.of(
            xy, np.column_stack([block.values[:, 0] - fitted, covariates]), block.weights
        )
        first = new_places(block.xy)
        return sites if first.all() else sites.by_key(np.cumsum(first))

    def labels(self, sites: Sites) -> Array:
        """Whole numbers that rank the sites' original values, and are equal where those are."""
        design = np.vstack([self.trend.basis(sites.xy), sites.values.T[1:]])
        values = sites.values[:, 0] + self.coefficients @ design
        order = np.argsort(values)
        steps = np.diff(values[order], prepend=-np.inf) > 1e-9 * np.abs(values).max()
        return np.cumsum(steps)[np.argsort(order)]


def fit_baseline(cloud: PointBlocks, degree: int | None, origin: Array) -> Baseline:
    anchor = np.array(cloud.bounds).reshape(2, 2).mean(axis=0)
    moments = cloud.reduce(partial(_moments, anchor), partial(np.sum, axis=0)) / cloud.count
    offset, means = moments[0, 1:3], moments[0, 3:]
    trend = Trend.about(
        anchor - origin + offset, moments[1:3, 1:3] - np.outer(offset, offset), degree
    )
    if degree is None:
        means = np.zeros_like(means)
    triangle = cloud.reduce(partial(_triangle, origin, trend, means), _stacked_triangle)
    if not 1e-100 < (size := np.abs(triangle[:, -1]).max() or 1.0) < 1e100:
        raise DataError(
            f"The values, times the roots of their weights, are of the order of {size:.0e}, and "
            "their squares would be lost to overflow or underflow. Rescale them, or declare the "
            "extreme ones with nodata=."
        )
    terms, kept = len(trend.powers), independent_columns(triangle[:, :-1])
    sizes = np.linalg.norm(triangle[:, terms:-1], axis=0) / np.linalg.norm(triangle[:, 0])
    for k, size in enumerate(sizes):
        if terms + k not in kept or size < 1e-12 * abs(means[k]):
            raise DataError(
                f"Covariate {k + 1} is constant, or a linear function of the coordinates and the "
                "covariates before it, so its coefficient cannot be told from theirs. "
                "Leave it out, or lower the trend."
            )
    coefficients = np.linalg.lstsq(triangle[:, kept], triangle[:, -1])[0]
    left = np.linalg.norm(triangle[:, -1] - triangle[:, kept] @ coefficients)
    trend = replace(trend, powers=trend.powers[[k for k in kept if k < terms]])
    exact = bool(left <= 1e-12 * np.linalg.norm(triangle[:, -1]))
    design = triangle[:, sorted(kept, key=lambda k: k < terms)]
    return Baseline(origin, trend, coefficients, means, exact, np.pad(design.T @ design, (1, 0)))


def _moments(anchor: Array, block: Points) -> Array:
    columns = np.column_stack([np.ones(len(block)), block.xy - anchor, block.covariates])
    return columns[:, :3].T @ columns


def _triangle(origin: Array, trend: Trend, means: Array, block: Points) -> Array:
    rows = [trend.basis(block.xy - origin), (block.covariates - means).T, block.values.T]
    return _stacked_triangle([(np.vstack(rows) * np.sqrt(block.weights)).T])


def _stacked_triangle(parts: Sequence[Array]) -> Array:
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def point_windows(cloud: PointBlocks, baseline: Baseline, size: int, most: int) -> list[Sites]:
    """Up to ``most`` groups of ``size`` neighbouring places that hardly overlap."""
    seeds = _seeds(cloud, baseline, 2 * most)
    pick = partial(_nearest_each, seeds, size)
    found = cloud.reduce(
        lambda block: pick([baseline.sites(block)] * len(seeds)),
        lambda parts: pick([Sites.concatenate(group) for group in zip(*parts, strict=True)]),
    )
    return _apart(found, seeds, most)


def scale_windows(cloud: PointBlocks, baseline: Baseline, spacing: float) -> list[Window]:
    """Windows of the points, then of ever coarser samples, until one window takes in everything."""
    seeds = _seeds(cloud, baseline, 2 * _WINDOWS_A_SCALE)
    count = max(int(np.ceil(np.log(cloud.extent / spacing / 5) / np.log(3))), 1)
    cells = [0.0, *(spacing * 3.0 ** np.arange(1, count + 1))]
    found = cloud.reduce(
        partial(_sample_block, baseline, seeds, cells), partial(_sample_parts, seeds, cells)
    )
    windows: list[Window] = []
    for cell, sites in zip(cells, found, strict=True):
        if len(sites) < _WHOLE:
            return [*windows, Window(sites, cell)]
        groups = [sites.take(rows) for rows in nearest(sites.xy, seeds, _WINDOW_SITES)]
        windows += [Window(group, cell) for group in _apart(groups, seeds, _WINDOWS_A_SCALE)]
    return windows


def _seeds(cloud: PointBlocks, baseline: Baseline, count: int) -> Array:
    # Off the points, so that on a lattice no two neighbours are equally near.
    nudge = np.median(cloud.spacings) * np.array([np.pi, math.e]) / 100
    return cloud.seeds[:count] - baseline.origin + nudge


def _nearest_each(seeds: Array, size: int, groups: Sequence[Sites]) -> list[Sites]:
    return [g.take(nearest(g.xy, s[None], size)[0]) for s, g in zip(seeds, groups, strict=True)]


def _apart(groups: Sequence[Sites], seeds: Array, most: int) -> list[Sites]:
    """Each group is sorted by distance from its seed."""
    chosen: list[int] = []
    reach = np.array([np.hypot(*(g.xy[-1] - s)) for g, s in zip(groups, seeds, strict=True)])
    for k, seed in enumerate(seeds):
        apart = np.hypot(*(seeds[chosen] - seed).T) > np.minimum(reach[chosen], reach[k])
        if len(chosen) < most and apart.all():
            chosen.append(k)
    return [groups[k] for k in chosen]


def _sample_block(
    baseline: Baseline, seeds: Array, cells: list[float], block: Points
) -> list[Sites]:
    sites, samples = baseline.sites(block), []
    for cell in cells:
        if cell:
            sites = sites.by_cell(cell / 3)
        samples.append(_sample(sites, seeds, cell))
    return samples


def _sample_parts(seeds: Array, cells: list[float], parts: Sequence[list[Sites]]) -> list[Sites]:
    joined = [Sites.concatenate(group) for group in zip(*parts, strict=True)]
    return [
        _sample(sites.by_cell(cell / 3) if cell else sites, seeds, cell)
        for sites, cell in zip(joined, cells, strict=True)
    ]


def _sample(sites: Sites, seeds: Array, cell: float) -> Sites:
    """One ninth of each cell, drawn by lot, for the cells near a seed.

    The mean of a ninth loses most of the noise yet is nearly a point sample, whose covariance is
    known. A ninth that wins among all the points wins in each block that holds a part of it.
    """
    places = sites.xy
    if cell:
        ninths = np.floor(sites.xy * (1 / (cell / 3))).astype(np.int64)
        lots = scramble((ninths[:, 0] << 32) + ninths[:, 1]) >> np.uint64(1)
        keys = (ninths[:, 0] // 3 << 32) + ninths[:, 1] // 3
        order = np.argsort(keys)
        first = run_starts(keys[order])
        least = np.minimum.reduceat(lots[order], np.flatnonzero(first))
        winners = order[lots[order] == least[np.cumsum(first) - 1]]
        sites, places = sites.take(winners), (ninths[winners] // 3 + 0.5) * cell
    return sites.take(np.unique(nearest(places, seeds, _WHOLE)))
