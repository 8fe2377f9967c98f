"""A fitted surface, and everything that can be asked of it."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any, Literal, Unpack

import geopandas as gpd
import pandas as pd
import xarray as xr
from pyproj import CRS
from shapely import Geometry

from geo_csrbf import plots
from geo_csrbf.core.model import Model
from geo_csrbf.errors import DataError, OptionError, listed
from geo_csrbf.findings import as_frame
from geo_csrbf.options import GridOptions, PredictOptions, checks, reject_unknown
from geo_csrbf.options.keywords import (
    GridKeywords,
    PredictKeywords,
    RasterLike,
    SimulateKeywords,
    ZonalKeywords,
    spelt_out,
)
from geo_csrbf.plots.subject import Subject
from geo_csrbf.progress import progress_bar
from geo_csrbf.surface import (
    file_schema,
    html_table,
    prediction,
    realizations,
    residuals,
    summaries,
    zonal,
)
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.gridding import GridPlan
from geo_csrbf.surface.times import one_time
from geo_csrbf.surface.zonal_base import is_edge, open_base


class Surface:
    """A smooth function of place for each fitted column. Make one with ``.csrbf.fit()`` or `load`.

    Methods that describe a fit take ``column`` and, for a stack, ``time``. Where those leave one
    fit, the answer is about it. Where they leave several, it has an entry for each, named
    ``<column>`` or ``<column>_<time>``. A column that was fitted with ``spacetime=`` is one fit,
    and only its pictures take ``time``.
    """

    def __init__(self, fitted: FitResult) -> None:
        self._fitted = fitted

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the fitted variables."""
        return tuple(self._fitted.models)

    @property
    def crs(self) -> CRS | None:
        """The CRS of the fit: projected, or geographic for a fit on the sphere."""
        return self._fitted.crs

    @property
    def noise_std(self) -> float | pd.Series:
        """Standard deviation of a point of weight 1 about the surface, on the scale of the fit."""
        noise = {
            one.name: math.nan if one.model is None else one.model.summary()["noise_std"]
            for one in self._fitted.slices()
        }
        return next(iter(noise.values())) if len(noise) == 1 else pd.Series(noise, name="noise_std")

    @spelt_out(GridKeywords)
    def grid(self, **options: Unpack[GridKeywords]) -> xr.Dataset:
        """The surface at cell centres.

        Parameters
        ----------
        crs
            CRS of the grid, if not that of the fit. Cell centres are transformed, not resampled.
        covariates
            A raster for each covariate (a path or an xarray object), or a number. By default the
            fit's.

        Returns
        -------
        xarray.Dataset
            Lazy and north-up, with a variable (y, x) for each column, or (time, y, x) for a stack
            or a fit over space and time.

        Examples
        --------
        {points}
        >>> surface = points.csrbf.fit("elev")
        >>> surface.grid(resolution=10, bounds=(0, 0, 100, 50))["elev"].shape
        (5, 10)
        """
        self._fitted.check_griddable()
        parsed = GridOptions.parse(options)
        with progress_bar("Laying out the grid", parsed.progress):
            return GridPlan(self._fitted, parsed).dataset(self._fitted)

    @spelt_out(PredictKeywords)
    def predict(
        self, points: gpd.GeoDataFrame | gpd.GeoSeries, **options: Unpack[PredictKeywords]
    ) -> gpd.GeoDataFrame:
        """The surface at other points.

        Parameters
        ----------
        points
            The places, in any CRS. After ``spacetime=``, a column of that name has their times.
        interval
            Add ``<column>_lower`` and ``<column>_upper``, which hold a new observation with this
            probability.
        covariates
            Rasters for covariates that are not columns of ``points``. By default the fit's.

        Returns
        -------
        geopandas.GeoDataFrame
            On the index of ``points``, and with their geometry.

        Examples
        --------
        {points}
        >>> surface = points.csrbf.fit("elev")
        >>> list(surface.predict(points[:3], interval=0.95).columns)
        ['elev', 'elev_lower', 'elev_upper', 'geometry']
        """
        return prediction.predict(self._fitted, points, PredictOptions.parse(options))

    @spelt_out(SimulateKeywords)
    def simulate(self, n: int, *, seed: int = 0, **options: Unpack[SimulateKeywords]) -> xr.Dataset:
        """Random surfaces that agree with the points, and are as rough as the truth.

        They scatter about the surface by its standard error. Use them for whatever is not linear
        in the surface, such as the extent of a flood.

        Parameters
        ----------
        n
            How many to draw. Asking for more leaves the earlier ones as they were.
        seed
            With the place and the number of the draw, this fixes each value. Give two surfaces
            different seeds if their draws are to be combined.
        crs
            CRS of the grid, if not that of the fit.
        covariates
            A raster for each covariate (a path or an xarray object), or a number. By default the
            fit's.

        Returns
        -------
        xarray.Dataset
            Lazy, with a variable (realization, y, x) for each column, or (realization, time, y, x)
            for a stack or a fit over space and time. The draws of the latter are coherent in time.

        Examples
        --------
        {points}
        >>> draws = points.csrbf.fit("elev").simulate(20, resolution=10, bounds=(0, 0, 100, 50))
        >>> (draws["elev"] > 0.5).mean("realization").shape
        (5, 10)
        """
        self._fitted.check_griddable()
        n, seed = realizations.check_draws("n", n), realizations.check_seed("seed", seed)
        parsed = realizations.parse_options(options)
        with progress_bar("Laying out the grid", parsed.progress):
            return realizations.simulate(self._fitted, n, seed, parsed)

    @spelt_out(ZonalKeywords)
    def zonal(
        self,
        polygons: gpd.GeoDataFrame | gpd.GeoSeries | Geometry | str | os.PathLike[str],
        *,
        base: float | Literal["edge"] | RasterLike | Surface = 0,
        draws: int = zonal.DRAWS,
        seed: int = 0,
        **options: Unpack[ZonalKeywords],
    ) -> gpd.GeoDataFrame:
        """The mean and the total of the surface over each polygon, and its cut and fill.

        Areas are those on the ground, in the square of the unit of `crs`. Standard errors count
        the correlation between places. Under a transform the mean is that of `simulate`'s draws,
        which is above that of the grid. Where part of a polygon has no value, the results are for
        the rest, with a warning.

        Parameters
        ----------
        polygons
            In any CRS; those with none are taken to be in that of the points. A path may name a
            GIS file, a Surfer .bln file, Irap or ZMAP+ polygons, or LandXML, which gives the
            outline of the points' surface.
        base
            What to subtract first, so that the total is a volume. A Surface adds its own error.
            ``"edge"`` spans a base from the ground along each polygon's rim, as under a stockpile.
        draws
            Simulations behind the standard errors, which are uncertain by 1 / sqrt(2 draws).
        seed
            Of those simulations.
        covariates
            A raster for each covariate (a path or an xarray object), or a number. By default the
            fit's.

        Returns
        -------
        geopandas.GeoDataFrame
            On the index of ``polygons``: ``area``, and for each column ``<column>_mean``,
            ``_total``, and the total's parts ``_above`` and ``_below`` the base, each with its
            ``_stderr``. ``<column>_area`` is the area that has values. ``attrs["units"]`` has
            their units. With several times, ``<column>_<time>`` stands for ``<column>``.

        Examples
        --------
        {points}
        >>> import shapely
        >>> table = points.csrbf.fit("elev").zonal(shapely.box(20, 20, 60, 60), base=0.5)
        >>> list(table.columns[:3])
        ['area', 'elev_mean', 'elev_mean_stderr']
        """
        reject_unknown(options, ["base", "draws", "seed", *ZonalKeywords.__annotations__])
        times = options.pop("times", None)
        times = None if times is None else checks.times("times", times)
        parsed = PredictOptions.parse(options)
        draws, seed = zonal.check_draws("draws", draws), realizations.check_seed("seed", seed)
        below = open_base(unwrapped(base), self._fitted)
        with progress_bar("Integrating", parsed.progress):
            return zonal.zonal(self._fitted, polygons, below, parsed.covariates, draws, seed, times)

    def summary(self, column: Hashable | None = None, *, time: Any = None) -> dict[str, Any]:
        """Figures of the fit, as JSON types: radius, smoothing, GCV, df, noise, rows dropped."""
        slices = self._fitted.slices(column, time)
        each = {one.name: summaries.summarise(self._fitted, one) for one in slices}
        return each if len(slices) > 1 else each[slices[0].name]

    def findings(self) -> pd.DataFrame:
        """What the fit's checks of itself found: a row for each of their warnings.

        The columns are ``kind``, ``column``, ``rows`` (labels in the input's index), ``x`` and
        ``y`` (a place, in the input's coordinates), ``figure``, ``remedy`` and ``message``.
        """
        return as_frame(self._fitted.findings)

    def residuals(self, column: Hashable | None = None, *, time: Any = None) -> gpd.GeoDataFrame:
        """``observed``, ``fitted``, ``residual``, ``leverage`` and ``loo_residual`` for each row.

        The index is the input's, and dropped rows are NaN. A robust fit adds ``robust_weight`` and
        ``outlier``, and ``tracks=`` adds ``track_error``, the part of the residual that the point
        shares with its track. ``spacetime=`` adds the time, and censored values add ``censored``.
        Points that were out of memory are gathered, and numbered afresh.
        """
        return residuals.residuals(self._fitted, self._fitted.slices(column, time))

    def model(self, column: Hashable | None = None, *, time: Any = None) -> Model:
        """One fit as the planar engine holds it: in `crs`, transformed, and without limits."""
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
        file_schema.save(self._fitted, path)

    def report(
        self,
        path: str | os.PathLike[str],
        column: Hashable | None = None,
        *,
        time: Any = None,
        title: str | None = None,
        units: str | None = None,
        cross_validation: pd.DataFrame | None = None,
        **options: Any,
    ) -> Path:
        """Write one HTML file for a client: the maps, their errors, and how they were made.

        It needs the ``plot`` extra. The page needs no network, and prints well.

        Parameters
        ----------
        path
            Ends in ``.html``. An earlier file is replaced only when the new one is whole.
        column, time
            The fits to describe. By default all, of which a few are drawn if they are many. After
            ``spacetime=``, ``time`` is that of the maps, and by default the data's middle one.
        title
            The heading of the page.
        units
            Those of the values, such as ``"m"``, if the input did not give them.
        cross_validation
            The result of ``cross_validate(per_point=True)``, to show in place of the errors from
            leaving out one point at a time.
        **options
            ``bounds``, ``like``, ``crs``, ``mask``, ``covariates`` and ``progress``, as for `grid`.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        from geo_csrbf.surface.report import write_report

        return write_report(
            self._fitted,
            path,
            options,
            column=column,
            time=time,
            title=title,
            units=units,
            cross_validation=cross_validation,
        )

    def slices(self, column: Hashable | None = None, *, time: Any = None) -> list[Slice]:
        """Each fit with its name and its points. One with too few points has no model."""
        return self._fitted.slices(column, time)

    def plot_subject(self, column: Hashable | None = None, *, time: Any = None) -> Subject:
        """One fit, as `geo_csrbf.plots` takes it."""
        fitted, grid = self._fitted, self.grid
        if fitted.time is not None:
            time, grid = None, partial(self._grid_at, time)  # type: ignore[assignment]
        model, (one,) = self.model(column, time=time), self.slices(column, time=time)
        return Subject(
            one.name, one.observed.body, one.position, model, self.crs, fitted.settings, grid
        )

    def _grid_at(self, time: Any, **options: Any) -> xr.Dataset:
        if time is None or "times" in options:
            raise OptionError("This surface changes with time. Choose one for the map with time=.")
        one_time(self._fitted, time)
        return self.grid(times=time, **options)

    plot = plots.plot_surface
    plot_diagnostics = plots.plot_diagnostics

    def __repr__(self) -> str:
        return summaries.as_text(self._fitted)

    def _repr_html_(self) -> str:
        return html_table.as_html(self._fitted)


def load(path: str | os.PathLike[str]) -> Surface:
    """Read a surface written by `Surface.save`. The file holds data only, never code."""
    return Surface(file_schema.load(path))


def unwrapped(given: Any) -> Any:
    """The `FitResult` of an option that is a Surface or names a saved one; all else as it is."""
    if isinstance(given, str | os.PathLike) and not is_edge(given) and file_schema.is_saved(given):
        return file_schema.load(given)
    return given._fitted if isinstance(given, Surface) else given


def zones_in_file(surface: Surface, path: str | os.PathLike[str]) -> gpd.GeoDataFrame:
    """The polygons that `Surface.zonal` takes from a file, with their columns, for the command."""
    return zonal.zones_for(surface._fitted, path)


def report_for_command(surface: Surface, path: str, options: dict[str, Any], **more: Any) -> None:
    """`Surface.report`, which here also takes the command line that asked for it."""
    from geo_csrbf.surface.report import write_report

    write_report(surface._fitted, path, options, **more)
