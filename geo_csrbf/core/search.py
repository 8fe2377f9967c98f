"""The search for the smoothing λ: scan widely, then refine where the criterion is lowest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from geo_csrbf.core.criteria import Figures, score
from geo_csrbf.core.points import Array
from geo_csrbf.core.tile import Tile

SPAN = np.linspace(-3.5, 3.5, 29)
"""Offsets in log λ that one factorisation serves."""


@dataclass(frozen=True)
class Search:
    criterion: str
    start: float
    """The pooled estimate of λ."""
    low: float
    high: float
    leash: float = np.inf
    """Standard deviation of log λ about ``start``, which shrinks poorly determined tiles."""
    noise_variance: float = 1.0

    def scores(self, smoothing: Array, figures: Figures) -> Array:
        prior = (np.log(smoothing / self.start) / self.leash) ** 2
        return score(self.criterion, figures, self.noise_variance) + prior

    def at_bound(self, smoothing: float) -> bool:
        return not self.low * 1.3 < smoothing < self.high / 1.3

    def best(self, smoothing: Array, figures: Figures) -> float:
        """The lowest point of the criterion on a geometric grid, refined by a parabola."""
        scores = self.scores(smoothing, figures)
        k = int(np.argmin(scores))
        best = smoothing[k]
        if 0 < k < len(scores) - 1:
            before, here, after = scores[k - 1 : k + 2]
            shift = 0.5 * (before - after) / (before - 2 * here + after + 1e-300)
            best *= (smoothing[1] / smoothing[0]) ** shift
        return float(np.clip(best, self.low, self.high))

    def refine(self, tiles: Sequence[Tile]) -> tuple[float, Figures]:
        """Descend from ``start`` to the tiles' common λ; also their figures on `SPAN` about it."""
        best = self.start
        at_start = figures = pooled_figures(tiles, best)
        for _ in range(4):
            anchor, best = best, self.best(best * np.exp(SPAN), figures)
            if abs(np.log(best / anchor)) < 0.85 * SPAN[-1] or self.at_bound(best):
                break
            figures = pooled_figures(tiles, best)
        return best, at_start

    def scan(self, tiles: Sequence[Tile]) -> tuple[Search, Array, Figures]:
        """Move ``start`` to the lowest of all minima; also the λ scanned and their figures."""
        steps = np.arange(np.log(self.low) + SPAN[-1], np.log(self.high) + SPAN[-1], np.ptp(SPAN))
        anchors = np.exp(steps)
        smoothing = np.outer(anchors, np.exp(SPAN[:-1])).ravel()
        parts = [np.array(pooled_figures(tiles, anchor))[:, :-1] for anchor in anchors]
        inside = smoothing <= self.high
        smoothing, figures = smoothing[inside], Figures(*np.hstack(parts)[:, inside])
        start = replace(self, start=self.best(smoothing, figures)).refine(tiles)[0]
        return replace(self, start=start), smoothing, figures

    def rescue(self, tile: Tile, smoothing: float, at_start: Figures) -> float:
        """A far smaller λ, if the level is all but switched off and much more than noise is left.

        On smooth data the likelihood gives the finest level no weight, yet it may have to mend
        what the cells averaged away, such as the slope across a narrow strip. The criterion is
        level around so large a λ, and gives no hint of that.
        """
        here = Figures(*np.array(at_start)[:, len(SPAN) // 2])
        active = float(tile.band[:, 0].mean())
        if smoothing < 10 * active or not here.rss > 1.2 * self.noise_variance * here.trace > 0:
            return smoothing
        free = replace(self, start=active, leash=np.inf)
        candidate = free.refine([tile])[0]
        there = Figures(*np.array(pooled_figures([tile], candidate))[:, len(SPAN) // 2])
        gain = free.scores(np.array(smoothing), here) - free.scores(np.array(candidate), there)
        return candidate if gain > 0.1 * here.n + 10 else smoothing

    def polish(self, tile: Tile, smoothing: float) -> float:
        """The minimum of the exact criterion near ``smoothing``, which came from estimates."""

        def exact(log: float) -> float:
            return float(self.scores(np.exp(log), tile.figures(np.exp(log))))

        limits = np.log([self.low, self.high])
        for _ in range(4):
            bounds = np.clip(np.log(smoothing) + np.array([-2.0, 2.0]), *limits)
            found = minimize_scalar(exact, bounds=bounds, options={"xatol": 5e-3}).x
            smoothing = float(np.exp(found))
            if np.abs(found - bounds).min() > 0.05 or self.at_bound(smoothing):
                break
        return smoothing


def pooled_figures(tiles: Sequence[Tile], anchor: float) -> Figures:
    """The tiles' figures on `SPAN` about ``anchor``, summed."""
    smoothing = anchor * np.exp(SPAN)
    return Figures(*np.sum([tile.curve(anchor).figures(smoothing) for tile in tiles], axis=0))
