import geopandas as gpd
import numpy as np
import pytest

import geo_csrbf  # noqa: F401 (registers the accessors)


@pytest.fixture(scope="session")
def scatter():
    """Makes noisy points of a wavy surface in a square kilometre that has no CRS."""

    def scatter(count, seed=0, noise=0.1):
        rng = np.random.default_rng(seed)
        x, y = rng.uniform(0, 1000, (2, count))
        # Waves of many lengths, so that every level has work to do.
        waves = np.random.default_rng(7)
        lengths, (turn, phase) = np.geomspace(8, 400, 60), waves.uniform(0, 2 * np.pi, (2, 60))
        along = np.outer(x, np.cos(turn)) + np.outer(y, np.sin(turn))
        z = 20 + np.sin(along / lengths + phase) @ (lengths / 300) + rng.normal(0, noise, count)
        return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(x, y))

    return scatter


@pytest.fixture(scope="session")
def small(scatter):
    return scatter(120).csrbf.fit("z")


@pytest.fixture(scope="session")
def cascade(scatter):
    points = scatter(4500)
    return points[np.hypot(points.geometry.x - 600, points.geometry.y - 500) > 150].csrbf.fit("z")
