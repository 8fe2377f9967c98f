"""A fitted spline. What dask holds of it stays where it is, and work goes there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from geo_csrbf.core.boxes import Box, bounds_of, corners, padded, union
from geo_csrbf.core.features import CENSORED, Features, take_features
from geo_csrbf.core.model import Deferred
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import split
from geo_csrbf.engine.cascade.local_stages import LocalStages
from geo_csrbf.engine.cascade.parameters import CascadeParameters
from geo_csrbf.engine.cascade.solution import Cascade, CascadeSolution
from geo_csrbf.engine.dense.exact import Exact
from geo_csrbf.engine.dense.patches import LocalPatches, Patches
from geo_csrbf.engine.fitted.differences import step_of
from geo_csrbf.engine.fitted.leave_one_out import leave_one_out
from geo_csrbf.engine.fitted.local_spline import LocalSpline
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.outliers import Outliers
from geo_csrbf.engine.model.track_errors import TrackErrors
from geo_csrbf.graph import Graph

_GROUP = 100_000
"""Scattered targets are evaluated in compact groups of at most this many."""
_MAX_CHUNKS = 16
"""A group is split if it draws in more chunks. This many take about 0.15 GB, which a worker cannot
spill while the task runs."""
_PATCH_TASKS = 4
"""Each target may need patches of its own, so even a few are shared among this many tasks."""
_STENCIL_STEPS = 4
"""Differences look up to this many of their steps beyond a target."""


@dataclass(frozen=True)
class Spline:
    """The `core.model.Model` of ``method="csrbf"``: a model, and the solvers' work on it.

    A very large fit with lines has both a cascade and patches. Any other has one solver.
    """

    model: Description
    cascade: Cascade | None
    dense: Exact | Patches | None
    report: dict[str, Any]
    curve: Array
    """(2, n): λ and the criterion."""
    outliers: Outliers | None = None
    """The points that a robust fit weighted down."""
    track_errors: TrackErrors | None = None
    """The errors that were subtracted from the points, if the solver could not estimate them."""

    @property
    def bounds(self) -> Box:
        """A box around the points."""
        if isinstance(self.dense, Patches):
            return self.dense.blocks.bounds
        if self.dense is not None:
            return bounds_of(self.dense.points.xy)
        assert self.cascade is not None
        return bounds_of(self.model.frame.backward(corners(self.cascade.bounds)))

    def near(self, bounds: Box, with_sites: bool = True) -> LocalSpline | Deferred:
        """Values and derivatives need none of a cascade's sites, but standard errors do."""
        cascade, dense, is_held = self.cascade, self.dense, False
        local_dense: Exact | LocalPatches | None = dense if isinstance(dense, Exact) else None
        blocks: list[Any] = []
        model = self.model
        if isinstance(dense, Patches):
            bounds = padded(bounds, _STENCIL_STEPS * step_of(model))
            if model.mesh is not None:
                mesh = model.mesh.near(bounds)
                model, bounds = replace(model, mesh=mesh), union([bounds, mesh.needed_box])
            layout = dense.layout.near(bounds)
            local_dense = LocalPatches(layout, dense.overview, [])
            cascade = None if layout.is_patch.all() else cascade
            is_held = dense.blocks.local is None
            blocks = dense.blocks.near(layout.context()) if is_held else [dense.blocks.local]
        summands: list[Any] = []
        chunks: list[Any] = []
        if cascade is not None:
            summands, chunks = cascade.pieces_near(self.model.frame.box(bounds), with_sites)
            is_held = is_held or cascade.is_held
        build = partial(_local_spline, model, cascade.parameters if cascade else None, local_dense)
        pieces = summands, chunks, blocks
        return Deferred(build, pieces) if is_held else build(*pieces)

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
        features: Features | None = None,
    ) -> dict[str, Array]:
        def of_rows(rows: Array) -> Callable[[LocalSpline], dict[str, Array]]:
            return partial(
                LocalSpline.evaluate,
                xy=xy[rows],
                covariates=None if covariates is None else covariates[rows],
                stderr=stderr,
                derivatives=derivatives,
                features=take_features(features, rows),
            )

        return self._in_groups(xy, of_rows, with_sites=stderr)

    def at_points(self, points: Points) -> dict[str, Array]:
        weights = np.ones(len(points)) if self.outliers is None else self.outliers.at(points)
        is_censored = points.censoring != 0
        points = replace(points.without_feature(CENSORED), weights=points.weights * weights)
        levelled = self.track_errors.removed_from(points) if self.track_errors else points
        found = self._in_groups(
            points.xy, lambda rows: partial(leave_one_out, points=levelled.take(rows)), True
        )
        result = {name: found[name] for name in ("fitted", "leverage", "loo_residual")}
        # How far a censored value is from the surface is not known.
        result["leverage"][is_censored] = result["loo_residual"][is_censored] = np.nan
        if "track_std" in self.report:
            result["track_error"] = (points.values - levelled.values)[:, 0] + found["shared_error"]
        if self.outliers is not None:
            result.update(robust_weight=weights, outlier=weights < 1)
        return result

    def summary(self) -> dict[str, Any]:
        return dict(self.report)

    def criterion_curve(self) -> dict[str, Array]:
        smoothing, score = self.curve
        return {"smoothing": smoothing, "score": score}

    def tiles(self) -> dict[str, Array]:
        """Those of the cascade's finest stage, and the squares of the dense solves."""
        each = [self.cascade.tiles(self.model.frame)] if self.cascade else []
        if self.dense is not None:
            assert self.model.process is not None
            boxes = self.dense.boxes()
            smoothing = np.full(len(boxes), self.model.process.smoothing)
            each.append({"corners": corners(boxes), "smoothing": smoothing})
        return {name: np.concatenate([tiles[name] for tiles in each]) for name in each[0]}

    def with_slopes(self, slopes: Array, covariance: Array) -> Spline:
        """With other slopes for the covariates, whose errors have this covariance."""
        model, cascade, dense = self.model, self.cascade, self.dense
        fixed = replace(model.fixed, slopes=slopes)
        if cascade is not None:
            cascade, fixed = cascade.with_slopes(model.fixed, slopes)
        if model.variance.overall > 0:
            fixed = replace(fixed, slope_covariance=covariance / model.variance.overall)
        model = replace(model, fixed=fixed)
        if isinstance(dense, Patches):
            dense = Patches.of(model, dense.blocks, dense.layout)
        errors = np.sqrt(np.diag(covariance))
        figures = {"coefficients": slopes.tolist(), "coefficient_stderr": errors.tolist()}
        return replace(
            self, model=model, cascade=cascade, dense=dense, report=self.report | figures
        )

    def _in_groups(
        self,
        xy: Array,
        of_rows: Callable[[Array], Callable[[LocalSpline], dict[str, Array]]],
        with_sites: bool,
    ) -> dict[str, Array]:
        """``of_rows(rows)(local)`` over compact groups of rows, put back in order."""
        if not len(xy):
            return of_rows(np.arange(0))(_local_spline(self.model, None, None, [], [], []))
        size = _GROUP
        if isinstance(self.dense, Patches):
            size = min(size, len(xy) // _PATCH_TASKS + 1)
        graph, groups, calls, pending = Graph(), [], [], split(xy, size)
        while pending:
            rows = pending.pop()
            local = self.near(bounds_of(xy[rows]), with_sites)
            if _is_large(local) and len(halves := split(xy[rows], len(rows) - 1)) > 1:
                pending += [rows[half] for half in halves]
            elif len(rows) == len(xy) and not isinstance(local, Deferred):
                return of_rows(np.arange(len(xy)))(local)
            else:
                groups.append(rows)
                calls.append(graph.task(of_rows(rows))(local))
        results, back = graph.compute(*calls), np.argsort(np.concatenate(groups))
        return {name: np.concatenate([own[name] for own in results])[back] for name in results[0]}


def _is_large(local: LocalSpline | Deferred) -> bool:
    if not isinstance(local, Deferred):
        return False
    summands, chunks, blocks = local.parts
    return max(map(len, chain(summands, chunks, [blocks]))) > _MAX_CHUNKS


def _local_spline(
    model: Description,
    parameters: CascadeParameters | None,
    dense: Exact | LocalPatches | None,
    summands: Sequence[Any],
    chunks: Sequence[Any],
    blocks: Sequence[Points],
) -> LocalSpline:
    cascade = None
    if parameters is not None:
        cascade = CascadeSolution(LocalStages(model, parameters, summands, chunks))
    if isinstance(dense, LocalPatches):
        dense = replace(dense, blocks=blocks)
    return LocalSpline(model, cascade, dense)
