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
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.evaluation.blending import IndependentBlend
from geo_csrbf.core.features import Features, take_features
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.model import Deferred, Evaluator, Model
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.core.simulation.prior import draw_terms
from geo_csrbf.core.simulation.random_field import GROUP, key_of
from geo_csrbf.engine import Spline, SplineSimulator
from geo_csrbf.errors import OptionError
from geo_csrbf.graph import Graph
from geo_csrbf.mosaic import Chart, InverseDistance, Mosaic, Weight, planar_parts, weighted_parts

_SITE_VALUES = 22_000_000
"""A batch has at most this many points times draws, which take about 500 MB."""
_TARGET_VALUES = 2**23
"""A task has at most this many targets times draws, which take 64 MB."""
_BATCH = 8, 4 * GROUP
"""The fewest and most draws in a batch. With fewer the factorisations are most of the work, and
more gain nothing."""
_STRAY_LEVELS = 12
"""This many levels, each three times the last, reach from the spacing to beyond any stray point."""


class Errors(Protocol):
    """A batch of draws of a model's error, within some region."""

    def __call__(
        self, xy: Array, covariates: Array | None, features: Features | None = None
    ) -> Array:
        """A new array (draws, n), on the scale of the fit. There is at least one place.

        Each draw is a function of the place, the key and its own number alone. Their mean is
        zero, and their standard deviation the model's ``stderr``.
        """


class Simulator(Protocol):
    """Adds to one graph the tasks that one model's draws need."""

    def near(self, bounds: Bounds, draws: range) -> Any:
        """`Errors` that are valid within ``bounds``, or a `Deferred` that builds them."""


def simulator_of(model: Model, graph: Graph, key: int, with_shift: bool = True) -> Simulator:
    """Models with different keys have independent errors.

    Unless ``with_shift``, the draws lack the error that `shift_stderr` measures.
    """
    if isinstance(model, Spline):
        # A trend that fits exactly has no error, or one that is unknown.
        if model.model.process is None:
            return _Scaled(model, 1.0, key)
        return SplineSimulator(model, graph, key, with_shift)
    if isinstance(model, Mosaic):
        return _MosaicSimulator(model, graph, key, with_shift)
    if isinstance(model, InverseDistance):
        return _Scaled(model, model.length, key)
    raise OptionError(
        'simulate and zonal need the covariance that method="csrbf" estimates, and a thin-plate '
        'spline (method="tps" or "tps-grid") has none. Fit again, and leave method unset.'
    )


def shift_stderr(model: Model) -> float:
    """The standard error of a shift of the whole surface, by the mean offset of its tracks.

    The charts of a sphere have many of their tracks in common, and are taken to shift together.
    """
    splines = [part for part, _ in planar_parts(model) if isinstance(part, Spline)]
    variances = [spline.model.variance.mean_offset for spline in splines]
    return float(np.sqrt(np.mean(variances))) if splines else 0.0


def shifted(
    shifts: Array, xy: Array, covariates: Array | None, features: Features | None = None
) -> Array:
    """Given ``shifts``, these are `Errors` that are the same at every place."""
    return np.repeat(shifts[:, None], len(xy), axis=1)


def batches(draws: int, points: int, places: int) -> list[range]:
    """The draws that are solved together, for a fit of so many points and tasks of ``places``."""
    size = int(np.clip(min(_SITE_VALUES // max(points, 1), _TARGET_VALUES // places), *_BATCH))
    size -= size % GROUP if size > GROUP else 0
    return [range(start, min(start + size, draws)) for start in range(0, draws, size)]


@dataclass(frozen=True)
class _Scaled:
    """For a model with no covariance: its standard error times a field of unit variance."""

    model: Evaluator
    length: float
    """The field varies on every scale from this length up."""
    key: int

    def near(self, bounds: Bounds, draws: range) -> Errors:
        return partial(self._errors, draws)

    def _errors(
        self, draws: range, xy: Array, covariates: Array | None, features: Features | None = None
    ) -> Array:
        radii = tuple(self.length * 3.0**level for level in range(1, _STRAY_LEVELS + 1))
        term = Term(Covariance(Wendland(), radii, (1 / len(radii),) * len(radii)))
        stderr = self.model.evaluate(xy, covariates, stderr=True, features=features)["stderr"]
        return draw_terms([term], Places(xy, {}), radii[0], self.key, draws).T * stderr


class _MosaicSimulator:
    def __init__(self, mosaic: Mosaic, graph: Graph, key: int, with_shift: bool) -> None:
        self.graph = graph
        self.parts = [
            (part, simulator_of(part.model, graph, key_of(key, k), with_shift))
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
    """The blend of the draws of a mosaic's parts, which are independent."""

    count: int
    layout: Sequence[tuple[Weight, Chart | None]]
    models: Sequence[Evaluator]
    errors: Sequence[Errors]

    def __call__(
        self, xy: Array, covariates: Array | None, features: Features | None = None
    ) -> Array:
        parts = list(weighted_parts(self.layout, xy, 0))
        n_parts = np.zeros(len(xy), int)
        for _, rows, _, _ in parts:
            n_parts[rows] += 1
        blend = IndependentBlend(self.count, len(xy))
        for k, rows, weight, image in parts:
            places = xy[rows] if image is None else image[0]
            given = None if covariates is None else covariates[rows]
            own, std = take_features(features, rows), np.ones(len(rows))
            if (shared := n_parts[rows] > 1).any():
                std[shared] = self.models[k].evaluate(
                    places[shared],
                    None if given is None else given[shared],
                    stderr=True,
                    features=take_features(own, shared),
                )["stderr"]
            blend.add(rows, weight[0], self.errors[k](places, given, own), std)
        return blend.draws()
