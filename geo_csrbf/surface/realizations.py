"""Simulated surfaces on a grid, as a lazy Dataset with a task for each chunk and batch of draws."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from geo_csrbf.core.points import Array
from geo_csrbf.core.simulation.random_field import key_of
from geo_csrbf.errors import LimitError, OptionError
from geo_csrbf.geo import transforms
from geo_csrbf.graph import Graph
from geo_csrbf.options import GridOptions, checks, reject_unknown
from geo_csrbf.simulation import batches, simulator_of
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.gridding import MAX_CHUNKS, GridPlan, blocks_for
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.quantities import Evaluation, Places, warn_of_unknown_errors

DIMENSION = "realization"
check_draws = checks.whole(1, 1_000_000)
check_seed = checks.whole(0, 2**63 - 1)
_OF_ONE_SURFACE = ("stderr", "exceed", "derivatives", "z_unit")


def parse_options(given: Mapping[str, Any]) -> GridOptions:
    for name in _OF_ONE_SURFACE:
        if name in given:
            raise OptionError(f"{name}= is not an option of simulate: give it to grid().")
    own = [name for name in GridOptions.names() if name not in _OF_ONE_SURFACE]
    reject_unknown(given, [*own, "n", "seed"])
    return GridOptions.parse(given)


def simulate(fitted: FitResult, count: int, seed: int, options: GridOptions) -> xr.Dataset:
    plan = GridPlan(fitted, options)
    # The grid of the surface itself is never computed. It lends its coordinates and attributes.
    dataset = plan.dataset(fitted)
    if DIMENSION in dataset.variables:
        raise OptionError(
            f"The draws lie along {DIMENSION!r}, which already names a column or the dimension of "
            "the times. Rename that, and fit again."
        )
    for name in fitted.models:
        like = dataset[name].variable
        array = _array(plan, fitted, name, count, seed)
        array = array if like.ndim == 3 else array[:, 0]
        dataset[name] = xr.Variable((DIMENSION, *like.dims), array, like.attrs, like.encoding)
    described = {"standard_name": "realization", "units": "1"}
    dataset.coords[DIMENSION] = DIMENSION, np.arange(count), described
    dataset[DIMENSION].encoding["dtype"] = np.int32  # CF-1.8 has no longer integers.
    dataset.attrs["seed"] = seed
    return dataset


def key_for(one: Slice, *labels: object) -> int:
    """Each column and slice has errors of its own. The times of one model are one slice."""
    return key_of(one.observed.variable.name, one.position, *labels)


@dataclass(frozen=True)
class _Drawing(Evaluation):
    """Gives a batch of draws of one slice, in place of the quantities."""

    count: int = 1

    @property
    def n_surfaces(self) -> int:
        return self.count

    def __call__(self, evaluators: Any, places: Places, limits: Limits | None) -> Array:
        """(draws, 1, places), from the slice's evaluator and its `simulation.Errors`."""
        if not len(places.xy):
            return np.empty((self.count, 1, 0))
        evaluator, errors = evaluators
        ends = None
        if limits is not None:
            ends = limits.at(places.xy, self.crs, places.times, repeats=places.repeats)[0].values
        features = places.features
        value = evaluator.evaluate(places.planar, places.covariates, features=features)["value"]
        draws = errors(places.planar, places.covariates, features)
        for draw in draws:
            draw[:] = transforms.limited(self.transform, ends, value, draw)
        return draws[:, None]


def _array(plan: GridPlan, fitted: FitResult, name: str, count: int, seed: int) -> da.Array:
    """(draws, slices, y, x)"""
    slices, chunks = fitted.slices(name), plan.chunks[name]
    observed = slices[0].observed
    warn_of_unknown_errors(slices, "draws")
    runs = plan.runs(len(slices), most_slices=1)
    places = plan.sizes[0][0] * plan.sizes[1][0] * runs[0].length
    groups = batches(count, observed.count, places)
    sizes = (tuple(map(len, groups)), tuple(run.length for run in runs), *plan.sizes)
    if (tasks := math.prod(map(len, sizes))) > MAX_CHUNKS:
        raise LimitError(
            f"{count:,} draws of this grid make {tasks:,} chunks; the limit is {MAX_CHUNKS:,}. "
            "Ask for fewer, or give a coarser resolution= or smaller bounds=."
        )
    evaluation = _Drawing(**vars(plan.evaluations[name]))
    rasters = [plan.rasters[covariate] for covariate in fitted.covariates]
    graph = Graph(
        tokenize(fitted.token, name, evaluation, sizes, chunks, rasters, seed, plan.times)
    )
    results = {}
    for one in slices:
        if one.model is None:
            continue
        simulator = simulator_of(one.model, graph, key_for(one, seed))
        limits = Limits.of_slice(fitted, one)
        own = list(enumerate(runs)) if fitted.time else [(one.position, runs[one.position])]
        for (i, j), chunk in chunks.items():
            blocks = blocks_for(chunk, observed, fitted)
            local = graph.shared(one.model.near(chunk.reach))
            needs = [[*map(graph.shared, values)] for values in (rasters, blocks)]
            near = limits and limits.near(graph, chunk.window.bounds, evaluation.crs)
            for k, draws in enumerate(groups):
                both = [local, simulator.near(chunk.reach, draws)]
                for position, run in own:
                    task = graph.task(chunk.evaluate, replace(evaluation, count=len(draws)), run)
                    results[k, position, i, j] = task(both, *needs, near)
    calls: dict[tuple[int, ...], tuple] = {}
    for at in np.ndindex(*map(len, sizes)):
        calls[at] = np.full, tuple(size[n] for size, n in zip(sizes, at, strict=True)), np.nan
        if at in results:
            calls[at] = np.asarray, results[at]
    return graph.array("simulate", calls, sizes)
