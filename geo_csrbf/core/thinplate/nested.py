"""Hancock and Hutchinson's double iteration: Newton steps in log λ on ever finer grids."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.estimation import criteria
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.base import criterion_of, curve_score, variance_for_cp
from geo_csrbf.core.thinplate.problem import Problem
from geo_csrbf.core.thinplate.system import System, Trial, draw_probes
from geo_csrbf.errors import warn

MAX_CELLS = 400_000
"""The most cells over the points in the finest grid; that many need about 1.5 GB."""
_MAX_CELLS_ALONG = 2**14
_MAX_UPDATES = 30
_LONGEST_STEP = 2.0
# The first-order correction covers a step this short, with no new solve.
_SHORTEST_STEP = 0.1
# A finer grid adds nothing once it moves the surface by this share of its own error variance.
_SETTLED = 0.01
_SAMPLE = 20_000


@dataclass(frozen=True)
class Outcome:
    """Where the iteration stopped."""

    system: System
    theta: float
    trial: Trial
    """The last solve, close to ``theta``."""
    curve: Array
    history: list[dict[str, Any]]
    """``cell``, ``coefficients``, ``updates``, ``smoothing``, ``df`` and ``gcv`` of each grid."""
    settled: bool


def refine(problem: Problem, settings: Settings) -> Outcome:
    """Halve the cells until a finer grid adds nothing, or the finest is reached."""
    probes, checks = draw_probes(problem), _Checks(problem)
    unit, criterion = problem.scaling.smoothing_unit(2), criterion_of(settings)
    history: list[dict[str, Any]] = []
    start, before = None, None
    for cell in _cell_sizes(problem.places):
        system = System(problem, cell)
        search = _Search(system, probes)
        theta, curve = search.run(settings, start)
        trial = search.trials[-1]
        figures, coefficients = trial.figures(theta), trial.corrected(theta)
        df = float(problem.n - figures.trace)
        history.append(
            {
                "cell": cell * problem.scaling.length,
                "coefficients": system.basis.size,
                "updates": len(search.trials),
                "smoothing": math.exp(theta) * unit,
                "df": df,
                "gcv": float(criteria.gcv(figures)),
            }
        )
        # Two grids that are both too coarse for the signal agree, and call it noise.
        if criterion:
            missed = checks.leaves_signal(system, coefficients, figures, settings.noise)
        else:
            missed = df > 1.25 * history[-2]["df"] if before is not None else True
            missed |= df < 0.95 * (settings.df or 0)
        surface = checks.between_points(system, coefficients)
        settled = not missed and before is not None and checks.agree(surface, before, figures)
        if settled:
            break
        before, start = surface, None if missed or search.stalled else theta
    else:
        warn(
            f'method="tps-grid" stopped at its finest grid, with cells of {history[-1]["cell"]:.3g}'
            ", while finer cells were still adding detail. The surface may be smoother than the "
            'exact spline; method="csrbf" has no such limit.'
        )
    return Outcome(system, theta, trial, curve, history, settled)


def _cell_sizes(places: Array) -> list[float]:
    """Local cell sizes, from a few cells across the points down to the finest."""
    extent = np.ptp(places, axis=0)
    finest = 1 / _MAX_CELLS_ALONG
    if len(extent) == 2:
        # The cells of the margin count too, and are most of a long thin grid.
        while np.prod(extent / finest + 30) > MAX_CELLS:
            finest *= 1.01
    return [finest * 2**level for level in range(math.floor(math.log2(0.25 / finest)), -1, -1)]


class _Search:
    """The choice of θ = log λ on one grid."""

    def __init__(self, system: System, probes: Array) -> None:
        self._system, self._probes = system, probes
        self.trials: list[Trial] = []
        self.stalled = False
        """Whether the search ended at a bound or on a plateau, where the next could not leave."""
        weight, cell = system.problem.weights.sum(), system.cell
        # The λ that weighs data and penalty alike in a cell that holds points.
        self._balanced = math.log(
            0.05 * weight / system.occupied * cell ** (4 - len(system.basis.knots))
        )
        # Outside these, rounding in one term of the matrix swamps the other.
        self._low = self._balanced - math.log(1e7)
        self._high = math.log(weight * min(1e2, 1e11 * cell**4))

    def run(self, settings: Settings, start: float | None) -> tuple[float, Array]:
        """θ, and the curve (2, trials) of the criterion if there is one."""
        problem, criterion = self._system.problem, criterion_of(settings)
        start = self._balanced if start is None else start
        if (df := settings.df) is not None:
            return self._newton(start, lambda trial: df_step(trial, df)), np.empty((2, 0))
        if criterion is None:
            given = float(settings.smoothing) / problem.scaling.smoothing_unit(2)
            return self._newton(math.log(given or 1e-300), lambda _: 0.0), np.empty((2, 0))

        variance = (settings.noise or 1.0) ** 2
        if not problem.response.any():
            theta = self._newton(self._high, lambda _: 0.0)
        else:
            if criterion == "cp" and not settings.noise:
                start = self._newton(start, lambda trial: self._descend(trial, "reml", 1.0))
                variance = variance_for_cp(self.trials[-1].figures(start))
            theta = self._newton(start, lambda trial: self._descend(trial, criterion, variance))
        visited = {t.theta: t.figures(t.theta) for t in self.trials}
        visited[theta] = self.trials[-1].figures(theta)
        curve = [
            (math.exp(t), curve_score(criterion, visited[t], variance)) for t in sorted(visited)
        ]
        return theta, np.array(curve).T

    def _newton(self, theta: float, step_from: Callable[[Trial], float]) -> float:
        """Take steps until one is short, bisecting whenever one would leave the bracket."""
        below, above = -math.inf, math.inf
        target = min(max(theta, self._low), self._high)
        for _ in range(_MAX_UPDATES):
            theta = target
            self.trials.append(self._system.trial(theta, self._probes))
            step = float(np.clip(step_from(self.trials[-1]), -_LONGEST_STEP, _LONGEST_STEP))
            below, above = (theta, above) if step > 0 else (below, theta)
            target = min(max(theta + step, self._low), self._high)
            if not below <= target <= above or (target in (below, above) and target != theta):
                target = (below + above) / 2
            if abs(target - theta) <= _SHORTEST_STEP:
                self.stalled |= target in (self._low, self._high)
                return target
        return theta

    def _descend(self, trial: Trial, criterion: str, variance: float) -> float:
        """Newton's step toward the minimum of a criterion."""
        h = 0.02
        figures = trial.figures(trial.theta + np.array([-h, 0, h]))
        before, here, after = criteria.score(criterion, figures, variance)
        slope, curvature = (after - before) / (2 * h), (after - 2 * here + before) / h**2
        if abs(slope) < 0.01 and abs(curvature) < 0.02:
            self.stalled = True
            return 0.0
        return -slope / curvature if curvature > 0 else -math.copysign(_LONGEST_STEP, slope)


def df_step(trial: Trial, wanted: float, df: float | None = None) -> float:
    """Newton's step toward ``wanted`` degrees of freedom from ``df``, or the trial's estimate."""
    expansion = trial.expansion
    terms = expansion.n[0] - expansion.free[0]
    # Beyond the trend they fall as a power of λ, so their logarithm is nearly linear in θ.
    estimate = max(expansion.free[0] - expansion.trace[0], 1e-9)
    have = estimate if df is None else max(df - terms, 1e-9)
    rate = max(expansion.trace[1] / estimate, 1e-9)
    return math.log(have / max(wanted - terms, 1e-9)) / rate


class _Checks:
    """Tests of whether a grid is fine enough, on a sample of the places and their neighbours."""

    def __init__(self, problem: Problem) -> None:
        places = problem.places
        self._problem = problem
        self._sample = np.random.default_rng(0).permutation(len(places))[:_SAMPLE]
        neighbours = KDTree(places).query(places[self._sample], k=min(5, len(places)))[1]
        self._nearest = neighbours[:, 1]
        # Not at the points: all grids agree there when the spline interpolates.
        self._between = (places[self._sample] + places[neighbours[:, -1]]) / 2

    def between_points(self, system: System, coefficients: Array) -> Array:
        indices, values = system.basis.at(self._between)
        return np.sum(coefficients[indices] * values, axis=0)

    def agree(self, surface: Array, other: Array, figures: criteria.FitStatistics) -> bool:
        """Whether two surfaces differ by little beside the error of either, or beside the data."""
        problem = self._problem
        # GCV estimates the variance of the noise plus that of the surface.
        error = criteria.gcv(figures) - figures.rss / figures.trace
        change = np.mean(problem.weights[self._sample] * (surface - other) ** 2)
        return bool(change <= max(_SETTLED * error, 1e-8 * np.mean(problem.response**2)))

    def leaves_signal(
        self,
        system: System,
        coefficients: Array,
        figures: criteria.FitStatistics,
        noise: float | None,
    ) -> bool:
        """Whether neighbouring residuals are more alike than chance allows."""
        response = self._problem.response
        if figures.rss <= max(figures.n * (noise or 0) ** 2, 1e-8 * response @ response):
            return False
        residuals = response - system.apply(coefficients)
        products = residuals[self._sample] * residuals[self._nearest]
        return bool(products.sum() > 4 * np.linalg.norm(products))
