"""The noise of points digitised along contours.

Neighbours on a contour agree exactly, however much the line itself wobbles, so any criterion that
predicts a point from its neighbours finds no noise. The surface then flattens along each wobbly
line, into terraces. Holding out whole contours measures what matters: the error between them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.core.tune import T

_TIED = 0.9
_FACTORS = 10 ** np.arange(0, 4.1, 0.25)


def are_contours(windows: Sequence[tuple[Sites, Array]]) -> bool:
    """Whether nearly every point has its nearest neighbour's value, on lines rather than flats.

    Each window comes with its points' values as labels.
    """
    near, far = [], []
    for sites, labels in windows:
        if len(sites) > 30:
            tied = labels[KDTree(sites.xy).query(sites.xy, 30)[1]] == labels[:, None]
            near.append(tied[:, 1])
            far.append(tied.all(axis=1))
    return bool(near) and np.concatenate(near).mean() > _TIED and np.concatenate(far).mean() < 0.5


def smoothing_between_contours(
    windows: Sequence[tuple[Sites, Array]], covariance: Covariance, smoothing: float
) -> float:
    """The λ, from ``smoothing`` up, that best predicts each inner contour from the others."""
    errors = np.zeros(len(_FACTORS))
    for sites, labels in windows:
        scale = np.sqrt(sites.weight)
        matrix = (covariance(cdist(sites.xy, sites.xy)) * scale).T * scale
        eigenvalues, vectors = np.linalg.eigh(matrix)
        projected = (sites.values[:, 0] * scale) @ vectors
        for k, factor in enumerate(_FACTORS):
            scaled = vectors / (np.maximum(eigenvalues, 0) + factor * smoothing)
            for label in np.unique(labels)[1:-1]:
                rows = labels == label
                left_out = np.linalg.solve(scaled[rows] @ vectors[rows].T, scaled[rows] @ projected)
                errors[k] += left_out @ left_out
    if T.get("verbose"): print((errors/errors[0]).round(2))
    return float(smoothing * _FACTORS[np.argmin(errors)])
