"""The smoothing of points that lie along lines, by holding out whole stretches of line.

Neighbours on a contour, a ship's track or a harvester's pass share their errors, so a criterion
that predicts a point from its neighbours finds too little noise. The surface then follows each
line's own error, into terraces or stripes. Holding out lines measures the error between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.separation import separated_covariance
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites, nearest

_TIED, _NEIGHBOURS = 0.9, 30
"""On contours, this share of points equal their nearest neighbour, but few equal all of so many."""
_FACTORS = 10 ** np.arange(0, 4.1, 0.25)
"""The multiples of λ that are tried."""
_WORTH = 0.95
"""More smoothing must bring the squared error down to this share, or it may be chance."""
_STRETCHES = 64
"""Held out from each window: every other site, since errors along lines have heavy tails."""

Group = tuple[Array, Array]
"""The rows that are held out together, and which of those are scored."""


class HeldOut(NamedTuple):
    smoothing: float
    """For the real gaps."""
    inflation: float
    """How many times larger the variance is between lines than the points along them suggest."""


def are_contours(windows: Sequence[tuple[Sites, Array]]) -> bool:
    """Whether nearly every point has its nearest neighbour's value, on lines rather than flats.

    Each window comes with its points' values as labels.
    """
    near, far = [], []
    for sites, labels in windows:
        if len(sites) > _NEIGHBOURS:
            tied = labels[nearest(sites.xy, sites.xy, _NEIGHBOURS)] == labels[:, None]
            near.append(tied[:, 1])
            far.append(tied.all(axis=1))
    return bool(near) and np.concatenate(near).mean() > _TIED and np.concatenate(far).mean() < 0.5


def inner_contours(labels: Array) -> list[Group]:
    each = (np.flatnonzero(labels == label) for label in np.unique(labels)[1:-1])
    return [(rows, np.arange(len(rows))) for rows in each]


def stretches(xy: Array, gap: float) -> list[Group]:
    """Some sites in the inner half of a window, each with its own line for two gaps either way."""
    inner = np.arange(len(xy) // 2)
    groups = []
    for site in inner[:: len(inner) // _STRETCHES + 1]:
        offsets = xy - xy[site]
        nearest = offsets[np.argsort(np.hypot(*offsets.T))[:3]]
        across, along = np.abs(offsets @ np.linalg.eigh(nearest.T @ nearest)[1]).T
        rows = np.flatnonzero((across < gap / 3) & (along < 2 * gap))
        groups.append((rows, np.flatnonzero(rows == site)))
    return groups


def hold_out(
    windows: Sequence[tuple[Window, Sequence[Group]]],
    covariance: Covariance,
    smoothing: float,
    excess: float,
) -> HeldOut:
    """Predict each group from the rest of its window, for λ from ``smoothing`` up.

    Holding out doubles a gap, so the best λ is taken to be ``excess`` times too large.
    """
    errors, between, along = np.zeros((3, len(_FACTORS)))
    for window, groups in windows:
        sites, sides = window.sites, window.sides
        scale = np.sqrt(sites.weight)
        matrix = (
            covariance(scipy.spatial.distance.cdist(sites.xy, sites.xy))
            if sides is None
            else separated_covariance(covariance, sites.xy, sides, sites.xy, sides)
        )
        eigenvalues, vectors = np.linalg.eigh((matrix * scale).T * scale)
        projected = (sites.values[:, 0] * scale) @ vectors
        inverses = 1 / (np.maximum(eigenvalues, 0) + _FACTORS[:, None] * smoothing)
        for rows, scored in groups:
            weighted = vectors[rows] * inverses[:, None]
            error_covariance = np.linalg.inv(weighted @ vectors[rows].T)
            error = (error_covariance @ (weighted @ projected)[..., None])[:, scored, 0]
            errors += (error**2).sum(axis=1)
            between += (error**2 / error_covariance[:, scored, scored]).sum(axis=1)
            along += len(scored) * (inverses * projected**2).mean(axis=1)
    best = _FACTORS[np.argmin(errors)] if errors.min() < _WORTH * errors[0] else 1.0
    k = int(np.argmin(np.abs(np.log(_FACTORS * excess / best))))
    return HeldOut(float(smoothing * _FACTORS[k]), float(max(between[k] / (along[k] + 1e-300), 1)))
