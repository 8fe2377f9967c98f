import numpy as np
import pytest
import rioxarray  # noqa: F401 (registers .rio)
import xarray as xr
from rasterio.transform import Affine


@pytest.fixture
def make_grid():
    """Grids georeferenced by rioxarray, so that the writers are not tested against themselves."""

    def make(height=40, width=50, seed=0):
        values = np.random.default_rng(seed).normal(size=(height, width))
        values[0, 0] = np.nan
        grid = xr.Dataset(
            {"elev": (("y", "x"), values, {"units": "m"})},
            coords={
                "y": 5e6 - 5 - 10.0 * np.arange(height),
                "x": 4e5 + 5 + 10.0 * np.arange(width),
            },
        )
        return grid.rio.write_crs(32633).rio.write_transform(Affine(10, 0, 4e5, 0, -10, 5e6))

    return make
