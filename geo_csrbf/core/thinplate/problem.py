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
# Columns this close to dependence leave their coefficients without a correct digit.
_DEPENDENT = 1e-7
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Problem:
    """A thin-plate fit in local coordinates, with the sums of squares of the original points.

    The first rows are the weighted means at each place. Replicates that differ in their covariates
    tell about the coefficients and not about the surface: that goes into up to p further rows.
    """

    scaling: Scaling
    order: int
    n: int
    """Observations that carry information: exact copies of a row count once."""
    anchors: Array
    """(places, d); a point belongs to the place of its nearest anchor."""
    places: Array
    """(places, d), local and sorted."""
    weights: Array
    """(places,), summed."""
    values: Array
    """(places,), means."""
    covariates: Array
    """(places, p), means."""
    covariate_centre: Array
    design: Array
    """(rows, terms): polynomials, then centred covariates; times the root of the weights."""
    trend: Array
    """(terms,): the least-squares coefficients of the design."""
    response: Array
    """(rows,): what the trend leaves, times the root of the weights."""
    pure_error: float
    """The weighted sum of squares that no surface can explain."""

    @property
    def terms(self) -> int:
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
    table = np.column_stack([points.xy, points.covariates, points.values])
    first = table[np.unique(labels, return_index=True)[1]]
    # Averaging offsets from the first point leaves a lone point's numbers untouched.
    offsets = (table - first[labels]) * points.weights[:, None]
    means = first + np.column_stack([np.bincount(labels, c) for c in offsets.T]) / weights[:, None]
    spread = (table - means[labels])[:, dimensions:] * np.sqrt(points.weights)[:, None]
    places = scaling.local(means[:, :dimensions])
    covariates, values = means[:, dimensions:-1], means[:, -1]
    # Replicates that agree exactly are copies. Counted as evidence, they would show a noise of
    # zero and send every criterion to interpolation.
    counts, copies = np.bincount(labels), np.bincount(labels, spread.any(axis=1)) == 0
    n = int(np.where(copies, 1, counts).sum())
    weights[copies] /= counts[copies]

    centre = np.average(covariates, axis=0, weights=weights) if covariates.size else covariates[0]
    columns = [polynomials(places, settings.order - 1), covariates - centre, values]
    sizes = np.abs(points.covariates).max(axis=0)
    within, pure_error = _within_places(spread, sizes, weights)
    rows = np.vstack(
        [
            np.column_stack(columns) * np.sqrt(weights)[:, None],
            np.pad(within, ((0, 0), (terms + 1 - within.shape[1], 0))),
        ]
    )
    design = rows[:, :-1]
    trend, response = _detrend(design, rows[:, -1], sizes, settings.order)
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
    """The anchors of sorted points, and the index of each point's nearest anchor."""
    new = np.r_[True, (xy[1:] != xy[:-1]).any(axis=1)]
    distinct, labels = xy[new], np.cumsum(new) - 1
    if merge <= 0:
        return distinct, labels
    # Anchors keep their distance. Joining every close pair would shrink a whole track to a point.
    tree, is_anchor = KDTree(distinct), np.ones(len(distinct), dtype=bool)
    crowded = tree.query(distinct, k=2, distance_upper_bound=merge)[0][:, 1] < merge
    for i in np.flatnonzero(crowded):
        if is_anchor[i]:
            is_anchor[tree.query_ball_point(distinct[i], merge * (1 - 1e-12))] = False
            is_anchor[i] = True
    anchors = distinct[is_anchor]
    return anchors, KDTree(anchors).query(xy)[1]


def _within_places(spread: Array, sizes: Array, weights: Array) -> tuple[Array, float]:
    """Compress the deviations of [covariates, value] from their means to rows and a remainder."""
    scale = np.where(sizes > 0, sizes, 1.0) * math.sqrt(weights.sum())
    basis, singular, _ = np.linalg.svd(spread[:, :-1] / scale, full_matrices=False)
    basis = basis[:, singular > _ROUNDING]
    rows = basis.T @ spread
    return rows, float(np.sum((spread[:, -1] - basis @ rows[:, -1]) ** 2))


def _detrend(design: Array, values: Array, sizes: Array, order: int) -> tuple[Array, Array]:
    """Least-squares coefficients and residuals; refuses a design that does not determine them."""
    basis, triangle = np.linalg.qr(design)
    new = np.abs(np.diag(triangle))
    count = design.shape[1] - len(sizes)
    if (new[:count] < _DEPENDENT * new[0]).any():
        curve = "one line" if order == 2 else f"one curve of degree below {order}"
        raise DataError(
            f"The points lie on {curve}, so a thin-plate spline of order {order} is "
            "undetermined away from it. Add points off it."
        )
    floor = _DEPENDENT * np.linalg.norm(design[:, count:], axis=0) + _ROUNDING * sizes * new[0]
    redundant = np.flatnonzero(new[count:] <= floor)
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
