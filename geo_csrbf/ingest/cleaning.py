"""Which rows can be used, and what must be said about the rest.

Each partition of the input is cleaned and tallied by itself. Tallies add up in any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS

from geo_csrbf.core.boxes import bounds_of, union
from geo_csrbf.core.features import CENSORED, TIME
from geo_csrbf.core.points import Array, Bounds, Points
from geo_csrbf.errors import DataError, OptionError, warn
from geo_csrbf.geo.projection import occupied_cells
from geo_csrbf.ingest.extremes import Extremes
from geo_csrbf.ingest.sampling import sample_rows
from geo_csrbf.ingest.source import Selection, Source, Variable
from geo_csrbf.ingest.strays import SAMPLE, possible, turn_of


@dataclass(frozen=True)
class Tally:
    rows: int
    kept: Array
    """For each variable, the rows that have a value of it."""
    extremes: list[Extremes]
    """Of each variable's measured values, then of each covariate."""
    limits: list[Extremes]
    """Of each variable's values that are only limits."""
    bounds: Bounds
    cells: Array
    """See `occupied_cells`; empty unless the coordinates are geographic."""
    sample: Array
    """Of the distinct places."""
    layout: Points
    """No rows, but every column and feature that any partition has."""

    def __add__(self, other: Tally) -> Tally:
        places = np.vstack([self.sample, other.sample])
        return Tally(
            self.rows + other.rows,
            self.kept + other.kept,
            [mine + theirs for mine, theirs in zip(self.extremes, other.extremes, strict=True)],
            [mine + theirs for mine, theirs in zip(self.limits, other.limits, strict=True)],
            union([self.bounds, other.bounds]),
            np.union1d(self.cells, other.cells),
            places[sample_rows(places, SAMPLE)],
            Points.concatenate([self.layout, other.layout]),
        )


def clean(raw: Points, selection: Selection, crs: CRS | None) -> Points:
    """The same rows, with NaN for every value that is missing or on an unusable row."""
    if (raw.weights < 0).any():
        raise DataError(
            f"weights= has negative values, down to {np.nanmin(raw.weights):g}. A weight is the "
            "inverse of a variance: use 0 or NaN to leave a point out."
        )
    if selection.tracks is not None and raw.tracks is None:
        raise OptionError("tracks= cannot be read from this input. Give a GeoDataFrame.")
    values = blanked(raw.values, selection.nodata)
    if (censoring := raw.features.get(CENSORED)) is not None and np.isnan(
        values[censoring != 0]
    ).any():
        x, y = raw.xy[np.argmax((np.isnan(values) & (censoring != 0)).any(axis=1))]
        raise DataError(
            f"The value at ({x:.8g}, {y:.8g}) is marked as censored, but its limit is missing, "
            "infinite or nodata. Give the limit as the value of each censored row."
        )
    covariates = blanked(raw.covariates, selection.nodata)
    usable = np.isfinite(raw.xy[:, 0]) & np.isfinite(raw.xy[:, 1])
    usable &= np.isfinite(raw.weights) & (raw.weights > 0) & has_value(values)
    if TIME in raw.features:
        usable &= np.isfinite(raw.features[TIME])
    covariates = covariates.copy()
    for name, column in zip(selection.covariates, covariates.T, strict=True):
        absent = usable & np.isnan(column) & possible(raw.xy, turn_of(crs))
        if str(name) in selection.rasters and absent.any():
            column[absent] = selection.rasters[str(name)].sample(raw.xy[absent], crs)
        usable &= ~np.isnan(column)
    if not usable.all():
        values = np.where(usable[:, None], values, np.nan)
    return replace(raw, values=values, covariates=covariates)


def has_value(values: Array) -> Array:
    """For each row of (n, slices), whether any slice was observed."""
    missing = np.isnan(values)
    return np.logical_not(missing[:, 0] if values.shape[1] == 1 else missing.all(axis=1))


def tally(cleaned: Points, slots: Sequence[slice], crs: CRS | None) -> Tally:
    """``slots`` gives each variable's columns among the values."""
    used = has_value(cleaned.values)
    xy = _subset(cleaned.xy, used)
    values = [cleaned.values[:, slot] for slot in slots]
    measured, limits = values, [np.empty(0)] * len(slots)
    if (censoring := cleaned.features.get(CENSORED)) is not None:
        measured = [cleaned.values[:, slot][censoring[:, slot] == 0] for slot in slots]
        limits = [cleaned.values[:, slot][censoring[:, slot] != 0] for slot in slots]
    cells = np.empty(0, np.intp)
    if crs is not None and crs.is_geographic:
        cells = occupied_cells(_subset(xy, possible(xy, turn_of(crs))), crs)
    return Tally(
        len(cleaned),
        np.array([np.count_nonzero(has_value(part)) for part in values]),
        [Extremes.of(part) for part in (*measured, *_subset(cleaned.covariates, used).T)],
        list(map(Extremes.of, limits)),
        bounds_of(xy),
        cells,
        xy[sample_rows(xy, SAMPLE)],
        cleaned.take(np.arange(0)),
    )


def report(total: Tally, source: Source, selection: Selection) -> None:
    """Raise if a variable cannot be fitted, and warn of any rows left out."""
    if not total.rows:
        raise DataError("There are no points: the input has no rows. Check how it was filtered.")
    needs = ["coordinates", *["time"] * (selection.spacetime is not None), "value"]
    needs += ["weight"] * (selection.weights is not None) + ["covariate"] * bool(
        selection.covariates
    )
    cause = f"{', '.join(needs[:-1])} or {needs[-1]} missing, infinite or nodata"
    cause += "" if selection.weights is None else ", or a weight of 0"
    dropped = {}
    for variable, kept in zip(source.variables, total.kept, strict=True):
        if not kept:
            raise DataError(
                f"None of the {total.rows:,} rows can be used for {variable.name!r}: each has its "
                f"{cause}. Check the column and the options."
            )
        if kept < total.rows:
            dropped[variable.name] = total.rows - kept
    if dropped and not source.is_raster:
        counts = "; ".join(
            f"{count:,} of {total.rows:,} rows for {name!r}" for name, count in dropped.items()
        )
        warn(f"Dropped {counts} ({cause}).")
    for variable, measured, limits in zip(
        source.variables, total.extremes, total.limits, strict=False
    ):
        _check_transform(variable, measured.lowest, selection.transform)
        _check_limits(variable, measured, limits, selection.transform)
    if selection.censored is not None and max(len(source.variables), len(selection.columns)) > 1:
        warn(
            f"censored={selection.censored!r} marks the same rows in every fitted column. If they "
            'have marks of their own, fit them one at a time, or write their values as "<0.5".'
        )


def _check_limits(
    variable: Variable, measured: Extremes, limits: Extremes, transform: str | None
) -> None:
    if not len(measured.values):
        raise DataError(
            f"Every value of {variable.name!r} is only a limit, so nothing shows the level of the "
            "surface or how it varies. Add samples that were measured, or check censored=."
        )
    if transform is not None and (limits.lowest < 0 or (limits.lowest == 0 and transform == "log")):
        raise DataError(
            f'transform="{transform}" cannot take {variable.name!r}, which has a limit of '
            f"{limits.lowest:g}. Give the detection limit itself as the value of each censored row."
        )


def _check_transform(variable: Variable, lowest: float, transform: str | None) -> None:
    if transform is None or lowest > 0 or (lowest == 0 and transform == "sqrt"):
        return
    remedy = 'Use transform="sqrt", which allows zeros.'
    if lowest < 0:
        remedy = "Leave the transform out or, if that value marks missing data, give it as nodata=."
    raise DataError(
        f'transform="{transform}" cannot take {variable.name!r}, which goes down to {lowest:g}. '
        + remedy
    )


def blanked(values: Array, nodata: Sequence[float]) -> Array:
    missing = np.isinf(values)
    for marker in _spellings(nodata):
        missing |= values == marker
    return np.where(missing, np.nan, values) if missing.any() else values


def _spellings(markers: Sequence[float]) -> set[float]:
    """Each marker, and what it becomes when it has been stored in single precision."""
    with np.errstate(over="ignore"):
        return {*map(float, markers), *np.array(markers, dtype=np.float32).tolist()}


def _subset(array: Array, rows: Array) -> Array:
    return array if rows.all() else array[rows]
