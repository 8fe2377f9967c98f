"""Points in the plane, as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geo_csrbf.core.features import CENSORED, TRACK, Features, concatenate_features, take_features

Array = NDArray[Any]
Bounds = tuple[float, float, float, float]
"""(xmin, ymin, xmax, ymax)"""


class Sized:
    """Reports the bytes of its arrays, by which a dask cluster places and spills it."""

    def __sizeof__(self) -> int:
        held = (*vars(self).values(), *getattr(self, "features", {}).values())
        return sum(getattr(value, "nbytes", 0) for value in held)


@dataclass(frozen=True, init=False)
class Points(Sized):
    """Observations in planar coordinates. The arrays are float64, and finite but for ``values``."""

    xy: Array
    """(n, 2)"""
    values: Array
    """(n, variables); NaN where a variable was not observed."""
    weights: Array
    """(n,), positive; the noise variance of a point is inversely proportional to its weight."""
    covariates: Array
    """(n, p); p may be 0."""
    features: Features

    def __init__(
        self,
        xy: Array,
        values: Array,
        weights: Array,
        covariates: Array,
        tracks: Any = None,
        *,
        features: Features | None = None,
    ) -> None:
        """``tracks`` are whole numbers, and a short way to give the feature `TRACK`."""
        features = dict(features or {})
        if tracks is not None:
            features[TRACK] = np.ascontiguousarray(tracks).astype(np.int64)
        vars(self).update(
            xy=xy, values=values, weights=weights, covariates=covariates, features=features
        )

    @classmethod
    def of(
        cls,
        xy: Any,
        values: Any,
        weights: Any = None,
        covariates: Any = None,
        tracks: Any = None,
        *,
        features: Features | None = None,
    ) -> Points:
        """Build from array-likes; ``values`` and ``covariates`` may be one-dimensional."""
        xy = np.ascontiguousarray(xy, dtype=float)
        n = len(xy)
        return cls(
            xy,
            _columns(values),
            np.ones(n) if weights is None else np.ascontiguousarray(weights, dtype=float),
            np.empty((n, 0)) if covariates is None else _columns(covariates),
            tracks,
            features=features,
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Points]) -> Points:
        arrays = (np.concatenate(each) for each in zip(*map(_arrays, parts), strict=True))
        features = concatenate_features([part.features for part in parts], list(map(len, parts)))
        return cls(*arrays, features=features)

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def tracks(self) -> Array | None:
        return self.features.get(TRACK)

    @property
    def censoring(self) -> Array:
        """(n,): `CENSORED` for the first variable, which is 0 wherever its value was measured."""
        censored = self.features.get(CENSORED)
        return np.zeros(len(self), np.int8) if censored is None else censored[:, 0]

    def with_features(self, features: Features) -> Points:
        """The same points with further features, which replace any of the same names."""
        return replace(self, features={**self.features, **features})

    def without_feature(self, name: str) -> Points:
        kept = {key: feature for key, feature in self.features.items() if key != name}
        return replace(self, features=kept)

    def take(self, rows: Array | slice) -> Points:
        features = take_features(self.features, rows)
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            # This is several times as fast as indexing, for arrays of two dimensions.
            return Points(*(array.take(rows, axis=0) for array in _arrays(self)), features=features)
        return Points(*(array[rows] for array in _arrays(self)), features=features)

    def variables(self, columns: slice) -> Points:
        """The same points with some of the variables. `CENSORED` has a column for each too."""
        some = replace(self, values=self.values[:, columns])
        if CENSORED not in self.features:
            return some
        return some.with_features({CENSORED: self.features[CENSORED][:, columns]})

    def variable(self, index: int) -> Points:
        """The points at which one variable was observed, with that variable alone."""
        one = self.variables(slice(index, index + 1))
        observed = ~np.isnan(one.values[:, 0])
        return one if observed.all() else one.take(observed)


def from_origin(xy: Array, origin: Array) -> Array:
    """``xy - origin``. As complex numbers it is five times as fast as by broadcasting."""
    return (np.ascontiguousarray(xy, float).view(complex) - complex(*origin)).view(float)


def _arrays(points: Points) -> tuple[Array, ...]:
    return points.xy, points.values, points.weights, points.covariates


def _columns(values: Any) -> Array:
    array = np.ascontiguousarray(values, dtype=float)
    return array[:, None] if array.ndim == 1 else array
