"""The value, derivatives and standard error of a spline, from the pieces near the places."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from geo_csrbf.core.blas import single_threaded
from geo_csrbf.core.expansion import DERIVATIVES, Targets
from geo_csrbf.core.points import Array
from geo_csrbf.core.trend import chain_rule
from geo_csrbf.tiling.model.parameters import Form, Part
from geo_csrbf.tiling.model.uncertainty import variances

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


def values_together(evaluators: Sequence[Any], xy: Array) -> Array | None:
    """(slices, n) values, if the slices of a stack share their kernel and most of their places.

    One matrix of kernel values then serves them all.
    """
    parts = [evaluator.part for evaluator in evaluators if isinstance(evaluator, Region)]
    if len(parts) < max(len(evaluators), 4) or not all(_alike(part, parts[0]) for part in parts):
        return None
    pieces = [part.pieces[0][0] for part in parts]
    places = np.concatenate([piece.xy[piece.rows] for piece in pieces])
    distinct, where = np.unique(places[:, 0] + 1j * places[:, 1], return_inverse=True)
    if len(distinct) > len(places) / 3:
        return None
    centres, form = np.column_stack([distinct.real, distinct.imag]), parts[0].form
    matrix = np.zeros((len(parts), len(centres)))
    slices = np.repeat(np.arange(len(parts)), [len(piece.rows) for piece in pieces])
    each = [p.form.trend_mix[:, 0] @ q.coefficients for p, q in zip(parts, pieces, strict=True)]
    np.add.at(matrix, (slices, where), np.concatenate(each))
    with single_threaded():
        uv = form.frame.forward(np.ascontiguousarray(xy, dtype=float))
        batches, kernel = np.array_split(uv, len(uv) // 512 + 1), form.stages[0].covariance
        out = np.hstack([matrix @ kernel(cdist(centres, batch)) for batch in batches])
        return out + [part.form.coefficients @ part.form.trend.basis(uv) for part in parts]


def _alike(part: Part, other: Part) -> bool:
    """Whether both are one tile, of the same kernel in the same frame, with no covariates."""
    form, frames = part.form, (vars(part.form.frame).values(), vars(other.form.frame).values())
    return (
        len(form.stages) == 1
        and part.starts_with_one_tile
        and form.stages == other.form.stages
        and not len(form.means)
        and all(map(np.array_equal, *frames))
    )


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
