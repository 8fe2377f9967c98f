"""The spline as a Verde gridder. It needs the extra ``verde``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from geo_csrbf.core.points import Array
from geo_csrbf.extras import require

require("verde", "verde")

from sklearn.utils.validation import check_is_fitted  # noqa: E402
from verde import get_region  # noqa: E402
from verde.base import BaseGridder, check_fit_input  # noqa: E402

from geo_csrbf.sklearn import CsrbfRegressor, SplineParameters, refuse_masked  # noqa: E402

__all__ = ["CsrbfGridder"]


class CsrbfGridder(SplineParameters, BaseGridder):
    """A smoothing spline with Verde's ``grid``, ``profile``, ``score`` and ``filter``.

    The parameters are those of `geo_csrbf.sklearn.CsrbfRegressor`. As in Verde's own splines,
    coordinates after the first two are ignored.

    Attributes
    ----------
    region_ : tuple
        (west, east, south, north) of the points, which is the default region of a grid.
    regressors_ : list of CsrbfRegressor
        One for each component of the data. Each has its ``surface_``.

    Examples
    --------
    >>> import numpy
    >>> east, north = numpy.random.default_rng(0).uniform(0, 100, (2, 80))
    >>> gridder = CsrbfGridder().fit((east, north), numpy.sin(east / 30))
    >>> gridder.grid(region=(0, 100, 0, 50), spacing=10)["scalars"].shape
    (6, 11)
    """

    def fit(
        self,
        coordinates: Sequence[ArrayLike],
        data: ArrayLike | tuple[ArrayLike, ...],
        weights: ArrayLike | tuple[ArrayLike, ...] | None = None,
    ) -> Self:
        """Fit each component of ``data`` on its own. ``weights`` are inverse variances."""
        refuse_masked(coordinates=tuple(coordinates[:2]), data=data, weights=weights)
        coordinates, components, component_weights = check_fit_input(
            coordinates, data, weights, unpack=False
        )
        places = _as_columns(coordinates)
        self.regressors_ = [
            CsrbfRegressor(**self.get_params(deep=False)).fit(places, np.ravel(values), weight)
            for values, weight in zip(components, component_weights, strict=True)
        ]
        self.region_ = get_region(coordinates[:2])
        return self

    def predict(self, coordinates: Sequence[ArrayLike]) -> Array | tuple[Array, ...]:
        """The surface in the shape of the coordinates, or a tuple with each component."""
        check_is_fitted(self, "regressors_")
        refuse_masked(coordinates=tuple(coordinates[:2]))
        places, shape = _as_columns(coordinates), np.broadcast(*coordinates[:2]).shape
        predicted = [np.reshape(one.predict(places), shape) for one in self.regressors_]
        return predicted[0] if len(predicted) == 1 else tuple(predicted)


def _as_columns(coordinates: Sequence[ArrayLike]) -> Array:
    return np.column_stack([axis.ravel() for axis in np.broadcast_arrays(*coordinates[:2])])
