"""The part of a spline that covers one region, with all that it needs at hand."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.evaluation.blending import Blend
from geo_csrbf.core.evaluation.triangles import Located
from geo_csrbf.core.features import REGION, TIME, Features
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.solution import CascadeSolution
from geo_csrbf.engine.dense.exact import Exact
from geo_csrbf.engine.dense.patches import LocalPatches
from geo_csrbf.engine.fitted.differences import Stencil
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.lines import Placed, placed
from geo_csrbf.engine.model.solution import Part, Query, Solution

_BATCH = 300_000
"""A cascade takes this many targets at a time, which bounds its working memory."""


class Evaluated(NamedTuple):
    values: Array
    corrections: Array
    """The part of the values that carries them to the heights on breaklines."""
    line_errors: Array
    """The part of the standard error that comes from the errors of those heights."""
    stderr: Array
    noise: Array
    """The standard deviation of a new point of weight 1 about the surface."""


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
        if self.cascade and self.dense is None and self.model.regions_with_a_surface is None:
            # One cascade has all the weight, so there is nothing to blend.
            query, out = self.query(xy, covariates, features), np.empty((len(names), len(xy)))
            for start in range(0, len(xy), _BATCH):
                batch = slice(start, start + _BATCH)
                out[:, batch] = self._evaluated(
                    self.cascade, query.take(batch), derivatives, stderr
                )
        elif self.dense or self.model.fixed.regions:
            out = self._by_differences(as_given(xy, covariates, features), derivatives, stderr)
        else:
            query, blend = self.query(xy, covariates, features), Blend(len(names), len(xy))
            for solution, rows, weight, _ in self.parts(query):
                blend.add(
                    rows, weight, self._evaluated(solution, query.take(rows), derivatives, stderr)
                )
            out = blend.mean()
        return dict(zip(names, out, strict=True))

    def query(self, xy: Array, covariates: Array | None, features: Features | None) -> Query:
        """The targets, with the features that the lines give them."""
        return self.placed(as_given(xy, covariates, features))[0]

    def placed(self, targets: Query) -> Placed:
        """As `query`, and the offset of the line mesh at each target."""
        if self.model.linework is None or not self.model.uses_lines:
            return Placed(targets, np.zeros(len(targets.xy)))
        return placed(self.model.linework, self.model.mesh, targets)

    def surface(self, targets: Query, n_with_errors: int = 0) -> Evaluated:
        """The values at all the targets, and the standard errors at the first so many of them."""
        (query, offsets, in_corridor), count = self.placed(targets), len(targets.xy)
        lines, mesh, corrections = self.model.linework, self.model.mesh, np.zeros(count)
        if lines and mesh:
            # The vertices are evaluated with the targets, so as to solve each patch once.
            in_ribbon = self.in_ribbon(query.xy)
            at_each_time = list(_by_time(in_ribbon, query.features))
            needed = [mesh.needed_by(located.vertices) for located, _ in at_each_time]
            vertices, counts = np.concatenate(needed), list(map(len, needed))
            features = dict(lines.labels_of(mesh.vertices.inner[vertices]))
            if TIME in query.features:
                features[TIME] = np.repeat([time for _, time in at_each_time], counts)
            query = query.followed_by(mesh.at_vertices(vertices, features))
        values, errors = Blend(1, len(query.xy)), Blend(2, n_with_errors)
        for solution, rows, weight, _ in self.parts(query):
            values.add(rows, weight, self.values(solution, query.take(rows)))
            if (is_wanted := rows < n_with_errors).any():
                found = self._standard_errors(solution, query.take(rows[is_wanted]))
                errors.add(rows[is_wanted], weight[is_wanted], found)
        solved, (stderr, noise) = values.mean()[0], errors.mean()
        line_errors = np.zeros(count)
        if lines and mesh:
            each = np.split(solved[count:], np.cumsum(counts))
            for (located, _), own, values_there in zip(at_each_time, needed, each, strict=False):
                corrections[located.rows] = mesh.corrections(located, own, values_there)
            at_vertices = mesh.height_errors(self.model.typical_noise_std)
            for located in filter(None, (in_ribbon, in_corridor)):
                line_errors[located.rows] = located.linear(at_vertices)
            # A height that the points contradict may be wrong by as much.
            line_errors = np.hypot(line_errors, corrections)
        stderr = np.hypot(stderr, line_errors[:n_with_errors])
        values_at_targets = solved[:count] + offsets + corrections
        return Evaluated(values_at_targets, corrections, line_errors, stderr, noise)

    def in_mesh(self, targets: Query) -> Array:
        """The rows of the targets that are in the ribbon or in a corridor."""
        rows, in_corridor = self.in_ribbon(targets.xy).rows, self.placed(targets).in_corridor
        return rows if in_corridor is None else np.union1d(rows, in_corridor.rows)

    def in_ribbon(self, xy: Array) -> Located:
        lines, mesh = self.model.linework, self.model.mesh
        assert lines is not None and mesh is not None
        return mesh.in_ribbon(xy, lines.off_cuts(xy))

    def parts(self, query: Query) -> Iterator[Part]:
        """The solutions that have weight at the targets. A region without a surface has none."""
        rows = np.arange(len(query.xy))
        if self.model.regions_with_a_surface is not None:
            rows = rows[np.isin(query.features[REGION], self.model.regions_with_a_surface)]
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

    def _by_differences(self, targets: Query, order: int, stderr: bool) -> Array:
        """The targets and the places around them are evaluated together, so as to solve once."""
        stencil = Stencil(self.model, targets, order) if order else None
        found = self.surface(stencil.query if stencil else targets, stderr * len(targets.xy))
        jet = stencil.jet(found.values) if stencil else found.values[None]
        return np.vstack([jet, found.stderr, found.noise]) if stderr else jet


def _by_time(located: Located, features: Features) -> Iterator[tuple[Located, float]]:
    """The places of each time, which share the corrections of their vertices."""
    if TIME not in features or not len(located.rows):
        yield located, 0.0
        return
    times = features[TIME][located.rows]
    order = np.argsort(times, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
        yield Located(*(part[own] for part in located)), times[own[0]]


def as_given(xy: Array, covariates: Array | None, features: Features | None) -> Query:
    covariates = np.empty((len(xy), 0)) if covariates is None else covariates
    return Query(np.ascontiguousarray(xy, dtype=float), covariates, features or {})
