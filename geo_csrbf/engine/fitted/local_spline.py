"""The part of a spline that covers one region, with all that it needs at hand."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.evaluation.blending import Blend
from geo_csrbf.core.features import REGION, Features
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.solution import CascadeSolution
from geo_csrbf.engine.dense.exact import Exact
from geo_csrbf.engine.dense.patches import LocalPatches
from geo_csrbf.engine.fitted.differences import Stencil
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.solution import Part, Query, Solution

_BATCH = 300_000
"""A cascade takes this many targets at a time, which bounds its working memory."""


@dataclass(frozen=True)
class LocalSpline:
    """A `core.model.Evaluator`. It has a cascade, a dense solver, or both."""

    model: Description
    cascade: CascadeSolution | None
    dense: Exact | LocalPatches | None

    @single_threaded()
    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
        features: Features | None = None,
    ) -> dict[str, Array]:
        names = jets.NAMES[: jets.LENGTHS[derivatives]] + ("stderr", "noise") * stderr
        query = self.query(xy, covariates, features)
        if self.cascade and self.dense is None and self.model.regions_with_points is None:
            # One cascade has all the weight, so there is nothing to blend.
            out = np.empty((len(names), len(xy)))
            for start in range(0, len(xy), _BATCH):
                batch = slice(start, start + _BATCH)
                out[:, batch] = self._evaluated(
                    self.cascade, query.take(batch), derivatives, stderr
                )
        elif derivatives and len(xy) and (self.dense or self.model.fixed.regions):
            out = self._by_differences(query, derivatives, stderr)
        else:
            blend = Blend(len(names), len(xy))
            for solution, rows, weight in self.parts(query):
                blend.add(
                    rows, weight, self._evaluated(solution, query.take(rows), derivatives, stderr)
                )
            out = blend.mean()
        return dict(zip(names, out, strict=True))

    def query(self, xy: Array, covariates: Array | None, features: Features | None) -> Query:
        """The targets, with the regions that they are in."""
        xy, features = np.ascontiguousarray(xy, dtype=float), dict(features or {})
        if self.model.linework and self.model.regions_with_points is not None:
            features[REGION] = self.model.linework.regions_of(xy)
        return Query(xy, np.empty((len(xy), 0)) if covariates is None else covariates, features)

    def parts(self, query: Query) -> Iterator[Part]:
        """The solutions that have weight at the targets. A region without points has none."""
        rows = np.arange(len(query.xy))
        if self.model.regions_with_points is not None:
            rows = rows[np.isin(query.features[REGION], self.model.regions_with_points)]
            query = query.take(rows)
        if not len(rows):
            return
        if self.dense is None:
            assert self.cascade is not None
            yield Part(self.cascade, rows, np.ones(len(rows)))
            return
        for part in self.dense.parts(self.model, query, self.cascade):
            yield part._replace(rows=rows[part.rows])

    def values(self, solution: Solution, query: Query, order: int = 0) -> Array:
        """A jet of the whole surface, by one solution."""
        return solution.values(query, order) + self.model.fixed.evaluate(*query, order)

    def variance_from_slopes(self, solution: Solution, query: Query) -> Array | float:
        """What the errors of the covariates' slopes add, in multiples of the overall variance."""
        if not len(self.model.fixed.slopes):
            return 0.0
        unexplained = solution.unexplained_covariates(query)
        return ((self.model.fixed.slope_covariance @ unexplained) * unexplained).sum(axis=0)

    def _evaluated(self, solution: Solution, query: Query, order: int, stderr: bool) -> Array:
        jet = self.values(solution, query, order)
        return np.vstack([jet, self._standard_errors(solution, query)]) if stderr else jet

    def _standard_errors(self, solution: Solution, query: Query) -> Array:
        from_slopes = self.variance_from_slopes(solution, query)
        return self.model.variance.standard_errors(solution.variances(query), from_slopes)

    def _by_differences(self, query: Query, order: int, stderr: bool) -> Array:
        """The targets and the places around them are evaluated together, so as to solve once."""
        count, stencil = len(query.xy), Stencil(self.model, query, order)
        values, errors = Blend(1, len(stencil.query.xy)), Blend(2, count)
        for solution, rows, weight in self.parts(stencil.query):
            values.add(rows, weight, self.values(solution, stencil.query.take(rows)))
            if stderr and (is_target := rows < count).any():
                found = self._standard_errors(solution, query.take(rows[is_target]))
                errors.add(rows[is_target], weight[is_target], found)
        jet = stencil.jet(values.mean()[0])
        return np.vstack([jet, errors.mean()]) if stderr else jet
