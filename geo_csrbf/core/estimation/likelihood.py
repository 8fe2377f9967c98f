"""The variance of each level, of track errors and of noise, and the anisotropy, by likelihood.

The restricted likelihood is summed over windows at every scale. It is maximised by the
average-information form of Newton's method (Gilmour, Thompson and Cullis, 1995) over the log
variances and two stretches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.anisotropy import logs_of, stretch_from
from geo_csrbf.core.estimation.windows import Components, Contribution, Window, WindowTerm
from geo_csrbf.core.points import Array

_SLOPE = 2.0
"""The prior step in log variance from one level to the next; a thin-plate spline's is log 9."""
_BEND, _SPARSE_BEND = 1.0, 0.4
"""The prior standard deviation of a change in that step. Components below the spacing of the
points are known only from the power law that the others follow, so they need the smaller."""
_LEAST_ROUGH_STEP = np.log(2.5)
"""Below the spacing of the points, variance that falls much more slowly than a Brownian surface's
is taken for noise, from which the points could not tell it."""
_TRACK_STEP = 2.0
"""The prior standard deviation of a step in the log variance of track errors, which is vague."""
_MOST_STEPS, _CONVERGED = 25, 0.2
"""Newton's method stops when twice the promised gain in log likelihood is far within chance."""
_MANY_WINDOWS, _PILOT = 40, 5
"""Of so many windows, one in five finds the way, and all are needed only for the last steps."""
_GROSS, _MOST_GROSS, _SCREENINGS = 8.0, 0.05, 3
"""A site that misses by so many robust standard deviations is left out of the likelihood, unless
more than this share of its window does: then they are the terrain. Large ones hide smaller."""
_SWAY = 0.2
"""Nor is a site left out unless it alone would raise the overall variance by this share. Lesser
ones are the heavy tails of the noise, which the smoothing has to allow for."""
_ANISOTROPY_DOUBT = 7.0
"""Evidence, as χ² with two degrees of freedom, that is put down to chance: 3% of isotropic data
have more. The stretch is shrunk by the share that this is of all the evidence."""
_LEAST_RATIO, _MOST_RATIO = 1.2, 8.0
"""Of the axes. Less gains nothing, and more makes a survey so thin that tiles serve it badly."""
_VOTERS = 6
"""The fewest windows whose disagreement says much about the error of their joint estimate."""
_WINDOW_DF = 4.0
"""Degrees of freedom of each window's own variance, when the windows vote on the anisotropy."""


@dataclass(frozen=True)
class VarianceComponents:
    covariance: Covariance
    track_covariance: Covariance | None
    noise_variance: float
    stretch: Array
    unevenness: float
    """Standard deviation, between windows and beyond chance, of the log of their variance."""
    typical: float
    """The geometric mean of the windows' variances, in multiples of the model's."""


def fit_components(
    windows: Sequence[Window],
    components: Components,
    stretch: Array | None,
    least_cell: float = 0.0,
    each: Callable[..., Iterable[Contribution]] = map,
) -> VarianceComponents:
    """With ``stretch`` None, the anisotropy is estimated too, from cells of ``least_cell`` up.

    ``each`` is like ``map``, and may work on the windows in parallel.
    """
    kernel, radii, track_radii, _ = components
    windows = [own for own in map(Window.unmixed, windows) if len(own.sites)] or windows
    terms = [term for term in (WindowTerm(w, components) for w in windows) if term.free > 0]
    weight = np.median(np.concatenate([w.sites.weight / w.sites.count for w in windows]))
    logs = np.concatenate([1.5 * np.arange(len(radii)), [-1.0] * len(track_radii), [-1.0]])
    logs[-1] += np.log(weight)
    fit = _Fit(each, components, terms, logs, np.eye(2) if stretch is None else stretch)
    if terms:
        if len(terms) >= _MANY_WINDOWS:
            fit = replace(replace(fit, terms=terms[::_PILOT]).rescaled().maximised(), terms=terms)
        fit = fit.rescaled().maximised()
        for _ in range(_SCREENINGS):
            if (screened := fit.without_blunders()) is None:
                break
            fit = screened.rescaled().maximised()
        fit = _with_anisotropy(fit, least_cell) if stretch is None else fit
    variances = tuple(np.exp(fit.logs).tolist())
    return VarianceComponents(
        Covariance(kernel, radii, variances[: len(radii)]),
        Covariance(kernel, track_radii, variances[len(radii) : -1]) if track_radii else None,
        variances[-1],
        fit.stretch,
        *fit.unevenness(),
    )


@dataclass(frozen=True)
class _Fit:
    """The parameters at one step of the search, and what each window makes of them."""

    each: Callable[..., Iterable[Contribution]]
    components: Components
    terms: list[WindowTerm]
    logs: Array
    stretch: Array
    turn: bool = False
    """Whether the stretch is sought too. Each window then has a variance of its own, so that the
    roughest does not decide for all."""
    parts: Sequence[Contribution] = ()

    def evaluated(self, **changes: Array | bool) -> _Fit:
        fit = replace(self, **changes)  # type: ignore[arg-type]
        evaluate = methodcaller("evaluate", fit.logs, fit.stretch, fit.turn)
        return replace(fit, parts=list(self.each(evaluate, fit.terms)))

    def variance_ratios(self) -> Array:
        return np.array([p.energy / t.free for p, t in zip(self.parts, self.terms, strict=True)])

    def rescaled(self) -> _Fit:
        fit = self.evaluated()
        ratio = float(fit.variance_ratios().mean()) + 1e-300
        parts = [p.scaled(ratio, term.free) for p, term in zip(fit.parts, fit.terms, strict=True)]
        return replace(fit, logs=fit.logs + np.log(ratio), parts=parts)

    def maximised(self) -> _Fit:
        fit, reach = self, 2.0
        objective, gradients, information = fit.newton_terms()
        for _ in range(_MOST_STEPS):
            step = _bounded_step(gradients.sum(axis=0), information, reach)
            if -gradients.sum(axis=0) @ step < _CONVERGED:
                break
            trial = fit.moved(step)
            if (terms := trial.newton_terms())[0] < objective:
                fit, (objective, gradients, information) = trial, terms
            else:
                reach = np.abs(step).max() / 3
        return fit

    def moved(self, step: Array) -> _Fit:
        stretch = self.stretch
        if self.turn:
            turned = stretch_from(step[-2:] / 4) @ stretch
            squares, vectors = np.linalg.eigh(turned.T @ turned)
            lengths = np.sqrt(np.clip(squares, 1 / _MOST_RATIO, _MOST_RATIO))
            stretch = (vectors * lengths) @ vectors.T
        return self.evaluated(logs=self.logs + step[: len(self.logs)], stretch=stretch)

    def newton_terms(self) -> tuple[float, Array, Array]:
        """Minus the log posterior; the gradient of the prior and each window; the information."""
        design, misfit = self._prior()
        objective, gradients = misfit @ misfit / 2, [design.T @ misfit]
        information = design.T @ design
        for part, term in zip(self.parts, self.terms, strict=True):
            energy, weight, products = part.energy, 1.0, part.products
            if self.turn:  # Student's t in place of the normal distribution.
                energy = (term.free + _WINDOW_DF) * np.log1p(part.energy / _WINDOW_DF)
                weight = (term.free + _WINDOW_DF) / (part.energy + _WINDOW_DF)
                own = np.outer(part.energies, part.energies) / (part.energy + _WINDOW_DF)
                products = products - own
            objective += (part.log_det + energy) / 2
            gradients.append((part.traces - weight * part.energies) / 2)
            information += weight * products / 2
        return objective, np.array(gradients), information

    def _prior(self) -> tuple[Array, Array]:
        """Standardised contrasts of the parameters, and how far each is from its prior mean."""
        count, rows = len(self.components.radii), np.eye(len(self.logs) + 2 * self.turn)
        steps, tracks = np.diff(rows[:count], axis=0), rows[count : len(self.logs) - 1]
        flat = np.diff(self.logs[: self.components.rough + 1]) < _LEAST_ROUGH_STEP
        priors = [
            (steps, _SLOPE, 2 * np.sqrt(count)),
            (np.diff(steps, axis=0), 0.0, _SPARSE_BEND if self.components.rough else _BEND),
            (steps[np.flatnonzero(flat)], _LEAST_ROUGH_STEP, _SPARSE_BEND / 2),
            (np.diff(tracks, axis=0), 0.0, _TRACK_STEP),
        ]
        design = np.vstack([contrasts / sd for contrasts, _, sd in priors])
        means = np.concatenate([np.full(len(rows), mean / sd) for rows, mean, sd in priors])
        return design, design[:, : len(self.logs)] @ self.logs - means

    def without_blunders(self) -> _Fit | None:
        """None if there are none. They stay in the fit itself, but must not choose its model."""
        # The ninth decile is 1.645 standard deviations, and allows for flats without any noise.
        scales = np.array([np.quantile(np.abs(part.misses), 0.9) / 1.645 for part in self.parts])
        limit = max(_GROSS, np.sqrt(_SWAY * sum(term.free for term in self.terms)))
        terms = []
        for part, term, scale in zip(self.parts, self.terms, scales, strict=True):
            misses = np.abs(part.misses)
            gross = misses > limit * max(scale, np.median(scales))
            if 0 < np.count_nonzero(gross) <= _MOST_GROSS * len(gross):
                term = WindowTerm(term.window.take(np.flatnonzero(~gross)), self.components)
            terms.append(term)
        return None if terms == self.terms else replace(self, terms=terms)

    def unevenness(self) -> tuple[float, float]:
        if len(self.terms) < 3:
            return 0.0, 1.0
        chance = np.mean([2 / term.free for term in self.terms])
        chance *= 1 + np.sqrt(2 / (len(self.terms) - 1))
        logs = np.log(np.maximum(self.variance_ratios(), 1e-4))
        unevenness = np.sqrt(max(logs.var(ddof=1) - chance, 0.0))
        return float(unevenness), float(np.exp(logs.mean() + chance / 2))


def _with_anisotropy(isotropic: _Fit, least_cell: float) -> _Fit:
    """The likeliest stretch, shrunk as far as chance, heavy tails or dissent could explain it."""
    if not (voters := [term for term in isotropic.terms if term.window.cell >= least_cell]):
        return isotropic
    start = replace(isotropic, terms=voters).evaluated(turn=True)
    _, gradients, information = start.newton_terms()
    score = gradients.sum(axis=0)[-2:]
    step = np.linalg.lstsq(information[-2:, -2:], score)[0]
    # One Newton step falls short of a strong anisotropy, but not by half.
    if step @ score < _ANISOTROPY_DOUBT / 2 or np.hypot(*step) < np.log(_LEAST_RATIO):
        return isotropic
    best = start.maximised()
    objective, gradients, information = best.newton_terms()
    flat = best.evaluated(stretch=np.eye(2)).newton_terms()[0]
    gain = 2 * (min(flat, start.newton_terms()[0]) - objective)
    dissent = (gradients[1:, -2:] ** 2).sum() / np.trace(information[-2:, -2:])
    squares = np.concatenate([p.misses**2 / (np.mean(p.misses**2) + 1e-300) for p in best.parts])
    # Windows that overlap count the same sites again. If many do not, heavy tails already show in
    # their dissent.
    places = np.concatenate([term.window.sites.xy for term in voters])
    overlap = len(places) / len(np.unique(places, axis=0))
    kurtosis = np.mean(squares**2) / 3 if len(voters) / overlap < _VOTERS else 1.0
    share = 1 - _ANISOTROPY_DOUBT * overlap * max(1.0, dissent, kurtosis) / max(gain, 1e-9)
    stretch = stretch_from(max(share, 0.0) * logs_of(best.stretch))
    if np.linalg.cond(stretch) < _LEAST_RATIO:
        return isotropic
    return isotropic.evaluated(stretch=stretch).maximised()


def _bounded_step(gradient: Array, information: Array, reach: float) -> Array:
    """Levenberg's damping: a weight that heads for zero must not hold up the others."""
    values, vectors = np.linalg.eigh(information)
    damping = 0.01
    while True:
        step = -vectors @ (vectors.T @ gradient / (np.maximum(values, 0) + damping))
        if not np.abs(step).max() > reach:
            return step
        damping *= 1.5
