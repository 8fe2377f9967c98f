import numpy as np
import pytest
import xarray as xr

from geo_csrbf import contours


@pytest.fixture
def raster():
    """Makes a grid in UTM from rows of values, with its first centre at (500000, 5000000)."""

    def raster(values, step=1.0, **attrs):
        rows, columns = np.shape(values)
        centres = {"y": 5e6 - step * np.arange(rows), "x": 5e5 + step * np.arange(columns)}
        return xr.DataArray(values, centres, name="z", attrs={"crs": "EPSG:32633", **attrs})

    return raster


@pytest.fixture
def traced_in(monkeypatch):
    """Sets the side of the chunks that are traced, so that small grids have joins."""
    return lambda side: monkeypatch.setattr(contours, "_CHUNK", side)
