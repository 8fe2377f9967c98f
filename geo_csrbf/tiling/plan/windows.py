"""Windows: samples of neighbouring points or cell means, from which the model is estimated."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from geo_csrbf.core.likelihood import Window
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, nearest, run_starts, scramble
from geo_csrbf.tiling.blocks.point_blocks import PointBlocks
from geo_csrbf.tiling.plan.least_squares import LeastSquares

_WINDOW_SITES, _WINDOWS_A_SCALE = 120, 24
"""A window spans about three finest radii, and so many fix a level's weight to about a fifth."""
_WHOLE = 260
"""Up to this many sites are one window."""


def point_windows(blocks: PointBlocks, ols: LeastSquares, size: int, most: int) -> list[Sites]:
    """Up to ``most`` groups of ``size`` neighbouring places that hardly overlap."""
    seeds = _seeds(blocks, ols, 2 * most)
    pick = partial(_nearest_each, seeds, size)
    found = blocks.reduce(
        lambda block: pick([ols.sites(block)] * len(seeds)),
        lambda parts: pick([Sites.concatenate(group) for group in zip(*parts, strict=True)]),
    )
    return _apart(found, seeds, most)


def scale_windows(blocks: PointBlocks, ols: LeastSquares, spacing: float) -> list[Window]:
    """Windows of the points, then of ever coarser samples, until one window takes in everything."""
    seeds = _seeds(blocks, ols, 2 * _WINDOWS_A_SCALE)
    count = max(int(np.ceil(np.log(blocks.extent / spacing / 5) / np.log(3))), 1)
    cells = [0.0, *(spacing * 3.0 ** np.arange(1, count + 1))]
    found = blocks.reduce(
        partial(_sample_block, ols, seeds, cells), partial(_sample_parts, seeds, cells)
    )
    windows: list[Window] = []
    for cell, sites in zip(cells, found, strict=True):
        if len(sites) < _WHOLE:
            return [*windows, Window(sites, cell)]
        groups = [sites.take(rows) for rows in nearest(sites.xy, seeds, _WINDOW_SITES)]
        windows += [Window(group, cell) for group in _apart(groups, seeds, _WINDOWS_A_SCALE)]
    return windows


def _seeds(blocks: PointBlocks, ols: LeastSquares, count: int) -> Array:
    # Off the points, so that on a lattice no two neighbours are equally near.
    nudge = np.median(blocks.spacings) * np.array([np.pi, math.e]) / 100
    return blocks.sample[:count] - ols.origin + nudge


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
    ols: LeastSquares, seeds: Array, cells: list[float], block: Points
) -> list[Sites]:
    sites, samples = ols.sites(block), []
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
