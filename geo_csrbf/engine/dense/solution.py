"""The model solved as one dense kriging system: for all the points, or for a patch's sites."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.boxes import Box, diagonal
from geo_csrbf.core.covariance.averaging import amplitudes_of
from geo_csrbf.core.covariance.matrix import covariance_times
from geo_csrbf.core.covariance.process import Places, Process
from geo_csrbf.core.features import FACE, IS_HEIGHT, ON_LINE, TIME, TRACK, Features, parts_of
from geo_csrbf.core.keys import position_hashes
from geo_csrbf.core.kriging.system import Coefficients, Kriging, predictions
from geo_csrbf.core.points import Array, from_origin
from geo_csrbf.core.simulation.prior import draw_noise, draw_normal, draw_terms, term_key
from geo_csrbf.core.simulation.random_field import key_of
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.dense.residual_sites import part_constants
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.scales import SPACINGS_PER_RADIUS
from geo_csrbf.engine.model.solution import Query, SiteFit
from geo_csrbf.engine.model.terms import PLANE
from geo_csrbf.engine.model.variance import Variances

_RESIDUAL, _COVARIATES = 0, slice(1, None)
"""These are the columns of the sites' values."""


@dataclass(frozen=True)
class Domain:
    """How one solve sees the plane. Its functions take places and the features given for them."""

    box: Box
    """It holds the sites."""
    local_features: Callable[[Array, Features], Features]
    """Gives the features that this solve works out for itself, such as the sides of lines."""
    basis: Callable[[Array, Features], Array]
    """Gives the terms (k, n) of the trend that this solve estimates."""
    cell: float = 0.0
    """The side of the cells whose means are its most detailed sites; 0 for the points."""
    name: tuple[float, ...] = ()
    """It tells this solve from every other, so that their draws are independent. Patches in time
    have none. They share one made-up truth, whose static errors must last from one to the next."""
    variance_reach: tuple[float, float] | None = None
    """The radius and the duration for `VarianceModel.local_variance`, if not the usual ones."""


def with_faces(domain: Domain, sites: Sites) -> Domain:
    """With a level and a slope for each face that holds some of the ``sites``, if any does."""
    if FACE not in sites.features:
        return domain
    parts = np.unique(parts_of(sites.features, len(sites)))
    centre = np.add(domain.box[:2], domain.box[2:]) / 2

    def local_features(xy: Array, given: Features) -> Features:
        return {**domain.local_features(xy, given), PLANE: from_origin(xy, centre)}

    def basis(xy: Array, given: Features) -> Array:
        return np.vstack([domain.basis(xy, given), part_constants(parts, xy, given)])

    return replace(domain, local_features=local_features, basis=basis)


class Information(NamedTuple):
    """What one solve says of the whole fit."""

    points: float
    leverage: float
    """The sum of those points' leverages."""
    covariate_gram: Array
    """XᵀPX for the covariates X, which is the precision of their slopes."""
    covariate_scores: Array
    """XᵀPy for the residual y."""


class DenseSolution:
    """A `Solution`. Nothing is factored until it is needed."""

    def __init__(self, model: Description, process: Process, sites: Sites, domain: Domain) -> None:
        """The values of ``sites`` are the residual and the centred covariates.

        The sites already have the domain's local features.
        """
        if model.variance.is_sequential:
            sites = sites.take(_random_order(sites, model.fixed.origin, process.radius))
        self.model, self.process, self.sites, self.domain = model, process, sites, domain
        centre = np.add(domain.box[:2], domain.box[2:]) / 2
        self._centre = model.fixed.origin if process.has_time else centre
        self._is_point = sites.features.get(IS_HEIGHT, np.zeros(len(sites))) == 0

    def knows(self, query: Query) -> Array:
        """Whether it has a site in each target's region and face."""
        known = np.unique(parts_of(self.sites.features, len(self.sites)))
        return np.isin(parts_of(query.features, len(query.xy)), known)

    def values(self, query: Query, order: int = 0) -> Array:
        assert order == 0, "The features that lines give have no derivatives."
        system, (kernels, trend) = self._for_values, self._coefficients
        terms = self.process.for_values().surface
        values = covariance_times(terms, self._targets(query), system.sites, kernels[:, _RESIDUAL])
        return (values + trend[:, _RESIDUAL] @ self._basis(query))[None]

    def variances(self, query: Query) -> Variances:
        targets = self._targets(query)
        local, unexplained = self._local_variance(targets), self._unexplained_trend(query, targets)
        return Variances(
            kriging=local * self._for_errors.simple_variance(self.process.surface, targets),
            trend=((self._for_values.trend_covariance @ unexplained) * unexplained).sum(axis=0),
            noise=local * self.process.smoothing,
            local=local,
        )

    def unexplained_covariates(self, query: Query) -> Array:
        kernels, trend = self._coefficients
        explained = self._predicted(self._targets(query), kernels[:, _COVARIATES]).T
        explained += trend[:, _COVARIATES].T @ self._basis(query)
        return (query.covariates - self.model.fixed.covariate_means).T - explained

    def at_sites(self, query: Query) -> SiteFit:
        system, kernels, targets = (
            self._for_values,
            self._coefficients.kernels,
            self._targets(query),
        )
        rows, sites = self._site_of_each(targets), self.sites
        smoothing = system.noise * sites.weight
        return SiteFit(
            weight=sites.weight[rows],
            smoothing=smoothing[rows],
            precision=system.precisions[rows],
            coefficient=kernels[rows, _RESIDUAL],
            covariate_coefficients=kernels[rows, _COVARIATES].T,
            local_variance=self._local_variance(targets),
            shared_error=covariance_times(
                self.process.errors, targets, system.sites, kernels[:, _RESIDUAL]
            ),
        )

    def information(self, is_own: Array) -> Information:
        """From the sites that are marked. Solves that overlap must mark each site only once."""
        system, is_own = self._for_values, is_own & self._is_point
        leverage = 1 - system.noise * system.precisions
        products = self.sites.values[:, _COVARIATES].T @ self._coefficients.kernels
        share = is_own.sum() / np.maximum(self._is_point.sum(), 1)
        return Information(
            points=self.sites.count[is_own].sum(),
            leverage=leverage[is_own].sum(),
            covariate_gram=share * products[:, _COVARIATES],
            covariate_scores=share * products[:, _RESIDUAL],
        )

    def draw_errors(
        self, query: Query, spacing: float, key: int, draws: range, with_shift: bool = True
    ) -> Array:
        """(targets, draws): a made-up surface, less its kriging from made-up observations.

        They have the variances of `variances`, but for those of the covariates' slopes.
        Unless ``with_shift``, they lack the mean offset of any tracks that are in the system.
        """
        system, process, targets = self._for_errors, self.process, self._targets(query)
        key = key_of(key, *self.domain.name)
        observed = draw_terms(process.terms, system.sites, spacing, key, draws)
        noise = draw_noise(system.sites, process.radius, key_of(key, "noise"), draws)
        observed += np.sqrt(system.noise)[:, None] * noise
        errors = draw_terms(process.surface, targets, spacing, key, draws)
        solved = system.simple_coefficients(observed)
        errors -= predictions(process.surface, targets, system.sites, solved)
        unexplained = self._unexplained_trend(query, targets)
        if process.errors and self.model.variance.mean_offset and not with_shift:
            # The target is then the surface plus that offset, which every site has in full.
            shared = self.model.variance.mean_offset / self.model.variance.overall
            errors += self._draw_mean_offset(spacing, key, draws) - shared * solved.sum(axis=0)
            unexplained -= shared * self._for_values.basis_coefficients.sum(axis=0)[:, None]
        errors *= np.sqrt(self._local_variance(targets))[:, None]
        covariance = self.model.variance.overall * self._for_values.trend_covariance
        trend = draw_normal(covariance, key_of(key, "trend"), draws)
        return errors + unexplained.T @ trend

    def _draw_mean_offset(self, spacing: float, key: int, draws: range) -> Array:
        """The mean of the offsets that `draw_terms` gives the tracks, as their last level."""
        (tracks,), sites = self.process.errors, self._for_errors.sites
        offsets = replace(tracks, levels=tracks.levels.part(-1, None))
        one_of_each = sites.take(np.unique(sites.features[TRACK], return_index=True)[1])
        own_key = term_key(key, len(self.process.surface))
        return draw_terms([offsets], one_of_each, spacing, own_key, draws).mean(axis=0)

    @cached_property
    def _for_values(self) -> Kriging:
        return self._system(self.process.for_values())

    @cached_property
    def _for_errors(self) -> Kriging:
        return self._for_values if self.process.value_levels is None else self._system(self.process)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return self._for_values.coefficients(self.sites.values)

    def _system(self, process: Process) -> Kriging:
        sites = self.sites
        amplitudes, aggregation_error = amplitudes_of(sites, process.terms)
        places = Places(self._stretched(sites.xy), sites.features, amplitudes)
        noise = process.smoothing / sites.weight + aggregation_error
        return Kriging(process.terms, places, noise, self.domain.basis(sites.xy, sites.features))

    def _stretched(self, xy: Array) -> Array:
        return from_origin(xy, self._centre) @ self.process.stretch

    def _targets(self, query: Query) -> Places:
        local = self.domain.local_features(query.xy, query.features)
        covariates = self.model.covariate_coordinates(
            query.covariates - self.model.fixed.covariate_means
        )
        return Places(self._stretched(query.xy), {**query.features, **covariates, **local})

    def _basis(self, query: Query) -> Array:
        return self.domain.basis(query.xy, query.features)

    def _predicted(self, targets: Places, kernels: Array) -> Array:
        return predictions(
            self.process.for_values().surface, targets, self._for_values.sites, kernels
        )

    def _unexplained_trend(self, query: Query, targets: Places) -> Array:
        """(k, n): each term of the trend, less what the kernels alone would predict of it."""
        return self._basis(query) - self._predicted(targets, self._for_values.basis_coefficients).T

    @cached_property
    def _squared_errors(self) -> tuple[Places, Array]:
        """The sites that are points, and their squared standardised errors of prediction."""
        system = self._for_errors
        rows = np.flatnonzero(self._is_point & (self.sites.features.get(ON_LINE, 0) == 0))
        residual = (
            self.sites.values[:, [_RESIDUAL]]
            - system.basis.T @ self._coefficients.trend[:, [_RESIDUAL]]
        )
        if self.model.variance.is_sequential:
            squares = system.innovations(residual)[:, 0] ** 2
        else:
            squares = system.simple_coefficients(residual)[:, 0] ** 2 / system.simple_precisions
        return system.sites.take(rows)._replace(amplitudes={}), squares[rows]

    def _local_variance(self, targets: Places) -> Array:
        scale = self.model.variance
        if scale.is_constant:
            return np.full(len(targets.xy), scale.prior_mean)
        # Among cell means it is judged over a wider radius, so that it rests on enough errors.
        radius = max(self.process.radius, SPACINGS_PER_RADIUS * self.domain.cell)
        reach = self.domain.variance_reach or (radius, np.inf)
        return scale.local_variance(targets, *self._squared_errors, self.process.surface[0], *reach)

    def _site_of_each(self, points: Places) -> Array:
        """The row of the site that stands for each point: the nearest, in its features too."""
        rows = np.flatnonzero(self._is_point)
        sites, width = self._for_values.sites.take(rows), diagonal(self.domain.box) or 1.0

        def position(places: Places) -> Array:
            count, axes = len(places.xy), [places.xy]
            for term in self.process.terms:
                # Each group lies farther from the others than the box is wide.
                known = np.unique(term.groups(sites.features, len(rows)))
                axes.append(
                    10 * width * np.searchsorted(known, term.groups(places.features, count))
                )
                axes.append(term.scaled_coordinates(places.features, count))
            if self.process.has_time:
                axes.append(places.features[TIME] * width / (np.ptp(sites.features[TIME]) or 1.0))
            return np.column_stack(axes)

        return rows[scipy.spatial.KDTree(position(sites)).query(position(points))[1]]


def _random_order(sites: Sites, origin: Array, radius: float) -> Array:
    """An order that is fixed by position, with any heights first."""
    hashes = position_hashes(sites.xy, radius, sites.features, origin)
    return np.lexsort((hashes, -sites.features.get(IS_HEIGHT, np.zeros(len(sites)))))
