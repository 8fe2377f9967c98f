"""From the user's call to a fitted `Surface`."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import fields, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from geo_csrbf import engine, findings, mosaic
from geo_csrbf.core.boxes import diagonal
from geo_csrbf.core.features import CENSORED, TRACK
from geo_csrbf.core.model import Model, Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import CsrbfWarning, DataError, LimitError, OptionError, listed, warn
from geo_csrbf.geo.crs import fit_unit_name, is_geographic, reproject
from geo_csrbf.geo.rasters import open_raster
from geo_csrbf.geo.sphere import mean_radius
from geo_csrbf.ingest.observations import Observed, observe
from geo_csrbf.ingest.source import Selection
from geo_csrbf.ingest.track_labels import check_track_labels
from geo_csrbf.io.linework import prepare_lines
from geo_csrbf.lines import Drawing, Linework
from geo_csrbf.options import FitOptions, checks, split
from geo_csrbf.options.keywords import Columns, FitKeywords, SmoothKeywords, spelt_out
from geo_csrbf.progress import progress_bar
from geo_csrbf.surface import Surface, limit_checks, unwrapped
from geo_csrbf.surface.fit_result import FitResult
from geo_csrbf.surface.gridding import GridPlan
from geo_csrbf.surface.limits import Limits

_MOST_GATHERED = 10**6  # Replicates can bring this many within the dense solver's own limit.


@spelt_out(FitKeywords)
def fit(data: Any, column: Columns = None, **options: Unpack[FitKeywords]) -> Surface:
    """Fit a surface to one column or several. Also ``data.csrbf.fit(column)``.

    Returns
    -------
    Surface
        Ready to grid, predict or save.

    Examples
    --------
    {points}
    >>> geo_csrbf.fit(points, "elev").summary()["n"]
    80
    """
    parsed = FitOptions.parse(options)
    with progress_bar("Fitting", parsed.progress):
        return Surface(checked(solve_models(prepare(data, column, parsed), parsed)))


@spelt_out(SmoothKeywords)
def smooth(data: Any, column: Columns = None, **options: Unpack[SmoothKeywords]) -> xr.Dataset:
    """`fit`, then `Surface.grid`. Also ``data.csrbf.smooth(column)``, or ``.grid(column)``.

    Returns
    -------
    xarray.Dataset
        Lazy and north-up, with a variable (y, x) for each column, or (time, y, x) for a stack or a
        fit over space and time.

    Examples
    --------
    {points}
    >>> list(points.csrbf.smooth("elev", resolution=10, stderr=True))
    ['elev', 'elev_stderr']
    """
    return fit_and_grid(data, column, **options)[1]


def fit_and_grid(data: Any, column: Any = None, **options: Any) -> tuple[Surface, xr.Dataset]:
    """Like `smooth`, keeping the surface. The grid's options are checked before the fit starts."""
    fitting, gridding = split(options)
    with progress_bar("Fitting", fitting.progress):
        prepared = prepare(data, column, fitting)
        prepared.check_griddable()
        plan = None
        if prepared.drawings:
            # Plan now only to refuse bad options before the fit. The real plan needs the fitted
            # lines, which the default grid covers.
            with warnings.catch_warnings(action="ignore", category=CsrbfWarning):
                GridPlan(prepared, gridding)
        else:
            plan = GridPlan(prepared, gridding)
        fitted = checked(solve_models(prepared, fitting))
        plan = plan or GridPlan(fitted, gridding)
    return Surface(fitted), plan.dataset(fitted)


def prepare(data: Any, column: Any, options: FitOptions) -> FitResult:
    """Everything but the models. It warns of what can be found without them."""
    columns = () if column is None else checks.names("column", column)
    for name in columns:
        if name in options.covariates:
            raise OptionError(f"{name!r} is both fitted and a covariate. Remove it from one.")
    if not isinstance(data, xr.Dataset | xr.DataArray) and (options.x, options.y) != (None, None):
        warn("x= and y= have no effect on a GeoDataFrame: its geometry gives the places.")
    rasters = {
        str(name): open_raster(source, str(name))
        for name, source in options.covariates.items()
        if source is not None
    }
    selection = Selection(
        columns=columns,
        stack=options.stack,
        x=options.x,
        y=options.y,
        crs=options.src_crs,
        weights=options.weights,
        covariates=tuple(options.covariates),
        rasters=rasters,
        nodata=options.nodata,
        transform=options.transform,
        tracks=options.tracks,
        spacetime=options.spacetime,
        censored=options.censored,
        is_section=options.anisotropy == "axes",
    )
    observations = observe(data, selection, options.crs)
    if options.tracks is not None and options.uses("tracks") and options.levels != 1:
        for observed in observations.variables.values():
            check_track_labels(observed, options.tracks)
    settings = _record(options, options.settings(observations.crs))
    covariates = tuple(map(str, options.covariates))
    found = findings.check_input(observations, settings)
    found += findings.check_rasters(observations, covariates, observations.rasters, found)
    for finding in found:
        warn(finding.message)
    requested = None if isinstance(options.crs, str) else options.crs
    drawings = {}
    if options.has_lines:
        drawings = prepare_lines(
            options.barriers, options.breaklines, observations, options.transform, covariates
        )
    prepared = FitResult(
        observations, {}, settings, requested, covariates, findings=tuple(found), drawings=drawings
    )
    if isinstance(options.limits, tuple):
        prepared = limit_checks.with_limits(prepared, *map(unwrapped, options.limits))
    return prepared


def checked(fitted: FitResult) -> FitResult:
    """With the findings about the models, each of which is also a warning."""

    def limits(name: str, position: int, xy: Array) -> Array | None:
        own = Limits.of(fitted, name, [position])
        return None if own is None else own.at(xy, fitted.crs)[0].values

    found = findings.check_fit(
        fitted.observations,
        fitted.models,
        limits,
        fitted.settings,
        fitted.findings,
        fitted.drawings,
    )
    for finding in found:
        warn(finding.message)
    return replace(fitted, findings=(*fitted.findings, *found))


def solve_models(prepared: FitResult, options: FitOptions) -> FitResult:
    settings = options.settings(prepared.crs)
    variables, models = prepared.observations.variables, {}
    for name, observed in variables.items():
        # The engine knows neither names nor units, so they are added to what it says.
        try:
            models[name] = _models(
                observed.body, options.method, settings, options.tracks is not None, prepared
            )
        except DataError as error:
            if len(variables) == 1:
                raise
            raise DataError(f"{name!r}: {error}") from error
        except OptionError as error:
            if not (str(error).startswith("radius=") and is_geographic(prepared.source_crs)):
                raise
            unit = fit_unit_name(prepared.crs)
            raise OptionError(f"{error} These lengths are in {unit}, never degrees.") from error
        if observed.strays is not None:
            models[name] = _with_strays(models[name], observed, prepared)
    limits = {
        name: limit_checks.limits_as_numbers(prepared, name, options.limits)
        for name in variables
        if options.limits
    }
    return replace(prepared, models=models, limits=limits)


def _with_strays(
    models: list[Model | None], observed: Observed, prepared: FitResult
) -> list[Model | None]:
    strays, joined = prepared.observations.strays, list(models)
    assert strays is not None and observed.strays is not None
    centre = reproject(strays.body.centre[None], prepared.source_crs, prepared.crs)[0]
    # A range is about four standard deviations.
    spreads = np.ptp(observed.body.ranges, axis=1) / 4
    for k, model in enumerate(models):
        if model is not None and len(own := observed.strays.variable(k)):
            joined[k] = mosaic.with_outlying(
                model, own, centre, observed.blocks.spacing, float(spreads[k])
            )
    return joined


def _models(
    observed: Observed, method: str, settings: Settings, tracked: bool, prepared: FitResult
) -> list[Model | None]:
    variable, crs = observed.variable, prepared.crs
    models: list[Model | None]
    if method == "csrbf":
        blocks = observed.blocks
        if settings.levels == 1 and tracked:
            blocks = blocks.changed(
                [partial(Points.without_feature, name=TRACK)] * len(blocks.blocks)
            )
        stack, drawing = variable.labels is not None, prepared.drawings.get(variable.name)
        names = variable.slice_names() if stack or len(prepared.observations.variables) > 1 else []
        if crs is not None and crs.is_geographic:
            radius = mean_radius(crs)
            models = list(
                mosaic.fit_sphere(
                    blocks, settings, radius, stack=stack, drawing=drawing, names=names
                )
            )
        else:
            models = mosaic.fit_plane(blocks, settings, stack=stack, drawing=drawing, names=names)
        _warn_of_idle_options(models, settings, drawing)
    else:
        models = _thin_plates(observed, method, settings)
    empty = [
        name for name, model in zip(variable.slice_names(), models, strict=True) if model is None
    ]
    if empty:
        warn(
            f"{len(empty):,} of the {variable.size:,} slices of {variable.name!r} have too few "
            f"points to fit, and will be NaN: {listed(empty, 5)}."
        )
    return models


def _warn_of_idle_options(
    models: list[Model | None], settings: Settings, drawing: Drawing | None
) -> None:
    """Whether these have any effect is known only from how the fits were solved."""
    parts = (part for model in models if model for part, _ in mosaic.planar_parts(model))
    splines = [part for part in parts if isinstance(part, engine.Spline) and part.model.process]
    if drawing and splines and (idle := _idle_lines(drawing, splines)):
        warn(
            f"{' and '.join(idle)} has no effect: no line comes near the points, or those that "
            "do have next to no length. Check the lines' coordinates and their CRS, or leave them "
            "out."
        )
    if settings.overlap and splines and all(spline.report["tiles"] == 1 for spline in splines):
        warn(
            "overlap= has no effect: the points are few enough to be solved together. Leave it out."
        )


def _idle_lines(drawing: Drawing, splines: list[engine.Spline]) -> list[str]:
    """The options whose lines neither shape nor bound any of the splines."""
    used, has_heights = set(), len(drawing.heights()) > 0
    for spline in splines:
        if spline.model.uses_lines and isinstance(linework := spline.model.linework, Linework):
            reach = engine.LINE_REACH * diagonal(spline.bounds)
            barriers, breaklines = linework.kinds_near(spline.bounds, reach)
            if barriers or linework.has_regions:
                used.add("barriers=")
            if breaklines or has_heights:
                used.add("breaklines=")
    given = {"barriers=": drawing.barriers, "breaklines=": drawing.breaklines}
    return [option for option, lines in given.items() if lines and option not in used]


def _thin_plates(observed: Observed, method: str, settings: Settings) -> list[Model | None]:
    from geo_csrbf.core import thinplate

    if observed.censored.any():
        raise OptionError(
            f'method="{method}" cannot fit the censored values of {observed.variable.name!r}. Use '
            "the default method, which fits them as inequalities."
        )
    if method == "tps" and not observed.in_memory and observed.count > _MOST_GATHERED:
        raise LimitError(
            f'method="tps" needs its {observed.count:,} points in one dense solve. '
            'Use the default method, or "tps-grid".'
        )
    solve = thinplate.fit_exact if method == "tps" else thinplate.fit_grid
    points = observed.gather().without_feature(TRACK).without_feature(CENSORED)
    slices = [points.variable(k) for k in range(observed.variable.size)]
    fullest = max(map(len, slices))
    models: list[Model | None] = []
    for one in slices:
        try:
            models.append(solve(one, settings) if len(one) else None)
        except DataError:
            # One sparse time must not cost the rest of a stack.
            if len(one) == fullest:
                raise
            models.append(None)
    return models


def _record(options: FitOptions, settings: Settings) -> dict[str, Any]:
    record: dict[str, Any] = {"method": options.method}
    for entry in fields(settings):
        if options.uses(entry.name):
            value = getattr(settings, entry.name)
            record[entry.name] = list(value) if isinstance(value, tuple) else value
    if settings.kernel is not None:
        record["kernel"] = settings.kernel.name
        record["kernel_smoothness"] = settings.kernel.smoothness
    named = options.weights is not None and isinstance(options.weights, Hashable)
    record["weights"] = str(options.weights) if named else None
    for name in ("tracks", "spacetime", "censored"):
        record[name] = None if (column := getattr(options, name)) is None else str(column)
    record["transform"] = options.transform
    record["limits"] = "data" if options.limits == "data" else None
    record["nodata"] = list(options.nodata)
    return record
