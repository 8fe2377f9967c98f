"""Random draws of the error of a fit with lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from geo_csrbf.core.model import Deferred
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.core.simulation.random_field import key_of, white_noise
from geo_csrbf.engine import SplineSimulator
from geo_csrbf.graph import Graph
from geo_csrbf.lines.local import LocalLines
from geo_csrbf.lines.model import LinedSpline


class LinedSimulator:
    """A `simulation.Simulator`."""

    def __init__(self, model: LinedSpline, graph: Graph, key: int) -> None:
        self.model, self.graph, self.key = model, graph, key
        tiled = len(model.squares) and not model.squares[:, 4].all()
        self.tiled = SplineSimulator(model.spline, graph, key) if tiled else None

    def near(self, bounds: Bounds, draws: range) -> Deferred:
        local = [self.graph.shared(self.model.near(bounds))]
        tiled = [self.tiled.near(bounds, draws)] if self.tiled else []
        build: Any = partial(_Errors, self.key, draws)
        return Deferred(build, (local, tiled))


@dataclass(frozen=True)
class _Errors:
    """The squares' draws are independent, so their blend is scaled to keep its variance."""

    key: int
    draws: range
    local: Sequence[LocalLines]
    tiled: Sequence[Any]

    def __call__(self, xy: Array, covariates: Array | None) -> Array:
        (local,), out, total = self.local, np.zeros((len(self.draws), len(xy))), np.zeros(len(xy))
        model = local.fit.variance
        for solved, rows, share in local.parts(xy):
            if solved is None:
                errors = self.tiled[0](xy[rows], None)
            else:
                outline = np.divide(solved.outline, local.fit.linework.spacing)
                key = key_of(self.key, *np.round(outline, 3).tolist())
                errors = solved.errors(xy[rows], key, self.draws).T
                errors *= np.sqrt(model.inflation * local.local_variance(solved))
                errors += (
                    np.sqrt(model.levelling) * white_noise(np.zeros(1, int), key, self.draws).T
                )
            out[:, rows] += share * errors
            total[rows] += share**2
        return np.divide(out, np.sqrt(total), out=out + np.nan, where=total > 0)
