"""A fitted tiled spline. Its pieces stay where they were solved, and work goes to them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from geo_csrbf.core.model import Recipe
from geo_csrbf.core.points import Array, Bounds, Points
from geo_csrbf.graph import task
from geo_csrbf.tiling import storage
from geo_csrbf.tiling.blocks.point_blocks import split
from geo_csrbf.tiling.model.leave_one_out import leave_one_out
from geo_csrbf.tiling.model.local_spline import Region, evaluate
from geo_csrbf.tiling.model.parameters import Form, Part
from geo_csrbf.tiling.plan.frame import corners
from geo_csrbf.tiling.solve.cascade import Level
from geo_csrbf.tiling.solve.robust import Doubts

_GROUP = 100_000
_MOST_PIECES = 48
"""Scattered places are grouped so that no task draws in more pieces than this."""


@dataclass(frozen=True)
class Spline:
    """The `core.model.Model` of ``method="csrbf"``."""

    form: Form
    levels: Sequence[Level]
    report: dict[str, Any]
    curve: Array
    """(2, n): λ and the criterion."""
    bounds: Array
    """Around the points, in the frame's coordinates."""
    doubts: Doubts | None = None
    """The points that a robust fit weighted down."""

    def near(self, bounds: Bounds) -> Region | Recipe:
        build, parts = partial(Region, self.form), self._parts(np.array(bounds))
        return Recipe(build, parts) if self._lazy else build(*parts)

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
    ) -> dict[str, Array]:
        method = partial(evaluate, stderr=stderr, derivatives=derivatives)
        return self._in_groups(
            method, xy, lambda rows: (xy[rows], None if covariates is None else covariates[rows])
        )

    def at_points(self, points: Points) -> dict[str, Array]:
        weights = np.ones(len(points)) if self.doubts is None else self.doubts.at(points)
        points = replace(points, weights=points.weights * weights)
        found = self._in_groups(leave_one_out, points.xy, lambda rows: (points.take(rows),))
        result = {name: found[name] for name in ("fitted", "leverage", "loo_residual")}
        if self.doubts is not None:
            result.update(robust_weight=weights, outlier=weights < 1)
        return result

    def summary(self) -> dict[str, Any]:
        return dict(self.report)

    def criterion_curve(self) -> dict[str, Array]:
        return {"smoothing": self.curve[0], "score": self.curve[1]}

    def tiles(self) -> dict[str, Array]:
        pieces = self.levels[-1].pieces if self.levels else []
        found = dask.compute(*[task(_boxes_and_smoothing)(piece) for piece in pieces])
        table = np.vstack([np.empty((0, 5)), *found])
        boxes = np.clip(table[:, :4], np.tile(self.bounds[:2], 2), np.tile(self.bounds[2:], 2))
        return {"corners": self.form.frame.backward(corners(boxes)), "smoothing": table[:, 4]}

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return storage.to_arrays(
            self.form, self.levels, self.report, self.curve, self.bounds, self.doubts
        )

    @classmethod
    def from_arrays(cls, attributes: dict[str, Any], arrays: dict[str, Array]) -> Spline:
        return cls(*storage.from_arrays(attributes, arrays))

    @property
    def _lazy(self) -> bool:
        return any(isinstance(level.pieces[0], Delayed) for level in self.levels)

    def _parts(self, bounds: Array) -> tuple[list[list[Any]], list[list[Any]]]:
        box = self.form.frame.box(bounds)
        pieces = [level.pieces_near(box, 2.5 * level.stage.radius) for level in self.levels]
        return [level.fields(box) for level in self.levels], pieces

    def _in_groups(
        self,
        method: Callable[..., dict[str, Array]],
        xy: Array,
        arguments: Callable[[Array], tuple],
    ) -> dict[str, Array]:
        """``method(part, *arguments(rows))`` over compact groups of rows, put back in order."""
        if not len(xy):
            return method(Part(self.form, [], []), *arguments(np.arange(0)))
        groups, calls, pending = [], [], split(xy, _GROUP)
        while pending:
            rows = pending.pop()
            bounds = np.concatenate([xy[rows].min(axis=0), xy[rows].max(axis=0)])
            fields, pieces = self._parts(bounds)
            if max(map(len, pieces), default=0) > _MOST_PIECES:
                halves = split(xy[rows], len(rows) - 1)
                if len(halves) > 1:
                    pending += [rows[half] for half in halves]
                    continue
            groups.append(rows)
            calls.append(task(_call, method, self.form, arguments(rows))(fields, pieces))
        at_hand = len(calls) == 1 and not self._lazy
        results = dask.compute(*calls, scheduler="synchronous" if at_hand else None)
        back = np.argsort(np.concatenate(groups))
        return {name: np.concatenate([r[name] for r in results])[back] for name in results[0]}


def _call(method: Callable[..., Any], form: Form, arguments: tuple, *parts: list) -> Any:
    return method(Part(form, *parts), *arguments)


def _boxes_and_smoothing(piece: Any) -> Array:
    return np.column_stack([piece.boxes, piece.smoothing])
