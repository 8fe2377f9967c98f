"""What the splines of overlapping charts have in common: covariates' coefficients, and figures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.engine import Spline
from geo_csrbf.mosaic.blend import Part


def with_one_coefficient(splines: Sequence[Spline], owned: Array) -> list[Spline]:
    """The splines with the generalised least-squares mean of their covariates' coefficients.

    Each counts for the share of its points that it has ``owned``, so that no point counts twice.
    """
    fixed = [spline.model.fixed for spline in splines]
    if not len(fixed[0].slopes):
        return list(splines)
    variances = np.array([spline.model.variance.overall for spline in splines])
    # A chart that is fitted exactly, or has no point to spare, says nothing of its precision.
    known = variances > 0
    trust = np.divide(1, variances, out=np.zeros(len(fixed)), where=known) if known.any() else 1.0
    shares = trust * np.maximum(owned, 1) / [spline.report["n"] for spline in splines]
    precisions = shares[:, None, None] * np.linalg.inv([own.slope_covariance for own in fixed])
    covariance = np.linalg.inv(precisions.sum(axis=0))
    own = np.array([spline.report["coefficients"] for spline in splines])
    slopes = covariance @ np.einsum("kij,kj->i", precisions, own)
    covariance = covariance if known.any() else covariance * variances[0]
    return [spline.with_slopes(slopes, covariance) for spline in splines]


def pooled_figures(parts: Sequence[Part], owned: Array) -> dict[str, Any]:
    """Of all the charts. The radius, the levels and the smoothing remain the first one's."""
    reports = [part.model.summary() for part in parts]
    shares = owned / [report["n"] for report in reports]

    def column(key: str) -> Array:
        return np.array([report.get(key) or 0.0 for report in reports])

    def mean(values: Array) -> float:
        return float(values[owned > 0] @ owned[owned > 0] / owned.sum())

    figures = reports[0] | {
        "df": float(shares @ column("df")),
        "gcv": mean(column("gcv")),
        "tiles": int(column("tiles").sum()),
        "copies": round(shares @ column("copies")),
    }
    for key in {"noise_std", "track_std", "track_offset_std"} & figures.keys():
        figures[key] = mean(column(key) ** 2) ** 0.5
    if "outliers" in figures:
        figures["outliers"] = round(sum(map(_outliers_owned, parts)))
    return figures


def _outliers_owned(part: Any) -> float:
    return float(part.weight.jet(part.chart.backward(part.model.outliers.xy), 0).sum())
