"""Hancock and Hutchinson's double iteration: Newton steps in log λ on ever finer grids."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.estimation import criteria
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.base import criterion_of
from geo_csrbf.core.thinplate.newton import NewtonSearch
from geo_csrbf.core.thinplate.problem import Problem
from geo_csrbf.core.thinplate.system import System, Trial, draw_probes
from geo_csrbf.errors import warn

MAX_CELLS = 400_000
"""The finest grid has at most this many cells, which need about 1.5 GB."""
_MAX_CELLS_ALONG = 2**14
"""It has at most this many along an axis, which is the limit that counts in one dimension."""
_MARGIN_CELLS = 30
"""The margins add about this many cells to each axis, and are most of a long, thin grid."""
_SETTLED_SHARE = 0.01
"""A finer grid adds nothing once it moves the surface by this share of its own error variance."""
_MAX_DF_GROWTH = 1.25
"""At a given λ, a grid may still be too coarse if it has this many times the df of the last."""
_MIN_DF_SHARE = 0.95
"""A grid is too coarse if it reaches less than this share of the df that were asked for."""
_SAMPLE_SIZE = 20_000
"""A grid is tested at no more than this many places, which bounds the cost of the tests."""


@dataclass(frozen=True)
class Outcome:
    """The grid and the λ at which the iteration stopped."""

    system: System
    log_smoothing: float
    trial: Trial
    """The last solve, which was close to ``log_smoothing``."""
    curve: Array
    """(2, trials): each λ that was tried on the last grid, and the criterion there."""
    history: list[dict[str, Any]]
    """``cell``, ``coefficients``, ``updates``, ``smoothing``, ``df`` and ``gcv`` of each grid."""
    settled: bool
    """Whether the iteration stopped because a finer grid added nothing."""


def refine(problem: Problem, settings: Settings) -> Outcome:
    """Halve the cells until a finer grid adds nothing, or the finest is reached."""
    probes = draw_probes(problem)
    checks = _ResolutionChecks(problem)
    unit = problem.scaling.smoothing_unit(2)
    history: list[dict[str, Any]] = []
    start = None
    previous_surface = None
    for cell in _cell_sizes(problem.places):
        system = System(problem, cell)
        search = NewtonSearch(system, probes)
        log_smoothing, curve = search.run(settings, start)
        trial = search.trials[-1]
        statistics = trial.statistics_at(log_smoothing)
        coefficients = trial.coefficients_at(log_smoothing)
        df = float(problem.n - statistics.trace)
        history.append(
            {
                "cell": cell * problem.scaling.length,
                "coefficients": system.basis.size,
                "updates": len(search.trials),
                "smoothing": math.exp(log_smoothing) * unit,
                "df": df,
                "gcv": float(criteria.gcv(statistics)),
            }
        )
        # Agreement is not enough: two grids that are both too coarse call the same signal noise.
        if criterion_of(settings):
            too_coarse = checks.leaves_signal(system, coefficients, statistics, settings.noise)
        else:
            still_growing = len(history) == 1 or df > _MAX_DF_GROWTH * history[-2]["df"]
            too_coarse = still_growing or df < _MIN_DF_SHARE * (settings.df or 0)
        surface = checks.between_points(system, coefficients)
        settled = (
            not too_coarse
            and previous_surface is not None
            and checks.agree(surface, previous_surface, statistics)
        )
        if settled:
            break
        previous_surface = surface
        start = None if too_coarse or search.stalled else log_smoothing
    else:
        warn(
            f'method="tps-grid" stopped at its finest grid, with cells of {history[-1]["cell"]:.3g}'
            ", while finer cells were still adding detail. The surface may be smoother than the "
            'exact spline; method="csrbf" has no such limit.'
        )
    return Outcome(system, log_smoothing, trial, curve, history, settled)


def _cell_sizes(places: Array) -> list[float]:
    """List the local cell sizes, which halve from a few cells across the points to the finest."""
    extent = np.ptp(places, axis=0)
    finest = 1 / _MAX_CELLS_ALONG
    if len(extent) == 2:
        while np.prod(extent / finest + _MARGIN_CELLS) > MAX_CELLS:
            finest *= 1.01
    n_halvings = math.floor(math.log2(0.25 / finest))
    return [finest * 2**k for k in range(n_halvings, -1, -1)]


class _ResolutionChecks:
    """Tests of whether a grid is fine enough, on a sample of the places and their neighbours."""

    def __init__(self, problem: Problem) -> None:
        places = problem.places
        self._problem = problem
        self._sample = np.random.default_rng(0).permutation(len(places))[:_SAMPLE_SIZE]
        _, neighbours = KDTree(places).query(places[self._sample], k=min(5, len(places)))
        self._nearest = neighbours[:, 1]
        # Grids are compared between the points, since all agree at points that they interpolate.
        self._between = (places[self._sample] + places[neighbours[:, -1]]) / 2

    def between_points(self, system: System, coefficients: Array) -> Array:
        """Return the surface midway between each sampled place and one of its neighbours."""
        indices, values = system.basis.at(self._between)
        return np.sum(coefficients[indices] * values, axis=0)

    def agree(self, surface: Array, other: Array, statistics: criteria.FitStatistics) -> bool:
        """Say whether two surfaces differ by little beside their error, or beside the data."""
        problem = self._problem
        # GCV estimates the variance of the noise plus that of the surface.
        error_variance = criteria.gcv(statistics) - statistics.rss / statistics.trace
        change = np.mean(problem.weights[self._sample] * (surface - other) ** 2)
        negligible = 1e-8 * np.mean(problem.response**2)
        return bool(change <= max(_SETTLED_SHARE * error_variance, negligible))

    def leaves_signal(
        self,
        system: System,
        coefficients: Array,
        statistics: criteria.FitStatistics,
        noise: float | None,
    ) -> bool:
        """Say whether neighbouring residuals are more alike than chance allows."""
        response = self._problem.response
        if statistics.rss <= max(statistics.n * (noise or 0) ** 2, 1e-8 * response @ response):
            return False
        residuals = response - system.fitted(coefficients)
        products = residuals[self._sample] * residuals[self._nearest]
        # Without signal the sum has a mean of about zero, and the norm is its standard deviation.
        return bool(products.sum() > 4 * np.linalg.norm(products))
