"""The likelihood of windows in which some values are only limits.

Expectation propagation runs within each window. Once it has settled, the likelihood of the
stand-ins has the gradient of the censored likelihood, if their precisions are held fixed (Seeger,
2005). So the usual estimate is made from the stand-ins, and the two steps alternate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.estimation.comparison import contributions
from geo_csrbf.core.estimation.stand_ins import (
    Cavity,
    StandIns,
    damping,
    prior_precision,
    squared_moves,
)
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.estimation.plan import Plan

SIDE = "censored_side"
"""`CENSORED` as a coordinate, so that the mean of some points has the mean of their sides."""
TO_LIMIT = "to_limit"
"""The coordinate that is a censored point's limit less the value that it has been given."""

_MAX_ROUNDS = 10
"""The estimate usually settles in three to seven."""
_SETTLED = 0.01
"""The rounds stop when the standard deviations of the censored values change by less than this
share. They approach from below, and with 0.03 the noise is left 4% too small."""
_ROUGHLY_SETTLED = 0.1
"""This is enough for a plan that only gives values to the censored points."""
_LEAST_START = 0.25
"""The first standard deviation is at least this share of the range, as in a normal sample."""
_MAX_SWEEPS = 20
_SWEEPS_SETTLED = 0.05
"""A window's sweeps stop when the surface moves by less than this many standard errors."""
_MIN_PRECISION_SHARE = 0.005
"""A stand-in with less than this share of its cavity's precision is left out of the likelihood.
It says nothing, and a crowd of such perfect fits would make measured values look like blunders."""


def plan_with_limits(
    windows: Sequence[Window],
    plan_of: Callable[[Sequence[Window]], Plan],
    spread: float,
    start: Plan | None = None,
    is_rough: bool = False,
) -> tuple[Plan, list[Window]] | None:
    """The plan and the windows of stand-ins that it was made from; None if too little was measured.

    The sites have the features `SIDE` and `TO_LIMIT`. ``spread`` is the range of the values.
    The first stand-ins are found with the plan ``start``, or else with that of the measured sites.
    """
    every = [_CensoredWindow.of(window.without_straddling(), spread) for window in windows]
    if not (censored := [own for own in every if own.has_enough_measured]):
        return None
    made = [own.measured for own in censored]
    plan, tolerance = (
        start or _with_room(plan_of(made), spread),
        _ROUGHLY_SETTLED if is_rough else _SETTLED,
    )
    earlier: list[_Settled | None] = [None] * len(censored)
    for _ in range(_MAX_ROUNDS):
        settled = [own.settled(plan, last) for own, last in zip(censored, earlier, strict=True)]
        if not any(settled):
            return plan_of(made), made
        if any(earlier) and _change(earlier, settled) < tolerance:
            break
        made = [own.for_likelihood(plan, now) for own, now in zip(censored, settled, strict=True)]
        plan, earlier = plan_of(made), settled
    return plan, made


def _with_room(plan: Plan, spread: float) -> Plan:
    """With enough variance to reach the limits, which measured values that agree may not have."""
    assert plan.variance is not None
    total = plan.white_noise + sum(sum(term.levels.weights) for term in plan.process.terms)
    return replace(plan, variance=max(plan.variance, (_LEAST_START * spread) ** 2 / total))


class _Settled(NamedTuple):
    """Stand-ins that agree with each other. There is one for each censored site of a window."""

    stand_ins: StandIns
    cavity: Cavity
    """That of the whole site."""
    std: Array
    """The standard deviation with which the rest of the window predicts each censored value."""


def _change(earlier: Sequence[_Settled | None], later: Sequence[_Settled | None]) -> float:
    old, new = (np.concatenate([own.std for own in each if own]) for each in (earlier, later))
    return float(np.sqrt(np.mean(np.log(new / old) ** 2)))


@dataclass(frozen=True)
class _CensoredWindow:
    """A site is censored if all its points are. Any other is taken at the value that it has."""

    window: Window
    rows: Array
    """Those of the censored sites. The other arrays have an entry for each."""
    censoring: Array
    limits: Array
    copies: Array
    """How many inequalities share the site's stand-in. The mean of a cell is one inequality."""
    prior: float

    @classmethod
    def of(cls, window: Window, spread: float) -> _CensoredWindow:
        sites, features = window.sites, dict(window.sites.features)
        mean_censoring, to_limit = features.pop(SIDE), features.pop(TO_LIMIT)
        rows = np.flatnonzero(np.abs(mean_censoring) > 1 - 1e-9)
        censoring, limits = np.sign(mean_censoring[rows]), sites.values[rows, 0] + to_limit[rows]
        copies = sites.count[rows]
        if window.cell:
            limits, copies = limits + censoring * _extreme_of(sites.take(rows)), np.ones(len(rows))
        window = replace(window, sites=replace(sites, features=features))
        return cls(window, rows, censoring, limits, copies, prior_precision(spread, copies.sum()))

    @property
    def measured(self) -> Window:
        return self.window.take(np.delete(np.arange(len(self.window.sites)), self.rows))

    @property
    def has_enough_measured(self) -> bool:
        """Whether measured values fix the window's plane, and leave something to vary about it."""
        measured = self.measured
        return len(measured.sites) > 0 and len(measured.sites) > len(measured.local_basis())

    def settled(self, plan: Plan, start: _Settled | None) -> _Settled | None:
        """None if no site is censored."""
        if not len(self.rows):
            return None
        noise = self._noise(plan)
        stand_ins = start.stand_ins if start else StandIns.of_prior(len(noise), self.prior)
        earlier = None
        for sweep in range(_MAX_SWEEPS):
            of_site = self._site_cavity(plan, stand_ins)
            cavity = self._of_one_copy(of_site, stand_ins)
            surface = stand_ins.applied_to(cavity)
            moves = np.inf if earlier is None else squared_moves(earlier, surface, noise).mean()
            if moves < _SWEEPS_SETTLED**2 or sweep == _MAX_SWEEPS - 1:
                break
            matched = StandIns.matching(cavity, noise, self.prior)
            stand_ins, earlier = stand_ins.toward(matched, damping(sweep)), surface
        return _Settled(stand_ins, of_site, np.sqrt(cavity.variance + noise))

    def for_likelihood(self, plan: Plan, settled: _Settled | None) -> Window:
        """The window of stand-ins, with the correction that gives its noise the right gradient.

        The likelihood takes all of a stand-in's variance to grow with the noise, though only that
        of a measurement does. Uncorrected, each limit that is easily met would argue against noise.
        """
        if settled is None:
            return self.window
        (stand_ins, cavity, _), noise = settled, self._noise(plan)
        whole, of_copy = self._of_sites(stand_ins), self._of_one_copy(cavity, stand_ins)
        wanted = self.copies * noise * _gradient_by_variance(stand_ins, of_copy)
        taken = _gradient_by_variance(whole, cavity) / whole.precision
        is_informative = whole.precision * (cavity.variance + noise) > _MIN_PRECISION_SHARE
        missing = float((wanted - taken)[is_informative].sum())
        # d degrees of freedom with a scatter of s add d − s / σ² to the gradient. A gain is made up
        # of both, since degrees of freedom with no scatter would drive the noise to zero.
        gain = max(missing, 0.0)
        window = replace(
            self._with(plan, stand_ins),
            extra_df=missing + gain,
            extra_scatter=gain * _white_noise_variance(plan),
        )
        return window.take(np.delete(np.arange(len(window.sites)), self.rows[~is_informative]))

    def _noise(self, plan: Plan) -> Array:
        return _white_noise_variance(plan) * self.copies / self.window.sites.weight[self.rows]

    def _of_sites(self, stand_ins: StandIns) -> StandIns:
        return StandIns(stand_ins.depth, stand_ins.precision * self.copies)

    def _of_one_copy(self, of_site: Cavity, stand_ins: StandIns) -> Cavity:
        others = StandIns(stand_ins.depth, stand_ins.precision * (self.copies - 1))
        return others.applied_to(of_site)

    def _with(self, plan: Plan, stand_ins: StandIns) -> Window:
        sites = self.window.sites
        values, weight = sites.values.copy(), sites.weight.copy()
        values[self.rows, 0] = self.limits + self.censoring * stand_ins.depth
        weight[self.rows] = _white_noise_variance(plan) * self._of_sites(stand_ins).precision
        spread = sites.spread * weight / sites.weight
        return replace(
            self.window, sites=replace(sites, values=values, weight=weight, spread=spread)
        )

    def _site_cavity(self, plan: Plan, stand_ins: StandIns) -> Cavity:
        process = replace(plan.process, smoothing=plan.white_noise)
        (part,) = contributions([self._with(plan, stand_ins)], process)
        errors, standardised = part.loo_errors[self.rows], part.loo_residuals[self.rows]
        ratio = errors / np.where(standardised, standardised, 1.0)
        total = _white_noise_variance(plan) / plan.white_noise * np.square(ratio)
        variance = np.maximum(total - 1 / self._of_sites(stand_ins).precision, 0.0)
        return Cavity(stand_ins.depth - self.censoring * errors, variance)


def _extreme_of(means: Sites) -> Array:
    """How far the greatest of each site's points is expected to lie from their mean (Blom, 1958).

    If all are beyond a limit, their mean is beyond it by that much more.
    """
    count = means.count
    variance = means.scatter / means.weight * count / np.maximum(count - 1, 1)
    return np.sqrt(variance) * scipy.special.ndtri((count - 0.375) / (count + 0.25))


def _white_noise_variance(plan: Plan) -> float:
    assert plan.variance is not None
    return plan.white_noise * plan.variance


def _gradient_by_variance(stand_ins: StandIns, cavity: Cavity) -> Array:
    """The derivative of minus twice the log likelihood by the variance of each stand-in."""
    precision = 1 / (cavity.variance + 1 / stand_ins.precision)
    return precision - np.square(precision * (stand_ins.depth - cavity.depth))
