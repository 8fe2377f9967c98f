"""Dense algebra and made-up data that the engine is checked against."""

import numpy as np
from scipy.spatial.distance import cdist

from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.fit import fit_splines


def wendland(a, b, radii, weights=(1.0,)):
    distance = cdist(a, b)
    shares = (np.minimum(distance / radius, 1) for radius in np.atleast_1d(radii))
    return sum(w * (1 - r) ** 4 * (4 * r + 1) for w, r in zip(weights, shares, strict=True))


def linear(xy, *covariates):
    return np.column_stack([np.ones(len(xy)), xy, *covariates])


class Kriging:
    """Universal kriging by the textbook's bordered system."""

    def __init__(self, xy, z, radii, noise, weights=(1.0,), design=None):
        self.xy, self.z, self.kernel, self.noise = xy, z, (radii, weights), noise
        design = linear(xy) if design is None else design
        n, p = design.shape
        matrix = wendland(xy, xy, *self.kernel) + np.diag(np.broadcast_to(noise, n))
        self.inverse = np.linalg.inv(np.block([[matrix, design], [design.T, np.zeros((p, p))]]))
        self.solution = self.inverse[:, :n] @ z
        self.c, self.precision = self.solution[:n], self.inverse.diagonal()[:n]

    def predict(self, xy, design=None):
        """Mean and variance."""
        right = np.hstack(
            [wendland(xy, self.xy, *self.kernel), linear(xy) if design is None else design]
        )
        return right @ self.solution, sum(self.kernel[1]) - ((right @ self.inverse) * right).sum(
            axis=1
        )

    @property
    def trace(self):
        return np.sum(self.noise * self.precision)

    def gcv(self, weights=1.0):
        return len(self.z) * np.sum(weights * (self.noise * self.c) ** 2) / self.trace**2


def simulate(rng, xy, radii, weights):
    matrix = wendland(xy, xy, radii, weights) + 1e-9 * np.eye(len(xy))
    return np.linalg.cholesky(matrix) @ rng.normal(size=len(xy))


def hills(xy):
    """A smooth surface on the square of side 1000, with detail at several scales."""
    x, y = xy.T / 1000
    return (
        30 * np.sin(5 * x) * np.cos(4 * y)
        + 6 * np.sin(23 * x + 9 * y)
        + 2 * np.cos(41 * y - 30 * x)
    )


def survey(n, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (n, 2))
    return xy, hills(xy) + rng.normal(0, noise, n)


def fit(xy, z, weights=None, covariates=None, **settings):
    if "radius" in settings:
        settings["radius"] = tuple(np.atleast_1d(settings["radius"]).astype(float).tolist())
    return fit_splines(
        PointBlocks.from_points(Points.of(xy, z, weights, covariates)), Settings(**settings)
    )[0]


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
