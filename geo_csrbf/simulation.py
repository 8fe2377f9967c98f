"""Random draws of the error of a fitted model, of whatever kind. It knows no geography.

A new kind of model needs a `Simulator`, and a line in `simulator_of`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.model import Deferred, Evaluator, Model
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.core.simulation.random_field import GROUP, RandomField, key_of
from geo_csrbf.engine import Spline, SplineSimulator
from geo_csrbf.errors import OptionError
from geo_csrbf.graph import Graph
from geo_csrbf.lines import LinedSimulator, LinedSpline
from geo_csrbf.mosaic import Chart, InverseDistance, Mosaic, Weight

_SITE_VALUES, _PLACE_VALUES = 22_000_000, 2**23
"""Points times draws in a batch, and places times draws in a task: about 500 MB and 64 MB."""
_BATCH = 8, 4 * GROUP
"""Draws in a batch. With fewer the factorisations are most of the work; more gain nothing."""
_STRAY_LEVELS = 12
"""Each three times as wide as the last, from the spacing of the points to beyond any stray."""


class Errors(Protocol):
    """A batch of draws of a model's error, within some region."""

    def __call__(self, xy: Array, covariates: Array | None) -> Array:
        """A new array (draws, n), on the scale of the fit. There is at least one place.

        Each draw is a function of the place, the key and its own number alone. Their mean is
        zero, and their standard deviation the model's ``stderr``.
        """


class Simulator(Protocol):
    """Adds to one graph the tasks that one model's draws need."""

    def near(self, bounds: Bounds, draws: range) -> Any:
        """`Errors` that are valid within ``bounds``, or a `Deferred` that builds them."""


def simulator_of(model: Model, graph: Graph, key: int) -> Simulator:
    """Models with different keys have independent errors."""
    if isinstance(model, Spline):
        # A trend that fits exactly has no error, or one that is unknown.
        return SplineSimulator(model, graph, key) if model.stages else _Scaled.of(model, 1.0, key)
    if isinstance(model, LinedSpline):
        return LinedSimulator(model, graph, key)
    if isinstance(model, Mosaic):
        return _MosaicSimulator(model, graph, key)
    if isinstance(model, InverseDistance):
        return _Scaled.of(model, model.length, key)
    raise OptionError(
        'simulate and zonal need the covariance that method="csrbf" estimates, and a thin-plate '
        'spline (method="tps" or "tps-grid") has none. Fit again, and leave method unset.'
    )


def batches(draws: int, points: int, places: int) -> list[range]:
    """The draws that are solved together, for a fit of so many points and tasks of ``places``."""
    size = int(np.clip(min(_SITE_VALUES // max(points, 1), _PLACE_VALUES // places), *_BATCH))
    size -= size % GROUP if size > GROUP else 0
    return [range(start, min(start + size, draws)) for start in range(0, draws, size)]


@dataclass(frozen=True)
class _Scaled:
    """For a model with no covariance: its standard error times a field of unit variance."""

    model: Evaluator
    field: RandomField

    @classmethod
    def of(cls, model: Evaluator, length: float, key: int) -> _Scaled:
        radii = tuple(length * 3.0**level for level in range(1, _STRAY_LEVELS + 1))
        covariance = Covariance(Wendland(), radii, (1 / len(radii),) * len(radii))
        return cls(model, RandomField.of(covariance, radii[0], key))

    def near(self, bounds: Bounds, draws: range) -> Errors:
        return partial(self._errors, draws)

    def _errors(self, draws: range, xy: Array, covariates: Array | None) -> Array:
        stderr = self.model.evaluate(xy, covariates, stderr=True)["stderr"]
        return self.field.at(xy, draws).T * stderr


class _MosaicSimulator:
    def __init__(self, mosaic: Mosaic, graph: Graph, key: int) -> None:
        self.graph = graph
        self.parts = [
            (part, simulator_of(part.model, graph, key_of(key, k)))
            for k, part in enumerate(mosaic.parts)
        ]

    def near(self, bounds: Bounds, draws: range) -> Deferred:
        layout, models, errors = [], [], []
        for part, simulator in self.parts:
            if part.weight.touches(bounds):
                box = part.chart.box(bounds) if part.chart else bounds
                layout.append((part.weight, part.chart))
                models.append(self.graph.shared(part.model.near(box)))
                errors.append(simulator.near(box, draws))
        build: Any = partial(_BlendedErrors, len(draws), layout)
        return Deferred(build, (models, errors))


@dataclass(frozen=True)
class _BlendedErrors:
    """The parts' draws are independent, so their plain blend would be too calm where they overlap.

    It is scaled up to the mosaic's standard error, which is the blend of the parts'.
    """

    count: int
    layout: Sequence[tuple[Weight, Chart | None]]
    models: Sequence[Evaluator]
    errors: Sequence[Errors]

    def __call__(self, xy: Array, covariates: Array | None) -> Array:
        def at(rows: Array, chart: Chart | None) -> tuple[Array, Array | None]:
            places = xy[rows] if chart is None else chart.jet(xy[rows], 0)[0]
            return places, None if covariates is None else covariates[rows]

        weights = np.reshape([weight.jet(xy, 0)[0] for weight, _ in self.layout], (-1, len(xy)))
        total, shared = weights.sum(axis=0), np.count_nonzero(weights, axis=0) > 1
        out, spreads = np.zeros((self.count, len(xy))), np.zeros_like(weights)
        for k, (weight, (_, chart)) in enumerate(zip(weights, self.layout, strict=True)):
            if len(rows := np.flatnonzero(weight)):
                out[:, rows] += weight[rows] / total[rows] * self.errors[k](*at(rows, chart))
            if len(rows := rows[shared[rows]]):
                stderr = self.models[k].evaluate(*at(rows, chart), stderr=True)["stderr"]
                spreads[k, rows] = weight[rows] / total[rows] * stderr
        plain = np.linalg.norm(spreads, axis=0)
        out *= np.divide(spreads.sum(axis=0), plain, out=np.ones(len(xy)), where=plain > 0)
        out[:, total == 0] = np.nan
        return out
