"""Evaluating the slices of a stack together, when they share their kernel and their places."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.columns import DATA
from geo_csrbf.engine.fitted.local_spline import LocalSpline

_LEAST_SLICES, _LEAST_SHARING = 4, 3
"""With fewer slices, or fewer to a place, the compiled loops are as quick as a dense matrix."""


def values_together(splines: Sequence[Any], xy: Array) -> Array | None:
    """(slices, n) values from one matrix of kernel values; None if the slices differ too much."""
    if len(splines) < _LEAST_SLICES or not all(_alike(spline, splines[0]) for spline in splines):
        return None
    fits, chunks = [s.parameters for s in splines], [s.chunks[0][0] for s in splines]
    places = np.concatenate([chunk.xy[chunk.rows] for chunk in chunks])
    distinct, where = np.unique(places[:, 0] + 1j * places[:, 1], return_inverse=True)
    if len(distinct) > len(places) / _LEAST_SHARING:
        return None
    centres = np.column_stack([distinct.real, distinct.imag])
    matrix = np.zeros((len(fits), len(centres)))
    slices = np.repeat(np.arange(len(fits)), [len(chunk.rows) for chunk in chunks])
    each = [f.trend_mix[:, DATA] @ c.coefficients for f, c in zip(fits, chunks, strict=True)]
    np.add.at(matrix, (slices, where), np.concatenate(each))
    uv = fits[0].frame.forward(np.ascontiguousarray(xy, dtype=float))
    batches, kernel = np.array_split(uv, len(uv) // 512 + 1), fits[0].stages[0].covariance
    out = np.hstack(
        [matrix @ kernel(scipy.spatial.distance.cdist(centres, batch)) for batch in batches]
    )
    return out + [fit.coefficients @ fit.trend.basis(uv) for fit in fits]


def _alike(spline: Any, first: Any) -> bool:
    """Whether both are one tile, of the same kernel in the same frame, with no covariates."""
    if not isinstance(spline, LocalSpline):
        return False
    own, other = spline.parameters, first.parameters
    return (
        len(own.stages) == 1
        and spline.starts_with_one_tile
        and own.stages == other.stages
        and not own.columns.n_covariates
        and all(map(np.array_equal, vars(own.frame).values(), vars(other.frame).values()))
    )
