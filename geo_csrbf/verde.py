"""The spline as a Verde gridder. It needs the extra ``verde``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError
from geo_csrbf.extras import require

require("verde", "verde")

from sklearn.utils.validation import check_is_fitted  # noqa: E402
from verde import get_region  # noqa: E402
from verde.base import BaseGridder, check_fit_input  # noqa: E402

from geo_csrbf.sklearn import CsrbfRegressor, SplineParameters, position_of_times, refuse_masked  # noqa: E402

__all__ = ["CsrbfGridder"]


class CsrbfGridder(SplineParameters, BaseGridder):
    """A smoothing spline with Verde's ``grid``, ``profile``, ``score`` and ``filter``.

    The parameters are those of `geo_csrbf.sklearn.CsrbfRegressor`. As in Verde's own splines,
    coordinates after the first two are ignored, unless ``spacetime`` gives the position of one
    that holds times. ``grid`` and ``profile`` then take the time as ``extra_coords``.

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
        refuse_masked(coordinates=self._used(coordinates), data=data, weights=weights)
        coordinates, components, component_weights = check_fit_input(
            coordinates, data, weights, unpack=False
        )
        places = _as_columns(self._used(coordinates))
        parameters = self.get_params(deep=False)
        parameters["spacetime"] = None if self.spacetime is None else 2
        self.regressors_ = [
            CsrbfRegressor(**parameters).fit(places, np.ravel(values), weight)
            for values, weight in zip(components, component_weights, strict=True)
        ]
        self.region_ = get_region(coordinates[:2])
        return self

    def predict(self, coordinates: Sequence[ArrayLike]) -> Array | tuple[Array, ...]:
        """The surface in the shape of the coordinates, or a tuple with each component."""
        check_is_fitted(self, "regressors_")
        used = self._used(coordinates)
        refuse_masked(coordinates=used)
        places, shape = _as_columns(used), np.broadcast(*used).shape
        predicted = [np.reshape(one.predict(places), shape) for one in self.regressors_]
        return predicted[0] if len(predicted) == 1 else tuple(predicted)

    def _used(self, coordinates: Sequence[ArrayLike]) -> tuple[ArrayLike, ...]:
        """x and y, and then any times."""
        if self.spacetime is None:
            return tuple(coordinates[:2])
        if len(coordinates) == 2:
            raise DataError(
                "With spacetime=, the coordinates need times after x and y. Give them, or for a "
                "grid or a profile give its time as extra_coords=."
            )
        position = position_of_times(self.spacetime, len(coordinates), "coordinates")
        return (*coordinates[:2], coordinates[position])


def _as_columns(coordinates: Sequence[ArrayLike]) -> Array:
    return np.column_stack([axis.ravel() for axis in np.broadcast_arrays(*coordinates)])
