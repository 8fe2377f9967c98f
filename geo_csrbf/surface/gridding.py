"""A surface on a grid, as a lazy Dataset with one evaluation for each chunk."""

import itertools
import math
import operator
import os
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from geo_csrbf.core.points import Array
from geo_csrbf.errors import LimitError, OptionError, warn
from geo_csrbf.geo.cf_encoding import with_cf_types
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.lengths import Length
from geo_csrbf.geo.masks import Occupancy, Within, surroundings
from geo_csrbf.geo.sphere import metres_per_degree
from geo_csrbf.graph import Graph
from geo_csrbf.ingest.observations import Observed
from geo_csrbf.options import GridOptions
from geo_csrbf.surface.fit_result import FitResult
from geo_csrbf.surface.grid_choice import choose_grid, crs_of_heights
from geo_csrbf.surface.grid_chunk import Chunk, Run
from geo_csrbf.surface.limit_checks import warn_if_uncovered
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.quantities import (
    EXCEEDANCE,
    VALUE,
    Evaluation,
    check_distinct,
    output_name,
    warn_of_unknown_errors,
)
from geo_csrbf.surface.summaries import dataset_attributes, variable_attributes
from geo_csrbf.surface.times import chosen_times, time_coordinate, warn_if_far

MAX_CHUNKS = 100_000
MAX_CHUNK_CELLS = 8192**2
_CELLS_PER_TASK = 2**20  # Slices of a stack share a task up to this, to spare the scheduler.
_MOST_TIMES_PER_TASK = 64
"""A fit over space and time is solved for some times at once, so longer runs save little, and would
leave a small grid with too few tasks for the workers."""
_THRESHOLD = "threshold"


class GridPlan:
    """All that can be settled and checked about a grid before the models exist."""

    def __init__(self, fitted: FitResult, options: GridOptions) -> None:
        self.options = options
        self.times = chosen_times(fitted, options.times)
        self._polygons = mask_polygons(options.mask, fitted)
        self.grid = choose_grid(fitted, options, self._polygons)
        self._heights = crs_of_heights(fitted, options)
        if options.keep_observed and self.grid != fitted.observations.source_grid:
            raise OptionError(
                "keep_observed=True needs a regular raster as input, gridded on its own cells. "
                "Leave out resolution=, bounds=, like= and crs=, or leave out keep_observed."
            )
        self.rasters = fitted.rasters_with(options.covariates)
        for name in fitted.covariates:
            if name not in self.rasters:
                raise OptionError(
                    f"A grid needs the covariate {name!r} in every cell. Give its raster, as a "
                    f'path or an xarray object: covariates={{{name!r}: "{name}.tif"}}. Or give a '
                    "number in its place, to grid at that value."
                )
        warn_if_uncovered(fitted, _outline(self.grid), self.grid.crs)
        self.sizes = _chunk_sizes(
            self.grid, options.chunks, 1 if self.times is None else len(self.times)
        )
        if self.times is not None:
            _check_tasks(self.times, len(self.runs(1)) * math.prod(map(len, self.sizes)))
        variables = fitted.observations.variables
        self.evaluations = {
            name: Evaluation.of(
                fitted, observed.variable, self.grid.crs, options, None, self.grid.bounds
            )
            for name, observed in variables.items()
        }
        check_distinct([output_name(n, s) for n, e in self.evaluations.items() for s in e.layers])
        if options.exceed:
            _check_threshold_is_free(fitted)
        self.chunks = {name: self._chunks(fitted, variables[name]) for name in variables}

    def dataset(self, fitted: FitResult) -> xr.Dataset:
        warn_if_far(fitted, self.times)
        coordinates: dict[Any, Any] = self.grid.coordinates(self._heights)
        data = {}
        if self.options.exceed:
            coordinates[_THRESHOLD] = _threshold_coordinate(self.options.exceed, fitted)
            warn_of_unknown_errors(fitted.slices(), "probabilities")
        for name, observed in fitted.observations.variables.items():
            variable = observed.variable
            evaluation = self.evaluations[name]
            dims: tuple[Any, ...] = ("y", "x")
            if (axis := fitted.time) is not None and self.times is not None:
                dims = (axis.name, *dims)
                coordinates[axis.name] = time_coordinate(axis, self.times, variable.axis_attrs)
            elif variable.labels is not None:
                dims = (variable.labels.name, *dims)
                coordinates[dims[0]] = xr.Variable(dims[0], variable.labels, variable.axis_attrs)
            arrays = self._arrays(fitted, observed, evaluation)
            for suffix, array in zip(evaluation.layers, arrays, strict=True):
                attrs: dict[str, Any] = evaluation.attributes(variable, suffix)
                if suffix == VALUE:
                    attrs |= variable_attributes(fitted, name)
                encoding = {"grid_mapping": "spatial_ref"}
                own = (_THRESHOLD, *dims) if suffix == EXCEEDANCE else dims
                data[output_name(name, suffix)] = xr.Variable(own, array, attrs, encoding)
        dataset = with_cf_types(xr.Dataset(data, coordinates, dataset_attributes(fitted)))
        if self.options.progress is not None:
            dataset.encoding["progress"] = self.options.progress
        return dataset

    def runs(self, n_slices: int, most_slices: int | None = None) -> list[Run]:
        """The leading axis, in the parts that share a task."""
        step = max(_CELLS_PER_TASK // (self.sizes[0][0] * self.sizes[1][0]), 1)
        if (times := self.times) is not None:
            step = min(step, _MOST_TIMES_PER_TASK)
            return [Run(slice(0, 1), times[k : k + step]) for k in range(0, len(times), step)]
        step = most_slices or step
        return [Run(slice(k, min(k + step, n_slices))) for k in range(0, n_slices, step)]

    def _chunks(self, fitted: FitResult, observed: Observed) -> dict[tuple[int, int], Chunk]:
        """The chunks that have anything to show, by their row and column."""
        mask, bounds = self.options.mask, observed.blocks.bounds
        within, distance, occupancy = self._polygons, None, None
        if isinstance(mask, Length):
            distance = mask.in_fit(fitted.crs)
            if fitted.crs is not None and fitted.on_sphere:
                distance /= metres_per_degree(fitted.crs)
            occupancy = Occupancy.of(observed.map, bounds, distance)
        elif isinstance(mask, str):
            within = Within.hull(observed.map, fitted.crs)

        chunks = {}
        starts = [[0, *itertools.accumulate(sizes)] for sizes in self.sizes]
        for (i, height), (j, width) in itertools.product(*map(enumerate, self.sizes)):
            window = self.grid.window(starts[0][i], starts[1][j], height, width)
            reach = fitted.reach(window.bounds, window.crs)
            part = within and within.restricted(window)
            outside = within is not None and part is None
            around = surroundings(reach, distance or 0.0, fitted.crs)
            far = occupancy is not None and not occupancy.touches(around)
            if not (outside or far):
                chunks[i, j] = Chunk(window, reach, part, distance, self.options.keep_observed)
        if not chunks:
            warn("mask= leaves no cell of the grid. Check its place, size and CRS.")
        return chunks

    def _arrays(
        self, fitted: FitResult, observed: Observed, evaluation: Evaluation
    ) -> list[da.Array]:
        """A dask array for each of the evaluation's layers, all cut from the same tasks."""
        variable, chunks = observed.variable, self.chunks[observed.variable.name]
        models = fitted.models[variable.name]
        rasters = [self.rasters[name] for name in fitted.covariates]
        runs = self.runs(len(models))
        graph = Graph(
            tokenize(
                fitted.token, variable.name, evaluation, self.sizes, chunks, rasters, self.times
            )
        )
        positions = range(len(models))
        limits = [Limits.of(fitted, variable.name, positions[run.slices]) for run in runs]
        results = {}
        for (i, j), chunk in chunks.items():
            blocks = blocks_for(chunk, observed, fitted)
            for k, (run, ends) in enumerate(zip(runs, limits, strict=True)):
                # The runs of a fit over space and time all need the same part of its one model.
                if k == 0 or run.times is None:
                    local = [model and model.near(chunk.reach) for model in models[run.slices]]
                    needs = [[*map(graph.shared, values)] for values in (local, rasters, blocks)]
                    near = ends and ends.near(graph, chunk.window.bounds, evaluation.crs)
                results[k, i, j] = graph.task(chunk.evaluate, evaluation, run)(*needs, near)

        # A plain variable has one slice, and no axis for it.
        first = int(variable.labels is None and self.times is None)
        sizes = (tuple(run.length for run in runs), *self.sizes)
        arrays = []
        for suffix, rows in evaluation.layers.items():
            # The thresholds lie along a further axis, in one chunk.
            leading = ((len(evaluation.thresholds),),) * isinstance(rows, slice)
            own, part = (*leading, *sizes[first:]), (rows, 0) if first else rows
            calls: dict[tuple[int, ...], tuple] = {}
            for at in np.ndindex(*map(len, sizes)):
                index = (0,) * len(leading) + at[first:]
                shape = tuple(size[n] for size, n in zip(own, index, strict=True))
                calls[index] = np.full, shape, np.nan
                if at in results:
                    calls[index] = operator.getitem, results[at], part
            arrays.append(graph.array(f"grid-{suffix or 'value'}", calls, own))
        return arrays


def mask_polygons(mask: Any, fitted: FitResult) -> Within | None:
    if mask is None or isinstance(mask, Length | str):
        return None
    if isinstance(mask, os.PathLike):
        from geo_csrbf.io.outlines import read_mask

        return read_mask(mask, fitted.observations)
    return Within.polygons(mask, fitted.source_crs)


def _outline(grid: Grid) -> Array:
    """The centres of the cells at the corners, and the middles of the sides between them."""
    left, bottom, right, top = grid.bounds
    x = np.linspace(left + grid.dx / 2, right - grid.dx / 2, 3)
    y = np.linspace(bottom + grid.dy / 2, top - grid.dy / 2, 3)
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def _check_threshold_is_free(fitted: FitResult) -> None:
    for name, observed in fitted.observations.variables.items():
        if _THRESHOLD in (name, getattr(fitted.time or observed.variable.labels, "name", None)):
            raise OptionError(
                f"The probabilities of exceed= lie along {_THRESHOLD!r}, which already names a "
                "column or the dimension of the times. Rename that, and fit again."
            )


def _threshold_coordinate(thresholds: tuple[float, ...], fitted: FitResult) -> xr.Variable:
    variables = fitted.observations.variables.values()
    unit, *others = {observed.variable.attrs.get("units") for observed in variables}
    attrs = {"long_name": _THRESHOLD} | ({"units": unit} if unit and not others else {})
    return xr.Variable(_THRESHOLD, np.array(thresholds), attrs)


def blocks_for(chunk: Chunk, observed: Observed, fitted: FitResult) -> list[Any]:
    """The blocks of points that a chunk needs, for its mask or to keep the observed cells."""
    if chunk.distance is None and not chunk.keep_observed:
        return []
    around = surroundings(chunk.reach, chunk.distance or 0.0, fitted.crs)
    return list({b.key: b for box in around for b in observed.blocks.near(box)}.values())


def _check_tasks(times: Array, count: int) -> None:
    if count > MAX_CHUNKS:
        raise LimitError(
            f"This grid at {len(times):,} times makes {count:,} chunks; the limit is "
            f"{MAX_CHUNKS:,}. Give fewer times=, a coarser resolution= or smaller bounds=."
        )


def _chunk_sizes(
    grid: Grid, wanted: tuple[int, int] | None, n_times: int
) -> tuple[tuple[int, ...], ...]:
    """Multiples of 256 by default, which match the tiles of a GeoTIFF."""
    cells = grid.width * grid.height
    side = 256 if cells <= 1024**2 else 512 if cells <= 4096**2 else 1024
    # Times that are close share their solves, so a task takes more of them and less of the plane.
    while side > 256 and n_times * side**2 > _CELLS_PER_TASK:
        side //= 2
    shape = grid.height, grid.width
    rows, columns = (
        size if n == -1 else min(n, size)
        for n, size in zip(wanted or (side, side), shape, strict=True)
    )
    count = math.ceil(grid.height / rows) * math.ceil(grid.width / columns)
    if count > MAX_CHUNKS or rows * columns > MAX_CHUNK_CELLS:
        raise LimitError(
            f"chunks={wanted} makes {count:,} chunks of {rows * columns:,} cells; the limits are "
            f"{MAX_CHUNKS:,} chunks and {MAX_CHUNK_CELLS:,} cells. Leave chunks unset."
        )
    return da.core.normalize_chunks((rows, columns), shape)
