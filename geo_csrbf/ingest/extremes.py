"""The lowest and highest distinct values of some numbers, and how often each occurs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.points import Array

KEPT = 10
"""At each end: several markers of missing data, and enough beyond them to show the usual step."""


@dataclass(frozen=True)
class Extremes:
    values: Array
    """Ascending; all that are distinct, if there are no more than twice `KEPT`."""
    counts: Array

    @classmethod
    def of(cls, numbers: Array) -> Extremes:
        ordered = np.sort(numbers, axis=None)
        ordered = ordered[: np.searchsorted(ordered, np.nan)]
        found: dict[float, int] = {}
        low, high = 0, len(ordered)
        for _ in range(KEPT):
            if low >= high:
                break
            above = int(np.searchsorted(ordered, ordered[low], "right"))
            below = int(np.searchsorted(ordered, ordered[high - 1], "left"))
            found[ordered[low]], found[ordered[high - 1]] = above - low, high - below
            low, high = above, below
        values = sorted(found)
        return cls(np.array(values, float), np.array([found[value] for value in values], int))

    def __add__(self, other: Extremes) -> Extremes:
        values, where = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.bincount(where, np.r_[self.counts, other.counts]).astype(int)
        middle = slice(KEPT, max(len(values) - KEPT, KEPT))
        return Extremes(np.delete(values, middle), np.delete(counts, middle))

    @property
    def lowest(self) -> float:
        return float(self.values.min(initial=np.inf))

    @property
    def highest(self) -> float:
        return float(self.values.max(initial=-np.inf))
