"""How a field changes in time: not at all, roughly or smoothly."""

from dataclasses import replace

import numpy as np

from geo_csrbf.core.estimation.newton import Iterate
from geo_csrbf.core.estimation.parameters import Slots, logs_of_process

_CHANGE_GAIN = 1.0
"""A field that changes must raise the log likelihood by this much over a static one."""

_SWITCHED_OFF = 6.0
"""With its log variance lowered by this much, a level has no effect but can still grow back."""

_MAX_LOSS_PER_SITE = 0.02
"""A start is not followed up if it has lost more than this in log likelihood for each site.
That is the loss from 4% more variance, which a field that really changes far exceeds."""


def with_best_change(rough: Iterate) -> Iterate:
    """``rough`` has been maximised for a field that changes like an autoregressive series."""
    return _with_smoothness_in_time(_with_fleeting_as_noise(rough))


def _with_fleeting_as_noise(fit: Iterate) -> Iterate:
    """Search again from a static field, if that is about as likely as the one that was found.

    Levels that last for less than the time between neighbours act as noise. The search can stall
    there, and the standard errors would then count the noise as part of the surface.
    """
    slots, logs = Slots.of(fit.form), fit.logs.copy()
    changing = slice(len(fit.form.levels.radii))
    logs[slots.noise] = np.log(
        np.exp(logs[slots.noise]) + np.exp(logs[changing]).sum() * fit.form.typical_weight
    )
    logs[changing] -= _SWITCHED_OFF
    logs[slots.durations] = logs_of_process(fit.form)[slots.durations]
    static = fit.evaluated(logs=logs)
    if fit.gain_over(static) > _MAX_LOSS_PER_SITE * sum(own.residual_df for own in fit.windows):
        return fit
    static = static.maximised()
    return fit if fit.gain_over(static) > _CHANGE_GAIN else static


def _with_smoothness_in_time(plain: Iterate) -> Iterate:
    """With a field that changes smoothly in time, if that is more likely than a rough one."""
    terms = [replace(term, time_power=2) if term.durations else term for term in plain.form.terms]
    # A rough field may have taken up all the noise, which could not grow back from nothing.
    noise, logs = Slots.of(plain.form).noise, plain.logs.copy()
    squares = np.concatenate([part.loo_errors**2 for part in plain.contributions])
    logs[noise] = max(logs[noise], np.log(np.median(squares) * plain.form.typical_weight + 1e-300))
    smooth = replace(plain, logs=logs).in_form(plain.form.with_terms(terms)).maximised()
    return smooth if smooth.gain_over(plain) > 0 and smooth.advantage_over(plain) > 0 else plain
