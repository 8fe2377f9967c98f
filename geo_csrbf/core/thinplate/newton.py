"""The choice of λ on one grid, by safeguarded Newton steps in log λ."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from geo_csrbf.core.estimation import criteria
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.base import criterion_of, curve_score, variance_for_cp
from geo_csrbf.core.thinplate.system import System, Trial

_MAX_UPDATES = 30
"""A search makes at most this many solves, so that it ends even if it does not converge."""
_LONGEST_STEP = 2.0
"""A step in log λ is cut to this length, since the derivatives say little about what is farther."""
_SHORTEST_STEP = 0.1
"""A step this short ends the search, since the first-order correction covers it without a solve."""
_DIFFERENCE_STEP = 0.02
"""The criterion is differentiated over this step in log λ, within which its series is accurate."""


class NewtonSearch:
    """A search on one grid, which keeps its ``trials`` in the order in which they were made."""

    def __init__(self, system: System, probes: Array) -> None:
        self._system = system
        self._probes = probes
        self.trials: list[Trial] = []
        self.stalled = False
        """Whether it ended at a bound or on a plateau, which the next grid's could not leave."""
        total_weight = system.problem.weights.sum()
        dimensions = len(system.basis.knots)
        # At this log λ, the data and the penalty weigh alike in a cell that holds points.
        self._balanced = math.log(
            0.05 * total_weight / system.n_occupied * system.cell ** (4 - dimensions)
        )
        # Outside these bounds, rounding in one term of the matrix swamps the other.
        self._low = self._balanced - math.log(1e7)
        self._high = math.log(total_weight * min(1e2, 1e11 * system.cell**4))

    def run(self, settings: Settings, start: float | None) -> tuple[float, Array]:
        """Find the log λ that the settings ask for, beginning at ``start`` if that is given.

        Also return the curve (2, trials) of λ and the criterion, which is empty if there is none.
        """
        problem = self._system.problem
        criterion = criterion_of(settings)
        start = self._balanced if start is None else start
        no_curve = np.empty((2, 0))
        if (df := settings.df) is not None:
            return self._iterate(start, lambda trial: df_step(trial, df)), no_curve
        if criterion is None:
            given = float(settings.smoothing) / problem.scaling.smoothing_unit(2)
            return self._solve_once(math.log(given or 1e-300)), no_curve

        variance = (settings.noise or 1.0) ** 2
        if not problem.response.any():
            best = self._solve_once(self._high)
        else:
            if criterion == "cp" and not settings.noise:
                start = self._iterate(start, lambda trial: self._descent_step(trial, "reml", 1.0))
                variance = variance_for_cp(self.trials[-1].statistics_at(start))
            best = self._iterate(
                start, lambda trial: self._descent_step(trial, criterion, variance)
            )
        visited = {
            trial.log_smoothing: trial.statistics_at(trial.log_smoothing) for trial in self.trials
        }
        visited[best] = self.trials[-1].statistics_at(best)
        curve = [
            (math.exp(log_smoothing), curve_score(criterion, visited[log_smoothing], variance))
            for log_smoothing in sorted(visited)
        ]
        return best, np.array(curve).T

    def _solve_once(self, log_smoothing: float) -> float:
        """Make one trial, as near to this log λ as the bounds allow, and return where it was."""
        return self._iterate(log_smoothing, lambda _: 0.0)

    def _iterate(self, start: float, step_from: Callable[[Trial], float]) -> float:
        """Take steps until one is short, and return the log λ that is reached.

        The steps' directions bracket the answer, and a step that would leave the bracket is
        replaced by bisection.
        """
        below, above = -math.inf, math.inf
        following = min(max(start, self._low), self._high)
        for _ in range(_MAX_UPDATES):
            current = following
            self.trials.append(self._system.trial(current, self._probes))
            step = float(np.clip(step_from(self.trials[-1]), -_LONGEST_STEP, _LONGEST_STEP))
            if step > 0:
                below = current
            else:
                above = current
            following = min(max(current + step, self._low), self._high)
            revisits = following in (below, above) and following != current
            if revisits or not below <= following <= above:
                following = (below + above) / 2
            if abs(following - current) <= _SHORTEST_STEP:
                self.stalled |= following in (self._low, self._high)
                return following
        return current

    def _descent_step(self, trial: Trial, criterion: str, noise_variance: float) -> float:
        """Return Newton's step toward the minimum of a criterion, or 0 on a plateau."""
        offsets = np.array([-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP])
        statistics = trial.statistics_at(trial.log_smoothing + offsets)
        before, here, after = criteria.score(criterion, statistics, noise_variance)
        slope = (after - before) / (2 * _DIFFERENCE_STEP)
        curvature = (after - 2 * here + before) / _DIFFERENCE_STEP**2
        if abs(slope) < 0.01 and abs(curvature) < 0.02:
            self.stalled = True
            return 0.0
        return -slope / curvature if curvature > 0 else -math.copysign(_LONGEST_STEP, slope)


def df_step(trial: Trial, wanted: float, df: float | None = None) -> float:
    """Return Newton's step in log λ toward the ``wanted`` degrees of freedom.

    It starts from ``df`` if that is given, and otherwise from the trial's own estimate.
    """
    n = trial.series.n[0]
    n_contrasts = trial.series.n_contrasts[0]
    trace, trace_rate, _ = trial.series.trace
    n_terms = n - n_contrasts
    # The df beyond the trend's fall as a power of λ, so their logarithm is nearly linear in log λ.
    estimated_excess = max(n_contrasts - trace, 1e-9)
    excess = estimated_excess if df is None else max(df - n_terms, 1e-9)
    decay_rate = max(trace_rate / estimated_excess, 1e-9)
    return math.log(excess / max(wanted - n_terms, 1e-9)) / decay_rate
