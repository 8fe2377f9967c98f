"""Weighting down the points that their neighbours contradict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import within
from geo_csrbf.tiling.model.leave_one_out import leave_one_out
from geo_csrbf.tiling.model.local_spline import Region

_BLUNDER = 5.0
"""Standard deviations. Real terrain has far heavier tails than the normal distribution."""
_BINS = np.geomspace(1e-3, 1e2, 501)


@dataclass(frozen=True)
class Doubts:
    """The points whose robust weight is below one."""

    table: Array
    """(n, 4): x, y, value and robust weight."""

    @classmethod
    def concatenate(cls, parts: Sequence[Doubts]) -> Doubts:
        return cls(np.concatenate([part.table for part in parts]))

    def near(self, box: Array) -> Doubts:
        return Doubts(
            self.table[within(self.table[:, :2], np.nextafter(box, [-np.inf] * 2 + [np.inf] * 2))]
        )

    def at(self, points: Points) -> Array:
        """The robust weight of each point."""
        out = np.ones(len(points))
        rows = np.flatnonzero(np.isin(points.xy[:, 0], self.table[:, 0]))
        if len(rows):
            wanted = np.column_stack([points.xy[rows], points.values[rows, 0]])
            distance, nearest = KDTree(self.table[:, :3]).query(wanted)
            out[rows] = np.where(distance == 0, self.table[nearest, 3], 1.0)
        return out

    def differences(self, other: Doubts) -> int:
        """How many points are in one and not the other."""
        mine, theirs = ({*map(tuple, doubts.table[:, :3].tolist())} for doubts in (self, other))
        return len(mine ^ theirs)

    def apply(self, points: Points) -> Points:
        return replace(points, weights=points.weights * self.at(points))


def misfits(earlier: Doubts, points: Points, region: Region) -> Array:
    """(2, n): each point's miss of the surface without it, in standard deviations and in noise's.

    ``points`` have their own weights; the surface was fitted with those of ``earlier`` too.
    """
    found = leave_one_out(region.part, earlier.apply(points))
    miss, expected = found["loo_residual"], found["loo_std"]
    # A point that was weighted down is as good as left out already, and is judged as a new one.
    out = np.flatnonzero(earlier.at(points) < 1)
    new = region.evaluate(points.xy[out], points.covariates[out], stderr=True)
    miss[out] = points.values[out, 0] - new["value"]
    expected[out] = np.hypot(new["stderr"], new["noise"] / np.sqrt(points.weights[out]))
    form = region.part.form
    noise = np.sqrt(form.variance * form.smoothing / points.weights)
    return np.abs(miss) / (np.array([expected, noise]) + 1e-150)


def histogram(misfit: Array) -> Array:
    return np.histogram(np.clip(misfit[0], _BINS[0], _BINS[-1]), _BINS)[0]


def threshold(counts: Array) -> float:
    """Blunders swell the standard deviations, but not the median miss, which corrects for it."""
    median = np.interp(0.5, np.cumsum(counts) / counts.sum(), _BINS[1:])
    return _BLUNDER * float(np.clip(median / 0.6, 0.1, 1.0))


def find_doubts(limit: float, points: Points, misfit: Array) -> Doubts:
    """A blunder's weight makes its noise ten times its miss."""
    rows = np.flatnonzero(misfit[0] > limit)
    weight = np.clip(0.01 / misfit[1, rows] ** 2, 1e-12, 0.01)
    return Doubts(np.column_stack([points.xy[rows], points.values[rows, 0], weight]))
