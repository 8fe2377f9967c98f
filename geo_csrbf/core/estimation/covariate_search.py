"""Which covariates are coordinates too, and at what scales.

With some hundred points the likelihood says little of a scale, and to follow it raises the held-out
error by up to 9%. So there is a **usual** scale, which mild evidence is enough for. Only strong
evidence gives a covariate a scale of its own.
"""

from dataclasses import replace

import numpy as np

from geo_csrbf.core.estimation.newton import Iterate
from geo_csrbf.core.estimation.parameters import starting_logs
from geo_csrbf.core.features import is_covariate
from geo_csrbf.core.neighbours import nearest

_USUAL_SPREAD = 0.1
"""At its usual scale a covariate has this share of the spread of the places in a window, which is
about one spacing of the points. Held there, it lowers the held-out error of most real surveys."""

_CLEAR_GAIN = 3.0
"""The usual scale must raise the log likelihood by this much, which chance seldom does."""

_COHERENT = 1.0
"""In a small fit any gain will do, if neighbours' covariates are correlated by this many standard
errors. A stricter test would let a few points decide between two models, which costs 2 to 3%."""

_NEIGHBOURS = 4
"""A site's covariate is compared with the mean of this many, which surround it."""

_STRONG_GAIN = 15.0
"""A scale of its own must raise the log likelihood by this much over the plain model. Skewed soil
data gain up to 12 and predict worse, and temperatures in mountains gain over 25."""


def covariates_of(fit: Iterate) -> list[str]:
    return [name for name in fit.windows[0].window.sites.features if is_covariate(name)]


def with_covariate_coordinates(fit: Iterate) -> Iterate:
    """Make coordinates of the covariates one by one, the best first, for as long as that helps."""
    names = covariates_of(fit)
    while trials := {name: own for name in names if (own := _with_coordinate(fit, name))}:
        name = max(trials, key=lambda own: trials[own].gain_over(fit))
        fit = trials[name]
        names.remove(name)
    return fit


def _with_coordinate(plain: Iterate, name: str) -> Iterate | None:
    """None if this covariate is better left linear."""
    if not (scale := _usual_scale(plain, name)):
        return None
    usual = plain.in_form(plain.form.with_coordinate(name, scale), np.log(scale)).maximised()
    free = replace(usual, fit_scale=True).maximised()
    if free.gain_over(plain) < _STRONG_GAIN:
        # The plain model takes a curve in a rough covariate for noise. Its levels are then too
        # faint to show what the coordinate would do, so they start afresh, at a large scale.
        logs = starting_logs(usual.form)
        logs[-1] -= np.log(_USUAL_SPREAD)
        free = replace(free, logs=logs).rescaled().maximised()
    if free.gain_over(plain) > _STRONG_GAIN and free.advantage_over(plain) > 0:
        form = free.form.with_coordinate(name, float(np.exp(free.logs[-1])))
        return replace(free, form=form, fit_scale=False)
    least_gain = 0.0 if len(plain.windows) == 1 and _is_coherent(plain, name) else _CLEAR_GAIN
    return usual if usual.gain_over(plain) > least_gain else None


def _usual_scale(fit: Iterate, name: str) -> float:
    """It is 0 if the covariate never varies within a window by more than rounding."""
    ratios = [
        np.sqrt(sites.xy.var(axis=0).sum() / values.var())
        for sites in (own.window.sites for own in fit.windows)
        if np.ptp(values := sites.features[name]) > 1e-9 * np.abs(values).max()
    ]
    return _USUAL_SPREAD * float(np.median(ratios)) if ratios else 0.0


def _is_coherent(fit: Iterate, name: str) -> bool:
    """Whether a covariate has a pattern in space, as elevation has and pure noise has not."""
    sites = fit.windows[0].window.sites
    values = sites.features[name] - sites.features[name].mean()
    around = values[nearest(sites.xy, sites.xy, _NEIGHBOURS + 1)[:, 1:]].mean(axis=1)
    # Most pairs of neighbours count twice, so the correlation has a variance of about 2 / n.
    chance = np.linalg.norm(values) * np.linalg.norm(around) * np.sqrt(2 / len(values))
    return bool(values @ around > _COHERENT * chance)
