"""Which of two models predicts the sites of some windows better, when each site is held out."""

from collections.abc import Sequence

import numpy as np

from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.parameters import logs_of_process
from geo_csrbf.core.estimation.window_likelihood import Contribution, WindowLikelihood
from geo_csrbf.core.estimation.windows import Window

CHANCE = 2.0
"""Chance gives an `advantage` below minus this in about one comparison in forty."""


def contributions(windows: Sequence[Window], process: Process) -> list[Contribution]:
    """What each window makes of a process that has been estimated already, for a variance of 1."""
    logs = logs_of_process(process)
    likelihoods = (WindowLikelihood(window.without_straddling(), process) for window in windows)
    return [own.evaluate(logs, process.stretch) for own in likelihoods if own.residual_df > 0]


def advantage(parts: Sequence[Contribution], plain_parts: Sequence[Contribution]) -> float:
    """The paired t statistic of how far a model's squared errors are below the plain model's.

    Each window's squares are divided by their mean, so that the roughest does not decide for all.
    """
    gains = [np.empty(0)]
    for part, plain_part in zip(parts, plain_parts, strict=True):
        own, plain = part.loo_errors**2, plain_part.loo_errors**2
        gains.append((plain - own) / (np.mean(plain + own) + 1e-300))
    gain = np.concatenate(gains)
    return float(gain.sum() / (np.linalg.norm(gain) + 1e-300))
