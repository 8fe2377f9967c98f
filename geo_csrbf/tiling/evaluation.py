"""The value, derivatives and standard error of a spline, from the pieces near the places."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from geo_csrbf.core.blas import single_threaded
from geo_csrbf.core.expansion import DERIVATIVES, Targets
from geo_csrbf.core.points import Array
from geo_csrbf.core.trend import chain_rule
from geo_csrbf.tiling.part import Form, Part
from geo_csrbf.tiling.uncertainty import variances

_BATCH = 300_000
"""Places evaluated at a time, which bounds the working memory."""


class Region:
    """The `core.model.Evaluator` of one region."""

    def __init__(self, form: Form, fields: Sequence[Any], pieces: Sequence[Any]) -> None:
        self.part = Part(form, fields, pieces)

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
    ) -> dict[str, Array]:
        with single_threaded():
            return evaluate(self.part, xy, covariates, stderr=stderr, derivatives=derivatives)


def evaluate(
    part: Part,
    xy: Array,
    covariates: Array | None = None,
    *,
    stderr: bool = False,
    derivatives: int = 0,
) -> dict[str, Array]:
    form, terms = part.form, len(part.form.trend.powers)
    orders = (1, 3, 6)[derivatives]
    names = DERIVATIVES[:orders] + ("stderr", "noise") * stderr
    out = np.empty((len(names), len(xy)))
    for start in range(0, len(xy), _BATCH):
        rows = slice(start, start + _BATCH)
        targets = Targets(form.frame.forward(np.ascontiguousarray(xy[rows], dtype=float)))
        centred = np.empty((len(targets.xy), 0)) if covariates is None else covariates[rows]
        centred = centred - form.means
        surface = part.levels(targets, form.column_mix, orders)
        surface += form.trend.evaluate(targets.xy, form.coefficients[:terms], orders)
        if len(form.means):
            surface[0] += centred @ form.coefficients[terms:]
        out[:orders, rows] = chain_rule(surface, form.frame.stretch)
        if stderr:
            out[orders:, rows] = np.sqrt(variances(part, targets, centred))
    return dict(zip(names, out, strict=True))
