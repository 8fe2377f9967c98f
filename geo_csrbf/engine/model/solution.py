"""What every solver gives: the process, given the points, in some part of the plane."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from geo_csrbf.core.features import Features, concatenate_features, take_features
from geo_csrbf.core.points import Array
from geo_csrbf.engine.model.variance import Variances


class Query(NamedTuple):
    """Targets, with all that is known of them."""

    xy: Array
    covariates: Array
    """(n, p)"""
    features: Features

    def take(self, rows: Array | slice) -> Query:
        xy = self.xy[rows] if isinstance(rows, slice) else self.xy.take(rows, axis=0)
        return Query(xy, self.covariates[rows], take_features(self.features, rows))

    def followed_by(self, more: Query) -> Query:
        """A feature that either lacks is zero there."""
        return Query(
            np.vstack([self.xy, more.xy]),
            np.vstack([self.covariates, more.covariates]),
            concatenate_features([self.features, more.features], [len(self.xy), len(more.xy)]),
        )


class SiteFit(NamedTuple):
    """For each of some fitted points, how its site stands in the solve.

    P is the inverse of the sites' covariance, cleared of the trend.
    """

    weight: Array
    smoothing: Array
    """The site's noise variance times its weight, which is usually λ."""
    precision: Array
    """The diagonal of P."""
    coefficient: Array
    """P times the residuals from the fixed effects."""
    covariate_coefficients: Array
    """(p, n): P times each covariate."""
    local_variance: Array
    shared_error: Array
    """The estimate of the error that the point shares with others, as on a track."""


class Solution(Protocol):
    def values(self, query: Query, order: int = 0) -> Array:
        """A jet (rows, n) of the surface less its fixed effects."""

    def variances(self, query: Query) -> Variances: ...

    def unexplained_covariates(self, query: Query) -> Array:
        """(p, n): each covariate, less what the solution would predict if that were the data.

        An error in a covariate's slope reaches the surface through this part alone.
        """

    def at_sites(self, query: Query) -> SiteFit:
        """``query`` holds points that were fitted."""


class Part(NamedTuple):
    """A solution, the targets that it has weight at, and those weights."""

    solution: Solution
    rows: Array
    weight: Array
    is_held: Array | None = None
    """Of a solution that samples its sites: which of the targets it holds, if they are points."""
