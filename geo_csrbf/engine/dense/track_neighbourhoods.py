"""The overlapping groups of sites in which tracks are levelled."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.points import Array

_CORE = 130
"""A neighbourhood is solved for the sake of up to this many sites."""
_NEIGHBOURHOOD = 420
"""It holds this many, which is about one more gap between tracks on every side."""
_ONE_SOLVE = 900
"""Up to this many sites are solved at once."""
_SAMPLED = 8
"""One site in this many of a core is enough to find the sites around it."""
_MAX_TRACKS = 64
"""The offsets' equations have an entry for each two tracks of a neighbourhood. With no more tracks
than this, they have fewer than about a hundred entries for each site."""
_MAX_CORE_TRACKS = 40
"""The rest of those tracks are left for a margin around the core."""


class Neighbourhood(NamedTuple):
    rows: Array
    """Its sites. The first ``n_core`` are its core, and each site is in one core."""
    n_core: int
    share: Array
    """Its share in each of them, which fades toward its edge."""


def neighbourhoods_of(xy: Array) -> list[Neighbourhood]:
    """Their shares in each site add up to one. Those that follow each other are close."""
    if len(xy) <= _ONE_SOLVE:
        return [Neighbourhood(np.arange(len(xy)), len(xy), np.ones(len(xy)))]
    tree, found, total = scipy.spatial.KDTree(xy), [], np.zeros(len(xy))
    for core in _halved(xy, np.arange(len(xy)), lambda rows: len(rows) <= _CORE):
        near = tree.query(xy[core[::_SAMPLED]], _NEIGHBOURHOOD)[1]
        rows, distance = (own[:_NEIGHBOURHOOD] for own in _outward(xy, core, near))
        weight = np.maximum(1 - 2 * distance / (distance[-1] or 1.0), 0) ** 2
        total[rows] += weight
        found.append(Neighbourhood(rows, len(core), weight))
    for rows, _, weight in found:
        weight /= total[rows]
    return found


def with_few_tracks(xy: Array, tracks: Array, whole: Neighbourhood) -> Iterator[Neighbourhood]:
    """A neighbourhood itself or, if it holds too many tracks, smaller ones that share its part.

    Little is lost, since a margin serves to reach other tracks, and here those are close.
    """
    if len(whole.rows) == len(xy) or len(np.unique(tracks[whole.rows])) <= _MAX_TRACKS:
        yield whole
        return

    def is_small(rows: Array) -> bool:
        return len(np.unique(tracks[rows])) <= _MAX_CORE_TRACKS

    for core in _halved(xy, whole.rows[: whole.n_core], is_small):
        rows = _outward(xy, core, whole.rows)[0]
        arrivals = np.sort(np.unique(tracks[rows], return_index=True)[1])
        rows = rows[: arrivals[_MAX_TRACKS]]
        share = whole.share.sum() * len(core) / whole.n_core / len(rows)
        yield Neighbourhood(rows, len(core), np.full(len(rows), share))


def _halved(xy: Array, rows: Array, is_small: Callable[[Array], bool]) -> Iterator[Array]:
    """Compact groups of ``rows``, from cutting across their longer side until each is small."""
    if is_small(rows):
        yield rows
        return
    along = xy[rows, np.argmax(np.ptp(xy[rows], axis=0))]
    for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
        yield from _halved(xy, half, is_small)


def _outward(xy: Array, core: Array, near: Array) -> tuple[Array, Array]:
    """The core and then the other rows of ``near``, with their distances from it, which rise.

    These are not measured from the core's centre, since that may lie in a gap.
    """
    others = np.setdiff1d(near, core)
    distance = scipy.spatial.distance.cdist(xy[others], xy[core]).min(axis=1)
    order = np.argsort(distance, kind="stable")
    return np.append(core, others[order]), np.append(np.zeros(len(core)), distance[order])
