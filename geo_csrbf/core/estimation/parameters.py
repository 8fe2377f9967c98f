"""The parameters of a process, as the one vector of logarithms that the likelihood works on."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.points import Array


class Slots(NamedTuple):
    """Where each kind of parameter is in the vector. Two stretches of the plane may follow."""

    weights: slice
    """The variance of each level of each term."""
    noise: int
    durations: slice
    """That of each level of each term that has them."""
    scales: slice
    """The length in the plane of one unit of each covariate that is a coordinate."""

    @classmethod
    def of(cls, form: Process) -> Slots:
        noise = sum(len(term.levels.radii) for term in form.terms)
        scales = noise + 1 + sum(len(term.durations) for term in form.terms)
        end = scales + len(form.covariate_scales)
        return cls(slice(noise), noise, slice(noise + 1, scales), slice(scales, end))

    @property
    def variances(self) -> slice:
        return slice(self.noise + 1)


def logs_of_process(process: Process) -> Array:
    weights = [weight for term in process.terms for weight in term.levels.weights]
    durations = [duration for term in process.terms for duration in term.durations]
    return np.log([*weights, process.smoothing, *durations, *process.covariate_scales.values()])


def starting_logs(form: Process) -> Array:
    """A field that is a little smoother than a Brownian surface, with modest errors and noise."""
    is_field = [term.levels.radii == form.levels.radii for term in form.terms]
    weights = [
        1.5 * np.arange(len(term.levels.radii)) if field else np.full(len(term.levels.radii), -1.0)
        for term, field in zip(form.terms, is_field, strict=True)
    ]
    logs = logs_of_process(form)
    logs[Slots.of(form).variances] = np.concatenate([*weights, [np.log(form.typical_weight) - 1]])
    return logs


def process_of_logs(form: Process, logs: Array, unit: float) -> Process:
    """The reverse of `logs_of_process`, with the variances in multiples of ``unit``."""
    slots, values = Slots.of(form), np.exp(logs)
    weights = iter((values[slots.weights] / unit).tolist())
    durations = iter(values[slots.durations].tolist())
    scales = dict(zip(form.covariate_scales, values[slots.scales].tolist(), strict=True))
    terms = [
        replace(
            term,
            levels=replace(term.levels, weights=tuple(next(weights) for _ in term.levels.radii)),
            durations=tuple(next(durations) for _ in term.durations),
            coordinates={name: scales.get(name, scale) for name, scale in term.coordinates.items()},
        )
        for term in form.terms
    ]
    return replace(form.with_terms(terms), smoothing=float(values[slots.noise] / unit))
