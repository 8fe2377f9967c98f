"""A surface or a base at the nodes of some polygons: its values, its gaps and its random draws."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyproj import CRS

from geo_csrbf.core.features import TIME
from geo_csrbf.core.model import Evaluator
from geo_csrbf.core.points import Array, Sized
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import reproject
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.geo.rims import Rims, spanned
from geo_csrbf.simulation import Errors
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.quantities import Places
from geo_csrbf.surface.zonal_ground import Ground
from geo_csrbf.surface.zonal_tails import capped, mean_and_tail

_HERMITE = np.polynomial.hermite_e.hermegauss(32)
"""For the mean under a transform that has no closed form for it."""


class Gap(NamedTuple):
    """Why some places have no value, in the words of a warning."""

    cause: str
    remedy: str


class Chosen(NamedTuple):
    """The nodes that are summed, and those at which errors are drawn."""

    rows: Array
    sampled: Array
    """One row for each block."""
    block: Array
    """For each of ``rows``, the position of its block in ``sampled``."""


class Heights(Protocol):
    @property
    def mean(self) -> Array:
        """At each node, in the data's units; NaN where there is none."""

    @property
    def gaps(self) -> Mapping[Gap, Array]:
        """The nodes that each cause leaves without a value. The first that applies counts."""

    def draws(self, errors: Any, chosen: Chosen) -> Iterable[Array]:
        """Each draw at the chosen rows. ``errors`` are a batch of those of this kind of heights."""


@dataclass(frozen=True)
class ExactHeights(Sized):
    """`Heights` that have no error."""

    mean: Array
    gaps: Mapping[Gap, Array]

    @classmethod
    def level(cls, value: float, xy: Array) -> ExactHeights:
        return cls(np.full(len(xy), value), {})

    @classmethod
    def absent(cls, gap: Gap, xy: Array) -> ExactHeights:
        return cls(np.full(len(xy), np.nan), {gap: np.ones(len(xy), bool)})

    @classmethod
    def of_raster(cls, crs: CRS | None, xy: Array, raster: Raster) -> ExactHeights:
        mean = raster.sample(xy, crs)
        gap = Gap("the raster of base= has no value there", "Extend the raster, or fill its gaps.")
        return cls(mean, {gap: np.isnan(mean)})

    def draws(self, errors: None, chosen: Chosen) -> Iterable[Array]:
        return repeat(self.mean[chosen.rows])


@dataclass(frozen=True)
class Sampler:
    """Makes the `FittedHeights` of each slice of a run, from places in ``crs``."""

    crs: CRS | None
    fit_crs: CRS | None
    transform: str | None
    covariates: Sequence[str]
    is_base: bool
    times: Array | None

    def __call__(
        self, xy: Array, evaluator: Evaluator, rasters: Sequence[Raster], limits: Limits | None
    ) -> list[FittedHeights]:
        planar = reproject(xy, self.crs, self.fit_crs)
        table = np.column_stack([planar, *(one.sample(xy, self.crs) for one in rasters)])
        is_known = np.isfinite(table)
        covariates = table[:, 2:] if rasters else None
        places = Places(xy, planar, covariates)
        places = places if self.times is None else places.at_each(self.times)
        shape = places.repeats, len(xy)
        value, mean, tail = np.full((3, len(places.xy)), np.nan)
        ends = None
        if limits is not None:
            (own,) = limits.at(places.xy, self.crs, places.times, repeats=places.repeats)
            ends = np.broadcast_to(own.values.reshape(2, -1), (2, len(value)))
        if len(rows := np.flatnonzero(np.tile(is_known.all(axis=1), places.repeats))):
            known, stderr = places.take(rows), self.transform is not None
            found = evaluator.evaluate(
                known.planar, known.covariates, stderr=stderr, features=known.features
            )
            value[rows] = found["value"]
            mean[rows], tail[rows] = self._mean_and_tail(found, _columns(ends, rows))
        times = [None] if self.times is None else self.times.tolist()
        each = zip(times, np.arange(len(value)).reshape(shape), strict=True)
        return [
            FittedHeights(
                self.transform,
                time,
                planar,
                covariates,
                _columns(ends, rows),
                value[rows],
                mean[rows],
                tail[rows] if self.transform == "log" else None,
                self._gaps(is_known, mean[rows]),
            )
            for time, rows in each
        ]

    def _mean_and_tail(
        self, found: Mapping[str, Array], limits: Array | None
    ) -> tuple[Array, Array | float]:
        back = partial(transforms.limited, self.transform, limits, found["value"])
        if self.transform is None:
            return back(), 0.0
        # Carried back, the surface is the median at each place, and medians do not add up.
        # It is all that there is, however, if the points are too few to show their error.
        stderr = np.nan_to_num(found["stderr"])
        if self.transform == "log":
            return mean_and_tail(limits, found["value"], stderr)
        steps, weights = _HERMITE
        return weights @ back(np.outer(steps, stderr)) / weights.sum(), 0.0

    def _gaps(self, is_known: Array, mean: Array) -> dict[Gap, Array]:
        fit = "base=" if self.is_base else "the fit"
        cause = f"it lies beyond the projection of the polygons or of {fit}"
        is_placed = is_known[:, 0] & is_known[:, 1]
        gaps = {Gap(cause, "Check the polygons' CRS, or clip them."): ~is_placed}
        for name, own in zip(self.covariates, is_known[:, 2:].T, strict=True):
            cause = f"the covariate {name!r} of {fit} has no value there"
            gaps[Gap(cause, "Extend its raster, or fill its gaps.")] = ~own
        cause = f"the barriers of {fit} close off a region there that holds no points"
        remedy = "If that region should have values, add points in it or open the barrier."
        return gaps | {Gap(cause, remedy): np.isnan(mean)}


@dataclass(frozen=True)
class FittedHeights(Sized):
    """The `Heights` of a fit. Its errors are `simulation.Errors`."""

    transform: str | None
    time: float | None
    planar: Array
    covariates: Array | None
    limits: Array | None
    """(2, n)"""
    value: Array
    """On the scale of the fit."""
    mean: Array
    tail: Array | None
    """The part of the mean that is in the tail of a lognormal, if the fit is to logarithms."""
    gaps: Mapping[Gap, Array]

    def draws(self, errors: Errors, chosen: Chosen) -> Iterable[Array]:
        covariates = None if self.covariates is None else self.covariates[chosen.sampled]
        features = None if self.time is None else {TIME: np.full(len(chosen.sampled), self.time)}
        drawn = capped(self.transform, errors(self.planar[chosen.sampled], covariates, features))
        transform, value = self.transform, self.value[chosen.rows]
        limits = _columns(self.limits, chosen.rows)
        return (transforms.limited(transform, limits, value, one[chosen.block]) for one in drawn)

    def departures(self, count: int, errors: Errors) -> Array:
        """(draws, n): each draw less the mean, with the error sampled at every place."""
        found = np.full((count, len(self.mean)), np.nan)
        if len(rows := np.flatnonzero(np.isfinite(self.mean))):
            draws = self.draws(errors, Chosen(rows, rows, np.arange(len(rows))))
            found[:, rows] = np.array(list(draws)) - self.mean[rows]
        return found


def _columns(limits: Array | None, rows: Array) -> Array | None:
    return None if limits is None else limits[:, rows]


@dataclass(frozen=True)
class Membranes:
    """How the polygons of one group of nodes are spanned from their rims."""

    crs: CRS | None
    polygon_of_piece: Array
    rims: Rims
    columns: Array
    """Where each place of those rims lies among the joined results of the rims' tasks."""

    def heights(
        self, xy: Array, piece: Array, on_rims: Sequence[FittedHeights], grounds: dict[int, Ground]
    ) -> SpannedHeights:
        """``grounds`` take the place of the surface on the rims of the polygons that have one."""
        on_rim = np.concatenate([one.mean for one in on_rims])[self.columns]
        for number, ground in grounds.items():
            on_rim[self.rims.rows_of(number)] = ground.heights
        polygon, is_known = self.polygon_of_piece[piece], np.isfinite(on_rim)
        mean = self.span(on_rim, is_known, xy, polygon)
        return SpannedHeights(self, xy, polygon, is_known, mean, grounds)

    def span(self, values: Array, is_known: Array, xy: Array, polygon: Array) -> Array:
        """(..., n) at ``xy``, each in its ``polygon``, from values (..., places) on the rims."""
        result, order = np.full((*values.shape[:-1], len(xy)), np.nan), np.argsort(polygon)
        numbers, starts = np.unique(polygon[order], return_index=True)
        for number, nodes in zip(numbers, np.split(order, starts[1:]), strict=False):
            rim = self.rims.rows_of(number)
            if len(rim := rim[is_known[rim]]):
                own = self.rims.xy[rim], values[..., rim]
                result[..., nodes] = spanned(*own, xy[nodes], self.crs)
        return result


@dataclass(frozen=True)
class SpannedHeights(Sized):
    """The `Heights` of ``base="edge"``.

    Its errors are the numbers of a batch of draws, and the `departures` of the rims' tasks.
    """

    membranes: Membranes
    xy: Array
    polygon: Array
    is_known: Array
    """Whether each place on the rims has a value."""
    mean: Array
    grounds: Mapping[int, Ground]

    @property
    def gaps(self) -> Mapping[Gap, Array]:
        cause = 'the surface has no value along the rim, from which base="edge" is spanned'
        remedy = "Draw the rim where there are values, or give another base."
        return {Gap(cause, remedy): np.isnan(self.mean)}

    def draws(self, errors: Sequence[Any], chosen: Chosen) -> Iterable[Array]:
        draws, *departures = errors
        on_rim, rows = np.hstack(departures)[:, self.membranes.columns], chosen.sampled
        for number, ground in self.grounds.items():
            on_rim[:, self.membranes.rims.rows_of(number)] = ground.departures(draws)
        drawn = self.membranes.span(on_rim, self.is_known, self.xy[rows], self.polygon[rows])
        mean = self.mean[chosen.rows]
        return (mean + one[chosen.block] for one in drawn)
