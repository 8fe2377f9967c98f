"""A model that is the weighted mean of several, each fitted in a plane of its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.evaluation.blending import Blend
from geo_csrbf.core.features import Features, take_features
from geo_csrbf.core.model import Deferred, Evaluator, Model
from geo_csrbf.core.points import Array, Bounds, Points

_ERRORS = ("stderr", "noise")
_NEUTRAL = {"robust_weight": 1.0}
"""What a part that does not report a quantity counts as, where that is not zero."""


class Weight(Protocol):
    """A smooth function of the mosaic's coordinates that is nowhere negative."""

    def jet(self, xy: Array, order: int) -> Array:
        """(1, 3 or 6, n): the weight and its derivatives, as in `jets.NAMES`."""

    def touches(self, bounds: Bounds) -> bool:
        """False only if the weight is zero throughout ``bounds``."""


class Chart(Protocol):
    """A smooth map from the mosaic's coordinates to the plane of a part."""

    def jet(self, xy: Array, order: int) -> Array:
        """(1, 3 or 6, n, 2): the image and its derivatives, where the part has weight."""

    def box(self, bounds: Bounds) -> Bounds:
        """Around the image of all within ``bounds`` that has weight."""

    def backward(self, uv: Array) -> Array:
        """The places (n, 2) whose images are ``uv``."""


@dataclass(frozen=True)
class Part:
    model: Model
    """It must have been fitted to every point at which it has weight."""
    weight: Weight
    chart: Chart | None = None
    """None if the part's plane is the mosaic's own."""


_Layout = Sequence[tuple[Weight, Chart | None]]


@dataclass(frozen=True)
class Mosaic:
    """A `core.model.Model`. The weights are scaled to sum to one; where all are zero it is NaN.

    Standard errors are blended like values, which takes the parts' errors to be fully correlated:
    where parts overlap they were fitted to the same points.
    """

    parts: tuple[Part, ...]
    figures: Mapping[str, Any] = field(default_factory=dict)
    """The summary is that of the first part, overridden by these."""

    def near(self, bounds: Bounds) -> Evaluator | Deferred:
        parts = [part for part in self.parts if part.weight.touches(bounds)] or self.parts[:1]
        local: list[Any] = [p.model.near(p.chart.box(bounds) if p.chart else bounds) for p in parts]
        # A mosaic in one plane has weight everywhere, so its only part here is all of it.
        if len(parts) == 1 and parts[0].chart is None:
            return local[0]
        build = partial(_BlendedParts, _layout(parts))
        return Deferred(build, (local,)) if Deferred in map(type, local) else build(local)

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
        features: Features | None = None,
    ) -> dict[str, Array]:
        whole = _BlendedParts(_layout(self.parts), [part.model for part in self.parts])
        return whole.evaluate(
            xy, covariates, stderr=stderr, derivatives=derivatives, features=features
        )

    def at_points(self, points: Points) -> dict[str, Array]:
        each = []
        for k, rows, weight, image in weighted_parts(_layout(self.parts), points.xy, 0):
            own = points.take(rows)
            own = own if image is None else replace(own, xy=image[0])
            each.append((rows, weight[0], self.parts[k].model.at_points(own)))
        kinds = {name: array.dtype for *_, found in each for name, array in found.items()}
        result = {}
        for name, kind in kinds.items():
            blend = Blend(1, len(points))
            for rows, weight, found in each:
                told = found.get(name, np.full(len(rows), _NEUTRAL.get(name, 0.0)))
                # A part that cannot tell leaves it to the others.
                known = ~np.isnan(told)
                blend.add(rows[known], weight[known], told[None, known])
            mean = blend.mean()[0]
            result[name] = mean > 0.5 if kind.kind == "b" else mean
        return result

    def summary(self) -> dict[str, Any]:
        return {**self.parts[0].model.summary(), **self.figures}

    def criterion_curve(self) -> dict[str, Array]:
        return self.parts[0].model.criterion_curve()

    def tiles(self) -> dict[str, Array]:
        corners, smoothing = [], []
        for part in self.parts:
            tiles = part.model.tiles()
            flat = tiles["corners"].reshape(-1, 2)
            corners.append((part.chart.backward(flat) if part.chart else flat).reshape(-1, 4, 2))
            smoothing.append(tiles["smoothing"])
        return {"corners": np.concatenate(corners), "smoothing": np.concatenate(smoothing)}


@dataclass(frozen=True)
class _BlendedParts:
    """A `core.model.Evaluator`."""

    layout: _Layout
    evaluators: Sequence[Evaluator]

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
        features: Features | None = None,
    ) -> dict[str, Array]:
        names, errors = jets.NAMES[: jets.LENGTHS[derivatives]], _ERRORS * stderr
        blend = Blend(len(names) + len(errors), len(xy), derivatives)
        for k, rows, weight, image in weighted_parts(self.layout, xy, derivatives):
            found = self.evaluators[k].evaluate(
                xy[rows] if image is None else image[0],
                None if covariates is None else covariates[rows],
                stderr=stderr,
                derivatives=derivatives,
                features=take_features(features, rows),
            )
            values = np.array([found[name] for name in names + errors])
            if image is not None:
                values[: len(names)] = jets.pulled_back(
                    values[: len(names)], image[..., 0], image[..., 1]
                )
            blend.add(rows, weight, values)
        return dict(zip(names + errors, blend.mean(), strict=True))


def planar_parts(model: Model) -> list[tuple[Model, Part | None]]:
    """The planar models that ``model`` is made of, each with its part if that has a chart."""
    if not isinstance(model, Mosaic):
        return [(model, None)]
    return [(part.model, part if part.chart else None) for part in model.parts]


def _layout(parts: Sequence[Part]) -> _Layout:
    return tuple((part.weight, part.chart) for part in parts)


def weighted_parts(
    layout: _Layout, xy: Array, order: int
) -> Iterator[tuple[int, Array, Array, Array | None]]:
    """Each part that has weight: its number, those rows, and the jets of its weight and chart."""
    for number, (weight, chart) in enumerate(layout):
        jet = weight.jet(xy, order)
        if len(rows := np.flatnonzero(jet[0] > 0)):
            yield number, rows, jet[:, rows], None if chart is None else chart.jet(xy[rows], order)
