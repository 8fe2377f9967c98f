"""The variance of each level of each term and of the noise, and the anisotropy, by likelihood.

The restricted likelihood is summed over windows at every scale. It is maximised by the
average-information form of Newton's method (Gilmour, Thompson and Cullis, 1995) over the log
variances and two stretches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from geo_csrbf.core.covariance.anisotropy import logs_of, stretch_from
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.window_likelihood import (
    STRETCH,
    STRETCH_UNIT,
    Contribution,
    WindowLikelihood,
)
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.points import Array

_PRIOR_STEP = 2.0
"""The prior mean of the step in log variance between levels. A thin-plate spline's is log 9."""
_BEND_SD = 1.0
"""The prior standard deviation of a change in that step."""
_SUBGRID_BEND_SD = 0.4
"""It is smaller if there are levels below the spacing of the points, since those are known only
from the power law that the others follow."""
_LEAST_SUBGRID_STEP = np.log(2.5)
"""Below the spacing of the points, variance that falls much more slowly than a Brownian surface's
is taken for noise, from which the points could not tell it."""
_OTHER_STEP_SD = 2.0
"""The prior standard deviation of a step in the log variance of any other term, which is vague."""
_MAX_STEPS = 25
"""Newton's method stops after this many steps at the latest."""
_CONVERGED = 0.2
"""It stops sooner if twice the promised gain in log likelihood is below this, far within chance."""
_MANY_WINDOWS = 40
"""With this many windows, a pilot sample of them is quicker for all but the last steps."""
_PILOT = 5
"""The pilot sample holds one window in this many."""
_GROSS = 8.0
"""A site whose leave-one-out residual exceeds this many robust standard deviations is a blunder."""
_MAX_BLUNDER_SHARE = 0.05
"""If more than this share of a window's sites are so far off, they are the terrain and stay."""
_SWAY = 0.2
"""Nor is a site left out unless it alone would raise the overall variance by this share. Lesser
ones are the heavy tails of the noise, which the smoothing has to allow for."""
_SCREENINGS = 3
"""Blunders are looked for up to this many times, since large ones hide smaller ones."""
_ANISOTROPY_DOUBT = 7.0
"""This much evidence, as χ² with two degrees of freedom, is put down to chance: 3% of isotropic
data have more. The stretch is shrunk by the share that this is of all the evidence."""
_LEAST_RATIO = 1.2
"""A smaller ratio of the axes gains nothing, and is dropped."""
_MAX_RATIO = 8.0
"""A larger ratio of the axes makes a survey so thin that tiles serve it badly."""
_MIN_INDEPENDENT_WINDOWS = 6
"""The disagreement of fewer windows says little about the error of their joint estimate."""
_WINDOW_DF = 4.0
"""The degrees of freedom of each window's own variance, when the anisotropy is estimated."""


class Estimate(NamedTuple):
    process: Process
    """Its weights and its smoothing are multiples of ``variance``."""
    variance: float
    """The variance of the finest level, in the squared units of the values."""
    log_variance_sd: float
    """The standard deviation, between windows and beyond chance, of the log of their variance."""
    typical_variance: float
    """The geometric mean of the windows' variances, in multiples of the model's."""


def maximise_likelihood(
    windows: Sequence[Window],
    form: Process,
    fit_anisotropy: bool,
    least_cell: float = 0.0,
    each: Callable[..., Iterable[Contribution]] = map,
) -> Estimate:
    """Estimate the weights of the terms of ``form`` and its noise, and perhaps its stretch.

    The anisotropy is estimated from the windows whose cells are at least ``least_cell``.
    ``each`` is like ``map``, and may work on the windows in parallel.
    """
    windows = [own for own in map(Window.without_straddling, windows) if len(own.sites)] or windows
    usable = [own for w in windows if (own := WindowLikelihood(w, form)).residual_df > 0]
    fit = _Iterate(each, form, usable, _starting_logs(form), form.stretch)
    if usable:
        if len(usable) >= _MANY_WINDOWS:
            pilot = replace(fit, windows=usable[::_PILOT]).rescaled().maximised()
            fit = replace(pilot, windows=usable)
        fit = fit.rescaled().maximised()
        for _ in range(_SCREENINGS):
            if (screened := fit.without_blunders()) is None:
                break
            fit = screened.rescaled().maximised()
        fit = _with_anisotropy(fit, least_cell) if fit_anisotropy else fit
    return fit.estimate()


def _starting_logs(form: Process) -> Array:
    """A field that is a little smoother than a Brownian surface, with modest errors and noise."""
    first, *others = (len(term.levels.radii) for term in form.terms)
    return np.concatenate(
        [1.5 * np.arange(first), [-1.0] * sum(others), [np.log(form.typical_weight) - 1]]
    )


class _NewtonTerms(NamedTuple):
    objective: float
    """Minus the log posterior."""
    gradients: Array
    """A row for the prior, and then one for each window."""
    information: Array

    @property
    def gradient(self) -> Array:
        return self.gradients.sum(axis=0)


@dataclass(frozen=True)
class _Iterate:
    """The parameters at one step of the search, and what each window makes of them."""

    each: Callable[..., Iterable[Contribution]]
    form: Process
    windows: list[WindowLikelihood]
    logs: Array
    stretch: Array
    fit_anisotropy: bool = False
    """Whether the stretch is sought too. Each window then has a variance of its own, so that the
    roughest does not decide for all."""
    contributions: Sequence[Contribution] = ()

    def evaluated(self, **changes: Any) -> _Iterate:
        fit = replace(self, **changes)
        evaluate = methodcaller("evaluate", fit.logs, fit.stretch, fit.fit_anisotropy)
        return replace(fit, contributions=list(self.each(evaluate, fit.windows)))

    def pairs(self) -> Iterable[tuple[Contribution, WindowLikelihood]]:
        return zip(self.contributions, self.windows, strict=True)

    def variance_ratios(self) -> Array:
        """Each window's own estimate of the variance, over the model's."""
        return np.array([part.quadratic_form / own.residual_df for part, own in self.pairs()])

    def rescaled(self) -> _Iterate:
        """With all the variances multiplied by the factor that suits the windows on average."""
        fit = self.evaluated()
        ratio = float(fit.variance_ratios().mean()) + 1e-300
        scaled = [part.scaled(ratio, own.residual_df) for part, own in fit.pairs()]
        return replace(fit, logs=fit.logs + np.log(ratio), contributions=scaled)

    def maximised(self) -> _Iterate:
        fit, newton, longest_step = self, self.newton_terms(), 2.0
        for _ in range(_MAX_STEPS):
            step = _bounded_step(newton.gradient, newton.information, longest_step)
            if -newton.gradient @ step < _CONVERGED:
                break
            trial = fit.moved(step)
            if (there := trial.newton_terms()).objective < newton.objective:
                fit, newton = trial, there
            else:
                longest_step = np.abs(step).max() / 3
        return fit

    def moved(self, step: Array) -> _Iterate:
        stretch = self.stretch
        if self.fit_anisotropy:
            # The product of two stretches also turns the plane, which changes no distance.
            product = stretch_from(step[STRETCH] / STRETCH_UNIT) @ stretch
            squares, vectors = np.linalg.eigh(product.T @ product)
            lengths = np.sqrt(np.clip(squares, 1 / _MAX_RATIO, _MAX_RATIO))
            stretch = (vectors * lengths) @ vectors.T
        return self.evaluated(logs=self.logs + step[: len(self.logs)], stretch=stretch)

    def newton_terms(self) -> _NewtonTerms:
        contrasts, deviations = self._prior()
        objective, gradients = deviations @ deviations / 2, [contrasts.T @ deviations]
        information = contrasts.T @ contrasts
        for part, window in self.pairs():
            misfit, weight, products = part.quadratic_form, 1.0, part.products
            if self.fit_anisotropy:
                # A variance of its own makes a window's distribution Student's t.
                df, spread = window.residual_df + _WINDOW_DF, part.quadratic_form + _WINDOW_DF
                misfit, weight = df * np.log1p(part.quadratic_form / _WINDOW_DF), df / spread
                products = products - np.outer(part.quadratic_forms, part.quadratic_forms) / spread
            objective += (part.log_det + misfit) / 2
            gradients.append((part.traces - weight * part.quadratic_forms) / 2)
            information += weight * products / 2
        return _NewtonTerms(objective, np.array(gradients), information)

    def _by_term(self, rows: Array) -> list[Array]:
        """The rows that belong to the levels of each term."""
        return np.split(rows, np.cumsum([len(term.levels.radii) for term in self.form.terms]))[:-1]

    def _prior(self) -> tuple[Array, Array]:
        """Standardised contrasts of the parameters, and how far each is from its prior mean."""
        subgrid = self.form.n_subgrid_levels
        levels, *others = self._by_term(np.eye(len(self.logs) + 2 * self.fit_anisotropy))
        steps = np.diff(levels, axis=0)
        too_flat = np.flatnonzero(np.diff(self.logs[: subgrid + 1]) < _LEAST_SUBGRID_STEP)
        priors = [
            (steps, _PRIOR_STEP, 2 * np.sqrt(len(levels))),
            (np.diff(steps, axis=0), 0.0, _SUBGRID_BEND_SD if subgrid else _BEND_SD),
            (steps[too_flat], _LEAST_SUBGRID_STEP, _SUBGRID_BEND_SD / 2),
            *((np.diff(rows, axis=0), 0.0, _OTHER_STEP_SD) for rows in others),
        ]
        contrasts = np.vstack([rows / sd for rows, _, sd in priors])
        means = np.concatenate([np.full(len(rows), mean / sd) for rows, mean, sd in priors])
        return contrasts, contrasts[:, : len(self.logs)] @ self.logs - means

    def without_blunders(self) -> _Iterate | None:
        """None if there are none. They stay in the fit itself, but must not choose its model."""
        sizes = [np.abs(part.loo_residuals) for part in self.contributions]
        # The ninth decile is 1.645 standard deviations, and allows for flats without any noise.
        scales = np.array([np.quantile(size, 0.9) / 1.645 for size in sizes])
        limit = max(_GROSS, np.sqrt(_SWAY * sum(own.residual_df for own in self.windows)))
        windows = []
        for size, own, scale in zip(sizes, self.windows, scales, strict=True):
            gross = size > limit * max(scale, np.median(scales))
            if 0 < np.count_nonzero(gross) <= _MAX_BLUNDER_SHARE * len(gross):
                own = WindowLikelihood(own.window.take(np.flatnonzero(~gross)), self.form)
            windows.append(own)
        return None if windows == self.windows else replace(self, windows=windows)

    def estimate(self) -> Estimate:
        variances = np.exp(self.logs)
        unit = float(variances[self.form.n_subgrid_levels])
        terms = tuple(
            replace(term, levels=replace(term.levels, weights=tuple((own / unit).tolist())))
            for term, own in zip(self.form.terms, self._by_term(variances), strict=True)
        )
        process = replace(
            self.form,
            surface=terms[: len(self.form.surface)],
            errors=terms[len(self.form.surface) :],
            stretch=self.stretch,
            smoothing=float(variances[-1] / unit),
        )
        return Estimate(process, unit, *self._spread_of_variances())

    def _spread_of_variances(self) -> tuple[float, float]:
        """The last two fields of an `Estimate`."""
        if len(self.windows) < 3:
            return 0.0, 1.0
        # The log of a variance with k degrees of freedom has a variance of about 2 / k.
        chance = np.mean([2 / own.residual_df for own in self.windows])
        chance *= 1 + np.sqrt(2 / (len(self.windows) - 1))
        logs = np.log(np.maximum(self.variance_ratios(), 1e-4))
        log_variance_sd = np.sqrt(max(logs.var(ddof=1) - chance, 0.0))
        return float(log_variance_sd), float(np.exp(logs.mean() + chance / 2))


def _with_anisotropy(isotropic: _Iterate, least_cell: float) -> _Iterate:
    """Estimate the stretch, and shrink it as far as chance or overdispersion explains it."""
    if not (informative := [own for own in isotropic.windows if own.window.cell >= least_cell]):
        return isotropic
    start = replace(isotropic, windows=informative).evaluated(fit_anisotropy=True)
    at_start = start.newton_terms()
    score = at_start.gradient[STRETCH]
    step = np.linalg.lstsq(at_start.information[STRETCH, STRETCH], score, rcond=None)[0]
    # One Newton step falls short of a strong anisotropy, but not by half.
    if step @ score < _ANISOTROPY_DOUBT / 2 or np.hypot(*step) < np.log(_LEAST_RATIO):
        return isotropic
    best = start.maximised()
    at_best = best.newton_terms()
    unstretched = best.evaluated(stretch=np.eye(2)).newton_terms()
    gain = 2 * (min(unstretched.objective, at_start.objective) - at_best.objective)
    share = 1 - _ANISOTROPY_DOUBT * _overstatement(best, at_best) / max(gain, 1e-9)
    stretch = stretch_from(max(share, 0.0) * logs_of(best.stretch))
    if np.linalg.cond(stretch) < _LEAST_RATIO:
        return isotropic
    return isotropic.evaluated(stretch=stretch).maximised()


def _overstatement(best: _Iterate, newton: _NewtonTerms) -> float:
    """How many times the windows overstate their evidence for a stretch."""
    # Windows that overlap count the same sites again.
    places = np.concatenate([own.window.sites.xy for own in best.windows])
    overlap = len(places) / len(np.unique(places, axis=0))
    scores, information = newton.gradients[1:, STRETCH], newton.information[STRETCH, STRETCH]
    overdispersion = np.square(scores).sum() / np.trace(information)
    # Among many separate windows, heavy tails already show in the overdispersion.
    kurtosis = 1.0
    if len(best.windows) / overlap < _MIN_INDEPENDENT_WINDOWS:
        squares = [np.square(part.loo_residuals) for part in best.contributions]
        kurtosis = np.mean(np.concatenate([s / (s.mean() + 1e-300) for s in squares]) ** 2) / 3
    return float(overlap * max(1.0, overdispersion, kurtosis))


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
