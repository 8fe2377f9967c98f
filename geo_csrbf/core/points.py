"""Points in the plane, as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Bounds = tuple[float, float, float, float]
"""(xmin, ymin, xmax, ymax)"""


class Sized:
    """Reports the bytes of its arrays, by which a dask cluster places and spills it."""

    def __sizeof__(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())


@dataclass(frozen=True)
class Points(Sized):
    """Observations in planar coordinates. Everything is float64, and finite but for ``values``."""

    xy: Array
    """(n, 2)"""
    values: Array
    """(n, variables); NaN where a variable was not observed."""
    weights: Array
    """(n,), positive; the noise variance of a point is inversely proportional to its weight."""
    covariates: Array
    """(n, p); p may be 0."""
    tracks: Array | None = None
    """(n,) whole numbers, equal for the points of one line, pass or survey."""

    @classmethod
    def of(
        cls, xy: Any, values: Any, weights: Any = None, covariates: Any = None, tracks: Any = None
    ) -> Points:
        """Build from array-likes; ``values`` and ``covariates`` may be one-dimensional."""
        xy = np.ascontiguousarray(xy, dtype=float)
        n = len(xy)
        return cls(
            xy,
            _columns(values),
            np.ones(n) if weights is None else np.ascontiguousarray(weights, dtype=float),
            np.empty((n, 0)) if covariates is None else _columns(covariates),
            None if tracks is None else np.ascontiguousarray(tracks, dtype=float),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Points]) -> Points:
        return cls(*(np.concatenate(arrays) for arrays in zip(*map(_arrays, parts), strict=True)))

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, rows: Array | slice) -> Points:
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            # Several times as fast as indexing, for arrays of two dimensions.
            return Points(*(array.take(rows, axis=0) for array in _arrays(self)))
        return Points(*(array[rows] for array in _arrays(self)))

    def variable(self, index: int) -> Points:
        """The points at which one variable was observed, with that variable alone."""
        one = replace(self, values=self.values[:, index : index + 1])
        observed = ~np.isnan(one.values[:, 0])
        return one if observed.all() else one.take(observed)


def from_origin(xy: Array, origin: Array) -> Array:
    """``xy - origin``. As complex numbers it is five times as fast as by broadcasting."""
    return (np.ascontiguousarray(xy, float).view(complex) - complex(*origin)).view(float)


def _arrays(points: Points) -> tuple[Array, ...]:
    always = points.xy, points.values, points.weights, points.covariates
    return always if points.tracks is None else (*always, points.tracks)


def _columns(values: Any) -> Array:
    array = np.ascontiguousarray(values, dtype=float)
    return array[:, None] if array.ndim == 1 else array
