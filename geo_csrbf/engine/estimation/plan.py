"""The `Plan`: what has been chosen about a fit before any tile is solved."""

from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.estimation.search import Search
from geo_csrbf.core.points import Array
from geo_csrbf.engine.model.scales import above_noise

NO_SMOOTHING = 1e-30
"""Stands in for λ = 0, so that ratios such as leave-one-out residuals keep their limits."""


@dataclass(frozen=True)
class Plan:
    covariance: Covariance
    """Weights are multiples of the finest level's, as are all the variances below."""
    stretch: Array
    smoothing: float
    search: Search | None
    """None if λ is given."""
    variance: float | None = None
    """Of the finest level, if the likelihood gave it."""
    unevenness: float = 0.0
    typical: float = 1.0
    """The variance in a typical window over that in all of them, which the roughest dominate."""
    inflation: float = 1.0
    """Of the variances, where the points understate them."""
    scan: tuple[Array, FitStatistics] | None = None
    """λ and the sample windows' figures, if the whole range was scanned."""
    rough: int = 0
    """How many of the covariance's first components are narrower than the finest level."""
    tracks: Covariance | None = None
    """Of the errors shared within a track. The last component is its constant offset."""
    white_noise: float = 0.0
    """The variance of the errors that no two points share."""
    line_gap: float = 0.0
    """The distance between the lines that the points lie along, or else between the points."""
    along_lines: bool = False
    line_factor: float = 1.0
    """By how much holding out those lines raised λ, which shows errors that they share."""

    @property
    def radius(self) -> float:
        return self.covariance.radii[self.rough]

    @property
    def resolved_radius(self) -> float:
        """The radius of a level that would just stand above the noise; at least the finest's."""
        radii, weights = np.array(self.covariance.radii), np.array(self.covariance.weights)
        # A wider level adds the roughness of its own cubic term.
        rough = np.cumsum((weights / radii**3)[::-1])[::-1] * radii**3
        lumped = replace(self.covariance, weights=tuple(rough))
        ratios = np.log(above_noise(lumped, self.smoothing, self.radius))
        found = np.interp(0.0, np.maximum.accumulate(ratios), np.log(radii))
        return max(float(np.exp(found)), self.radius)

    @property
    def levels(self) -> int:
        return len(self.covariance.radii) - self.rough
