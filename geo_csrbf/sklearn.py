"""The spline as a scikit-learn regressor. It needs the extra ``sklearn``."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import geopandas as gpd
import numpy as np
from numpy.typing import ArrayLike

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, OptionError, warn
from geo_csrbf.extras import require
from geo_csrbf.fitting import fit
from geo_csrbf.geo.crs import parse_crs
from geo_csrbf.io.readers.tables.headers import axis_of
from geo_csrbf.options import FitOptions

require("sklearn.base", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["CsrbfRegressor"]

_VALUES, _WEIGHTS, _TIME = "values", "sample_weight", "time"


class SplineParameters(BaseEstimator):
    """The options of a fit as an estimator's parameters, which Verde's gridder shares."""

    def __init__(
        self,
        *,
        method: str = FitOptions.method,
        radius: float | str | Sequence[float | str] | None = None,
        levels: int | None = None,
        smoothing: str | float | None = FitOptions.smoothing,
        kernel: Any = None,
        trend: int | None = FitOptions.trend,
        overlap: float | None = None,
        anisotropy: str | tuple[float, float] | None = FitOptions.anisotropy,
        tension: float | None = None,
        barriers: Any = None,
        breaklines: Any = None,
        robust: bool = False,
        noise: float | None = None,
        order: int | None = None,
        df: float | None = None,
        merge: float | str | None = None,
        crs: Any = None,
        src_crs: Any = None,
        target_transform: str | None = None,
        limits: str | Sequence[Any] | None = None,
        covariate_effect: str = FitOptions.covariate_effect,
        spacetime: int | str | None = None,
    ) -> None:
        self.method = method
        self.radius = radius
        self.levels = levels
        self.smoothing = smoothing
        self.kernel = kernel
        self.trend = trend
        self.overlap = overlap
        self.anisotropy = anisotropy
        self.tension = tension
        self.barriers = barriers
        self.breaklines = breaklines
        self.robust = robust
        self.noise = noise
        self.order = order
        self.df = df
        self.merge = merge
        self.crs = crs
        self.src_crs = src_crs
        self.target_transform = target_transform
        self.limits = limits
        self.covariate_effect = covariate_effect
        self.spacetime = spacetime


class CsrbfRegressor(RegressorMixin, SplineParameters):
    """A smoothing spline over the first two columns of X, with the others as covariates.

    The parameters are those of `geo_csrbf.fit`. ``src_crs`` says what the two coordinates are in,
    and without it they are planar. ``target_transform`` is ``transform`` under another name, since
    scikit-learn takes whatever has an attribute ``transform`` for a transformer. ``spacetime`` is
    the position, or the name in a DataFrame, of a column of X that holds times as numbers.

    Attributes
    ----------
    surface_ : Surface
        The fit, for its findings, grids and totals. Its column is ``"values"``, and its covariates
        are named after their columns of X, as ``"x2"``, ``"x3"`` and so on. Any times are
        named ``"time"``.

    Examples
    --------
    >>> import numpy
    >>> X = numpy.random.default_rng(0).uniform(0, 100, (80, 2))
    >>> regressor = CsrbfRegressor().fit(X, numpy.sin(X[:, 0] / 30))
    >>> value, stderr = regressor.predict([[45, 50]], return_std=True)
    >>> value.round(2)
    array([1.])
    """

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        tracks: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Fit the surface.

        Parameters
        ----------
        X : (n, 2 + covariates)
            x or longitude, y or latitude, and then any covariates and times.
        y : (n,)
            The values.
        sample_weight : (n,)
            Inverse variances, up to a factor. They are not counts of repeated rows.
        tracks : (n,)
            A label for each point's line, pass or survey.
        censored : (n,)
            ``"<"`` or true where the true value is below that in y, and ``">"`` where it is above.
        """
        refuse_masked(X=X, y=y, sample_weight=sample_weight, tracks=tracks, censored=censored)
        table, values = validate_data(
            self,
            X,
            y,
            dtype=np.float64,
            y_numeric=True,
            ensure_min_samples=2,
            ensure_min_features=2,
        )
        _warn_of_column_order(list(getattr(self, "feature_names_in_", ())))
        options = self.get_params(deep=False)
        options["transform"] = options.pop("target_transform")
        self._crs = parse_crs(options.pop("src_crs"), "src_crs")
        self._time_column = self._position_of_times()
        options["spacetime"] = None if self._time_column is None else _TIME
        points = self._points(table)
        options["covariates"] = list(points.columns.drop(["geometry", _TIME], errors="ignore"))
        points[_VALUES] = values
        if sample_weight is not None:
            points[_WEIGHTS] = _one_for_each_row(_WEIGHTS, sample_weight, len(points))
            if not points[_WEIGHTS].any():
                raise DataError("Every sample_weight is zero. Give some rows a positive weight.")
            options["weights"] = _WEIGHTS
        for name, labels in {"tracks": tracks, "censored": censored}.items():
            if labels is not None:
                points[name] = _one_for_each_row(name, labels, len(points))
                options[name] = name
        self.surface_ = fit(points, _VALUES, progress=False, **options)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The surface at the rows of X, and with ``return_std`` also its standard error.

        That is the error of the surface, and leaves out the noise of a new observation.
        """
        check_is_fitted(self, "surface_")
        refuse_masked(X=X)
        places = self._points(validate_data(self, X, dtype=np.float64, reset=False))
        predicted = self.surface_.predict(places, stderr=return_std, progress=False)
        values = predicted[_VALUES].to_numpy(copy=True)
        if return_std:
            return values, predicted[f"{_VALUES}_stderr"].to_numpy(copy=True)
        return values

    def _position_of_times(self) -> int | None:
        if self.spacetime is None:
            return None
        names = list(getattr(self, "feature_names_in_", ()))
        position = names.index(self.spacetime) if self.spacetime in names else self.spacetime
        return position_of_times(position, self.n_features_in_, "columns of X")

    def _points(self, table: Array) -> gpd.GeoDataFrame:
        columns = {
            _TIME if column == self._time_column else f"x{column}": table[:, column]
            for column in range(2, table.shape[1])
        }
        places = gpd.points_from_xy(table[:, 0], table[:, 1], crs=self._crs)
        return gpd.GeoDataFrame(columns, geometry=places)


def position_of_times(spacetime: Any, count: int, among: str) -> int:
    """The parameter ``spacetime``, checked against the ``count`` of columns or coordinates."""
    if isinstance(spacetime, Integral) and 2 <= int(spacetime) < count:
        return int(spacetime)
    raise OptionError(
        f"spacetime={spacetime!r} is not one of the {count} {among}, other than x and y. Put the "
        "times after those two, and give their position from 0, as in spacetime=2."
    )


def refuse_masked(**arrays: Any) -> None:
    """scikit-learn and Verde drop a mask, and would use whatever number lies under it.

    Each argument is an array, or a tuple of them.
    """
    for name, given in arrays.items():
        parts = given if isinstance(given, tuple) else [given]
        if any(np.ma.isMaskedArray(part) and np.ma.is_masked(part) for part in parts):
            raise DataError(f"{name} has masked values, which cannot be used. Drop those points.")


def _warn_of_column_order(names: list[str]) -> None:
    """Coordinates are taken by position, which the names of a DataFrame may contradict."""
    axes = [axis.number if (axis := axis_of(name)) else None for name in names]
    if axes[:2] != [0, 1] and 0 in axes and 1 in axes:
        warn(
            f"The first two columns of X, {names[0]!r} and {names[1]!r}, are taken as x and y. If "
            f"those are {names[axes.index(0)]!r} and {names[axes.index(1)]!r}, put them first, in "
            "that order."
        )


def _one_for_each_row(name: str, given: ArrayLike, rows: int) -> Array:
    column = np.asarray(given)
    if column.shape != (rows,):
        raise DataError(
            f"{name} has the shape {column.shape}, and X has {rows:,} rows. Give one for each row."
        )
    return column
