"""Cross-validation, and the comparison with the thin-plate spline that is built on it."""

from __future__ import annotations

import datetime
import time
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import geopandas as gpd
import numpy as np
import pandas as pd

from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, OptionError
from geo_csrbf.fitting import prepare, solve_models
from geo_csrbf.geo import transforms
from geo_csrbf.ingest.censoring import signs_of
from geo_csrbf.ingest.observations import Observed
from geo_csrbf.options import THIN_PLATES, FitOptions, GridOptions, checks
from geo_csrbf.options.keywords import Columns, FitKeywords, SplineKeywords, spelt_out
from geo_csrbf.plots import plot_comparison
from geo_csrbf.plots.canvas import check_destination, saved_figure
from geo_csrbf.progress import progress_bar
from geo_csrbf.surface import Surface
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.gridding import GridPlan
from geo_csrbf.surface.limits import limits_at, noise_beyond
from geo_csrbf.surface.residuals import times_on_rows
from geo_csrbf.surface.times import time_feature
from geo_csrbf.validation.folds import Folds
from geo_csrbf.validation.scores import Forecast

_MOST_DENSE = 3000
"""Points up to which `compare` takes the exact thin-plate spline: its cost grows as n³."""


@dataclass(frozen=True)
class _HeldOut:
    """The predictions of one fitted function at its own points, each made without its fold."""

    name: str
    rows: Array
    fold: Array
    observed: Array
    forecast: Forecast

    def scores(self, interval: float) -> dict[str, float]:
        return {"n": len(self.rows), **self.forecast.scores(self.observed, interval)}


@spelt_out(FitKeywords)
def cross_validate(
    data: Any,
    column: Columns = None,
    *,
    folds: int = 5,
    blocks: float | str | bool | None = None,
    groups: Hashable | None = None,
    time_blocks: str | float | datetime.timedelta | bool | None = None,
    seed: int = 0,
    interval: float = 0.95,
    per_point: bool = False,
    **options: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Fit without each fold in turn, and score the predictions at the points left out.

    Every choice that the fit makes (radius, smoothing, anisotropy) is made afresh in each fold.

    Parameters
    ----------
    time_blocks
        With ``spacetime``, hold out whole spans of time of this length, such as ``"7D"``; ``True``
        chooses one. With ``groups`` or ``blocks`` too, each of those has its own spans held out.
    per_point
        Return each point's prediction in place of the scores.

    Returns
    -------
    pandas.DataFrame
        A row for each column, or each time of a stack: ``n``, ``rmse``, ``mae``, ``bias``
        (predicted less observed), ``crps`` and ``coverage``, in the data's units. With
        ``per_point``, a GeoDataFrame on the input's index: ``fold``, ``observed``, ``predicted``,
        ``residual`` (observed less predicted), ``lower`` and ``upper``; and any times, and
        ``censored``. A prediction on the right side of a censored value's limit has no error.

    Examples
    --------
    {points}
    >>> scores = points.csrbf.cross_validate("elev", folds=3)
    >>> bool(scores.loc["elev", "rmse"] < 0.2)
    True
    """
    dealer = Folds.parse(data, folds, blocks, groups, seed, time_blocks)
    interval = checks.probability("interval", interval)
    per_point = checks.flag("per_point", per_point)
    parsed = FitOptions.parse(options)
    with progress_bar("Cross-validating", parsed.progress):
        prepared = prepare(data, column, parsed)
        results = list(_hold_out(prepared, parsed, dealer))
    if per_point:
        return _by_point(prepared, results, interval)
    names = pd.Index([result.name for result in results], name="column")
    return pd.DataFrame([result.scores(interval) for result in results], index=names)


@spelt_out(SplineKeywords)
def compare(
    data: Any,
    column: Columns = None,
    *,
    method: str | None = None,
    figure: Any = None,
    folds: int = 5,
    blocks: float | str | bool | None = None,
    groups: Hashable | None = None,
    seed: int = 0,
    interval: float = 0.95,
    **options: Unpack[SplineKeywords],
) -> pd.DataFrame:
    """This spline beside the thin-plate smoothing spline, on the same folds of one column.

    Each method takes those options that it has, so only this spline is made robust. A number for
    ``smoothing`` has no common meaning, and the thin-plate spline then uses GCV.

    Parameters
    ----------
    method
        The thin-plate form: by default ``"tps"`` up to 3,000 points and ``"tps-grid"`` beyond.
    figure
        A path, or a matplotlib Figure, in which to draw both surfaces and their difference.

    Returns
    -------
    pandas.DataFrame
        A row for each method, with the scores of `cross_validate` and, from a fit to all the
        points, ``df``, ``noise_std`` and ``seconds``.

    Examples
    --------
    {points}
    >>> list(points.csrbf.compare("elev", folds=3).index)
    ['csrbf', 'tps']
    """
    dealer = Folds.parse(data, folds, blocks, groups, seed)
    interval = checks.probability("interval", interval)
    if method is not None:
        method = checks.one_of(*THIN_PLATES)("method", method)
    if figure is not None:
        check_destination(figure)
    ours = _options_for("csrbf", options)
    with progress_bar("Comparing", ours.progress):
        prepared = prepare(data, column, ours)
        if prepared.on_sphere:
            raise OptionError(
                "compare() cannot be used on the sphere, where these points are fitted: the "
                "thin-plate spline is planar. Use cross_validate(), or name a projected crs=."
            )
        observed, *others = prepared.observations.variables.values()
        if others or observed.variable.size > 1:
            raise OptionError("compare() takes one column, at one time. Name or select it.")
        method = method or ("tps" if observed.count <= _MOST_DENSE else "tps-grid")
        if figure is not None:
            # Without a raster for each covariate there is no map: better to hear that now.
            GridPlan(prepared, GridOptions())
        rows, surfaces = {}, {}
        # Thin-plate first, since it is the one that may refuse the job.
        for parsed in (_options_for(method, options), ours):
            (held_out,) = _hold_out(prepared, parsed, dealer)
            # After the folds, so that compiling and importing are not timed.
            start = time.perf_counter()
            surface = surfaces[parsed.method] = Surface(solve_models(prepared, parsed))
            summary = surface.model().summary()
            rows[parsed.method] = {
                **held_out.scores(interval),
                "df": summary["df"],
                "noise_std": summary["noise_std"],
                "seconds": time.perf_counter() - start,
            }
        if figure is not None:
            with saved_figure(figure) as blank:
                plot_comparison({name: surfaces[name] for name in ("csrbf", method)}, figure=blank)
    return pd.DataFrame([rows["csrbf"], rows[method]], pd.Index(["csrbf", method], name="method"))


def _options_for(method: str, options: Mapping[str, Any]) -> FitOptions:
    uses = FitOptions(method=method).uses
    own = {name: value for name, value in options.items() if uses(name)}
    if method in THIN_PLATES:
        own.pop("robust", None)
        if own.get("df") or not isinstance(own.get("smoothing"), str):
            own.pop("smoothing", None)
    return FitOptions.parse({**own, "method": method})


def _hold_out(prepared: FitResult, options: FitOptions, dealer: Folds) -> Iterator[_HeldOut]:
    for name, whole in prepared.observations.variables.items():
        # Nothing predicts a stray point, and its miss would swamp every score.
        observed = whole.body
        if not observed.in_memory:
            raise DataError(
                "Cross-validation needs the points in memory. Call .compute() first, on a part "
                "of the area if all is too much."
            )
        points = observed.gather()
        rows = np.arange(len(points)) if observed.rows is None else observed.rows
        fold = dealer.deal(points, rows, prepared.crs, prepared.time)
        mean, std, noises = np.full((3, *points.values.shape), np.nan)
        limits = np.empty((2, *points.values.shape))
        for number in range(dealer.count):
            training = Observed(observed.variable, points.take(fold != number), dropped=0)
            alone = replace(prepared.observations, variables={name: training})
            try:
                fitted = solve_models(replace(prepared, observations=alone), options)
            except DataError as error:
                raise DataError(
                    f"With one of {dealer.count} folds held out, {training.count:,} points of "
                    f"{name!r} remain, and they cannot be fitted. {error}"
                ) from error
            for position, model in enumerate(fitted.models[name]):
                wanted = (fold == number) & ~np.isnan(points.values[:, position])
                if model is not None and wanted.any():
                    test = points.take(wanted)
                    covariates = test.covariates if prepared.covariates else None
                    times = test.features.get(TIME)
                    found = model.evaluate(
                        test.xy, covariates, stderr=True, features=time_feature(times)
                    )
                    noise = found["noise"] / np.sqrt(test.weights)
                    mean[wanted, position] = found["value"]
                    std[wanted, position] = np.hypot(found["stderr"], noise)
                    noises[wanted, position] = noise
                    one = Slice(name, training, position, model)
                    ends = limits_at(fitted, one, test.xy, times)
                    if ends is not None:
                        limits[:, wanted, position] = ends.reshape(2, -1)
        for position, label in enumerate(observed.variable.slice_names()):
            # A sparse slice of a stack may have had too few points left to predict from.
            if (scored := ~np.isnan(mean[:, position])).any():
                values = transforms.back(prepared.transform, points.values[scored, position])
                spread = mean[scored, position], std[scored, position]
                own = None if options.limits is None else limits[:, scored, position]
                censoring = points.variables(slice(position, position + 1)).censoring[scored]
                beyond = noise_beyond(prepared.limiting, noises[scored, position])
                forecast = Forecast(*spread, prepared.transform, own, censoring, beyond)
                yield _HeldOut(label, rows[scored], fold[scored], values, forecast)


def _by_point(prepared: FitResult, results: list[_HeldOut], interval: float) -> gpd.GeoDataFrame:
    xy = prepared.observations.source_xy
    assert xy is not None
    table: dict[str, Any] = {}
    if prepared.time is not None:
        fitted = [(own.rows, own.gather()) for own in prepared.observations.variables.values()]
        table[prepared.time.name] = times_on_rows(prepared.time, fitted, len(xy))
    for result in results:
        lower, upper = result.forecast.interval(interval)
        quantities = {
            "fold": pd.array(result.fold, dtype="Int64"),
            "observed": result.observed,
            "predicted": result.forecast.value,
            "residual": 0.0 - result.forecast.misses(result.forecast.value, result.observed),
            "lower": lower,
            "upper": upper,
        }
        if np.any(result.forecast.censoring):
            quantities["censored"] = signs_of(np.asarray(result.forecast.censoring))
        prefix = f"{result.name}_" * (len(results) > 1)
        for quantity, values in quantities.items():
            table[prefix + quantity] = pd.Series(values, result.rows).reindex(range(len(xy))).array
    geometry = gpd.points_from_xy(*xy.T, crs=prepared.source_crs)
    geometry[~np.isfinite(xy).all(axis=1)] = None
    frame = gpd.GeoDataFrame(table, index=prepared.observations.index, geometry=geometry)
    frame.attrs["interval"] = interval  # A report compares the coverage with it.
    return frame
