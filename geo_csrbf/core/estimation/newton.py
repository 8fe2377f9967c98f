"""The search for the most probable parameters of one form of process.

The restricted likelihood is summed over windows at every scale. With a prior, it is maximised by
the average-information form of Newton's method (Gilmour, Thompson and Cullis, 1995) over the
logarithms of `parameters` and two stretches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from geo_csrbf.core.covariance.anisotropy import stretch_from
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.comparison import advantage
from geo_csrbf.core.estimation.parameters import Slots, logs_of_process
from geo_csrbf.core.estimation.window_covariance import STRETCH_UNIT
from geo_csrbf.core.estimation.window_likelihood import STRETCH, Contribution, WindowLikelihood
from geo_csrbf.core.points import Array

_PRIOR_STEP = np.log(3)
"""The prior mean of the step in log variance between levels is a Brownian surface's. Most real
surveys are near it, and a thin-plate spline's is log 9."""
_STEP_SD, _STEP_EVIDENCE = 0.4, 500
"""The prior standard deviation of the mean of the steps, for up to this many degrees of freedom.
Over 22 real surveys of 65 to 500 points, it lowers the held-out error by 0.6% beside a vague prior.
With more evidence it widens, since it could then move only the levels that the noise hides."""
_STEP_DF = 3.0
"""That prior is Student's t, with so few degrees of freedom that it yields to a smooth field. So
is that of a mean duration."""

_BEND_SD = 1.0
"""The prior standard deviation of a change in the step."""
_SUBGRID_BEND_SD = 0.4
"""It is smaller for the levels below the spacing of the points, since those are known only from
the power law that the others follow."""
_LEAST_SUBGRID_STEP = np.log(3)
"""Below the spacing of the points, variance that falls more slowly than a Brownian surface's is
taken for noise, from which the points could not tell it."""
_FLATNESS_SD = 0.02
"""The prior standard deviation of a shortfall from that step. It is in effect a bound."""
_OTHER_STEP_SD = 2.0
"""The prior standard deviation of a step in the log variance of any other term, which is vague."""
_DURATION_STEP, _DURATION_STEP_SD = np.log(3) / 2, 0.7
"""The prior mean and standard deviation of the step in log duration between levels. It lies
between a field whose scales all last alike (0) and one that drifts past at one speed (log 3)."""

_DURATION_BEND_SD = 0.5
"""The prior standard deviation of a change in that step."""

_DURATION_SD = 2.0
"""The prior standard deviation of a term's mean log duration about its starting value. It only
keeps one that the points say nothing of from running away."""

_SHORT_DURATION_SD = 0.15
"""That of a shortfall in the log duration of a term with one level, which is a station's own. It
is nearly a bound. Such a term could otherwise turn into noise, which the surface would follow."""

_SCALE_SD = 2.0
"""The prior standard deviation of the log scale of a covariate, while that is sought."""

_HELD_SD = 1e-3
"""That of any other log scale, which stays as the form has it."""

_MAX_STEPS = 25
"""Newton's method stops after this many steps at the latest."""
_LONGEST_STEP = 2.0
"""No log variance moves by more than this at once, since the quadratic model fails beyond."""
_CONVERGED = 0.2
"""It stops sooner if twice the promised gain in log likelihood is below this, far within chance."""
_MAX_RATIO = 8.0
"""A larger ratio of the axes makes a survey so thin that tiles serve it badly."""
_WINDOW_DF = 4.0
"""The degrees of freedom of each window's own variance, when the anisotropy is estimated."""


class NewtonTerms(NamedTuple):
    objective: float
    """Minus the log posterior."""
    gradients: Array
    """A row for the prior, and then one for each window."""
    information: Array

    @property
    def gradient(self) -> Array:
        return self.gradients.sum(axis=0)


class _Normal(NamedTuple):
    """A normal prior on each of some linear combinations of the parameters."""

    contrasts: Array
    mean: float
    sd: float


@dataclass(frozen=True)
class Iterate:
    """The parameters at one step of the search, and what each window makes of them."""

    each: Callable[..., Iterable[Contribution]]
    form: Process
    windows: list[WindowLikelihood]
    logs: Array
    """See `Slots`."""
    stretch: Array
    fit_anisotropy: bool = False
    """Whether the stretch is sought too. Each window then has a variance of its own, so that the
    roughest does not decide for all."""
    contributions: Sequence[Contribution] = ()
    fit_scale: bool = False
    """Whether the scale of the last covariate that is a coordinate is sought too."""
    share_variance: bool = False
    """Whether the windows have one variance even while the stretch is sought."""

    def evaluated(self, **changes: Any) -> Iterate:
        fit = replace(self, **changes)
        evaluate = methodcaller("evaluate", fit.logs, fit.stretch, fit.fit_anisotropy)
        return replace(fit, contributions=list(self.each(evaluate, fit.windows)))

    def pairs(self) -> Iterable[tuple[Contribution, WindowLikelihood]]:
        return zip(self.contributions, self.windows, strict=True)

    def in_form(self, form: Process, *more_logs: float) -> Iterate:
        """The same windows and parameters for another form, which may have ``more_logs``."""
        windows = [WindowLikelihood(own.window, form) for own in self.windows]
        return self.evaluated(form=form, windows=windows, logs=np.append(self.logs, more_logs))

    def gain_over(self, plain: Iterate) -> float:
        """In log posterior."""
        return plain.newton_terms().objective - self.newton_terms().objective

    def advantage_over(self, plain: Iterate, least_cell: float = 0.0) -> float:
        """The `advantage` in the windows whose cells are at least ``least_cell``."""
        parts, plain_parts = (
            [part for part, own in one.pairs() if own.window.cell >= least_cell]
            for one in (self, plain)
        )
        return advantage(parts, plain_parts)

    def variance_ratios(self) -> Array:
        """Each window's own estimate of the variance, over the model's."""
        return np.array([part.quadratic_form / own.residual_df for part, own in self.pairs()])

    def rescaled(self) -> Iterate:
        """With all the variances multiplied by the factor that suits the windows on average."""
        fit = self.evaluated()
        ratio = float(fit.variance_ratios().mean()) + 1e-300
        scaled = [part.scaled(ratio, own.residual_df) for part, own in fit.pairs()]
        logs = fit.logs.copy()
        logs[Slots.of(self.form).variances] += np.log(ratio)
        return replace(fit, logs=logs, contributions=scaled)

    def maximised(self) -> Iterate:
        fit, newton, longest_step = self, self.newton_terms(), _LONGEST_STEP
        for _ in range(_MAX_STEPS):
            step, promised_gain = fit._step(newton, longest_step)
            if promised_gain < _CONVERGED:
                break
            trial = fit.moved(step)
            if (there := trial.newton_terms()).objective < newton.objective:
                fit, newton, longest_step = trial, there, min(2 * longest_step, _LONGEST_STEP)
            else:
                longest_step = np.abs(step).max() / 3
        return fit

    def _step(self, newton: NewtonTerms, longest_step: float) -> tuple[Array, float]:
        """The next step, and twice the gain that it promises.

        If it would make a subgrid step too flat, it is found again with that penalty in view.
        """
        step = _bounded_step(newton.gradient, newton.information, longest_step)
        too_flat = self._too_flat(self.logs)
        while ((ahead := self._too_flat(self.logs + step[: len(self.logs)])) & ~too_flat).any():
            too_flat = too_flat | ahead
            bounded = self.newton_terms(too_flat)
            step = _bounded_step(bounded.gradient, bounded.information, longest_step)
        return step, float(-newton.gradient @ step)

    def _too_flat(self, logs: Array) -> Array:
        subgrid = self.form.n_subgrid_levels
        steps = [np.diff(own[: subgrid + 1]) for own in self.by_term(logs)[: self._n_fields]]
        return np.array(steps) < _LEAST_SUBGRID_STEP

    @property
    def _n_fields(self) -> int:
        """The first so many terms have all the levels. With time, one of them is static."""
        return sum(term.levels.radii == self.form.levels.radii for term in self.form.surface)

    def moved(self, step: Array) -> Iterate:
        stretch = self.stretch
        if self.fit_anisotropy:
            # The product of two stretches also turns the plane, which changes no distance.
            product = stretch_from(step[STRETCH] / STRETCH_UNIT) @ stretch
            squares, vectors = np.linalg.eigh(product.T @ product)
            lengths = np.sqrt(np.clip(squares, 1 / _MAX_RATIO, _MAX_RATIO))
            stretch = (vectors * lengths) @ vectors.T
        return self.evaluated(logs=self.logs + step[: len(self.logs)], stretch=stretch)

    def newton_terms(self, too_flat: Array | None = None) -> NewtonTerms:
        """``too_flat`` marks the subgrid steps to penalise, if not just those that are so now."""
        too_flat = self._too_flat(self.logs) if too_flat is None else too_flat
        contrasts, deviations = self._prior(too_flat)
        objective, gradients = deviations @ deviations / 2, [contrasts.T @ deviations]
        information = contrasts.T @ contrasts
        for part, window in self.pairs():
            misfit, weight, products = part.quadratic_form, 1.0, part.products
            if self.fit_anisotropy and not self.share_variance:
                # A variance of its own makes a window's distribution Student's t.
                df, spread = window.residual_df + _WINDOW_DF, part.quadratic_form + _WINDOW_DF
                misfit, weight = df * np.log1p(part.quadratic_form / _WINDOW_DF), df / spread
                products = products - np.outer(part.quadratic_forms, part.quadratic_forms) / spread
            objective += (part.log_det + misfit) / 2
            gradients.append((part.traces - weight * part.quadratic_forms) / 2)
            information += weight * products / 2
        return NewtonTerms(objective, np.array(gradients), information)

    def by_term(self, rows: Array) -> list[Array]:
        """The rows that belong to the levels of each term."""
        return np.split(rows, np.cumsum([len(term.levels.radii) for term in self.form.terms]))[:-1]

    def _prior(self, too_flat: Array) -> tuple[Array, Array]:
        """Standardised contrasts of the parameters, and how far each is from its prior mean."""
        subgrid, count = self.form.n_subgrid_levels, len(self.logs)
        identity = np.eye(count + 2 * self.fit_anisotropy)
        by_term = [np.diff(rows, axis=0) for rows in self.by_term(identity)]
        evidence = sum(own.residual_df for own in self.windows)
        step_sd = _STEP_SD * np.sqrt(max(evidence / _STEP_EVIDENCE, 1.0))
        priors = [_Normal(steps, 0.0, _OTHER_STEP_SD) for steps in by_term[self._n_fields :]]
        for steps, is_too_flat in zip(by_term, too_flat, strict=False):
            priors += [
                _Normal(np.diff(steps, axis=0)[:subgrid], 0.0, _SUBGRID_BEND_SD),
                _Normal(np.diff(steps, axis=0)[subgrid:], 0.0, _BEND_SD),
                _Normal(steps[:subgrid][is_too_flat], _LEAST_SUBGRID_STEP, _FLATNESS_SD),
                self._student(steps.mean(axis=0), _PRIOR_STEP, step_sd),
            ]
        priors += self._priors_of_damping(identity)
        contrasts = np.vstack([rows / sd for rows, _, sd in priors])
        means = np.concatenate([np.full(len(rows), mean / sd) for rows, mean, sd in priors])
        return contrasts, contrasts[:, :count] @ self.logs - means

    def _student(self, contrast: Array, mean: float, scale: float) -> _Normal:
        """The normal prior that matches one of Student's t here, in its value and its slope."""
        now = float(contrast[: len(self.logs)] @ self.logs)
        deviation, slope = _as_student((now - mean) / scale)
        return _Normal(contrast[None], now - deviation * scale / slope, scale / slope)

    def _priors_of_damping(self, identity: Array) -> list[_Normal]:
        """Those of the durations and the covariates' scales, about their values in ``form``."""
        slots, start = Slots.of(self.form), logs_of_process(self.form)
        counts = [len(term.durations) for term in self.form.terms if term.durations]
        durations = np.split(identity[slots.durations], np.cumsum(counts, dtype=int))[:-1]
        priors = [
            _Normal(
                identity[[row]],
                start[row],
                _SCALE_SD if self.fit_scale and row == len(start) - 1 else _HELD_SD,
            )
            for row in range(len(start))[slots.scales]
        ]
        for rows in durations:
            mean, steps = rows.mean(axis=0), np.diff(rows, axis=0)
            centre = float(mean[: len(start)] @ start)
            is_too_short = not len(steps) and mean[: len(start)] @ self.logs < centre
            priors += [
                _Normal(mean[None], centre, _SHORT_DURATION_SD)
                if is_too_short
                else self._student(mean, centre, _DURATION_SD),
                _Normal(steps, _DURATION_STEP, _DURATION_STEP_SD),
                _Normal(np.diff(steps, axis=0), 0.0, _DURATION_BEND_SD),
            ]
        return priors


def _as_student(deviation: float) -> tuple[float, float]:
    """The normal deviation that is as improbable as this one of Student's t, and its derivative."""
    square = deviation**2 / _STEP_DF
    normal = np.sqrt((_STEP_DF + 1) * np.log1p(square))
    slope = (_STEP_DF + 1) / _STEP_DF * abs(deviation) / (1 + square) / normal if normal else 1.0
    return float(np.copysign(normal, deviation)), float(slope)


def _bounded_step(gradient: Array, information: Array, longest_step: float) -> Array:
    """Newton's step, with Levenberg's damping.

    A weight that heads for zero must not hold up the others, as it would if the step were cut.
    """
    values, vectors = np.linalg.eigh(information)
    damping = 0.01
    while True:
        step = -vectors @ (vectors.T @ gradient / (np.maximum(values, 0) + damping))
        if not np.abs(step).max() > longest_step:
            return step
        damping *= 1.5
