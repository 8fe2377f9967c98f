"""The trend and the covariates by ordinary least squares, before any tile is solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geo_csrbf.core.kriging.trend import Trend, independent_columns
from geo_csrbf.core.points import Array, Points, from_origin
from geo_csrbf.core.sites import Sites, new_places, with_tracks
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.errors import DataError


@dataclass(frozen=True)
class LeastSquares:
    """The ordinary least-squares fit of trend and covariates, which the tiles then correct."""

    origin: Array
    trend: Trend
    """In coordinates from the origin."""
    coefficients: Array
    """Of the trend's terms, then of the covariates less their means."""
    means: Array
    """Of the covariates."""
    exact: bool
    """Whether nothing but rounding is left over."""
    gram: Array
    """Weighted products of the residual (as zero), the centred covariates and the trend's terms."""

    def sites(self, block: Points) -> Sites:
        """Distinct places from the origin; values are the residual and the centred covariates.

        If the points have tracks, those are a last column, and are kept apart.
        """
        xy, covariates = from_origin(block.xy, self.origin), block.covariates - self.means
        fitted = self.coefficients @ np.vstack([self.trend.basis(xy), covariates.T])
        sites = Sites.of(
            xy, np.column_stack([block.values[:, 0] - fitted, covariates]), block.weights
        )
        first = new_places(block.xy)
        keys = np.cumsum(first)
        if block.tracks is not None:
            sites = replace(sites, values=np.column_stack([sites.values, block.tracks]))
            keys = with_tracks(keys, block.tracks)
        return sites if first.all() else sites.by_key(keys)

    def labels(self, sites: Sites) -> Array:
        """Whole numbers that rank the sites' original values, and are equal where those are."""
        design = np.vstack([self.trend.basis(sites.xy), sites.values.T[1:]])
        values = sites.values[:, 0] + self.coefficients @ design
        order = np.argsort(values)
        steps = np.diff(values[order], prepend=-np.inf) > 1e-9 * np.abs(values).max()
        return np.cumsum(steps)[np.argsort(order)]


def fit_least_squares(blocks: PointBlocks, degree: int | None, origin: Array) -> LeastSquares:
    anchor = np.array(blocks.bounds).reshape(2, 2).mean(axis=0)
    moments = blocks.reduce(partial(_moments, anchor), partial(np.sum, axis=0)) / blocks.count
    offset, means = moments[0, 1:3], moments[0, 3:]
    trend = Trend.about(
        anchor - origin + offset, moments[1:3, 1:3] - np.outer(offset, offset), degree
    )
    if degree is None:
        means = np.zeros_like(means)
    triangle = blocks.reduce(partial(_triangle, origin, trend, means), _stacked_triangle)
    if not 1e-100 < (size := np.abs(triangle[:, -1]).max() or 1.0) < 1e100:
        raise DataError(
            f"The values, times the roots of their weights, are of the order of {size:.0e}, and "
            "their squares would be lost to overflow or underflow. Rescale them, or declare the "
            "extreme ones with nodata=."
        )
    terms, kept = len(trend.powers), independent_columns(triangle[:, :-1])
    sizes = np.linalg.norm(triangle[:, terms:-1], axis=0) / np.linalg.norm(triangle[:, 0])
    for k, size in enumerate(sizes):
        if terms + k not in kept or size < 1e-12 * abs(means[k]):
            raise DataError(
                f"Covariate {k + 1} is constant, or a linear function of the coordinates and the "
                "covariates before it, so its coefficient cannot be told from theirs. "
                "Leave it out, or lower the trend."
            )
    coefficients = np.linalg.lstsq(triangle[:, kept], triangle[:, -1])[0]
    left = np.linalg.norm(triangle[:, -1] - triangle[:, kept] @ coefficients)
    trend = replace(trend, powers=trend.powers[[k for k in kept if k < terms]])
    exact = bool(left <= 1e-12 * np.linalg.norm(triangle[:, -1]))
    design = triangle[:, sorted(kept, key=lambda k: k < terms)]
    return LeastSquares(
        origin, trend, coefficients, means, exact, np.pad(design.T @ design, (1, 0))
    )


def _moments(anchor: Array, block: Points) -> Array:
    rows = np.vstack([np.ones(len(block)), from_origin(block.xy, anchor).T, block.covariates.T])
    return rows[:3] @ rows.T


def _triangle(origin: Array, trend: Trend, means: Array, block: Points) -> Array:
    rows = [
        trend.basis(from_origin(block.xy, origin)),
        (block.covariates - means).T,
        block.values.T,
    ]
    return _stacked_triangle([(np.vstack(rows) * np.sqrt(block.weights)).T])


def _stacked_triangle(parts: Sequence[Array]) -> Array:
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))
