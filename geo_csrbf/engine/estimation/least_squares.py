"""The trend and the covariates by ordinary least squares, before anything else is solved.

Everything later works on the residuals from this fit. Each region has a trend of its own, so
nothing later can depend on the level or the trend of another region.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from geo_csrbf.core.features import REGION
from geo_csrbf.core.kriging.trend import Trend, independent_columns
from geo_csrbf.core.points import Array, Points, from_origin
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.model.fixed_effects import FixedEffects, RegionTrends
from geo_csrbf.errors import DataError

_POINTS_PER_TERM = 2
"""The trend of a small region is lowered until it has this many points for each term. With fewer
it would pass through their noise. The region with most points always has the degree asked for."""
_ROUNDING = 1e-12
"""A residual this small beside the values is nothing but rounding."""

T = TypeVar("T")
Region = int | None
"""The label of a region, or None for all the points together."""


class LeastSquares(NamedTuple):
    fixed: FixedEffects
    is_exact: bool
    """Whether nothing but rounding is left over."""
    mean_square: float
    """The weighted mean of the squared residuals."""
    trend_triangle: Array
    """R of the QR factorisation of the common trend's terms and the centred covariates."""


class _Moments(NamedTuple):
    """Sums over the points of one region. Places are measured from an anchor."""

    n_points: float
    places: Array
    place_products: Array
    """(2, 2)"""
    covariates: Array

    @classmethod
    def sum(cls, parts: Iterable[_Moments]) -> _Moments:
        return cls._make(np.sum(each, axis=0) for each in zip(*parts, strict=True))


def fit_least_squares(blocks: PointBlocks, degree: int | None, origin: Array) -> LeastSquares:
    """Points that have the feature `REGION` get a trend for each region."""
    anchor = np.array(blocks.bounds).reshape(2, 2).mean(axis=0)
    moments = blocks.reduce(partial(_moments, anchor), _added_by_region)
    total = _Moments.sum(moments.values())
    # Without a trend there is no constant to take up the covariates' means, so they stay.
    means = np.zeros_like(total.covariates) if degree is None else total.covariates / total.n_points
    trends, triangles = _factored(
        blocks, origin, {None: _trend_of(total, anchor - origin, degree)}, means
    )
    trend, triangle = trends[None], triangles[None]
    if by_region := degree is not None and len(moments) > 1:
        trends = _region_trends(moments, anchor - origin, degree)
        trends, triangles = _factored(blocks, origin, trends, means)
    # The rows below a trend's own hold what it leaves of the covariates and of the values.
    left = np.vstack(
        [triangles[region][len(own.powers) :, len(own.powers) :] for region, own in trends.items()]
    )
    covariates_left, values_left = left[:, : len(means)], left[:, len(means)]
    _check_covariates(covariates_left, triangle, means)
    slopes = (
        np.linalg.lstsq(covariates_left, values_left, rcond=None)[0] if len(means) else np.empty(0)
    )
    misfit = float(np.linalg.norm(values_left - covariates_left @ slopes))
    coefficients = {
        region: _trend_coefficients(triangles[region], len(own.powers), slopes)
        for region, own in trends.items()
    }
    fixed = FixedEffects(
        origin,
        trend,
        np.zeros(len(trend.powers)) if by_region else coefficients[None],
        means,
        slopes,
        np.linalg.inv(covariates_left.T @ covariates_left),
        _tabulated(trends, coefficients, moments) if by_region else None,
    )
    is_exact = bool(misfit <= _ROUNDING * np.linalg.norm(triangle[:, -1]))
    return LeastSquares(fixed, is_exact, misfit**2 / blocks.total_weight, triangle[:, :-1])


def _factored(
    blocks: PointBlocks, origin: Array, trends: dict[Region, Trend], means: Array
) -> tuple[dict[Region, Trend], dict[Region, Array]]:
    """The trends without the terms that their points cannot tell from earlier ones, and their
    `_triangles`."""
    triangles = blocks.reduce(partial(_triangles, origin, trends, means), _stacked_by_region)
    supported = {}
    for region, trend in trends.items():
        _check_size(triangle := triangles[region])
        kept = independent_columns(triangle[:, : len(trend.powers)])
        columns = [*kept, *range(len(trend.powers), triangle.shape[1])]
        supported[region] = replace(trend, powers=trend.powers[kept])
        triangles[region] = _triangle(triangle[:, columns])
    return supported, triangles


def _by_region(block: Points) -> list[tuple[Region, Points]]:
    if REGION not in block.features:
        return [(None, block)]
    order = np.argsort(block.features[REGION], kind="stable")
    labels, starts = np.unique(block.features[REGION][order], return_index=True)
    return [
        (int(k), block.take(rows))
        for k, rows in zip(labels, np.split(order, starts[1:]), strict=True)
    ]


def _moments(anchor: Array, block: Points) -> dict[Region, _Moments]:
    moments = {}
    for region, own in _by_region(block):
        xy, ones = from_origin(own.xy, anchor), np.ones(len(own))
        moments[region] = _Moments(len(own), ones @ xy, xy.T @ xy, ones @ own.covariates)
    return moments


def _grouped(parts: Sequence[dict[Region, T]]) -> dict[Region, list[T]]:
    groups: dict[Region, list[T]] = {}
    for part in parts:
        for region, own in part.items():
            groups.setdefault(region, []).append(own)
    return groups


def _added_by_region(parts: Sequence[dict[Region, _Moments]]) -> dict[Region, _Moments]:
    return {region: _Moments.sum(group) for region, group in _grouped(parts).items()}


def _stacked_by_region(parts: Sequence[dict[Region, Array]]) -> dict[Region, Array]:
    return {region: _triangle(np.vstack(group)) for region, group in _grouped(parts).items()}


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _trend_of(moments: _Moments, anchor: Array, degree: int | None) -> Trend:
    offset = moments.places / moments.n_points
    covariance = moments.place_products / moments.n_points - np.outer(offset, offset)
    return Trend.about(anchor + offset, covariance, degree)


def _region_trends(
    moments: dict[Region, _Moments], anchor: Array, degree: int | None
) -> dict[Region, Trend]:
    counts = {region: sums.n_points for region, sums in moments.items()}
    trends, most = {}, max(counts.values())
    for region in sorted(moments, key=lambda label: label or 0):
        own = degree or 0
        while own and counts[region] < min(_POINTS_PER_TERM * (own + 1) * (own + 2) / 2, most):
            own -= 1
        trends[region] = _trend_of(moments[region], anchor, own)
    return trends


def _triangles(
    origin: Array, trends: dict[Region, Trend], means: Array, block: Points
) -> dict[Region, Array]:
    """For each of ``trends``, R of the weighted columns: its terms, the covariates, the values."""
    triangles = {}
    for region, own in [(None, block)] if None in trends else _by_region(block):
        terms = trends[region].basis(from_origin(own.xy, origin))
        rows = np.vstack([terms, (own.covariates - means).T, own.values.T])
        triangles[region] = _triangle((rows * np.sqrt(own.weights)).T)
    return triangles


def _trend_coefficients(triangle: Array, terms: int, slopes: Array) -> Array:
    values = triangle[:terms, -1] - triangle[:terms, terms:-1] @ slopes
    return np.linalg.solve(triangle[:terms, :terms], values)


def _tabulated(
    trends: dict[Region, Trend], coefficients: dict[Region, Array], moments: dict[Region, _Moments]
) -> RegionTrends:
    powers = sorted({tuple(power) for own in trends.values() for power in own.powers.tolist()})
    is_used = np.zeros((len(trends), len(powers)), bool)
    table = np.zeros(is_used.shape)
    for row, (region, own) in enumerate(trends.items()):
        columns = [powers.index(tuple(power)) for power in own.powers.tolist()]
        is_used[row, columns], table[row, columns] = True, coefficients[region]
    return RegionTrends(
        labels=np.array(list(trends)),
        n_points=np.array([moments[region].n_points for region in trends], dtype=float),
        centres=np.array([own.centre for own in trends.values()]),
        axes=np.array([own.axes for own in trends.values()]),
        powers=np.array(powers),
        is_used=is_used,
        coefficients=table,
    )


def _check_size(triangle: Array) -> None:
    if not 1e-100 < (size := np.abs(triangle[:, -1]).max() or 1.0) < 1e100:
        raise DataError(
            f"The values, times the roots of their weights, are of the order of {size:.0e}, and "
            "their squares would be lost to overflow or underflow. Rescale them, or declare the "
            "extreme ones with nodata=."
        )


def _check_covariates(left: Array, triangle: Array, means: Array) -> None:
    """``left`` is what the trends leave of the covariates, whose whole is in ``triangle``."""
    lengths = np.linalg.norm(triangle[:, -1 - len(means) : -1], axis=0)
    new_parts = np.zeros(len(means))
    if left.size:
        diagonal = np.abs(_triangle(left).diagonal())
        new_parts[: len(diagonal)] = diagonal
    for k, (length, new_part) in enumerate(zip(lengths, new_parts, strict=True)):
        is_constant = length < _ROUNDING * abs(means[k]) * np.linalg.norm(triangle[:, 0])
        if is_constant or not new_part > 1e-9 * length:
            raise DataError(
                f"Covariate {k + 1} is constant, or a linear function of the coordinates and the "
                "covariates before it, in the whole survey or in each region that barriers close "
                "off. Its coefficient cannot be told from theirs. Leave it out, or lower the trend."
            )
