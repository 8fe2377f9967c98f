"""How many places are seen at one time, in a fit over space and time."""

from collections.abc import Sequence

import numpy as np

from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import new_places
from geo_csrbf.engine import PointBlocks

_MOST_EPOCHS = 25
"""Before the fit nothing says how long a pattern lasts, so the span of the times is taken to hold
up to this many unrelated ones. Moving platforms are then five times as far apart at one time as
in all. The margins of charts and the default cell need no better figure."""


def count_epochs(blocks: PointBlocks) -> int:
    """The number of unrelated times that the points are taken to have; 1 if they have no times."""
    if not blocks.has_times:
        return 1
    return len(blocks.reduce(lambda block: _earliest([block.features[TIME]]), _earliest))


def shares_of_a_place(n_epochs: int, block: Points) -> Array:
    """What each point adds to the number of places that are seen at one time.

    The readings of a station add up to 1, and a place that is seen once counts for one epoch.
    """
    if TIME not in block.features:
        return np.ones(len(block))
    place = np.cumsum(new_places(block.xy)) - 1
    return 1 / np.maximum(np.bincount(place), n_epochs)[place]


def at_one_time(blocks: PointBlocks) -> tuple[float, float]:
    """The number of places seen at one time, and their spacing over that of all the places."""
    n_epochs = count_epochs(blocks)

    def counts(block: Points) -> Array:
        return np.array([shares_of_a_place(n_epochs, block).sum(), new_places(block.xy).sum()])

    seen, places = blocks.reduce(counts, lambda parts: np.sum(parts, axis=0))
    return float(seen), float(np.sqrt(places / seen))


def _earliest(parts: Sequence[Array]) -> Array:
    return np.unique(np.concatenate(parts))[:_MOST_EPOCHS]
