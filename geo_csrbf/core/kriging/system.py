"""Universal kriging by one dense solve, for any process and any features.

With C the covariance of the sites' values, noise included, and X the terms of a trend,

    P = C⁻¹ − C⁻¹X (XᵀC⁻¹X)⁻¹ XᵀC⁻¹

turns values into the coefficients of the kernels. A system of n sites holds n² numbers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.covariance.matrix import covariance_between, covariance_within, prior_variance
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.linalg import dense
from geo_csrbf.core.points import Array

_BATCH = 512
"""This many targets are taken at a time, so that their covariances stay in cache."""
_DEPENDENT = 1e-13
"""A direction of the trend with less than this share of the information is lost in rounding."""


class Coefficients(NamedTuple):
    """Each has a column for each column of the values."""

    kernels: Array
    """P times the values."""
    trend: Array


class Kriging:
    def __init__(self, terms: Sequence[Term], sites: Places, noise: Array, basis: Array) -> None:
        """``terms`` are all that the values hold, errors included, besides ``noise`` (n,).

        ``basis`` (k, n) holds the monomials of a trend whose coefficients are unknown.
        """
        self.sites, self.basis = sites, basis
        matrix = covariance_within(terms, sites)
        self.noise = np.maximum(noise, NOISE_FLOOR * matrix.diagonal().max())
        """The variance of each site's noise, raised to what double precision can carry."""
        self._lower = dense.factor(matrix, self.noise, self.noise.min())

    def simple_coefficients(self, values: Array) -> Array:
        """C⁻¹ times ``values`` (n, columns): the coefficients if the trend is known to be zero."""
        return dense.solve(self._lower, values) if values.size else values

    def innovations(self, values: Array) -> Array:
        """Each site's error when predicted from those before it, in standard deviations."""
        return np.asarray(solve_triangular(self._lower, values, lower=True, check_finite=False))

    def coefficients(self, values: Array) -> Coefficients:
        trend = self.trend_covariance @ (self.basis_coefficients.T @ values)
        return Coefficients(self.simple_coefficients(values - self.basis.T @ trend), trend)

    @cached_property
    def basis_coefficients(self) -> Array:
        """C⁻¹X, with shape (n, k)."""
        return self.simple_coefficients(self.basis.T)

    @cached_property
    def trend_covariance(self) -> Array:
        """(XᵀC⁻¹X)⁻¹, the covariance of the trend's estimated coefficients."""
        information = self.basis @ self.basis_coefficients
        if len(information) < 2:
            return 1 / information
        sizes = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
        return np.linalg.pinv(information / sizes, _DEPENDENT, hermitian=True) / sizes

    @cached_property
    def simple_precisions(self) -> Array:
        """The diagonal of C⁻¹."""
        return dense.inverse_diagonal(self._lower)

    @property
    def precisions(self) -> Array:
        """The diagonal of P: one over the variance of each site's leave-one-out residual."""
        solved = self.basis_coefficients
        return self.simple_precisions - ((solved @ self.trend_covariance) * solved).sum(axis=1)

    def simple_variance(self, terms: Sequence[Term], targets: Places) -> Array:
        """The variance of the error in predicting the sum of ``terms``, if the trend is known."""
        variance = prior_variance(terms, targets)
        for rows, cross in in_batches(terms, targets, self.sites):
            whitened = solve_triangular(self._lower, cross.T, lower=True, check_finite=False)
            variance[rows] -= np.einsum("ij,ij->j", whitened, whitened)
        return np.maximum(variance, 0.0)


def predictions(terms: Sequence[Term], targets: Places, sites: Places, solved: Array) -> Array:
    """(targets, columns): the sum of ``terms`` for each column of coefficients ``solved``."""
    out = np.zeros((len(targets.xy), solved.shape[1]))
    for rows, cross in in_batches(terms, targets, sites) if solved.size else ():
        out[rows] = cross @ solved
    return out


def in_batches(
    terms: Sequence[Term], targets: Places, sites: Places
) -> Iterator[tuple[slice, Array]]:
    """Some rows of the targets at a time, with their covariance with the sites."""
    for start in range(0, len(targets.xy), _BATCH):
        rows = slice(start, start + _BATCH)
        yield rows, covariance_between(terms, targets.take(rows), sites)
