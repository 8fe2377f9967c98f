"""The smoothing of points that lie along tracks or contours, by holding out whole stretches.

Neighbours on a contour, a ship's track or a harvester's pass share their errors, so a criterion
that predicts a point from its neighbours finds too little noise. The surface then follows each
track's own error, into terraces or stripes. Holding out tracks measures the error between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance.matrix import covariance_between
from geo_csrbf.core.covariance.process import Places, Process
from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites

_TIED = 0.9
"""On contours, at least this share of the points have the value of their nearest neighbour."""
_NEIGHBOURS = 30
"""Few points on contours have the value of all of this many neighbours, as points on flats do."""
_FACTORS = 10 ** np.arange(0, 4.1, 0.25)
"""The multiples of λ that are tried."""
_STRETCHES = 64
"""Up to this many stretches are held out of each window. That is every third site of its inner
half, since errors along tracks have heavy tails."""


class Group(NamedTuple):
    rows: Array
    """The sites that are held out together."""
    scored: Array
    """The positions in ``rows`` of those whose predictions count."""


class HeldOut(NamedTuple):
    smoothing: float
    """The λ that suits the real gaps."""
    inflation: float
    """How many times larger the variance is between tracks than the points along them suggest."""
    squared_error: float
    """The least sum of the groups' squared errors, which compares one process with another."""


def are_contours(windows: Sequence[tuple[Sites, Array]]) -> bool:
    """Whether nearly every point has its nearest neighbour's value, on curves rather than flats.

    Each window comes with the ranks of its points' values.
    """
    as_nearest, as_all = [], []
    for sites, ranks in windows:
        if len(sites) > _NEIGHBOURS:
            tied = ranks[nearest(sites.xy, sites.xy, _NEIGHBOURS)] == ranks[:, None]
            as_nearest.append(tied[:, 1])
            as_all.append(tied.all(axis=1))
    if not as_nearest:
        return False
    return bool(np.concatenate(as_nearest).mean() > _TIED and np.concatenate(as_all).mean() < 0.5)


def inner_contours(ranks: Array) -> list[Group]:
    """Each contour but the lowest and the highest, which would have to be extrapolated."""
    each = (np.flatnonzero(ranks == rank) for rank in np.unique(ranks)[1:-1])
    return [Group(rows, np.arange(len(rows))) for rows in each]


def stretches(xy: Array, gap: float) -> list[Group]:
    """Some sites in the inner half of a window, each with its own track for two gaps either way.

    The sites are in the order of their distance from the middle of the window.
    """
    inner = np.arange(len(xy) // 2)
    groups = []
    for site in inner[:: len(inner) // _STRETCHES + 1]:
        offsets = xy - xy[site]
        closest = offsets[np.argsort(np.hypot(*offsets.T))[:3]]
        across, along = np.abs(offsets @ np.linalg.eigh(closest.T @ closest)[1]).T
        rows = np.flatnonzero((across < gap / 3) & (along < 2 * gap))
        groups.append(Group(rows, np.flatnonzero(rows == site)))
    return groups


def hold_out(
    windows: Sequence[tuple[Sites, Sequence[Group], Process]],
    excess: float,
    most: float = np.inf,
) -> HeldOut:
    """Predict each group from the rest of its window, for each λ from that of the processes up.

    The processes all have the same λ. Holding out doubles a gap, so the best λ is taken to be
    ``excess`` times too large. No λ above ``most`` is chosen, unless it is the first.
    """
    smoothing = next(process.smoothing for _, _, process in windows)
    squared_errors, between_tracks, along_tracks = np.zeros((3, len(_FACTORS)))
    for sites, groups, process in windows:
        scale, places = np.sqrt(sites.weight), Places(sites.xy @ process.stretch, sites.features)
        matrix = covariance_between(process.surface, places, places)
        eigenvalues, vectors = np.linalg.eigh((matrix * scale).T * scale)
        projected = (sites.values[:, 0] * scale) @ vectors
        inverses = 1 / (np.maximum(eigenvalues, 0) + _FACTORS[:, None] * smoothing)
        # The inflation multiplies v(x), so it is measured against the errors that v(x) comes from:
        # a cascade's, which are like those of the quadratic form, or else those of leave-one-out.
        if process.is_plain:
            usual = (inverses * projected**2).mean(axis=1)
        else:
            usual = (((inverses * projected) @ vectors.T) ** 2 / (inverses @ vectors.T**2)).mean(
                axis=1
            )
        for rows, scored in groups:
            # A group's errors are its block of C⁻¹y, times the inverse of its block of C⁻¹.
            weighted = vectors[rows] * inverses[:, None]
            error_covariance = np.linalg.inv(weighted @ vectors[rows].T)
            error = (error_covariance @ (weighted @ projected)[..., None])[:, scored, 0]
            squared_errors += (error**2).sum(axis=1)
            between_tracks += (error**2 / error_covariance[:, scored, scored]).sum(axis=1)
            along_tracks += len(scored) * usual
    n_allowed = max(np.count_nonzero(smoothing * _FACTORS <= most), 1)
    best = _FACTORS[np.argmin(squared_errors[:n_allowed])]
    chosen = int(np.argmin(np.abs(np.log(_FACTORS) - np.log(best / excess))))
    inflation = max(between_tracks[chosen] / (along_tracks[chosen] + 1e-300), 1)
    return HeldOut(
        float(smoothing * _FACTORS[chosen]),
        float(inflation),
        float(squared_errors[:n_allowed].min()),
    )
