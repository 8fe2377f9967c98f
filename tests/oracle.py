"""The whole model as one dense Gaussian process.

It follows "The model" in docs/method.md, and it imports nothing from the package.
The parameters are given to it; it does not estimate them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

KERNELS = {
    "wendland-c0": lambda r: (1 - r) ** 2,
    "wendland-c2": lambda r: (1 - r) ** 4 * (4 * r + 1),
    "wendland-c4": lambda r: (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3,
    "gaussian-wendland": lambda r: np.exp(-2 * r**2) * (1 - r) ** 4 * (4 * r + 1),
}


@dataclass
class Places:
    xy: np.ndarray
    region: np.ndarray
    coordinates: np.ndarray
    """(n, m): the extra coordinates u, as lengths in the plane."""
    covariates: np.ndarray
    track: np.ndarray | None = None
    face: np.ndarray | None = None
    """None unless the lines cut the plane into several."""
    effects: np.ndarray | None = None
    """(n, k): further coordinates with a linear effect, each times the root of its β."""
    time: np.ndarray | None = None

    @property
    def part(self):
        return self.region if self.face is None else 2 * self.face + self.region


@dataclass
class Parameters:
    kernel: Callable
    radii: list[float]
    weights: list[float]
    smoothing: float
    trend: int | None
    anisotropy: tuple[float, float] | None = None
    slope_variances: np.ndarray = field(default_factory=lambda: np.empty(0))
    """β, for each extra coordinate."""
    track_levels: dict[float, float] = field(default_factory=dict)
    """τ for each radius. The offset has an infinite radius."""
    changing: list[tuple[float, float, float]] = field(default_factory=list)
    """The radius, the weight and the duration of each level that changes in time."""
    time_power: int = 1


def distances(model, a, b):
    azimuth, ratio = model.anisotropy or (0.0, 1.0)
    sine, cosine = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    axes = np.array([[sine, cosine], [cosine, -sine]]) * np.sqrt([1 / ratio, ratio])
    return cdist((a.xy - b.xy[0]) @ axes, (b.xy - b.xy[0]) @ axes)


def level(model, radius, a, b, duration=None):
    base = 1 + 5 * cdist(a.coordinates, b.coordinates, "sqeuclidean") / (4 * radius**2)
    if duration is not None:
        base = base + np.abs((a.time[:, None] - b.time) / duration) ** model.time_power / 4
    damping = base**-4
    same_part = a.part[:, None] == b.part
    return same_part * damping * model.kernel(np.minimum(distances(model, a, b) / radius, 1))


def surface_covariance(model, a, b):
    levels = sum(w * level(model, r, a, b) for r, w in zip(model.radii, model.weights, strict=True))
    levels += sum(w * level(model, r, a, b, duration) for r, w, duration in model.changing)
    linear = (a.coordinates * model.slope_variances) @ b.coordinates.T
    if a.effects is not None:
        linear = linear + a.effects @ b.effects.T
    return levels + (a.part[:, None] == b.part) * linear


def track_covariance(model, a):
    total, distance = 0.0, distances(model, a, a)
    for radius, weight in model.track_levels.items():
        same_track = a.track[:, None] == a.track
        total = total + same_track * weight * model.kernel(np.minimum(distance / radius, 1))
    return total


class GaussianProcess:
    """Variances are in multiples of v. A point's weight divides the variance of its noise."""

    def __init__(self, model, points, values, weights):
        self.model, self.points = model, points
        covariance = surface_covariance(model, points, points) + track_covariance(model, points)
        self.factor = cho_factor(covariance + np.diag(model.smoothing / weights))
        design = self.design(points)
        self.solved_design = cho_solve(self.factor, design)
        self.effect_covariance = np.linalg.inv(design.T @ self.solved_design)
        self.effects = self.effect_covariance @ (self.solved_design.T @ values)
        self.residuals = values - design @ self.effects

    def design(self, places):
        """A polynomial in each region with points, a level for each face, and the covariates."""
        degree, columns = -1 if self.model.trend is None else self.model.trend, []
        for region in np.unique(self.points.region):
            own = self.points.xy[self.points.region == region]
            x, y = ((places.xy - own.mean(axis=0)) / own.std(axis=0)).T
            powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
            columns += [(places.region == region) * x**i * y**j for i, j in powers]
        if places.face is not None:
            # The first face of each region takes its level from that region's trend.
            parts, regions = np.unique([self.points.part, self.points.region], axis=1)
            is_first = np.isin(range(len(parts)), np.unique(regions, return_index=True)[1])
            columns += [places.part == part for part in parts[~is_first | (degree < 0)]]
        centred = places.covariates - self.points.covariates.mean(axis=0) * (degree >= 0)
        return np.column_stack([*columns, centred])

    def mean(self, targets):
        cross = surface_covariance(self.model, targets, self.points)
        return self.design(targets) @ self.effects + cross @ cho_solve(self.factor, self.residuals)

    def kriging_covariance(self, targets):
        """That of the errors at the targets, if the fixed effects were known."""
        cross = surface_covariance(self.model, targets, self.points)
        prior = surface_covariance(self.model, targets, targets)
        return prior - cross @ cho_solve(self.factor, cross.T)

    def covariance_from_effects(self, targets):
        """What the errors of the fixed effects add to it."""
        cross = surface_covariance(self.model, targets, self.points)
        unexplained = self.design(targets) - cross @ self.solved_design
        return unexplained @ self.effect_covariance @ unexplained.T

    def local_variance(self, targets, residuals, counts, radius, prior_mean, prior_df):
        """v(x), from the points that ``counts`` marks."""
        precision = cho_solve(self.factor, np.eye(len(residuals)))
        squares = (precision @ residuals) ** 2 / precision.diagonal()
        window = level(self.model, 2.5 * radius, targets, self.points) * counts
        return (prior_df * prior_mean + window @ squares) / (prior_df + window.sum(axis=1))
