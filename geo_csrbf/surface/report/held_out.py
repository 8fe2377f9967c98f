"""How well the surface predicts points that it was not shown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import OptionError
from geo_csrbf.geo import transforms
from geo_csrbf.ingest.sampling import sample_rows
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.limits import limits_at, noise_beyond
from geo_csrbf.surface.times import time_feature

MOST_POINTS = 20_000
"""A sample of this many gives the error to about 1%, and the coverage to 0.2%."""
_PROBABILITY = 0.95
_LEAST_UNEXPLAINED = 1e-10
"""Where one less the leverage is smaller, as without smoothing, it is mostly rounding error."""
_ROUNDING = 1e-9  # A difference below this share of the values is rounding error.
_COLUMNS = ("fold", "observed", "predicted", "lower", "upper")


@dataclass(frozen=True)
class HeldOut:
    """Measured values and their predictions, in the data's units."""

    observed: Array
    predicted: Array
    coverage: float | None
    """The share of the values within their prediction intervals, if those are known."""
    probability: float = _PROBABILITY
    """The share that the intervals should hold."""
    folds: int | None = None
    """None if the points were left out one at a time."""
    flagged: int = 0
    """Points that a robust fit took for blunders, and which are not scored."""

    @property
    def count(self) -> int:
        return len(self.observed)

    @property
    def errors(self) -> Array:
        return self.predicted - self.observed

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def bias(self) -> float:
        return float(np.mean(self.errors))

    def error_within(self, share: float) -> float:
        """The size that this share of the errors do not exceed."""
        return float(np.quantile(np.abs(self.errors), share))


def sample_of(one: Slice) -> Points:
    """The slice's points without the strays, or a sample of them if they are many."""
    body = one.observed.body
    if body.count <= MOST_POINTS:
        return body.gather().variable(one.position)
    if body.in_memory:
        return _sampled([body.gather().variable(one.position)])
    return body.blocks.variable(one.position).reduce(lambda block: _sampled([block]), _sampled)


def _sampled(parts: Sequence[Points]) -> Points:
    points = parts[0] if len(parts) == 1 else Points.concatenate(parts)
    return points.take(sample_rows(points.xy, MOST_POINTS, points.values[:, 0]))


def leave_one_out(fitted: FitResult, one: Slice, points: Points) -> HeldOut | None:
    """It needs no further fit. None if no point can be predicted from the others."""
    assert one.model is not None
    found = one.model.at_points(points)
    flagged = found.get("outlier", np.zeros(len(points), bool))
    scored = np.isfinite(found["loo_residual"]) & ~flagged
    if not scored.any():
        return None
    points, unexplained = points.take(scored), 1 - found["leverage"][scored]
    scaled = points.values[:, 0]
    mean = scaled - found["loo_residual"][scored]
    limits = limits_at(fitted, one, points.xy, points.features.get(TIME))
    observed, coverage = transforms.back(fitted.transform, scaled), None
    # A trend may fit the values exactly, as on a day without rain. Intervals then have no width.
    is_exact = np.abs(mean - scaled).max() <= _ROUNDING * np.abs(scaled).max()
    if (unexplained > _LEAST_UNEXPLAINED).all() and not is_exact:
        covariates = points.covariates if fitted.covariates else None
        features = time_feature(points.features.get(TIME))
        noise = one.model.evaluate(points.xy, covariates, stderr=True, features=features)["noise"]
        # A point's leave-one-out variance is that of its noise over one less its leverage.
        std = noise / np.sqrt(points.weights * unexplained)
        deviate = NormalDist().inv_cdf(0.5 + _PROBABILITY / 2)
        beyond = noise_beyond(fitted.limiting, noise / np.sqrt(points.weights))
        ends = (
            transforms.observation(fitted.transform, limits, mean, own, std, beyond)
            for own in (-deviate, deviate)
        )
        coverage = _share_within(observed, *ends)
    predicted = transforms.limited(fitted.transform, limits, mean)
    return HeldOut(observed, predicted, coverage, flagged=int(flagged.sum()))


def from_table(table: Any, fitted: FitResult, one: Slice) -> HeldOut:
    """``table`` is the result of ``cross_validate(per_point=True)``."""
    is_table = isinstance(table, pd.DataFrame) and "interval" in table.attrs
    prefix = f"{one.name}_" if is_table and f"{one.name}_observed" in table else ""
    names = [prefix + name for name in _COLUMNS]
    if not is_table or not set(names) <= set(table.columns):
        raise OptionError(
            f"cross_validation= holds no predictions of {one.name!r}. Give the result of "
            "cross_validate(per_point=True) for the same points, columns and options."
        )
    if prefix + "censored" in table:
        # The page plots and scores measured values, as it does without cross-validation.
        table = table[table[prefix + "censored"] == ""]
    fold, observed, predicted, lower, upper = table[names].dropna().to_numpy(float).T
    low, high = transforms.back(fitted.transform, one.observed.ranges[one.position])
    # The way through a transform and back may have moved the last digits.
    slack = _ROUNDING * max(abs(low), abs(high))
    if not len(observed) or observed.min() < low - slack or observed.max() > high + slack:
        raise OptionError(
            f"cross_validation= is not of the values of {one.name!r}, which run from {low:g} to "
            f"{high:g}. Cross-validate the same points, columns and options."
        )
    coverage = _share_within(observed, lower, upper)
    return HeldOut(observed, predicted, coverage, table.attrs["interval"], len(np.unique(fold)))


def _share_within(observed: Array, lower: Array, upper: Array) -> float:
    return float(np.mean((lower <= observed) & (observed <= upper)))
