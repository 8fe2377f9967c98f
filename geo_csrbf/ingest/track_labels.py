"""The check that the labels of ``tracks=`` are shared, as a column of identifiers is not."""

from collections.abc import Hashable, Sequence

import numpy as np

from geo_csrbf.core.features import TRACK
from geo_csrbf.core.keys import scramble
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import DataError, warn
from geo_csrbf.ingest.observations import Observed
from geo_csrbf.ingest.source import listed

_MOST_TRACKS_PER_POINT = 0.95
"""Only the points after a track's first can tell its error from noise. If they are under one in
twenty, they are more likely identifiers or times that happen to repeat."""
_MAX_TOLERATED = 20_000
"""Up to this many points draw only a warning. Their surface is nearly that without tracks, and
programs rely on it: version 0.2.0 fits so many in 3 GB, and needs more with every point."""
_HASHES = 2**16
"""Up to this many tracks are counted exactly, and more to within 0.4%."""


def check_track_labels(observed: Observed, column: Hashable) -> None:
    """Refuse or warn of a variable in which hardly any points share a track.

    One such slice must not cost the rest of a stack, so it only draws the warning.
    """
    counts, variable = observed.blocks.observed, observed.variable
    n_tracks = np.array([*map(_distinct_count, observed.blocks.reduce(_least_hashes, _merged))])
    is_unshared = n_tracks > _MOST_TRACKS_PER_POINT * counts
    if not is_unshared.any():
        return
    is_everywhere = is_unshared[counts > 0].all()
    subject = f"the {counts.max():,} points of {variable.name!r}"
    if variable.size > 1:
        names = [name for name, own in zip(variable.slice_names(), is_unshared, strict=True) if own]
        subject = (
            f"the points in {len(names):,} of the {variable.size:,} slices of {variable.name!r} "
            f"({listed(names, 5)})"
        )
    cause = (
        f"tracks={column!r} gives all or nearly all of {subject} a track of their own, so the "
        "errors of tracks cannot be told from noise."
    )
    remedy = "Name a column whose value the points of a line, pass or survey share"
    if is_everywhere and counts.max() > _MAX_TOLERATED:
        raise DataError(f"{cause} {remedy}, or leave out tracks=.")
    otherwise = "leave out tracks=" if is_everywhere else "fit those slices without tracks="
    warn(
        f"{cause} The surface can be used, but noise_std and track_std are an arbitrary split of "
        f"the noise. {remedy}, or {otherwise}."
    )


def _least_hashes(block: Points) -> list[Array]:
    """For each slice, the least hashes of the tracks that have a value in it."""
    hashes, track = np.unique(scramble(block.features[TRACK]), return_inverse=True)
    return [
        hashes[np.flatnonzero(np.bincount(track[~np.isnan(values)]))[:_HASHES]]
        for values in block.values.T
    ]


def _merged(parts: Sequence[list[Array]]) -> list[Array]:
    return [np.unique(np.concatenate(own))[:_HASHES] for own in zip(*parts, strict=True)]


def _distinct_count(least: Array) -> float:
    """Hashes are spread evenly, so the least of them show how many there are in all."""
    return len(least) if len(least) < _HASHES else (_HASHES - 1) * 2.0**64 / float(least[-1])
