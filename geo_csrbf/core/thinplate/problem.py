"""Points, checked and reduced to one least-squares row for each distinct place."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.thinplate.scaling import Scaling, polynomials
from geo_csrbf.errors import DataError, OptionError

MAX_ORDER = 5
"""The penalty may be on derivatives up to this order."""
_DEPENDENT = 1e-7
"""A column counts as dependent if the others leave less than this share of it, since its
coefficient would then have no correct digit."""
_ROUNDING = 1e-13
"""A relative size below this is taken for rounding error, being a few hundred times epsilon."""


@dataclass(frozen=True)
class Problem:
    """A thin-plate fit, as a weighted least-squares problem in local coordinates.

    The first rows are the weighted means at each place. Replicates that differ in their covariates
    tell about the p covariates' coefficients and not about the surface, which takes up to p
    further rows. Together the rows give the same sums of squares as the original points.
    """

    scaling: Scaling
    order: int
    n: int
    """The number of points that carry information. Exact copies of a row count once."""
    anchors: Array
    """(places, d), not in local coordinates. A point belongs to its nearest anchor's place."""
    places: Array
    """(places, d): the mean position of each place's points, in local coordinates."""
    weights: Array
    """(places,): the sum of the weights at each place."""
    values: Array
    """(places,): the weighted mean of the values at each place."""
    covariates: Array
    """(places, p): the weighted means of the covariates at each place."""
    covariate_centre: Array
    design: Array
    """(rows, terms): the polynomials and the centred covariates, times the root of the weights."""
    trend: Array
    """(terms,): the least-squares coefficients of the design."""
    response: Array
    """(rows,): what the trend leaves, times the root of the weights."""
    pure_error: float
    """The weighted sum of squares that no surface can explain."""

    @property
    def n_terms(self) -> int:
        """The number of unpenalised terms."""
        return self.design.shape[1]

    @property
    def max_df(self) -> int:
        """The degrees of freedom of the interpolating spline."""
        return len(self.design)


def reduce_points(points: Points, settings: Settings, method: str) -> Problem:
    """Check the points and settings that both methods share, and gather the replicates."""
    dimensions = points.xy.shape[1]
    _check_settings(settings, dimensions, method)
    points = points.variable(0)
    terms = math.comb(settings.order - 1 + dimensions, dimensions) + points.covariates.shape[1]
    _require_places(len(points), terms, "points")

    # Sorting makes every later step independent of the order of the rows.
    points = points.take(np.lexsort(points.xy.T[::-1]))
    anchors, labels = _group(points.xy, settings.merge)
    _require_places(len(anchors), terms, "distinct places")
    anisotropy = settings.anisotropy if isinstance(settings.anisotropy, tuple) else None
    scaling = Scaling.around(points.xy, anisotropy)

    weights = np.bincount(labels, points.weights)
    places = scaling.local(_group_means(points.xy, points.weights, labels))
    observed = np.column_stack([points.covariates, points.values])
    means = _group_means(observed, points.weights, labels)
    covariates, values = means[:, :-1], means[:, -1]
    deviations = (observed - means[labels]) * np.sqrt(points.weights)[:, None]
    # Replicates that agree exactly are copies. Counted as evidence, they would show a noise of
    # zero and send every criterion to interpolation.
    counts = np.bincount(labels)
    are_copies = np.bincount(labels, deviations.any(axis=1)) == 0
    n = int(np.where(are_copies, 1, counts).sum())
    weights[are_copies] /= counts[are_copies]

    centre = np.average(covariates, axis=0, weights=weights) if covariates.size else covariates[0]
    columns = [polynomials(places, settings.order - 1), covariates - centre, values]
    magnitudes = np.abs(points.covariates).max(axis=0)
    within, pure_error = _within_places(deviations, magnitudes, weights)
    # The polynomials do not vary within a place, so their columns are zero in the further rows.
    rows = np.vstack(
        [
            np.column_stack(columns) * np.sqrt(weights)[:, None],
            np.pad(within, ((0, 0), (terms + 1 - within.shape[1], 0))),
        ]
    )
    design = rows[:, :-1]
    trend, response = _detrend(design, rows[:, -1], magnitudes, settings.order)
    _check_df(settings.df, terms, len(rows))
    return Problem(
        scaling=scaling,
        order=settings.order,
        n=n,
        anchors=anchors,
        places=places,
        weights=weights,
        values=values,
        covariates=covariates,
        covariate_centre=centre,
        design=design,
        trend=trend,
        response=response,
        pure_error=pure_error,
    )


def _check_settings(settings: Settings, dimensions: int, method: str) -> None:
    if settings.robust:
        raise OptionError(
            f'method="{method}" has no robust fit. Use method="csrbf" with robust=True, or leave '
            "the blunders out."
        )
    if not 1 <= dimensions <= 3:
        raise DataError(f"A thin-plate spline takes one to three coordinates, not {dimensions}.")
    lowest = dimensions // 2 + 1
    if not lowest <= settings.order <= MAX_ORDER:
        raise OptionError(
            f"order={settings.order} gives no usable thin-plate spline in {dimensions} dimensions. "
            f"Choose an order from {lowest} to {MAX_ORDER}; 2 is usual."
        )
    if isinstance(settings.anisotropy, tuple) and dimensions != 2:
        raise OptionError(
            f"anisotropy needs two coordinates, and these points have {dimensions}. "
            "Scale the coordinates instead."
        )


def _check_df(df: float | None, lowest: int, highest: int) -> None:
    if df is not None and not lowest <= df <= highest:
        raise OptionError(
            f"df={df:g} is out of reach for these points. Choose between {lowest} (the trend "
            f"alone) and {highest} (interpolation)."
        )


def _require_places(count: int, terms: int, noun: str) -> None:
    if count <= terms:
        raise DataError(
            f"This thin-plate spline has {terms} unpenalised terms, so it needs at least "
            f"{terms + 1} {noun}, and there are {count}. Add points, or lower the order, merge "
            "or the number of covariates."
        )


def _group(xy: Array, merge: float) -> tuple[Array, Array]:
    """Return the anchors of sorted points, and the index of each point's nearest anchor.

    Anchors are some of the points, no two of which are closer than ``merge``.
    """
    starts_place = np.r_[True, (xy[1:] != xy[:-1]).any(axis=1)]
    distinct = xy[starts_place]
    if merge <= 0:
        return distinct, np.cumsum(starts_place) - 1
    # Anchors keep their distance. Joining every close pair would shrink a whole track to a point.
    tree = KDTree(distinct)
    is_anchor = np.ones(len(distinct), dtype=bool)
    distances, _ = tree.query(distinct, k=2, distance_upper_bound=merge)
    crowded = distances[:, 1] < merge
    for i in np.flatnonzero(crowded):
        if is_anchor[i]:
            is_anchor[tree.query_ball_point(distinct[i], merge * (1 - 1e-12))] = False
            is_anchor[i] = True
    anchors = distinct[is_anchor]
    return anchors, KDTree(anchors).query(xy)[1]


def _group_means(columns: Array, weights: Array, labels: Array) -> Array:
    """Return the weighted mean of each of the ``columns`` over the rows with each label."""
    # Averaging offsets from a group's first point leaves a lone point's numbers untouched.
    first = columns[np.unique(labels, return_index=True)[1]]
    offsets = (columns - first[labels]) * weights[:, None]
    sums = np.column_stack([np.bincount(labels, column) for column in offsets.T])
    return first + sums / np.bincount(labels, weights)[:, None]


def _within_places(deviations: Array, magnitudes: Array, weights: Array) -> tuple[Array, float]:
    """Reduce the weighted ``deviations`` of the covariates and the value from their places' means.

    Return a few rows that tell as much about the covariates' coefficients, and the sum of squares
    that those rows leave. ``magnitudes`` are the covariates' largest absolute values.
    """
    of_covariates, of_values = deviations[:, :-1], deviations[:, -1]
    scale = np.where(magnitudes > 0, magnitudes, 1.0) * math.sqrt(weights.sum())
    basis, singular_values, _ = np.linalg.svd(of_covariates / scale, full_matrices=False)
    basis = basis[:, singular_values > _ROUNDING]
    rows = basis.T @ deviations
    return rows, float(np.sum((of_values - basis @ rows[:, -1]) ** 2))


def _detrend(design: Array, values: Array, magnitudes: Array, order: int) -> tuple[Array, Array]:
    """Return the least-squares coefficients and residuals, or refuse a dependent design."""
    basis, triangle = np.linalg.qr(design)
    # Each pivot is the length of what the earlier columns leave of its own.
    pivots = np.abs(np.diag(triangle))
    n_polynomials = design.shape[1] - len(magnitudes)
    if (pivots[:n_polynomials] < _DEPENDENT * pivots[0]).any():
        curve = "one line" if order == 2 else f"one curve of degree below {order}"
        raise DataError(
            f"The points lie on {curve}, so a thin-plate spline of order {order} is "
            "undetermined away from it. Add points off it."
        )
    covariate_norms = np.linalg.norm(design[:, n_polynomials:], axis=0)
    least_pivots = _DEPENDENT * covariate_norms + _ROUNDING * magnitudes * pivots[0]
    redundant = np.flatnonzero(pivots[n_polynomials:] <= least_pivots)
    if redundant.size:
        raise DataError(
            f"Covariate number {redundant[0] + 1} is constant, or a linear combination of the "
            "coordinates and the other covariates, so it has no coefficient. Leave it out."
        )
    projected = basis.T @ values
    residuals = values - basis @ projected
    if np.linalg.norm(residuals) <= _ROUNDING * np.linalg.norm(values):
        residuals = np.zeros_like(residuals)
    return np.linalg.solve(triangle, projected), residuals
