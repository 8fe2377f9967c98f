"""Samples of neighbouring points or cell means, from which the model is estimated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geo_csrbf.core.boxes import bounds_of
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.features import IN_SPACE, ON_LINE, ON_RIM, TRACK, covariate_features
from geo_csrbf.core.keys import keys_with_label, packed_keys, random_signs, run_starts, scramble
from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.radius import dense_spacing
from geo_csrbf.engine.estimation.time_windows import TimeSample
from geo_csrbf.engine.model.fixed_effects import FixedEffects
from geo_csrbf.engine.model.lines import Linework
from geo_csrbf.engine.model.scales import RATIO

_WINDOW_SITES = 120
"""A window of this many sites spans about three of the finest radii."""
_WINDOWS_PER_SCALE = 24
"""This many windows fix the weight of a level to about a fifth."""
_EXACT_LIKELIHOOD = 600
"""Up to this many points have their exact likelihood, which takes under half a second."""
_ONE_WINDOW = 260
"""A scale at which there are fewer sites than this has one window of them all."""
_CRITERION_WINDOW_SITES = 400
"""A criterion is pooled over windows of this many points, of which few are then at an edge."""
_CRITERION_WINDOWS = 12
"""This many of those windows take about a second to scan."""
_POINTS_PER_CRITERION_WINDOW = 1_500
"""A fit has two windows, and another for each this many points."""
_FEWEST_SITES = 30
"""A window with no more sites than this has few left over once its local basis is fitted."""
_FEWEST_TELLING = 8
"""A window needs more sites than this to show any variance beyond its plane."""
_FAINT_WEIGHT = 1e-3
"""A robust fit leaves a blunder less than this share of its weight."""

_MAX_FAINT_SHARE = 0.05
"""If more than this share of a window is so faint, it is a coarser survey and not blunders."""

_DITHER = 1e-11
"""This share of the values is far above their rounding, and far below the noise of any survey."""
_IGNORED_WEIGHT = 1e-12
"""A mean that may reach across a line keeps this share of its weight, and so counts for nothing."""


@dataclass(frozen=True)
class Residuals:
    """The points less their fixed effects. Windows of them have their places from the origin."""

    blocks: PointBlocks
    fixed: FixedEffects
    lines: Linework | None = None
    """The lines that give the windows' sites their features, if the process has any."""
    in_space: Callable[[Array], Array] | None = None
    """See `Portion.in_space`."""

    def windows_at_every_scale(self) -> list[Window]:
        """Windows of the points, then of ever coarser samples, until one takes in everything."""
        blocks = self.blocks
        if blocks.count <= _EXACT_LIKELIHOOD:
            return [self.window(self.fixed.residual_sites(blocks.gather()))]
        if blocks.has_times:
            return list(map(self.window, self.time_sample().windows()))
        spacing = dense_spacing(blocks)
        count = max(int(np.ceil(np.log(blocks.extent / spacing / 5) / np.log(RATIO))), 1)
        cells = [0.0, *(spacing * RATIO ** np.arange(1, count + 1))]
        sampler = _Sampler(self._seeds(2 * _WINDOWS_PER_SCALE), cells)
        found = blocks.reduce(partial(sampler.of_block, self.fixed), sampler.of_parts)
        windows: list[Window] = []
        for cell, sites in zip(cells, found, strict=True):
            if len(sites) < _ONE_WINDOW:
                return [*windows, self.window(sites, cell)]
            groups = [sites.take(rows) for rows in nearest(sites.xy, sampler.seeds, _WINDOW_SITES)]
            chosen = _apart(groups, sampler.seeds, _WINDOWS_PER_SCALE)
            windows += [self.window(group, cell) for group in chosen]
        return windows

    def time_sample(self) -> TimeSample:
        """For points that have times. It holds them all in this process."""
        return TimeSample(
            self.fixed.residual_sites(self.blocks.gather()), dense_spacing(self.blocks)
        )

    def windows(self, size: int, most: int, cell: float = 0.0) -> list[Window]:
        """Up to ``most`` groups of ``size`` neighbouring sites, which hardly overlap.

        The sites are the points or, if ``cell`` is given, their means in cells of that side.
        """
        seeds, fixed = self._seeds(2 * most), self.fixed
        # Cells that two blocks share move a little when their parts meet, so more are kept.
        pick = partial(_nearest_each, seeds, size * (1 + bool(cell)))

        def cells(sites: Sites) -> Sites:
            return sites.by_cell(cell) if cell else sites

        def of_block(block: Points) -> list[Sites]:
            return pick([cells(fixed.residual_sites(block))] * len(seeds))

        def of_parts(parts: Sequence[list[Sites]]) -> list[Sites]:
            return pick([cells(Sites.concatenate(group)) for group in zip(*parts, strict=True)])

        found = _nearest_each(seeds, size, self.blocks.reduce(of_block, of_parts))
        return [self.window(sites, cell) for sites in _apart(found, seeds, most)]

    def criterion_windows(self, cell: float = 0.0) -> list[Window]:
        """The windows over which a criterion is pooled, in a fit too large to be one window."""
        if self.blocks.has_times:
            return self.windows_at_every_scale()
        most = min(self.blocks.count // _POINTS_PER_CRITERION_WINDOW + 2, _CRITERION_WINDOWS)
        windows = self.windows(_CRITERION_WINDOW_SITES, most, cell)
        usable = [
            own for own in map(Window.without_straddling, windows) if len(own.sites) > _FEWEST_SITES
        ]
        return usable or windows

    def window(self, sites: Sites, cell: float = 0.0) -> Window:
        """A window of those of the sites that are evidence about the model."""
        if ON_LINE in sites.features:
            # The ruled surface passes through its own vertices, which would argue against noise.
            is_telling = sites.features[ON_LINE] != ON_RIM
            if is_telling.sum() > _FEWEST_TELLING:
                sites = sites.take(np.flatnonzero(is_telling))
        # A point that a robust fit weighted down lies so far within its own noise that it would
        # argue against all noise.
        is_faint = sites.weight < _FAINT_WEIGHT * np.median(sites.weight)
        if not cell and 0 < np.count_nonzero(is_faint) <= _MAX_FAINT_SHARE * len(sites):
            sites = sites.take(np.flatnonzero(~is_faint))
        if self.in_space is not None:
            sites = sites.with_features({IN_SPACE: self.in_space(sites.xy + self.fixed.origin)})
        return self.whole_window(sites, cell)

    def whole_window(self, sites: Sites, cell: float) -> Window:
        """A window of all these sites, in their order, with their covariates and sides of lines."""
        sites = sites.with_features(covariate_features(sites.values[:, 1:]))
        xy = sites.xy + self.fixed.origin
        if self.lines is None or not np.ptp(xy, axis=0).any():
            return Window(sites, cell)
        box, site_spacing = bounds_of(xy), max(self.lines.spacing, cell)
        lines, straddling = self.lines.near(box), None
        sites = self._dithered(sites)
        if sites.spread.any():
            # Nearly all the points of a mean are within twice their RMS distance from it.
            reach = 2 * np.sqrt(sites.spread / sites.weight)
            unlabelled = lines.within_parts(with_creases=True)
            straddling = (reach > 0) & unlabelled.passes_within(xy, reach, site_spacing / 8)
            share = np.where(straddling, _IGNORED_WEIGHT, 1.0)
            sites = replace(sites, weight=share * sites.weight, spread=share * sites.spread)
        return Window(sites.with_features(lines.sides(box, xy, site_spacing)(xy)), cell, straddling)

    def _dithered(self, sites: Sites) -> Sites:
        """With a trace of noise, since a design's faces may be planes that leave no variance."""
        size = _DITHER * (np.abs(self.fixed.observed_values(sites)).max() or 1.0)
        values = sites.values.copy()
        values[:, 0] += size * random_signs(sites.xy, self.blocks.median_spacing, 1)[0]
        return replace(sites, values=values)

    def _seeds(self, count: int) -> Array:
        # They lie off the points, so that on a lattice no two neighbours are equally near.
        nudge = self.blocks.median_spacing * np.array([np.pi, math.e]) / 100
        return self.blocks.sample[:count] - self.fixed.origin + nudge


def typical_weight(windows: Sequence[Window]) -> float:
    """The median weight of one point, in the windows that have the smallest cells."""
    finest = min(window.cell for window in windows)
    windows = [window for window in windows if window.cell == finest]
    return float(np.median(np.concatenate([w.sites.weight / w.sites.count for w in windows])))


def _nearest_each(seeds: Array, size: int, groups: Sequence[Sites]) -> list[Sites]:
    """From each group, the ``size`` sites nearest to its own seed, nearest first."""
    pairs = zip(seeds, groups, strict=True)
    return [group.take(nearest(group.xy, seed[None], size)[0]) for seed, group in pairs]


def _apart(groups: Sequence[Sites], seeds: Array, most: int) -> list[Sites]:
    """The first groups that do not hold each other's seeds. Each is sorted outward from its own."""
    chosen: list[int] = []
    reach = np.hypot(*(np.array([group.xy[-1] for group in groups]) - seeds).T)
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

    def of_block(self, fixed: FixedEffects, block: Points) -> list[Sites]:
        sites, samples = fixed.residual_sites(block), []
        for cell in self.cells:
            sites = _ninths(sites, cell)
            samples.append(self._sample(sites, cell))
        return samples

    def of_parts(self, parts: Sequence[list[Sites]]) -> list[Sites]:
        joined = zip(map(Sites.concatenate, zip(*parts, strict=True)), self.cells, strict=True)
        return [self._sample(_ninths(sites, cell), cell) for sites, cell in joined]

    def _sample(self, sites: Sites, cell: float) -> Sites:
        """One ninth of each cell near a seed: the one whose position has the least hash.

        The mean of a ninth loses most of the noise yet is nearly a point sample, whose covariance
        is known. A ninth that wins among all the points wins in each block that holds a part of it.
        """
        places = sites.xy
        if cell:
            ninths = np.floor(sites.xy * (1 / (cell / 3))).astype(np.int64)
            cell_key = packed_keys(*ninths.T // 3)
            ninth_key = packed_keys(*ninths.T)
            if (tracks := sites.features.get(TRACK)) is not None:
                # A cell's tracks fall into two halves that each have a winner, so that a crossing
                # can keep both of its tracks.
                half = scramble(keys_with_label(cell_key, tracks)) >> np.uint64(63)
                cell_key = 2 * cell_key + half.astype(np.int64)
                ninth_key = keys_with_label(ninth_key, tracks)
            hashes = scramble(ninth_key) >> np.uint64(1)
            order = np.argsort(cell_key)
            first = run_starts(cell_key[order])
            least = np.minimum.reduceat(hashes[order], np.flatnonzero(first))
            winners = order[hashes[order] == least[np.cumsum(first) - 1]]
            sites, places = sites.take(winners), (ninths[winners] // 3 + 0.5) * cell
        return sites.take(np.unique(nearest(places, self.seeds, _ONE_WINDOW)))


def _ninths(sites: Sites, cell: float) -> Sites:
    return sites.by_cell(cell / 3) if cell else sites
