"""The criteria that choose the smoothing λ, from figures that add up over tiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.points import Array


class FitStatistics(NamedTuple):
    """A fit at one or many λ. A is the influence matrix, and residuals are weighted."""

    n: Array
    """The number of observations."""
    n_contrasts: Array
    """The observations less the terms of the trend."""
    rss: Array
    """The residual sum of squares."""
    trace: Array
    """tr(I − A)"""
    quadratic_form: Array
    """yᵀ(I − A)y"""
    log_det: Array
    """Minus the log of the product of the non-zero eigenvalues of I − A."""


def gcv(figures: FitStatistics) -> Array:
    return figures.n * figures.rss / figures.trace**2


def score(criterion: str, figures: FitStatistics, noise_variance: float = 1.0) -> Array:
    """The criterion on the scale of −2 log likelihood: differences of a few units are chance."""
    tiny = np.finfo(float).tiny
    if criterion == "reml":
        return figures.n_contrasts * np.log(figures.quadratic_form + tiny) + figures.log_det
    if criterion == "cp":
        return figures.rss / noise_variance + 2 * (figures.n - figures.trace) - figures.n
    return figures.n * np.log(gcv(figures) + tiny)
