from contextlib import contextmanager

import dask
import geopandas as gpd
import numpy as np
import pytest

import geo_csrbf  # noqa: F401 (registers the accessors)


@pytest.fixture(scope="session")
def points():
    """Builds a GeoDataFrame from coordinates and columns."""

    def build(x, y, crs=32633, **columns):
        return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=crs)

    return build


@pytest.fixture(scope="session")
def hills():
    """A smooth function on the unit square, with a standard deviation of about 25."""
    return lambda u, v: 200 + 50 * np.sin(5 * u) * np.cos(4 * v) + 20 * u


@pytest.fixture(scope="session")
def sample(points, hills):
    """Builds noisy points of `hills`, laid over a box."""

    def build(count=200, box=(500_000, 5_000_000, 501_000, 5_001_000), crs=32633, seed=0):
        rng = np.random.default_rng(seed)
        u, v = rng.random((2, count))
        x, y = box[0] + u * (box[2] - box[0]), box[1] + v * (box[3] - box[1])
        return points(x, y, crs, elev=hills(u, v) + rng.normal(0, 0.5, count))

    return build


@pytest.fixture
def survey(sample):
    return sample()


@pytest.fixture(scope="session")
def surface(sample):
    return sample().csrbf.fit("elev")


@pytest.fixture(scope="session")
def cell_centres(points):
    """The cells of a grid as points, row by row."""

    def build(grid):
        x, y = np.meshgrid(grid.x, grid.y)
        return points(x.ravel(), y.ravel(), grid.spatial_ref.attrs.get("crs_wkt"))

    return build


@pytest.fixture(scope="session")
def no_computing():
    """A block in which anything that dask computes fails the test."""

    def refuse(*_, **__):
        pytest.fail("dask computed something too early")

    @contextmanager
    def block():
        with dask.config.set(scheduler=refuse):
            yield

    return block
