"""Many ranges of integers, laid end to end without a loop."""

import numpy as np

from geo_csrbf.core.points import Array


def expand_counts(counts: Array) -> tuple[Array, Array]:
    """For each member of each ``range(count)``: the position of its count, and the member.

    >>> [part.tolist() for part in expand_counts(np.array([2, 0, 3]))]
    [[0, 0, 2, 2, 2], [0, 1, 0, 1, 2]]
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
