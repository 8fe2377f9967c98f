"""The search for the smoothing λ: scan widely, then refine where the criterion is lowest.

An anchor is a λ at which a tile is factored. That one factor gives estimates of the tile's
statistics on a whole grid of λ around the anchor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from geo_csrbf.core.estimation.criteria import FitStatistics, score
from geo_csrbf.core.kriging.tile import TRUSTED, Tile
from geo_csrbf.core.points import Array

LOG_OFFSETS = np.linspace(-3.5, 3.5, 29)
"""The grid around an anchor has these offsets in log λ, which span a factor of 33 either way."""
_AT_BOUND = 1.3
"""A λ within this factor of a limit, about one step of `LOG_OFFSETS`, has run into it."""
_MAX_MOVES = 4
"""A search may move its anchor this many times, which lets it travel a factor of 10⁶ in λ."""
_GRID_INTERIOR = 0.85
"""A minimum is accepted within this share of the grid's half width. Beyond, it may lie outside."""


@dataclass(frozen=True)
class Search:
    """A criterion, and the range and the prior within which it chooses λ."""

    criterion: str
    start: float
    """The pooled estimate of λ."""
    low: float
    high: float
    prior_sd: float = np.inf
    """The standard deviation of log λ about ``start``, which shrinks poorly determined tiles."""
    noise_variance: float = 1.0

    def scores(self, smoothing: Array, figures: FitStatistics) -> Array:
        """Return the criterion plus the prior's penalty, given the statistics at each λ."""
        penalty = (np.log(smoothing / self.start) / self.prior_sd) ** 2
        return score(self.criterion, figures, self.noise_variance) + penalty

    def at_bound(self, smoothing: float) -> bool:
        return not self.low * _AT_BOUND < smoothing < self.high / _AT_BOUND

    def best(self, smoothing: Array, figures: FitStatistics) -> float:
        """Return the λ with the lowest score on a geometric grid, refined by a parabola."""
        scores = self.scores(smoothing, figures)
        lowest = int(np.argmin(scores))
        best = smoothing[lowest]
        if 0 < lowest < len(scores) - 1:
            before, here, after = scores[lowest - 1 : lowest + 2]
            grid_steps = 0.5 * (before - after) / (before - 2 * here + after + 1e-300)
            best *= (smoothing[1] / smoothing[0]) ** grid_steps
        return float(np.clip(best, self.low, self.high))

    def refine(self, tiles: Sequence[Tile]) -> tuple[float, FitStatistics]:
        """Descend from ``start`` to the nearest minimum of the tiles' pooled criterion.

        Return that λ, and the tiles' statistics on the grid around ``start``.
        """
        best = self.start
        around_start = statistics = pooled_statistics(tiles, best)
        for _ in range(_MAX_MOVES):
            anchor = best
            best = self.best(anchor * np.exp(LOG_OFFSETS), statistics)
            is_interior = abs(np.log(best / anchor)) < _GRID_INTERIOR * LOG_OFFSETS[-1]
            if is_interior or self.at_bound(best):
                break
            statistics = pooled_statistics(tiles, best)
        return best, around_start

    def scan(self, tiles: Sequence[Tile]) -> tuple[Search, Array, FitStatistics]:
        """Scan the whole range, since the criterion may have several minima.

        Return a search that starts at the lowest of them, every λ scanned, and their statistics.
        """
        half_width = LOG_OFFSETS[-1]
        log_anchors = np.arange(
            np.log(self.low) + half_width, np.log(self.high) + half_width, 2 * half_width
        )
        anchors = np.exp(log_anchors)
        # Each grid ends where the next begins, so its last λ is dropped.
        smoothing = np.outer(anchors, np.exp(LOG_OFFSETS[:-1])).ravel()
        parts = [np.array(pooled_statistics(tiles, anchor))[:, :-1] for anchor in anchors]
        in_range = smoothing <= self.high
        smoothing = smoothing[in_range]
        statistics = FitStatistics(*np.hstack(parts)[:, in_range])
        start, _ = replace(self, start=self.best(smoothing, statistics)).refine(tiles)
        return replace(self, start=start), smoothing, statistics

    def checked(self, tile: Tile, smoothing: float, at_start: FitStatistics) -> float:
        """Return ``smoothing``, or ``start`` if the criterion turns out to be better there.

        The search extrapolates from factors at other λ, which rounding or a few wild sites can
        mislead. At its own anchor a quadrature is exact, but for the random estimate of the trace.
        """
        if abs(np.log(smoothing / self.start)) < TRUSTED:
            return smoothing
        chosen = _at_anchor(pooled_statistics([tile], smoothing))
        start_score = score(self.criterion, _at_anchor(at_start), self.noise_variance)
        if chosen.trace > 0 and score(self.criterion, chosen, self.noise_variance) <= start_score:
            return smoothing
        return self.start

    def polish(self, tile: Tile, smoothing: float) -> float:
        """Return the minimum of the exact criterion near ``smoothing``, which is an estimate."""

        def exact_score(log_smoothing: float) -> float:
            trial = np.exp(log_smoothing)
            return float(self.scores(trial, tile.figures(trial)))

        limits = np.log([self.low, self.high])
        for _ in range(_MAX_MOVES):
            bracket = np.clip(np.log(smoothing) + np.array([-2.0, 2.0]), *limits)
            log_best = scipy.optimize.minimize_scalar(
                exact_score, bounds=bracket, options={"xatol": 5e-3}
            ).x
            smoothing = float(np.exp(log_best))
            is_interior = np.abs(log_best - bracket).min() > 0.05
            if is_interior or self.at_bound(smoothing):
                break
        return smoothing


def pooled_statistics(tiles: Sequence[Tile], anchor: float) -> FitStatistics:
    """Sum the tiles' statistics at each λ of the grid around ``anchor``."""
    smoothing = anchor * np.exp(LOG_OFFSETS)
    return FitStatistics(
        *np.sum([tile.quadrature(anchor).figures(smoothing) for tile in tiles], axis=0)
    )


def _at_anchor(statistics: FitStatistics) -> FitStatistics:
    """Pick the statistics at the middle of a grid, which is its anchor."""
    return FitStatistics(*np.array(statistics)[:, len(LOG_OFFSETS) // 2])
