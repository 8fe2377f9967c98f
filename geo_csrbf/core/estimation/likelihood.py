"""The parameters of a process that are most likely, given some windows.

A covariate as a coordinate, smoothness in time, a smoother kernel and a stretch of the plane are
departures from the plain model. Each must raise the likelihood. All but a covariate at its usual
scale are then tried on held-out sites; `covariate_search` says why that one is not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance.anisotropy import logs_of, stretch_from
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.comparison import CHANCE
from geo_csrbf.core.estimation.covariate_search import covariates_of, with_covariate_coordinates
from geo_csrbf.core.estimation.newton import Iterate, NewtonTerms
from geo_csrbf.core.estimation.parameters import process_of_logs, starting_logs
from geo_csrbf.core.estimation.time_search import with_best_change
from geo_csrbf.core.estimation.window_likelihood import STRETCH, Contribution, WindowLikelihood
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.kernels import Wendland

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
_STEEP_STEP = np.log(20)
"""With a step of log 27 in its variance, a level of Wendland C² is as rough over short distances
as the next finer one. Steps near that show a field that may be smoother than any sum of them."""
_ANISOTROPY_DOUBT = 7.0
"""This much evidence, as χ² with two degrees of freedom, is put down to chance: 3% of isotropic
data have more. The stretch is shrunk by the share that this is of all the evidence."""
_LEAST_RATIO = 1.2
"""A smaller ratio of the axes gains nothing, and is dropped."""
_MIN_INDEPENDENT_WINDOWS = 6
"""The disagreement of fewer windows says little about the error of their joint estimate."""


class Estimate(NamedTuple):
    process: Process
    """Its weights and its smoothing are multiples of ``variance``."""
    variance: float
    """The variance of the finest level, in the squared units of the values."""
    log_variance_sd: float
    """The standard deviation, between windows and beyond chance, of the log of their variance."""
    typical_variance: float
    """The geometric mean of the windows' variances, in multiples of the model's."""
    log_posterior: float
    """It compares forms of the process on the same windows."""


def maximise_likelihood(
    windows: Sequence[Window],
    form: Process,
    fit_anisotropy: bool = False,
    fit_kernel: bool = False,
    fit_coordinates: bool = False,
    least_cell: float = 0.0,
    each: Callable[..., Iterable[Contribution]] = map,
) -> Estimate:
    """Estimate the weights of the terms of ``form`` and its noise, and perhaps more.

    With ``fit_coordinates`` any covariate among the sites' features may become a coordinate.
    The anisotropy and the kernel are judged by the windows whose cells are at least ``least_cell``.
    ``each`` is like ``map``, and may work on the windows in parallel.
    """
    windows = [own for own in map(Window.without_straddling, windows) if len(own.sites)] or windows
    usable = [own for w in windows if (own := WindowLikelihood(w, form)).residual_df > 0]
    fit = Iterate(each, form, usable, starting_logs(form), form.stretch)
    if usable:
        if len(usable) >= _MANY_WINDOWS:
            pilot = replace(fit, windows=usable[::_PILOT]).rescaled().maximised()
            # The kernel is tried on all the windows only if it wins on these.
            fit_kernel = fit_kernel and _with_smoother_kernel(pilot, least_cell) is not pilot
            fit = replace(pilot, windows=usable)
        fit = fit.rescaled().maximised()
        for _ in range(_SCREENINGS):
            if (screened := without_blunders(fit)) is None:
                break
            fit = screened.rescaled().maximised()
        fit = with_best_change(fit) if form.has_time else fit
        fit = _with_smoother_kernel(fit, least_cell) if fit_kernel else fit
        fit = _with_anisotropy(fit, least_cell) if fit_anisotropy else fit
        fit = _with_coordinates(fit) if fit_coordinates and covariates_of(fit) else fit
    return _estimate(fit)


def without_blunders(fit: Iterate) -> Iterate | None:
    """None if there are none. They stay in the fit itself, but must not choose its model."""
    sizes = [np.abs(part.loo_residuals) for part in fit.contributions]
    # The ninth decile is 1.645 standard deviations, and allows for flats without any noise.
    scales = np.array([np.quantile(size, 0.9) / 1.645 for size in sizes])
    limit = max(_GROSS, np.sqrt(_SWAY * sum(own.residual_df for own in fit.windows)))
    windows = []
    for size, own, scale in zip(sizes, fit.windows, scales, strict=True):
        # Stand-ins for censored values fit so well that any measured one would seem a blunder.
        least = 1.0 if own.window.extra_df or own.window.extra_scatter else 0.0
        gross = size > limit * max(scale, np.median(scales), least)
        if 0 < np.count_nonzero(gross) <= _MAX_BLUNDER_SHARE * len(gross):
            own = WindowLikelihood(own.window.take(np.flatnonzero(~gross)), fit.form)
        windows.append(own)
    return None if windows == fit.windows else replace(fit, windows=windows)


def _estimate(fit: Iterate) -> Estimate:
    unit = float(np.exp(fit.logs[fit.form.n_subgrid_levels]))
    process = replace(process_of_logs(fit.form, fit.logs, unit), stretch=fit.stretch)
    return Estimate(process, unit, *_spread_of_variances(fit), -fit.newton_terms().objective)


def _spread_of_variances(fit: Iterate) -> tuple[float, float]:
    """The `log_variance_sd` and the `typical_variance` of an `Estimate`."""
    if len(fit.windows) < 3:
        return 0.0, 1.0
    # The log of a variance with k degrees of freedom has a variance of about 2 / k.
    chance = np.mean([2 / own.residual_df for own in fit.windows])
    chance *= 1 + np.sqrt(2 / (len(fit.windows) - 1))
    logs = np.log(np.maximum(fit.variance_ratios(), 1e-4))
    log_variance_sd = np.sqrt(max(logs.var(ddof=1) - chance, 0.0))
    return float(log_variance_sd), float(np.exp(logs.mean() + chance / 2))


def _with_coordinates(plain: Iterate) -> Iterate:
    """With many windows, a pilot sample of them chooses the covariates and their scales."""
    if len(plain.windows) < _MANY_WINDOWS:
        return with_covariate_coordinates(plain)
    pilot = plain.evaluated(windows=plain.windows[::_PILOT]).maximised()
    if (chosen := with_covariate_coordinates(pilot)) is pilot:
        return plain
    fit = replace(chosen, windows=plain.windows).in_form(chosen.form).maximised()
    return fit if fit.gain_over(plain) > 0 else plain


def _with_smoother_kernel(plain: Iterate, least_cell: float) -> Iterate:
    """With Wendland C⁴ in place of C², if the field is smoother than that can be."""
    if np.diff(plain.by_term(plain.logs)[0]).max(initial=0.0) < _STEEP_STEP:
        return plain
    smoother = plain.in_form(plain.form.with_kernel(Wendland(k=2))).maximised()
    is_more_likely = smoother.gain_over(plain) > 0
    # Held-out errors are mostly noise on such a field. They can show a loss, but seldom a gain.
    is_no_worse = smoother.advantage_over(plain, least_cell) > -CHANCE
    return smoother if is_more_likely and is_no_worse else plain


def _with_anisotropy(isotropic: Iterate, least_cell: float) -> Iterate:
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
    share = 1 - _ANISOTROPY_DOUBT * overstatement(best, at_best) / max(gain, 1e-9)
    stretch = stretch_from(max(share, 0.0) * logs_of(best.stretch))
    if np.linalg.cond(stretch) < _LEAST_RATIO:
        return isotropic
    stretched = isotropic.evaluated(stretch=stretch).maximised()
    return stretched if stretched.advantage_over(isotropic, least_cell) > 0 else isotropic


def overstatement(best: Iterate, newton: NewtonTerms) -> float:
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
