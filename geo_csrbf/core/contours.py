"""The noise of points digitised along contours.

Neighbours on a contour agree exactly, however much the line itself wobbles, so any criterion that
predicts a point from its neighbours finds no noise. The surface then flattens along each wobbly
line, into terraces. Holding out whole contours measures what matters: the error between them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites

_TIED, _NEIGHBOURS = 0.9, 30
"""On contours, this share of points equal their nearest neighbour, but few equal all of so many."""
_WIDER_GAP = 8.0
"""A contour held out leaves a gap of twice the real width, and the best λ goes as its cube."""
_FACTORS = 10 ** np.arange(0, 4.1, 0.25)
"""The multiples of λ that are tried."""


def are_contours(windows: Sequence[tuple[Sites, Array]]) -> bool:
    """Whether nearly every point has its nearest neighbour's value, on lines rather than flats.

    Each window comes with its points' values as labels.
    """
    near, far = [], []
    for sites, labels in windows:
        if len(sites) > _NEIGHBOURS:
            tied = labels[KDTree(sites.xy).query(sites.xy, _NEIGHBOURS)[1]] == labels[:, None]
            near.append(tied[:, 1])
            far.append(tied.all(axis=1))
    return bool(near) and np.concatenate(near).mean() > _TIED and np.concatenate(far).mean() < 0.5


def hold_out_contours(
    windows: Sequence[tuple[Sites, Array]], covariance: Covariance, smoothing: float
) -> tuple[float, float]:
    """Predict each inner contour from the others, for λ from ``smoothing`` up.

    Returns the λ for the real gaps, and how many times larger the variance
    between contours is than the points along them suggest.
    """
    errors, between, along = np.zeros((3, len(_FACTORS)))
    for sites, labels in windows:
        scale = np.sqrt(sites.weight)
        matrix = (covariance(cdist(sites.xy, sites.xy)) * scale).T * scale
        eigenvalues, vectors = np.linalg.eigh(matrix)
        projected = (sites.values[:, 0] * scale) @ vectors
        for k, factor in enumerate(_FACTORS):
            inverses = 1 / (np.maximum(eigenvalues, 0) + factor * smoothing)
            for label in np.unique(labels)[1:-1]:
                rows = vectors[labels == label]
                error_covariance = np.linalg.inv((rows * inverses) @ rows.T)
                error = error_covariance @ rows @ (inverses * projected)
                errors[k] += error @ error
                between[k] += (error**2 / error_covariance.diagonal()).sum()
                along[k] += len(rows) * np.mean(inverses * projected**2)
    k = int(np.argmin(np.abs(np.log(_FACTORS * _WIDER_GAP / _FACTORS[np.argmin(errors)]))))
    return float(smoothing * _FACTORS[k]), float(max(between[k] / (along[k] + 1e-300), 1.0))
