"""The dask graph that integrates every slice of a fit over some polygons."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS

from geo_csrbf.core import boxes
from geo_csrbf.core.model import Deferred
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.errors import OptionError
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.geo.rims import Rims, check_rims
from geo_csrbf.geo.zones import WINDOW, Layout, Nodes, Piece, compact_groups, cut_up
from geo_csrbf.graph import Graph
from geo_csrbf.simulation import Errors, batches, shift_stderr, shifted, simulator_of
from geo_csrbf.surface.fit_lines import FitLines
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.realizations import key_for
from geo_csrbf.surface.zonal_base import Base, fits_of, matching_run, resolution_of
from geo_csrbf.surface.zonal_ground import Ground, better_ground, surroundings
from geo_csrbf.surface.zonal_heights import (
    ExactHeights,
    FittedHeights,
    Gap,
    Heights,
    Membranes,
    Sampler,
)
from geo_csrbf.surface.zonal_runs import RunErrors, for_each, runs_of, times_of
from geo_csrbf.surface.zonal_sums import SHIFTS, Difference, Sums, by_zone


class Integrals(NamedTuple):
    """Each array has an entry for each zone."""

    area: Array
    sums: dict[str, Sums]
    """By the name of the slice."""
    has_broken_rim: Array
    """Whether ``base="edge"`` found values along only a part of the rim."""


class _Source(NamedTuple):
    """The tasks of a surface or a base, for each group of places."""

    heights: list[Any]
    """Each gives a list: for each slice of a run, or just one if they do not change with time."""
    errors: list[list[Any]]
    """What those heights need in order to make each batch of draws, as such a list."""


class _Places(NamedTuple):
    """One group: the task that gives its coordinates, and a box around them."""

    xy: Any
    bounds: Bounds


def integrate(
    fitted: FitResult,
    slices: Sequence[Slice],
    shapes: Array,
    crs: CRS | None,
    base: Base,
    covariates: Mapping[Any, Any],
    draws: int,
    seed: int,
) -> Integrals:
    """Each of ``shapes`` is a zone, in ``crs``."""
    layout = cut_up(shapes, crs, resolution_of(fitted, base))
    runs = runs_of(slices)
    builder = _Builder(fitted, base, layout, crs, covariates, draws, seed, len(runs[0]))
    graph = builder.graph
    zones = [layout.zones[[piece.polygon for piece in group]] for group in layout.groups]
    add_up = graph.task(by_zone, zones, len(shapes), builder.batches[-1].stop)
    sums = []
    for run in runs:
        groups = builder.sums(run)
        sums += [add_up([*map(graph.task(itemgetter(k)), groups)]) for k in range(len(run))]
    area = graph.task(_total_areas, zones, len(shapes))(
        [graph.task(_piece_areas, len(own))(n) for own, n in zip(zones, builder.nodes, strict=True)]
    )
    area, *results = graph.compute(area, *sums, *builder.broken_rims)
    slice_sums, broken_rims = results[: len(slices)], results[len(slices) :]
    has_broken_rim = np.zeros(len(shapes), bool)
    for polygons in broken_rims:
        has_broken_rim[layout.zones[polygons]] = True
    names = [one.name for one in slices]
    return Integrals(area, dict(zip(names, slice_sums, strict=True)), has_broken_rim)


class _Builder:
    def __init__(
        self,
        fitted: FitResult,
        base: Base,
        layout: Layout,
        crs: CRS | None,
        covariates: Mapping[Any, Any],
        draws: int,
        seed: int,
        run_length: int,
    ) -> None:
        self.fitted, self.base, self.layout, self.crs, self.seed = fitted, base, layout, crs, seed
        self.graph = graph = Graph()
        fits = fits_of(fitted, base)
        self.rasters = {id(fit): _rasters_of(fit, covariates, fits) for fit in fits}
        points = sum(max(one.observed.count for one in fit.slices()) for fit in fits)
        # Most polygons have far fewer cells than a task can take, so its times seldom cost draws.
        sampled = max(map(_most_blocks, layout.groups), default=1)
        places = max(WINDOW**2, run_length * min(sampled, WINDOW**2))
        self.batches = self.random_batches = batches(draws, points, places)
        self.has_shifts = any(
            one.model and shift_stderr(one.model) for fit in fits for one in fit.slices()
        )
        if self.has_shifts:
            self.batches = [*self.batches, range(draws, draws + SHIFTS.shape[1])]

        self.nodes, self.places = [], []
        lines = [graph.shared(FitLines.of(fit, "barriers", "breaklines")) for fit in fits]
        for group in layout.groups:
            bounds = boxes.union(piece.shape.bounds for piece in group)
            reaches = [fit.reach(bounds, crs) for fit in fits]
            self.nodes.append(graph.task(_nodes, crs, group, bounds, reaches)(lines))
            self.places.append(_Places(graph.task(attrgetter("xy"))(self.nodes[-1]), bounds))
        self.rims = _RimTasks(graph, layout, crs) if base == "edge" else None
        self.broken_rims: list[Any] = []
        """Tasks that give the polygons whose rims have values only in part."""
        self._bases: dict[Hashable, _Source] = {}

    def sums(self, run: Sequence[Slice]) -> list[Any]:
        """For each group, a task that gives the `Sums` of each slice of the run."""
        task, count = self.graph.task, len(self.places)
        if self.rims is None:
            surface, base = self._of_fit(self.fitted, run, self.places), self._of_base(run)
        else:
            # The rims and the nodes must see the same draws, and so they share a simulator.
            both = self._of_fit(self.fitted, run, self.places + self.rims.places)
            surface = _Source(both.heights[:count], both.errors[:count])
            base = self._of_edge(run[0], _Source(both.heights[count:], both.errors[count:]))
        found = []
        for k, group in enumerate(self.layout.groups):
            heights = surface.heights[k], base.heights[k]
            differences = task(_differences, len(group))(self.nodes[k], *heights)
            each = zip(self.batches, surface.errors[k], base.errors[k], strict=True)
            drawn = [task(_drawn, len(n))(differences, *errors) for n, *errors in each]
            found.append(task(_sums)(differences, drawn))
        return found

    def _of_fit(
        self, fit: FitResult, run: Sequence[Slice], places: Sequence[_Places], is_base: bool = False
    ) -> _Source:
        graph, one, times = self.graph, run[0], times_of(run)
        if one.model is None:
            cause = f"{'base=' if is_base else 'the fit'} had too few points at that time"
            gap = Gap(cause, "Leave that time out, or add points to it.")
            return self._exact(partial(ExactHeights.absent, gap), places)
        # Two surveys err independently, but one does not differ from itself.
        labels = () if fit is self.fitted else ("base",)
        key = key_for(one, self.seed, *labels)
        simulator = simulator_of(one.model, graph, key, with_shift=False)
        shifts = partial(shifted, shift_stderr(one.model) * SHIFTS[int(fit is not self.fitted)])
        limits = Limits.of_slice(fit, one)
        sampler = Sampler(self.crs, fit.crs, fit.transform, fit.covariates, is_base, times)
        rasters = [graph.shared(raster) for raster in self.rasters[id(fit)]]
        source = _Source([], [])
        for xy, bounds in places:
            reach = fit.reach(bounds, self.crs)
            local = graph.shared(one.model.near(reach))
            near = limits and limits.near(graph, bounds, self.crs)
            source.heights.append(graph.task(sampler.__call__)(xy, local, rasters, near))
            errors = [simulator.near(reach, draws) for draws in self.random_batches]
            errors += [shifts] * self.has_shifts
            build: Any = partial(_run_errors, times)
            source.errors.append([Deferred(build, ([own],)) for own in errors])
        return source

    def _of_base(self, run: Sequence[Slice]) -> _Source:
        """A base that is given. Runs that have the same one share its tasks."""
        base = self.base
        others = matching_run(base, run) if isinstance(base, FitResult) else []
        if (key := tuple((other.name, other.time) for other in others)) not in self._bases:
            if isinstance(base, FitResult):
                source = self._of_fit(base, others, self.places, is_base=True)
            elif isinstance(base, Raster):
                sample = partial(ExactHeights.of_raster, self.crs)
                source = self._exact(sample, self.places, self.graph.shared(base))
            else:
                source = self._exact(partial(ExactHeights.level, base), self.places)  # type: ignore[arg-type]
            self._bases[key] = source
        return self._bases[key]

    def _of_edge(self, one: Slice, on_rims: _Source) -> _Source:
        """``one`` is the first slice of the run."""
        assert self.rims is not None
        task = self.graph.task
        if one.model is None:
            return self._exact(partial(ExactHeights.level, np.nan), self.places)
        departures = [
            [
                task(_departures, len(draws))(heights, errors)
                for draws, errors in zip(self.batches, each, strict=True)
            ]
            for heights, each in zip(*on_rims, strict=True)
        ]
        grounds, source = self._grounds(one), _Source([], [])
        for nodes, (membranes, needed) in zip(self.nodes, self.rims.needs, strict=True):
            polygons = [k for k in np.unique(membranes.polygon_of_piece).tolist() if k in grounds]
            span = task(_spanned, membranes, polygons)
            source.heights.append(
                span(nodes, [on_rims.heights[k] for k in needed], [grounds[k] for k in polygons])
            )
            each = zip(self.batches, *(departures[k] for k in needed), strict=True)
            source.errors.append([task(_rim_errors, draws)(own) for draws, *own in each])
        self.broken_rims.append(task(_broken_rims, self.rims.polygons)(on_rims.heights))
        return source

    def _grounds(self, one: Slice) -> dict[int, Any]:
        """By the number of a polygon, a task that gives its `Ground` or None."""
        assert self.rims is not None and one.model is not None
        found, polygons = {}, self.layout.polygons
        for k, around in surroundings(self.fitted, one, polygons, self.rims.all, self.crs).items():
            fit = self.graph.task(better_ground, around, key_for(one, self.seed, "ground", k))
            found[k] = fit(self.graph.shared(one.model.near(boxes.bounds_of(around.rim))))
        return found

    def _exact(self, make: Any, places: Sequence[_Places], *more: Any) -> _Source:
        no_errors: list[Any] = [[None]] * len(self.batches)
        heights = [self.graph.task(_at_all_times, make)(xy, *more) for xy, _ in places]
        return _Source(heights, [no_errors] * len(places))


class _RimTasks:
    """The rims are shared among tasks of their own, since one may pass many groups of nodes."""

    def __init__(self, graph: Graph, layout: Layout, crs: CRS | None) -> None:
        check_rims(layout.polygons, crs)
        self.all = rims = Rims.of(layout.polygons, layout.steps)
        groups = compact_groups(rims.xy, np.ones(len(rims.xy)), layout.side)
        self.places = [
            _Places(graph.shared(rims.xy[rows]), boxes.bounds_of(rims.xy[rows])) for rows in groups
        ]
        self.polygons = np.concatenate([rims.polygon[:0], *(rims.polygon[rows] for rows in groups)])
        """The polygon of each place, in the order of the tasks."""
        self.needs: list[tuple[Membranes, Array]] = []
        """For each group of nodes, how it is spanned, and from which of the rims' tasks."""
        group_of_place, position = np.empty((2, len(rims.xy)), np.intp)
        for number, rows in enumerate(groups):
            group_of_place[rows], position[rows] = number, np.arange(len(rows))
        for group in layout.groups:
            polygons = np.array([piece.polygon for piece in group])
            rows = np.concatenate([rims.rows_of(polygon) for polygon in np.unique(polygons)])
            needed, which = np.unique(group_of_place[rows], return_inverse=True)
            starts = np.cumsum([0, *(len(groups[k]) for k in needed)])
            own = Rims(rims.xy[rows], rims.polygon[rows])
            self.needs.append(
                (Membranes(crs, polygons, own, starts[which] + position[rows]), needed)
            )


def _rasters_of(
    fit: FitResult, given: Mapping[Any, Any], fits: Sequence[FitResult]
) -> list[Raster]:
    """That of each covariate. One that only the other fit needs is no mistake."""
    others = {name for other in fits for name in other.covariates} - set(fit.covariates)
    if fit is not fits[0]:
        others |= {str(name) for name in given} - set(fit.covariates)
    rasters = fit.rasters_with({name: given[name] for name in given if str(name) not in others})
    for name in fit.covariates:
        if name not in rasters:
            raise OptionError(
                f"zonal needs the covariate {name!r} throughout the polygons. Give its raster, "
                f'as a path or an xarray object: covariates={{{name!r}: "{name}.tif"}}.'
            )
    return [rasters[name] for name in fit.covariates]


def _nodes(
    crs: CRS | None,
    pieces: Sequence[Piece],
    bounds: Bounds,
    reaches: Sequence[Bounds],
    lines: Sequence[FitLines],
) -> Nodes:
    middle = (bounds[0] + bounds[2]) / 2
    near = [own.near(reach, crs, middle) for own, reach in zip(lines, reaches, strict=True)]
    return Nodes.of(crs, pieces, np.vstack(near))


def _most_blocks(pieces: Sequence[Piece]) -> int:
    """The errors of a group are drawn at no more places than this, unless lines cut its cells."""
    sides = np.array([np.ptp(np.reshape(piece.shape.bounds, (2, 2)), axis=0) for piece in pieces])
    sizes = [np.array([piece.aspect, 1]) * piece.step * piece.cells_a_block for piece in pieces]
    return int((sides / sizes + 1).prod(axis=1).sum())


def _at_all_times(make: Callable[..., Heights], *arguments: Any) -> list[Heights]:
    return [make(*arguments)]


def _run_errors(times: Array | None, errors: Sequence[Errors]) -> list[RunErrors]:
    return [RunErrors(times, *errors)]


def _differences(
    pieces: int, nodes: Nodes, surfaces: Sequence[Heights], bases: Sequence[Heights]
) -> list[Difference]:
    pairs = zip(surfaces, for_each(len(surfaces), bases), strict=True)
    return [Difference.of(pieces, nodes, *pair) for pair in pairs]


def _drawn(count: int, differences: Sequence[Difference], *errors: Sequence[Any]) -> list[Array]:
    each = zip(differences, *(for_each(len(differences), own) for own in errors), strict=True)
    return [difference.drawn(count, *own) for difference, *own in each]


def _sums(differences: Sequence[Difference], batches: Sequence[Sequence[Array]]) -> list[Sums]:
    return [difference.sums(own) for difference, *own in zip(differences, *batches, strict=True)]


def _departures(
    count: int, heights: Sequence[FittedHeights], errors: Sequence[Errors]
) -> list[Array]:
    return [one.departures(count, *errors) for one in heights]


def _rim_errors(draws: range, departures: Sequence[Sequence[Array]]) -> list[Any]:
    return [(draws, *own) for own in zip(*departures, strict=True)]


def _spanned(
    membranes: Membranes,
    polygons: Sequence[int],
    nodes: Nodes,
    on_rims: Sequence[Sequence[FittedHeights]],
    grounds: Sequence[Ground | None],
) -> list[Heights]:
    found = {k: own for k, own in zip(polygons, grounds, strict=True) if own is not None}
    return [
        membranes.heights(nodes.xy, nodes.piece, own, found) for own in zip(*on_rims, strict=True)
    ]


def _broken_rims(polygon: Array, on_rims: Sequence[Sequence[FittedHeights]]) -> Array:
    """The times of a run have their gaps at the same places, so the first will do."""
    is_known = np.isfinite(np.concatenate([np.empty(0), *(run[0].mean for run in on_rims)]))
    return np.intersect1d(polygon[is_known], polygon[~is_known])


def _piece_areas(pieces: int, nodes: Nodes) -> Array:
    return np.bincount(nodes.piece, nodes.area, pieces)


def _total_areas(zones: Sequence[Array], count: int, areas: Sequence[Array]) -> Array:
    total = np.zeros(count)
    for zone, area in zip(zones, areas, strict=True):
        np.add.at(total, zone, area)
    return total
