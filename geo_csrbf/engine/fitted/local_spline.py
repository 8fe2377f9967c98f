"""The part of a spline that covers one region, with its chunks at hand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.boxes import EVERYWHERE
from geo_csrbf.core.evaluation.expansion import DERIVATIVES, Expansion
from geo_csrbf.core.evaluation.lattice import Lattice
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.kriging.trend import chain_rule
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.parameters import Parameters
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk
from geo_csrbf.engine.cascade.uncertainty import variances

_BATCH = 300_000
"""Places evaluated at a time, which bounds the working memory."""


@dataclass(frozen=True)
class LocalSpline:
    """A `core.model.Evaluator`."""

    parameters: Parameters
    summands: Sequence[Sequence[Expansion | Lattice]]
    """For each stage, what adds up to its value."""
    chunks: Sequence[Sequence[SolvedChunk]]
    """For each stage, the chunks within the reach of standard errors."""

    @property
    def starts_with_one_tile(self) -> bool:
        """Whether the coarsest stage is a single tile that covers the plane."""
        return [chunk.boxes.tolist() for chunk in self.chunks[0]] == [[EVERYWHERE.tolist()]]

    @single_threaded()
    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
    ) -> dict[str, Array]:
        fit, orders = self.parameters, (1, 3, 6)[derivatives]
        polynomial, slopes = np.split(fit.coefficients, [fit.columns.n_terms])
        names = DERIVATIVES[:orders] + ("stderr", "noise") * stderr
        out = np.empty((len(names), len(xy)))
        for start in range(0, len(xy), _BATCH):
            rows = slice(start, start + _BATCH)
            targets = Targets(fit.frame.forward(np.ascontiguousarray(xy[rows], dtype=float)))
            centred = np.empty((len(targets.xy), 0)) if covariates is None else covariates[rows]
            centred = centred - fit.covariate_means
            surface = self.sum_of_levels(targets, fit.column_mix, orders)
            surface += fit.trend.evaluate(targets.xy, polynomial, orders)
            if len(slopes):
                surface[0] += centred @ slopes
            out[:orders, rows] = chain_rule(surface, fit.frame.stretch)
            if stderr:
                out[orders:, rows] = np.sqrt(variances(self, targets, centred))
        return dict(zip(names, out, strict=True))

    def sum_of_levels(self, targets: Targets, mix: Array, rows: int = 1) -> Array:
        """The levels fitted to a mix of the observed columns, without the trend."""
        fit, packed = self.parameters, targets.zeros(rows)
        for k, (stage, summands) in enumerate(zip(fit.stages, self.summands, strict=True)):
            # A mix that is shorter than the columns leaves out the rest, here the probe.
            for summand in summands:
                own = mix if k else fit.trend_mix @ mix
                summand.add(own, stage.kept, stage.blend, targets, packed)
        return targets.unpack(packed)
