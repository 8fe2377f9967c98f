"""Random draws of a spline's error, whatever its solver.

A draw is a made-up truth from the model, less what the solver makes of made-up observations of it
at the spline's own sites. Its terms are those of `VarianceModel.standard_errors`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from geo_csrbf.core.boxes import Box, diagonal, padded
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.evaluation import lattice
from geo_csrbf.core.evaluation.blending import Blend, IndependentBlend
from geo_csrbf.core.evaluation.sums import Summand
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.features import Features
from geo_csrbf.core.model import Deferred
from geo_csrbf.core.points import Array
from geo_csrbf.core.simulation.prior import draw_normal, draw_terms
from geo_csrbf.core.simulation.random_field import key_of
from geo_csrbf.engine.cascade import uncertainty
from geo_csrbf.engine.cascade.draws import CascadeDraws
from geo_csrbf.engine.cascade.prior import CascadePrior
from geo_csrbf.engine.dense.solution import DenseSolution
from geo_csrbf.engine.fitted.local_spline import LocalSpline, as_given
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.scales import SPACINGS_PER_RADIUS
from geo_csrbf.engine.model.solution import Query, Solution
from geo_csrbf.graph import Graph

_NODE_STEP = 0.5
"""A cascade's local variance is found at nodes this many radii apart. It changes over about one."""
_MAX_SMOOTH_DF_SHARE = 0.7
"""With more degrees of freedom to a point than this, it changes from one point to the next."""
_VALUES_AT_ONCE = 1_000_000
"""A cascade takes this many targets times draws at a time, which bounds its working memory."""
_WIDE_LEVEL_SHARE = 0.5
"""A level holds at most this share of the variance of the mean error of the tracks in a square of
its radius. Two or three levels add up in the mean of a zone, which then has about all of it."""


class SplineSimulator:
    """A `simulation.Simulator`, for a spline that has a process."""

    def __init__(self, spline: Spline, graph: Graph, key: int, with_shift: bool = True) -> None:
        assert spline.model.process is not None
        self.spline, self.graph, self.radius = spline, graph, spline.model.process.radius
        report, self.cascade = spline.report, None
        spacing = min(self.radius / SPACINGS_PER_RADIUS, report.get("spacing") or np.inf)
        prior, is_smooth = None, True
        if (cascade := spline.cascade) is not None:
            prior = CascadePrior.of(spline.model, cascade.parameters, spacing, key)
            self.cascade = CascadeDraws(cascade, prior, graph)
            is_smooth = (
                len(cascade.stages) == 1 or report["df"] <= _MAX_SMOOTH_DF_SHARE * report["n"]
            )
        levelling = _levelling_levels(spline) if spline.model.variance.levelling else None
        self._errors = partial(_SplineErrors, key, with_shift, spacing, prior, is_smooth, levelling)

    def near(self, bounds: Box, draws: range) -> Deferred:
        frame = self.spline.model.frame
        summands = self.cascade.summands_near(frame.box(bounds), draws) if self.cascade else []
        margin = 0.0
        if self.cascade:
            # The nodes of the local variance lie up to two steps from a target along each axis.
            margin = 3 * _NODE_STEP * self.radius * float(np.linalg.norm(frame.stretch, 2))
        local = self.graph.shared(self.spline.near(padded(bounds, margin)))
        return Deferred(partial(self._errors, draws), ([local], summands))  # type: ignore[arg-type]


def _levelling_levels(spline: Spline) -> Covariance:
    """The covariance of the track errors that stay in the surface, but for their mean offset.

    The fit keeps their variance but not their extent, so the levels share it evenly. A wide level
    has less if it spans many tracks, whose errors average out.
    """
    process, scale = spline.model.process, spline.model.variance
    assert process is not None
    radii = process.levels.radii[process.n_subgrid_levels :]
    n_tracks = len(np.unique(spline.track_errors.tracks)) if spline.track_errors else 1
    area_per_track = diagonal(spline.bounds) ** 2 / 2 / n_tracks
    left, weights = scale.levelling - scale.mean_offset, []
    for n_left, radius in zip(range(len(radii), 1, -1), radii[::-1], strict=False):
        most = _WIDE_LEVEL_SHARE * scale.track_noise * area_per_track / radius**2
        weights.append(min(left / n_left, most))
        left -= weights[-1]
    # A field with no variance at all cannot be drawn.
    finest = max(left, np.finfo(float).eps * scale.levelling)
    return Covariance(process.levels.kernel, radii, (finest, *weights[::-1]))


@dataclass(frozen=True)
class _SplineErrors:
    """A `simulation.Errors`."""

    key: int
    with_shift: bool
    """Whether the error of the tracks' mean offset is drawn."""
    spacing: float
    cascade_prior: CascadePrior | None
    has_smooth_variance: bool
    """Whether a cascade's local variance may be interpolated, which saves a quarter of the time."""
    levelling: Covariance | None
    draws: range
    local: Sequence[LocalSpline]
    """It holds the one local spline."""
    summands: Sequence[Summand]

    def __call__(
        self, xy: Array, covariates: Array | None, features: Features | None = None
    ) -> Array:
        (spline,) = self.local
        scale, query = spline.model.variance, spline.query(xy, covariates, features)
        if spline.dense is None and spline.model.regions_with_a_surface is None:
            # One cascade has all the weight, so there is nothing to blend.
            errors = self._of_cascade(query)
        else:
            # Patches in time draw from one truth, and so need no scaling where they overlap.
            is_shared = spline.model.process is not None and spline.model.process.has_time
            blend = (Blend if is_shared else IndependentBlend)(len(self.draws), len(xy))
            for solution, rows, weight, _ in spline.parts(query):
                blend.add(rows, weight, self._of_solution(solution, query.take(rows)))
            errors = blend.draws() if isinstance(blend, IndependentBlend) else blend.mean()
        errors *= np.sqrt(scale.inflation)
        if self.levelling is not None:
            errors += self._of_levelling(query, self.levelling)
        if spline.model.mesh is not None:
            errors += self._of_heights(as_given(xy, covariates, features))
        return errors

    def _of_solution(self, solution: Solution, query: Query) -> Array:
        if not isinstance(solution, DenseSolution):
            return self._of_cascade(query)
        errors = solution.draw_errors(query, self.spacing, self.key, self.draws, self.with_shift).T
        return self._with_slopes(errors, solution, query)

    def _of_cascade(self, query: Query) -> Array:
        (spline,) = self.local
        assert spline.cascade is not None and self.cascade_prior is not None
        xy, levels = spline.model.frame.forward(query.xy), spline.cascade.levels

        def local_variance(places: Array) -> Array:
            return uncertainty.variances(levels, Targets(places)).local

        if spline.model.variance.is_constant:
            local = np.full(len(xy), spline.model.variance.prior_mean)
        elif self.has_smooth_variance:
            local = lattice.smoothed(local_variance, xy, _NODE_STEP * levels.process.radius)
        else:
            local = local_variance(xy)
        errors, size = np.empty((len(self.draws), len(xy))), _VALUES_AT_ONCE // len(self.draws)
        for start in range(0, len(xy), size):
            rows = slice(start, start + size)
            errors[:, rows] = self.cascade_prior.left_over(xy[rows], self.draws, self.summands).T
        errors *= np.sqrt(local)
        return self._with_slopes(errors, spline.cascade, query)

    def _with_slopes(self, errors: Array, solution: Solution, query: Query) -> Array:
        """Add what the errors of the covariates' slopes do to the surface."""
        model = self.local[0].model
        if len(model.fixed.slopes):
            covariance = model.variance.overall * model.fixed.slope_covariance
            slopes = draw_normal(covariance, key_of(self.key, "covariates"), self.draws)
            errors += slopes.T @ solution.unexplained_covariates(query)
        return errors

    def _of_heights(self, targets: Query) -> Array:
        """The errors of the heights on breaklines, which are alike over the finest radius."""
        (spline,), errors = self.local, np.zeros((len(self.draws), len(targets.xy)))
        process, rows = spline.model.process, spline.in_mesh(targets)
        assert process is not None
        if len(rows):
            term = Term(Covariance(process.levels.kernel, (process.radius,)))
            places = Places(spline.model.frame.forward(targets.xy[rows]), {})
            field = draw_terms(
                [term], places, self.spacing, key_of(self.key, "heights"), self.draws
            )
            errors[:, rows] = field.T * spline.surface(targets.take(rows)).line_errors
        return errors

    def _of_levelling(self, query: Query, levels: Covariance) -> Array:
        """The track errors that stay in the surface: a shift, and a field with these levels."""
        model = self.local[0].model
        places, key = Places(model.frame.forward(query.xy), {}), key_of(self.key, "levelling")
        variance = np.array([[self.with_shift * model.variance.mean_offset]])
        shift = draw_normal(variance, key_of(key, "offset"), self.draws)
        return (draw_terms([Term(levels)], places, levels.radius, key, self.draws) + shift).T
