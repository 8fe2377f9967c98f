"""The probability of lying above a threshold, against the draws and against known fields."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy.stats import norm

from geo_csrbf import CsrbfWarning, OptionError
from geo_csrbf.io.writers.formats import write_raster

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
CELLS = {"resolution": 100, "bounds": (0, 0, 1000, 1000)}


@pytest.mark.parametrize("limits", [None, (0.5, 3), (0, None)])
@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_it_is_the_share_of_the_draws(scatter, transform, limits):
    points = scatter(50).assign(z=lambda p: np.exp((p.z - p.z.median()) / 2))
    surface = points.csrbf.fit("z", transform=transform, limits=limits)
    found = surface.grid(exceed=[-1, 0, 0.2, 0.5, 1, 2.5, 3, 9], **CELLS).z_exceedance
    draws = surface.simulate(1600, **CELLS).z.compute()
    share = (draws > found.threshold).mean("realization").transpose(*found.dims)
    assert ((found > 0.2) & (found < 0.8)).sum() > 10
    np.testing.assert_allclose(found, share, atol=0.07)


def test_probabilities_are_calibrated():
    promised, happened = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        xy = rng.uniform(0, 1000, (900, 2))
        distance = np.linalg.norm(xy[:, None] - xy, axis=2) / 120
        truth = np.linalg.cholesky((1 + distance) * np.exp(-distance)) @ rng.normal(size=900)
        values = np.exp(truth + rng.normal(0, 0.1, 900))
        points = gpd.GeoDataFrame({"z": values}, geometry=gpd.points_from_xy(*xy.T))
        surface = points[:200].csrbf.fit("z", transform="log")
        found = surface.predict(points[200:], exceed=[0.5, 1, 2])
        promised.append(found[["z_exceedance_0.5", "z_exceedance_1", "z_exceedance_2"]])
        happened.append(np.exp(truth[200:, None]) > [0.5, 1, 2])
    promised, happened = np.ravel(promised), np.ravel(happened)
    tenth = np.minimum(promised * 10, 9).astype(int)
    assert np.abs(np.bincount(tenth, happened - promised) / np.bincount(tenth)).max() < 0.07


@pytest.mark.parametrize("method", ["csrbf", "tps"])
def test_a_masked_stack_in_chunks_and_files(scatter, method, tmp_path):
    points = scatter(40).assign(a=lambda p: p.z, b=lambda p: 2 * p.z - 20).set_crs(32633)
    surface = points.csrbf.fit(["a", "b"], stack="h", method=method)
    grid = surface.grid(exceed=[21, 19.5, 21], stderr=True, mask=70, chunks=2, **CELLS)
    found = grid.h_exceedance
    assert found.dims == ("threshold", *grid.h.dims) and list(found.threshold) == [19.5, 21]
    expected = [norm.sf(level, grid.h, grid.h_stderr) for level in (19.5, 21)]
    assert np.isnan(expected).any()
    np.testing.assert_allclose(found, expected, atol=1e-12)
    with rasterio.open(grid.csrbf.to_geotiff(tmp_path / "a.tif")) as file:
        assert file.descriptions[-2] == "h_exceedance 21.0 a"
        np.testing.assert_allclose(file.read(file.count - 1), expected[1][0], atol=1e-7)
    with xr.open_dataset(write_raster(grid, tmp_path / "a.nc")) as written:
        np.testing.assert_allclose(written.h_exceedance, expected, atol=1e-12)


def test_a_surface_with_no_error_or_an_unknown_one(scatter):
    level = scatter(20).assign(z=5.0).csrbf.fit("z", limits=(None, 5))
    found = level.predict(scatter(3, seed=1), exceed=np.array([4, 5, 6]))
    np.testing.assert_array_equal(found.iloc[:, 1:4], [[1, 0, 0]] * 3)
    with pytest.warns(CsrbfWarning, match="too few points .* probabilities are NaN"):
        assert scatter(2).csrbf.smooth("z", exceed=20, **CELLS).z_exceedance.isnull().all()


def test_mistakes_are_named(small, scatter):
    for value in ([], "high", np.nan, [1, None], True, {1: 2}, range(101), [[1, 2]]):
        with pytest.raises(OptionError, match=r"exceed=.* a number, or a list"):
            small.grid(exceed=value)
    with pytest.raises(OptionError, match="give it to grid"):
        small.simulate(2, exceed=1)
    with pytest.raises(OptionError, match="already names a column"):
        scatter(20).rename(columns={"z": "threshold"}).csrbf.smooth("threshold", exceed=1)
