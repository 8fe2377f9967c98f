"""Evaluating the slices of a stack together, when they share their kernel and their places."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.kriging.system import predictions
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.columns import DATA
from geo_csrbf.engine.cascade.local_stages import LocalStages
from geo_csrbf.engine.fitted.local_spline import LocalSpline

_LEAST_SLICES = 4
"""With fewer slices, the loops for one slice are as quick as a shared matrix."""
_LEAST_SHARING = 3
"""So they are if fewer slices than this have a point at each place, on average."""


def values_together(splines: Sequence[Any], xy: Array) -> Array | None:
    """(slices, n) values from one matrix of kernel values; None if the slices differ too much."""
    each = [levels for spline in splines if (levels := _one_plain_tile(spline))]
    if len(each) < max(len(splines), _LEAST_SLICES) or not all(
        _alike(own, each[0]) for own in each
    ):
        return None
    chunks = [levels.chunks[0][0] for levels in each]
    places = np.concatenate([chunk.xy[chunk.rows] for chunk in chunks])
    distinct, where = np.unique(places[:, 0] + 1j * places[:, 1], return_inverse=True)
    if len(distinct) > len(places) / _LEAST_SHARING:
        return None
    coefficients = np.zeros((len(distinct), len(each)))
    slices = np.repeat(np.arange(len(each)), [len(chunk.rows) for chunk in chunks])
    solved = [own.parameters.trend_mix[:, DATA] @ own.chunks[0][0].coefficients for own in each]
    np.add.at(coefficients, (where, slices), np.concatenate(solved))
    centres = Places(np.column_stack([distinct.real, distinct.imag]), {})
    targets = Places(each[0].model.frame.forward(xy), {})
    term, no_covariates = Term(each[0].parameters.stages[0].covariance), np.empty((len(xy), 0))
    trends = np.vstack([own.model.fixed.evaluate(xy, no_covariates, {}) for own in each])
    return trends + predictions([term], targets, centres, coefficients).T


def _one_plain_tile(spline: Any) -> LocalStages | None:
    """The levels of a spline that is one tile, with no covariates and no regions."""
    if not isinstance(spline, LocalSpline) or spline.cascade is None or spline.dense is not None:
        return None
    levels = spline.cascade.levels
    is_plain = not len(spline.model.fixed.slopes) and spline.model.regions_with_a_surface is None
    is_one_tile = len(levels.parameters.stages) == 1 and levels.starts_with_one_tile
    return levels if is_plain and is_one_tile else None


def _alike(levels: LocalStages, other: LocalStages) -> bool:
    frame, other_frame = levels.model.frame, other.model.frame
    return (
        levels.parameters.stages == other.parameters.stages
        and np.array_equal(frame.origin, other_frame.origin)
        and np.array_equal(frame.stretch, other_frame.stretch)
    )
