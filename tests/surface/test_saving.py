import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from geopandas.testing import assert_geodataframe_equal
from numpy.testing import assert_array_equal

import geo_csrbf
from geo_csrbf import CsrbfWarning, FileError
from geo_csrbf.io.labels import pack_index, unpack_index
from geo_csrbf.io.model_file import write_model


def reloaded(surface, folder):
    surface.save(folder / "surface.nc")
    return geo_csrbf.load(folder / "surface.nc")


def test_a_surface_loaded_in_a_new_process_predicts_the_same(surface, survey, tmp_path):
    at = survey.translate(3, 4)
    surface.save(tmp_path / "surface.nc")
    np.save(tmp_path / "xy.npy", at.get_coordinates())
    script = """
import geo_csrbf, geopandas, numpy
at = geopandas.GeoSeries.from_xy(*numpy.load("xy.npy").T, crs=32633)
found = geo_csrbf.load("surface.nc").predict(at, stderr=True)
numpy.save("found.npy", found[["elev", "elev_stderr"]])
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
    expected = surface.predict(at, stderr=True)[["elev", "elev_stderr"]]
    assert_array_equal(np.load(tmp_path / "found.npy"), expected)


@pytest.mark.parametrize("method", ["csrbf", "tps", "tps-grid"])
def test_a_loaded_surface_does_all_the_same_things(sample, tmp_path, method):
    survey = sample(box=(179, -16, 181, -15), crs=4326).set_axis([f"é{i}" for i in range(200)])
    survey.loc["é7", "elev"] = np.nan
    rng = np.random.default_rng(0)
    axes = {"lat": np.linspace(-17, -14, 20), "lon": np.linspace(178, 182, 30)}
    options = {
        "covariates": {"height": xr.DataArray(rng.random((20, 30)), axes)},
        "weights": rng.uniform(1, 2, 200),
        "transform": "log",
        "crs": 4326,
    }
    with pytest.warns(CsrbfWarning):
        surface = survey.csrbf.fit("elev", method=method, **options)
    loaded = reloaded(surface, tmp_path)
    assert json.dumps(loaded.summary()) == json.dumps(surface.summary())
    assert (repr(loaded), loaded.crs) == (repr(surface), surface.crs)
    assert_geodataframe_equal(loaded.residuals(), surface.residuals())
    options = {"resolution": 0.1, "mask": "8 km", "stderr": True, "derivatives": "slope"}
    xr.testing.assert_identical(loaded.grid(**options), surface.grid(**options))


def test_a_stack_of_rasters_keeps_its_grid_times_and_observed_cells(hills, tmp_path):
    u = np.linspace(0, 1, 12)
    cells = np.array([hills(u, u[:, None]), hills(u[:, None], u), np.full((12, 12), np.nan)])
    cells[0, 4:7, 4:7] = np.nan
    axes = {"month": ["jan", "feb", "mar"], "y": u, "x": u}
    with pytest.warns(CsrbfWarning):
        surface = xr.DataArray(cells, axes, name="t", attrs={"units": "K"}).csrbf.fit()
    loaded = reloaded(surface, tmp_path)
    xr.testing.assert_identical(loaded.grid(keep_observed=True), surface.grid(keep_observed=True))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 30, 4, name="row"),
        pd.Index([2**60 + 1, -5]),
        pd.Index(["a", "ü"], name=3),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Zurich"),
        pd.to_timedelta([1, 2], "h"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], [1.5, 2.5]], names=["line", None]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_an_index_survives(index):
    described, arrays = pack_index(index)
    back = unpack_index(json.loads(json.dumps(described)), arrays)
    assert back.equals(index) and back.names == index.names and back.dtype == index.dtype


def test_a_damaged_or_partial_file_is_named(surface, tmp_path):
    path = tmp_path / "surface.nc"
    surface.save(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(FileError, match="damaged"):
        geo_csrbf.load(path)
    write_model(path, {"settings": {}}, {})
    with pytest.raises(FileError, match="does not hold a whole surface"):
        geo_csrbf.load(path)
