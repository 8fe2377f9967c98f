import geopandas as gpd
import numpy as np
import pytest


@pytest.fixture(scope="session")
def make_survey():
    """Points over a 1 km square of UTM, with 0.1 of noise on a smooth surface."""

    def make(count=150, seed=0):
        rng = np.random.default_rng(seed)
        x, y = rng.uniform(0, 1000, (2, count))
        z = 5 + np.sin(x / 150) * np.cos(y / 200) + rng.normal(0, 0.1, count)
        geometry = gpd.points_from_xy(x + 4e5, y + 5e6, crs=32633)
        return gpd.GeoDataFrame({"z": z}, geometry=geometry, index=np.arange(count)[::-1] * 3)

    return make
