"""The search for the smoothing λ: scan widely, then refine where the criterion is lowest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from geo_csrbf.core.estimation.criteria import FitStatistics, score
from geo_csrbf.core.kriging.tile import TRUSTED, Tile
from geo_csrbf.core.points import Array

LOG_OFFSETS = np.linspace(-3.5, 3.5, 29)
"""Offsets in log λ that one factorisation serves."""
_AT_BOUND = 1.3
"""A λ within this factor of a limit, about one step of `LOG_OFFSETS`, has run into it."""
_MOVES = 4
"""Times a search may start afresh from the end of its range; together they span 10⁶ in λ."""
_SWITCHED_OFF, _EXCESS_NOISE, _CLEAR_GAIN = 10, 1.2, 0.1
"""For `Search.rescue`: λ over the level's variance, residual variance over the noise's, and the
gain in the criterion for each site. All three are beyond what chance gives a well-fitted tile."""


@dataclass(frozen=True)
class Search:
    criterion: str
    start: float
    """The pooled estimate of λ."""
    low: float
    high: float
    prior_sd: float = np.inf
    """Standard deviation of log λ about ``start``, which shrinks poorly determined tiles."""
    noise_variance: float = 1.0
    rescues: bool = True
    """See `rescue`. Beside a jump, much more than noise is left whatever λ is."""

    def scores(self, smoothing: Array, figures: FitStatistics) -> Array:
        prior = (np.log(smoothing / self.start) / self.prior_sd) ** 2
        return score(self.criterion, figures, self.noise_variance) + prior

    def at_bound(self, smoothing: float) -> bool:
        return not self.low * _AT_BOUND < smoothing < self.high / _AT_BOUND

    def best(self, smoothing: Array, figures: FitStatistics) -> float:
        """The lowest point of the criterion on a geometric grid, refined by a parabola."""
        scores = self.scores(smoothing, figures)
        k = int(np.argmin(scores))
        best = smoothing[k]
        if 0 < k < len(scores) - 1:
            before, here, after = scores[k - 1 : k + 2]
            shift = 0.5 * (before - after) / (before - 2 * here + after + 1e-300)
            best *= (smoothing[1] / smoothing[0]) ** shift
        return float(np.clip(best, self.low, self.high))

    def refine(self, tiles: Sequence[Tile]) -> tuple[float, FitStatistics]:
        """Descend from ``start`` to the tiles' common λ; also their statistics about ``start``."""
        best = self.start
        at_start = figures = pooled_statistics(tiles, best)
        for _ in range(_MOVES):
            anchor, best = best, self.best(best * np.exp(LOG_OFFSETS), figures)
            if abs(np.log(best / anchor)) < 0.85 * LOG_OFFSETS[-1] or self.at_bound(best):
                break
            figures = pooled_statistics(tiles, best)
        return best, at_start

    def scan(self, tiles: Sequence[Tile]) -> tuple[Search, Array, FitStatistics]:
        """Move ``start`` to the lowest of all minima; also the λ scanned and their figures."""
        steps = np.arange(
            np.log(self.low) + LOG_OFFSETS[-1],
            np.log(self.high) + LOG_OFFSETS[-1],
            np.ptp(LOG_OFFSETS),
        )
        anchors = np.exp(steps)
        smoothing = np.outer(anchors, np.exp(LOG_OFFSETS[:-1])).ravel()
        parts = [np.array(pooled_statistics(tiles, anchor))[:, :-1] for anchor in anchors]
        inside = smoothing <= self.high
        smoothing, figures = smoothing[inside], FitStatistics(*np.hstack(parts)[:, inside])
        start = replace(self, start=self.best(smoothing, figures)).refine(tiles)[0]
        return replace(self, start=start), smoothing, figures

    def rescue(self, tile: Tile, smoothing: float, at_start: FitStatistics) -> float:
        """A far smaller λ, if the level is all but switched off and much more than noise is left.

        On smooth data the likelihood gives the finest level no weight, yet it may have to mend
        what the cells averaged away, such as the slope across a narrow strip. The criterion is
        level around so large a λ, and gives no hint of that.
        """
        if not self.rescues:
            return smoothing
        here = _at_anchor(at_start)
        active, expected = tile.sill * tile.sites.weight.mean(), self.noise_variance * here.trace
        if smoothing < _SWITCHED_OFF * active or not here.rss > _EXCESS_NOISE * expected > 0:
            return smoothing
        free = replace(self, start=active, prior_sd=np.inf)
        candidate = free.refine([tile])[0]
        there = _at_anchor(pooled_statistics([tile], candidate))
        gain = free.scores(np.array(smoothing), here) - free.scores(np.array(candidate), there)
        return candidate if gain > _CLEAR_GAIN * (here.n + 100) else smoothing

    def checked(self, tile: Tile, smoothing: float, at_start: FitStatistics) -> float:
        """``smoothing``, unless the criterion there turns out to be worse than at the start.

        The search extrapolates from factorisations elsewhere, which rounding or a few wild sites
        can mislead. At its own anchor a quadrature is exact, but for the probes.
        """
        if abs(np.log(smoothing / self.start)) < TRUSTED:
            return smoothing
        there = _at_anchor(pooled_statistics([tile], smoothing))
        start = score(self.criterion, _at_anchor(at_start), self.noise_variance)
        sound = there.trace > 0 and score(self.criterion, there, self.noise_variance) <= start
        return smoothing if sound else self.start

    def polish(self, tile: Tile, smoothing: float) -> float:
        """The minimum of the exact criterion near ``smoothing``, which came from estimates."""

        def exact(log: float) -> float:
            return float(self.scores(np.exp(log), tile.figures(np.exp(log))))

        limits = np.log([self.low, self.high])
        for _ in range(_MOVES):
            bounds = np.clip(np.log(smoothing) + np.array([-2.0, 2.0]), *limits)
            found = scipy.optimize.minimize_scalar(exact, bounds=bounds, options={"xatol": 5e-3}).x
            smoothing = float(np.exp(found))
            if np.abs(found - bounds).min() > 0.05 or self.at_bound(smoothing):
                break
        return smoothing


def pooled_statistics(tiles: Sequence[Tile], anchor: float) -> FitStatistics:
    """The tiles' figures on `LOG_OFFSETS` about ``anchor``, summed."""
    smoothing = anchor * np.exp(LOG_OFFSETS)
    return FitStatistics(
        *np.sum([tile.quadrature(anchor).figures(smoothing) for tile in tiles], axis=0)
    )


def _at_anchor(statistics: FitStatistics) -> FitStatistics:
    return FitStatistics(*np.array(statistics)[:, len(LOG_OFFSETS) // 2])
