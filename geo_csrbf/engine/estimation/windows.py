"""Windows: samples of neighbouring points or cell means, from which the model is estimated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, nearest, run_starts, scramble, with_tracks
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.least_squares import LeastSquares

_WINDOW_SITES, _WINDOWS_A_SCALE = 120, 24
"""A window spans about three finest radii, and so many fix a level's weight to about a fifth."""
_LINES_SPANNED = 3
"""A window this many gaps wide measures the gap to about a third."""
_LINES = (1.2, 0.7), (5.0, 0.35), (15.0, 0.2)
"""The gap over the step, with the share of points in a row with their two nearest neighbours, that
mean lines. Scattered points have 2.6, or more in clusters, and only one in seven is in a row."""
_EVEN, _OBLONG = 2e-3, 2.5
"""Steps that differ by less than this share, with a gap of under so many, make a raster."""
_EXACT = 600
"""Up to this many points have their exact likelihood, which takes under half a second."""
_WHOLE = 260
"""Up to this many sites are one window."""


def point_windows(
    blocks: PointBlocks, ols: LeastSquares, size: int, most: int, cell: float = 0.0
) -> list[Sites]:
    """Up to ``most`` groups of ``size`` neighbouring places, or cell means, that hardly overlap."""
    seeds = _seeds(blocks, ols, 2 * most)
    # Cells that two blocks share move a little when their parts meet, so more are kept till then.
    pick = partial(_nearest_each, seeds, size * (1 + bool(cell)))

    def cells(sites: Sites) -> Sites:
        return sites.by_cell(cell) if cell else sites

    found = blocks.reduce(
        lambda block: pick([cells(ols.sites(block))] * len(seeds)),
        lambda parts: pick([cells(Sites.concatenate(group)) for group in zip(*parts, strict=True)]),
    )
    return _apart(_nearest_each(seeds, size, found), seeds, most)


def scale_windows(blocks: PointBlocks, ols: LeastSquares, spacing: float) -> list[Window]:
    """Windows of the points, then of ever coarser samples, until one window takes in everything."""
    if blocks.count <= _EXACT:
        return [as_window(ols.sites(blocks.gather()), 0.0, blocks.has_tracks)]
    count = max(int(np.ceil(np.log(blocks.extent / spacing / 5) / np.log(3))), 1)
    cells = [0.0, *(spacing * 3.0 ** np.arange(1, count + 1))]
    sampler = _Sampler(_seeds(blocks, ols, 2 * _WINDOWS_A_SCALE), cells, blocks.has_tracks)
    found = blocks.reduce(partial(sampler.of_block, ols), sampler.of_parts)
    windows: list[Window] = []
    for cell, sites in zip(cells, found, strict=True):
        if len(sites) < _WHOLE:
            return [*windows, as_window(sites, cell, blocks.has_tracks)]
        groups = [sites.take(rows) for rows in nearest(sites.xy, sampler.seeds, _WINDOW_SITES)]
        chosen = _apart(groups, sampler.seeds, _WINDOWS_A_SCALE)
        windows += [as_window(group, cell, blocks.has_tracks) for group in chosen]
    return windows


def as_window(sites: Sites, cell: float, has_tracks: bool) -> Window:
    if not has_tracks:
        return Window(sites, cell)
    return Window(replace(sites, values=sites.values[:, :-1]), cell, sites.values[:, -1])


def typical_weight(groups: Sequence[Sites]) -> float:
    return float(np.median(np.concatenate([sites.weight / sites.count for sites in groups])))


def line_gap(windows: Sequence[Window]) -> float:
    """The usual distance between the lines that the points lie along, or else between the points.

    A window of n sites a step apart holds n × step of line, so its area over that length is the
    distance between lines, provided that it spans several.
    """
    gap = 0.0
    for cell, group in groupby(windows, lambda window: window.cell):
        found = []
        for xy in (np.unique(window.sites.xy, axis=0) for window in group):
            if len(xy) > 3:
                step = cell or np.linalg.norm(_to_neighbours(xy), axis=2).mean()
                area = 2 * np.pi * xy.var(axis=0).sum()
                found.append((area / (len(xy) * step), np.sqrt(area)))
        if found:
            gap, width = np.median(found, axis=0)
            if width > _LINES_SPANNED * gap:
                break
    return float(gap)


def lie_along_lines(windows: Sequence[Window], gap: float) -> bool:
    """Whether the points are much closer along lines than across, or a little and in a row."""
    distinct = (np.unique(window.sites.xy, axis=0) for window in windows if not window.cell)
    places = [xy for xy in distinct if len(xy) > 30]
    if not places:
        return False
    offsets = np.concatenate([_to_neighbours(xy) for xy in places])
    lengths = np.linalg.norm(offsets, axis=2)
    cosines = (offsets[:, 0] * offsets[:, 1]).sum(axis=1) / lengths.prod(axis=1)
    ratio = gap / np.median(lengths.mean(axis=1))
    in_rows = np.mean(cosines < -0.9)
    if ratio < _OBLONG and np.median(np.ptp(lengths, axis=1) / lengths[:, 0]) < _EVEN:
        return False
    return any(ratio > least and in_rows > share for least, share in _LINES)


def _to_neighbours(xy: Array) -> Array:
    """(n, 2, 2): from each place to its two nearest."""
    return xy[nearest(xy, xy, 3)[:, 1:]] - xy[:, None]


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


@dataclass(frozen=True)
class _Sampler:
    """Samples at each scale, which come out the same however the points are split into blocks."""

    seeds: Array
    cells: list[float]
    has_tracks: bool

    def of_block(self, ols: LeastSquares, block: Points) -> list[Sites]:
        sites, samples = ols.sites(block), []
        for cell in self.cells:
            sites = self._ninths(sites, cell)
            samples.append(self._sample(sites, cell))
        return samples

    def of_parts(self, parts: Sequence[list[Sites]]) -> list[Sites]:
        joined = zip(map(Sites.concatenate, zip(*parts, strict=True)), self.cells, strict=True)
        return [self._sample(self._ninths(sites, cell), cell) for sites, cell in joined]

    def _ninths(self, sites: Sites, cell: float) -> Sites:
        return sites.by_cell(cell / 3, self.has_tracks) if cell else sites

    def _sample(self, sites: Sites, cell: float) -> Sites:
        """One ninth of each cell, drawn by lot, for the cells near a seed.

        The mean of a ninth loses most of the noise yet is nearly a point sample, whose covariance
        is known. A ninth that wins among all the points wins in each block that holds a part of it.
        """
        places = sites.xy
        if cell:
            ninths = np.floor(sites.xy * (1 / (cell / 3))).astype(np.int64)
            keys = (ninths[:, 0] // 3 << 32) + ninths[:, 1] // 3
            if self.has_tracks:
                # Each cell draws among its tracks twice, so that a crossing keeps both of its own.
                own = with_tracks(keys, sites.values[:, -1])
                keys = 2 * keys + (scramble(own) >> np.uint64(63)).astype(np.int64)
            lots = (ninths[:, 0] << 32) + ninths[:, 1]
            lots = with_tracks(lots, sites.values[:, -1]) if self.has_tracks else lots
            lots = scramble(lots) >> np.uint64(1)
            order = np.argsort(keys)
            first = run_starts(keys[order])
            least = np.minimum.reduceat(lots[order], np.flatnonzero(first))
            winners = order[lots[order] == least[np.cumsum(first) - 1]]
            sites, places = sites.take(winners), (ninths[winners] // 3 + 0.5) * cell
        return sites.take(np.unique(nearest(places, self.seeds, _WHOLE)))
