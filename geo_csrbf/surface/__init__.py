"""A fitted surface, and everything that can be asked of it."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr
from pyproj import CRS

from geo_csrbf.core.model import Model
from geo_csrbf.errors import DataError, OptionError
from geo_csrbf.ingest.source import listed
from geo_csrbf.options import GridOptions, PredictOptions
from geo_csrbf.progress import progress_bar
from geo_csrbf.surface import file_schema as saving
from geo_csrbf.surface import prediction, residuals, summaries
from geo_csrbf.surface.fit_result import FitResult
from geo_csrbf.surface.gridding import GridPlan


class Surface:
    """A smooth function of place for each fitted column. Make one with ``.csrbf.fit()`` or `load`.

    Methods that describe a fit take ``column`` and, for a stack, ``time``. Where those leave one
    fit, the answer is about it. Where they leave several, it has an entry for each, named
    ``<column>`` or ``<column>_<time>``.
    """

    def __init__(self, fitted: FitResult) -> None:
        self._fitted = fitted

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the fitted variables."""
        return tuple(self._fitted.models)

    @property
    def crs(self) -> CRS | None:
        """The projected CRS in which the surface was fitted, and in whose units lengths are."""
        return self._fitted.crs

    @property
    def noise_std(self) -> float | pd.Series:
        """Standard deviation of a point of weight 1 about the surface, on the scale of the fit."""
        noise = {
            one.name: math.nan if one.model is None else one.model.summary()["noise_std"]
            for one in self._fitted.slices()
        }
        return next(iter(noise.values())) if len(noise) == 1 else pd.Series(noise, name="noise_std")

    def grid(self, **options: Any) -> xr.Dataset:
        """The surface at cell centres, as a lazy Dataset with a variable for each column.

        Parameters
        ----------
        resolution : length or (length, length)
            Size of a cell. By default about half the spacing of the points.
        bounds : (xmin, ymin, xmax, ymax)
            Outer edges of the grid. By default it covers the points.
        like : path or xarray object
            Take the cells and the CRS of this raster.
        crs
            CRS of the grid, if not that of the fit. Cell centres are transformed, not resampled.
        mask : length, "hull" or polygons
            Leave NaN farther than this from every point, outside their hull, or outside polygons.
        stderr : bool
            Add ``<column>_stderr``, the standard error of the surface.
        derivatives : str or list
            Any of "gradient", "slope", "aspect", "curvature" and "hillshade".
        z_unit : str
            Unit of the values, for slope and hillshade, if it is not that of the points' CRS.
        covariates : dict
            A raster for each covariate, as a path or an xarray object.
        keep_observed : bool
            When filling a raster, change only its gaps.
        chunks : int or (int, int)
            Cells a side in each dask chunk.
        progress : bool
            Show a progress bar when the grid is written. By default only in a terminal or notebook.
        """
        parsed = GridOptions.parse(options)
        with progress_bar("Laying out the grid", parsed.progress):
            return GridPlan(self._fitted, parsed).dataset(self._fitted)

    def predict(self, points: gpd.GeoDataFrame | gpd.GeoSeries, **options: Any) -> gpd.GeoDataFrame:
        """The surface at ``points``, in any CRS, on their index and with their geometry.

        Parameters
        ----------
        stderr : bool
            Add ``<column>_stderr``, the standard error of the surface.
        interval : float
            Add ``<column>_lower`` and ``<column>_upper``, which hold a new observation with this
            probability.
        covariates : dict
            Rasters for covariates that are not columns of ``points``.
        derivatives, z_unit, progress
            As for `grid`.
        """
        return prediction.predict(self._fitted, points, PredictOptions.parse(options))

    def summary(self, column: Hashable | None = None, *, time: Any = None) -> dict[str, Any]:
        """Figures of the fit, as JSON types: radius, smoothing, GCV, df, noise, rows dropped."""
        slices = self._fitted.slices(column, time)
        each = {one.name: summaries.summarise(self._fitted, one) for one in slices}
        return each if len(slices) > 1 else each[slices[0].name]

    def residuals(self, column: Hashable | None = None, *, time: Any = None) -> gpd.GeoDataFrame:
        """``observed``, ``fitted``, ``residual``, ``leverage`` and ``loo_residual`` for each row.

        The index is the input's, and dropped rows are NaN. A robust fit adds ``robust_weight`` and
        ``outlier``. Points that were out of memory are gathered, and numbered afresh.
        """
        return residuals.residuals(self._fitted, self._fitted.slices(column, time))

    def model(self, column: Hashable | None = None, *, time: Any = None) -> Model:
        """One fit as the planar engine holds it: in `crs`, and on the scale of the transform."""
        one, *others = self._fitted.slices(column, time)
        if others:
            raise OptionError(
                f"This surface holds several fits: {listed((s.name for s in (one, *others)), 5)}. "
                "Choose one with column= and, in a stack, time=."
            )
        if one.model is None:
            raise DataError(f"{one.name!r} had too few points to fit. Choose another time.")
        return one.model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its points to one NetCDF file, atomically. `load` reads it."""
        saving.save(self._fitted, path)

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """Draw a hillshaded map with the points. See `geo_csrbf.plots.plot_surface`."""
        from geo_csrbf import plots

        return plots.plot_surface(self, *arguments, **options)

    def plot_diagnostics(self, *arguments: Any, **options: Any) -> Any:
        """Draw the criterion, residuals and tiles. See `geo_csrbf.plots.plot_diagnostics`."""
        from geo_csrbf import plots

        return plots.plot_diagnostics(self, *arguments, **options)

    def __repr__(self) -> str:
        return summaries.as_text(self._fitted)

    def _repr_html_(self) -> str:
        from geo_csrbf.html import surface_html

        return surface_html(self)


def load(path: str | os.PathLike[str]) -> Surface:
    """Read a surface written by `Surface.save`. The file holds data only, never code."""
    return Surface(saving.load(path))
