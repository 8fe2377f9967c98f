"""A fitted tiled spline. Its chunks stay where they were solved, and work goes to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dask.delayed import Delayed

from geo_csrbf.core.boxes import Box, bounds_of, corners
from geo_csrbf.core.model import Deferred
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import split
from geo_csrbf.engine.cascade.parameters import Parameters
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk, SolvedStage
from geo_csrbf.engine.cascade.uncertainty import REACH
from geo_csrbf.engine.fitted.leave_one_out import leave_one_out
from geo_csrbf.engine.fitted.local_spline import LocalSpline
from geo_csrbf.engine.model.outliers import Outliers
from geo_csrbf.engine.model.track_errors import TrackErrors
from geo_csrbf.graph import Graph

_GROUP, _MOST_CHUNKS = 100_000, 16
"""Scattered places are grouped so that no task has more of them, or draws in more chunks.

So many chunks take about 0.15 GB, which a worker cannot spill while the task runs.
"""


@dataclass(frozen=True)
class Spline:
    """The `core.model.Model` of ``method="csrbf"``."""

    parameters: Parameters
    stages: Sequence[SolvedStage]
    report: dict[str, Any]
    curve: Array
    """(2, n): λ and the criterion."""
    bounds: Array
    """Around the points, in the frame's coordinates."""
    outliers: Outliers | None = None
    """The points that a robust fit weighted down."""
    track_errors: TrackErrors | None = None

    def near(self, bounds: Box, with_sites: bool = True) -> LocalSpline | Deferred:
        """Values and derivatives need no sites, but standard errors do."""
        box = self.parameters.frame.box(bounds)
        summands = [solved.summands(box) for solved in self.stages]
        chunks = [
            solved.chunks_near(box, REACH * solved.stage.radius) if with_sites else []
            for solved in self.stages
        ]
        if any(isinstance(solved.chunks[0], Delayed) for solved in self.stages):
            return Deferred(partial(LocalSpline, self.parameters), (summands, chunks))
        return LocalSpline(self.parameters, summands, chunks)

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
    ) -> dict[str, Array]:
        method = partial(LocalSpline.evaluate, stderr=stderr, derivatives=derivatives)
        return self._in_groups(
            method,
            xy,
            lambda rows: (xy[rows], None if covariates is None else covariates[rows]),
            stderr,
        )

    def at_points(self, points: Points) -> dict[str, Array]:
        weights = np.ones(len(points)) if self.outliers is None else self.outliers.at(points)
        points = replace(points, weights=points.weights * weights)
        levelled = self.track_errors.removed_from(points) if self.track_errors else points
        found = self._in_groups(leave_one_out, points.xy, lambda rows: (levelled.take(rows),), True)
        result = {name: found[name] for name in ("fitted", "leverage", "loo_residual")}
        if self.track_errors is not None:
            result["track_error"] = (points.values - levelled.values)[:, 0]
        if self.outliers is not None:
            result.update(robust_weight=weights, outlier=weights < 1)
        return result

    def summary(self) -> dict[str, Any]:
        return dict(self.report)

    def criterion_curve(self) -> dict[str, Array]:
        return {"smoothing": self.curve[0], "score": self.curve[1]}

    def tiles(self) -> dict[str, Array]:
        graph, chunks = Graph(), self.stages[-1].chunks if self.stages else []
        found = graph.compute(*map(graph.task(_boxes_and_smoothing), chunks))
        table = np.vstack([np.empty((0, 5)), *found])
        boxes = np.clip(table[:, :4], np.tile(self.bounds[:2], 2), np.tile(self.bounds[2:], 2))
        return {"corners": self.parameters.frame.backward(corners(boxes)), "smoothing": table[:, 4]}

    def _in_groups(
        self,
        method: Callable[..., dict[str, Array]],
        xy: Array,
        take: Callable[[Array], tuple],
        with_sites: bool,
    ) -> dict[str, Array]:
        """``method(local, *take(rows))`` over compact groups of rows, put back in order."""
        if not len(xy):
            return method(LocalSpline(self.parameters, [], []), *take(np.arange(0)))
        graph, groups, calls, pending = Graph(), [], [], split(xy, _GROUP)
        while pending:
            rows = pending.pop()
            local = self.near(bounds_of(xy[rows]), with_sites)
            if isinstance(local, Deferred) and max(map(len, chain(*local.parts))) > _MOST_CHUNKS:
                halves = split(xy[rows], len(rows) - 1)
                if len(halves) > 1:
                    pending += [rows[half] for half in halves]
                    continue
            if len(rows) == len(xy) and not isinstance(local, Deferred):
                return method(local, *take(np.arange(len(xy))))
            groups.append(rows)
            calls.append(graph.task(method)(local, *take(rows)))
        results, back = graph.compute(*calls), np.argsort(np.concatenate(groups))
        return {name: np.concatenate([r[name] for r in results])[back] for name in results[0]}


def _boxes_and_smoothing(chunk: SolvedChunk) -> Array:
    return np.column_stack([chunk.boxes, chunk.smoothing])
