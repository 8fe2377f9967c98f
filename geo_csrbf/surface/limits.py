"""The limits of a surface at each place, whether they are numbers, rasters or other surfaces.

An end does not limit where it has no value. Where the lower end is above the upper, the upper
holds. A limiting surface counts as exact, as a raster of it would.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS

from geo_csrbf.core.model import Deferred
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.geo.crs import reproject, reproject_bounds, same_crs
from geo_csrbf.geo.derivatives import derive_by_differences
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.graph import Graph
from geo_csrbf.surface.fit_result import WHOLE_PLANE, FitResult, Slice
from geo_csrbf.surface.matching import matches
from geo_csrbf.surface.quantities import VALUE, Evaluation, Places

OPEN = np.array([-np.inf, np.inf])
"""The limits of a surface that has none."""


class Ends(NamedTuple):
    """The limits of one slice at some places, in the data's units."""

    values: Array
    """(2,) if they are the same everywhere, and else (2, n). An open end is infinite."""
    is_crossed: Array | bool
    """Where the lower end was above the upper, and has been brought down to it."""
    quantities: tuple[dict[str, Array] | None, ...]
    """For each end that is not a number, its value and its derivatives, by their suffixes."""

    def noise_beyond(self, noise: Array) -> Array:
        return noise_beyond(self.quantities, noise)


@dataclass(frozen=True)
class Limits:
    """Those of some slices of one variable. `near` makes them fit to travel to a worker."""

    numbers: Array
    """(slices, 2), and infinite at an end that is not a number."""
    fields: Sequence[_RasterLimit | _SurfaceLimit]
    which: Array
    """(slices, 2): the position in ``fields`` of each end, or −1."""

    @classmethod
    def of(cls, fitted: FitResult, name: str, positions: Sequence[int]) -> Limits | None:
        if name not in fitted.limits and not any(fitted.limiting):
            return None
        variable = fitted.observations.variables[name].variable
        numbers = fitted.limits.get(name, np.tile(OPEN, (variable.size, 1)))[list(positions)]
        fields: list[_RasterLimit | _SurfaceLimit] = []
        which = np.full((len(positions), 2), -1)
        for end, source in enumerate(fitted.limiting):
            if isinstance(source, Raster):
                which[:, end] = len(fields)
                fields.append(_RasterLimit(source))
            elif source is not None:
                each = matches(source, variable, positions, "limits=")
                numbered = {key: len(fields) + k for k, key in enumerate(dict.fromkeys(each))}
                which[:, end] = [numbered[key] for key in each]
                fields += [_SurfaceLimit.of(source, *key) for key in numbered]
        return cls(numbers, fields, which)

    @classmethod
    def of_slice(cls, fitted: FitResult, one: Slice) -> Limits | None:
        return cls.of(fitted, one.observed.variable.name, [one.position])

    def near(self, graph: Graph, bounds: Bounds, crs: CRS | None) -> Limits | Deferred:
        """The argument of a task that needs these limits within ``bounds`` of ``crs``."""
        if not self.fields:
            return self
        build: Any = partial(Limits, self.numbers, which=self.which)
        return Deferred(build, ([field.near(graph, bounds, crs) for field in self.fields],))

    def at(
        self,
        xy: Array,
        crs: CRS | None,
        times: Array | None = None,
        derivatives: tuple[str, ...] = (),
        z_scale: float = 1.0,
        repeats: int = 1,
    ) -> list[Ends]:
        """For each slice. Any derivatives are along the axes of ``crs``, which is that of xy.

        ``xy`` may be ``repeats`` copies of the same places, at different times.
        """
        found = []
        for field in self.fields:
            if field.changes_with_time:
                found.append(field.at(xy, crs, times, derivatives, z_scale))
            else:
                once = field.at(xy[: len(xy) // repeats], crs, None, derivatives, z_scale)
                found.append({suffix: np.tile(own, repeats) for suffix, own in once.items()})
        keys = list(zip(map(tuple, self.numbers), map(tuple, self.which), strict=True))
        # The slices of a stack mostly have the same limits, which they then share.
        distinct = {
            key: _ends(np.array(key[0]), [None if k < 0 else found[k] for k in key[1]])
            for key in set(keys)
        }
        return [distinct[key] for key in keys]


def limits_at(fitted: FitResult, one: Slice, xy: Array, times: Array | None = None) -> Array | None:
    """`Ends.values` of one slice, at places in the plane of the fit. It is not for use in tasks."""
    limits = Limits.of_slice(fitted, one)
    return None if limits is None else limits.at(xy, fitted.crs, times)[0].values


def noise_beyond(ends: Sequence[object], noise: Array) -> Array:
    """(2, n): the noise that can carry an observation beyond each end. A number is given as None.

    A number, such as 0 for rain, bounds what can be measured. A raster or a surface, such as the
    top of a layer that pinches out, bounds only the truth.
    """
    return np.array([np.zeros_like(noise) if end is None else noise for end in ends])


def _ends(numbers: Array, quantities: Sequence[dict[str, Array] | None]) -> Ends:
    if not any(quantities):
        return Ends(numbers, False, (None, None))
    low, high = np.broadcast_arrays(
        *(
            number if own is None else np.where(np.isnan(own[VALUE]), number, own[VALUE])
            for number, own in zip(numbers, quantities, strict=True)
        )
    )
    return Ends(np.array([np.minimum(low, high), high]), low > high, tuple(quantities))


@dataclass(frozen=True)
class _RasterLimit:
    raster: Raster
    changes_with_time = False

    def near(self, graph: Graph, bounds: Bounds, crs: CRS | None) -> Deferred:
        build: Any = _RasterLimit._of_only
        return Deferred(build, ([graph.shared(self.raster)],))

    @classmethod
    def _of_only(cls, rasters: Sequence[Raster]) -> _RasterLimit:
        return cls(*rasters)

    def at(
        self,
        xy: Array,
        crs: CRS | None,
        times: Array | None,
        derivatives: tuple[str, ...],
        z_scale: float,
    ) -> dict[str, Array]:
        sample = partial(self.raster.sample, crs=crs)
        found = {VALUE: sample(xy)}
        if derivatives:
            grid, steps = self.raster.grid, (self.raster.cell_size(crs),) * 2
            # Cells may be far from square, above all in a section.
            if crs is None or (same_crs(crs, grid.crs) and not crs.is_geographic):
                steps = grid.dx, grid.dy
            found |= derive_by_differences(derivatives, sample, xy, crs, steps, z_scale)
        return found


@dataclass(frozen=True)
class _SurfaceLimit:
    """One fit of another surface, which may have limits of its own."""

    crs: CRS | None
    transform: str | None
    model: Any
    """A `Model`, or the `Evaluator` of a part of it; None if it had too few points."""
    rasters: Sequence[Raster]
    """Of its covariates."""
    limits: Limits | None
    changes_with_time: bool
    """It then has no value at places that come without their times."""

    @classmethod
    def of(cls, fitted: FitResult, name: str, position: int) -> _SurfaceLimit:
        rasters = [fitted.observations.rasters[covariate] for covariate in fitted.covariates]
        model, limits = fitted.models[name][position], Limits.of(fitted, name, [position])
        return cls(fitted.crs, fitted.transform, model, rasters, limits, fitted.time is not None)

    def near(self, graph: Graph, bounds: Bounds, crs: CRS | None) -> Deferred:
        reach = reproject_bounds(bounds, crs, self.crs) or WHOLE_PLANE
        model = graph.shared(self.model and self.model.near(reach))
        limits = self.limits and self.limits.near(graph, bounds, crs)
        build: Any = replace(self, model=None, rasters=(), limits=None)._with_parts
        return Deferred(build, ([model, limits], [*map(graph.shared, self.rasters)]))

    def _with_parts(self, parts: Sequence[Any], rasters: Sequence[Raster]) -> _SurfaceLimit:
        return replace(self, model=parts[0], rasters=rasters, limits=parts[1])

    def at(
        self,
        xy: Array,
        crs: CRS | None,
        times: Array | None,
        derivatives: tuple[str, ...],
        z_scale: float,
    ) -> dict[str, Array]:
        evaluation = Evaluation(
            crs, self.crs, self.transform, False, None, (), derivatives, z_scale
        )
        planar = reproject(xy, crs, self.crs)
        table = np.column_stack([planar, *(raster.sample(xy, crs) for raster in self.rasters)])
        is_timed = times is not None or not self.changes_with_time
        rows = np.flatnonzero(np.isfinite(table).all(axis=1) & is_timed)
        places = Places(xy, planar, table[:, 2:] if self.rasters else None, times=times).take(rows)
        found = np.full((len(evaluation.suffixes), len(xy)), np.nan)
        found[:, rows] = evaluation([self.model], places, self.limits)[:, 0]
        return dict(zip(evaluation.suffixes, found, strict=True))
