"""A sample of places that is fixed by position, so that samples of any parts merge into it."""

import numpy as np

from geo_csrbf.core.points import Array

_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
"""The odd constants of SplitMix64."""


def sample_rows(xy: Array, size: int, values: Array | None = None) -> Array:
    """A row for each of ``size`` distinct places at most. ``values`` decide among replicates."""
    lots = _lots(xy[:, 0], xy[:, 1])
    # Lots are uniform, so this share holds the sample unless most rows are replicates.
    share = 2 * size / max(len(lots), 1)
    while True:
        rows = np.flatnonzero(lots < np.uint64(share * 2**64)) if share < 1 else np.arange(len(xy))
        keys = [] if values is None else [_lots(values[rows], xy[rows, 0])]
        rows = rows[np.lexsort([*keys, lots[rows]])]
        rows = rows[np.unique(lots[rows], return_index=True)[1]]
        if len(rows) >= size or share >= 1:
            return rows[:size]
        share *= 8


def _lots(first: Array, second: Array) -> Array:
    lots = np.zeros(len(first), np.uint64)
    for column, mixer in zip((first, second), _MIXERS, strict=False):
        lots += column.view(np.uint64)
        lots ^= lots >> np.uint64(32)  # Round numbers have all their bits at the top.
        lots *= mixer
    lots ^= lots >> np.uint64(32)
    lots *= _MIXERS[2]
    return lots
