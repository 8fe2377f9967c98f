"""The random part of the model: a sum of terms, in a stretched plane, and noise.

Between two places x and x′ with coordinates u and u′, at times t and t′, a term is

    Σⱼ ρⱼ ψ(‖x − x′‖ / Rⱼ) · (1 + c ‖u − u′‖² / (4 Rⱼ²) + |(t − t′) / Tⱼ|ᵖ / 4)⁻⁴  +  Σₖ βₖ uₖ · u′ₖ

if their labels are equal, and zero otherwise. The second factor of each level is a mixture of
exponentials of its bracket, so the product is positive definite whatever the coordinates, and it
reaches no farther in the plane than ψ does.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance.levels import Covariance
from geo_csrbf.core.features import NO_LABEL, TIME, Features, is_covariate, take_features
from geo_csrbf.core.kernels import Kernel
from geo_csrbf.core.keys import keys_with_label
from geo_csrbf.core.points import Array

DAMPING = 5.0
"""This is c. At 10 a step in a coordinate counts as much as one in the plane. Results hardly change
between 3 and 30."""


class Places(NamedTuple):
    """Sites or targets, as the covariance sees them."""

    xy: Array
    """(n, 2), in the stretched plane."""
    features: Features
    amplitudes: Mapping[float, Array] = {}
    """Where the places are means of points: for the radius of each level that they partly average
    away, the share of its standard deviation that is left."""

    def take(self, rows: Array | slice) -> Places:
        amplitudes = {radius: shares[rows] for radius, shares in self.amplitudes.items()}
        return Places(self.xy[rows], take_features(self.features, rows), amplitudes)


@dataclass(frozen=True)
class Term:
    """One independent part of a value.

    Sites and targets must both have each of its features, or both lack it. It then has no effect.
    """

    levels: Covariance
    labels: tuple[str, ...] = ()
    """Places that differ in one of these labels are independent."""
    coordinates: Mapping[str, float] = field(default_factory=dict)
    """The coordinates that damp the levels, each with the length in the plane of one unit."""
    linear_variances: Mapping[str, float] = field(default_factory=dict)
    """The coordinates that have a linear effect, each with the prior variance β of its slopes."""
    durations: tuple[float, ...] = ()
    """The time T over which each level loses most of its memory. Without them it is static."""
    time_power: int = 1
    """This is p. At 1 a level changes like an autoregressive series, and at 2 smoothly."""

    @property
    def features(self) -> set[str]:
        times = [TIME] if self.durations else []
        return {*self.labels, *self.coordinates, *self.linear_variances, *times}

    @property
    def time_rates(self) -> Array:
        """For each level, the factor on |t − t′|ᵖ in its damping."""
        durations = np.array(self.durations or [np.inf] * len(self.levels.radii))
        return 0.25 / durations**self.time_power

    def groups(self, features: Features, count: int) -> Array:
        """A key for each of ``count`` places, which is equal where all the labels are."""
        keys = np.zeros(count, np.int64)
        for name in self.labels:
            if name in features:
                keys = keys_with_label(keys, features[name])
        return keys

    def applies_to(self, features: Features, count: int) -> Array:
        """Whether each of ``count`` places has a part in the term; see `NO_LABEL`."""
        applies = np.ones(count, bool)
        for name in self.labels:
            if name in features:
                applies &= features[name] != NO_LABEL
        return applies

    def scaled_coordinates(self, features: Features, count: int) -> Array:
        """(count, m): the coordinates that damp the levels, as lengths in the plane."""
        return _scaled_columns(features, self.coordinates, count)

    def linear_terms(self, features: Features, count: int) -> Array:
        """(count, m): the coordinates with a linear effect, scaled to slopes of unit variance."""
        deviations = {name: np.sqrt(variance) for name, variance in self.linear_variances.items()}
        return _scaled_columns(features, deviations, count)


@dataclass(frozen=True)
class Process:
    """A value, less its fixed effects, is the sum of these terms and of independent noise.

    All variances are multiples of one scale, which is the variance of the finest level.
    """

    surface: tuple[Term, ...]
    """The terms of the surface. The first has the levels that ``radius`` and ``levels`` set."""
    errors: tuple[Term, ...]
    """The terms of errors that points share, which are no part of the surface."""
    stretch: Array
    """(2, 2): the linear map of the plane in whose image the terms are isotropic."""
    smoothing: float
    """This is λ, the variance of the noise of a point of weight 1."""
    n_subgrid_levels: int = 0
    """How many of the first term's levels are narrower than ``radius``."""
    value_levels: Covariance | None = None
    """The levels that values are solved with, if ``tension`` has changed their weights. Standard
    errors and draws keep to those that were estimated. The cascade may steepen them further."""
    typical_weight: float = 1.0
    """The median weight of a point. The unit of the weights is the user's, and λ scales with it."""

    @property
    def typical_noise(self) -> float:
        """The variance of the noise of a typical point, which is what a level is compared with."""
        return self.smoothing / self.typical_weight

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.surface + self.errors

    @property
    def levels(self) -> Covariance:
        return self.surface[0].levels

    @property
    def radius(self) -> float:
        return self.levels.radii[self.n_subgrid_levels]

    @property
    def is_plain(self) -> bool:
        """Whether the surface is one term without features, and so depends on the place alone."""
        return len(self.surface) == 1 and not self.surface[0].features

    @property
    def coordinate_scales(self) -> dict[str, float]:
        """For each coordinate, the greatest length in the plane that any term gives one unit."""
        scales: dict[str, float] = {}
        for term in self.terms:
            for name, scale in term.coordinates.items():
                scales[name] = max(scales.get(name, 0.0), scale)
        return scales

    @property
    def covariate_scales(self) -> dict[str, float]:
        """Those of `coordinate_scales` that are of covariates."""
        return {name: scale for name, scale in self.coordinate_scales.items() if is_covariate(name)}

    @property
    def has_time(self) -> bool:
        return bool(self.surface[0].durations)

    @property
    def duration(self) -> float:
        """The geometric mean of the first term's durations, each weighted by its variance."""
        term = self.surface[0]
        return float(np.exp(np.average(np.log(term.durations), weights=term.levels.weights)))

    def with_terms(self, terms: Sequence[Term]) -> Process:
        """With these in place of `terms`."""
        count = len(self.surface)
        return replace(self, surface=tuple(terms[:count]), errors=tuple(terms[count:]))

    def with_coordinate(self, name: str, scale: float) -> Process:
        """With a further coordinate in every term of the surface."""
        surface = (
            replace(term, coordinates={**term.coordinates, name: scale}) for term in self.surface
        )
        return replace(self, surface=tuple(surface))

    def for_values(self) -> Process:
        """The process that values are solved with."""
        if self.value_levels is None:
            return self
        return replace(self.with_levels(self.value_levels), value_levels=None)

    def with_levels(self, levels: Covariance) -> Process:
        return replace(self, surface=(replace(self.surface[0], levels=levels), *self.surface[1:]))

    def with_kernel(self, kernel: Kernel) -> Process:
        surface, errors = (
            tuple(replace(term, levels=replace(term.levels, kernel=kernel)) for term in terms)
            for terms in (self.surface, self.errors)
        )
        return replace(self, surface=surface, errors=errors)

    def with_linear_effects(self, variances: Mapping[str, float]) -> Process:
        """With further linear effects in the first term, which replace any of the same names."""
        first = replace(
            self.surface[0], linear_variances={**self.surface[0].linear_variances, **variances}
        )
        return replace(self, surface=(first, *self.surface[1:]))


def _scaled_columns(features: Features, scales: Mapping[str, float], count: int) -> Array:
    columns = [scale * features[name] for name, scale in scales.items() if name in features]
    return np.column_stack(columns) if columns else np.empty((count, 0))
