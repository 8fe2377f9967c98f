import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import geo_csrbf
from geo_csrbf import CsrbfWarning, DataError, OptionError
from tests import surveys


@pytest.fixture(scope="module")
def dem():
    """Rough, so that no smooth surface can stand in for it; in lon/lat, south row first."""
    lon, lat = np.arange(14.995, 15.02, 0.0005), np.arange(45.15, 45.166, 0.0005)
    cells = np.random.default_rng(2).uniform(0, 1000, (len(lat), len(lon)))
    return xr.DataArray(cells, {"lat": lat, "lon": lon}, name="height")


def height_at(dem, frame):
    lon, lat = frame.to_crs(4326).get_coordinates().to_numpy().T
    return RegularGridInterpolator((dem.lat.values, dem.lon.values), dem.values)((lat, lon))


@pytest.fixture
def stations(survey, dem):
    survey["height"] = height_at(dem, survey)
    return survey.assign(t=survey.elev - 0.065 * survey.height)


def test_the_coefficient_is_recovered_with_its_error(stations):
    summary = stations.csrbf.fit("t", covariates="height").summary()
    error = summary["coefficient_stderr"]["height"]
    assert 0 < error < 1e-3
    assert summary["coefficients"]["height"] == pytest.approx(-0.065, abs=4 * error)


@pytest.mark.parametrize("form", ["array", "dask", "file", "windows"])
def test_a_raster_in_another_crs_supplies_the_grid(
    stations, dem, cell_centres, tmp_path, monkeypatch, form
):
    raster = dem.chunk(9).T if form == "dask" else dem
    if form in ("file", "windows"):
        raster = tmp_path / "dem.tif"
        transform = rasterio.Affine(0.0005, 0, 14.99475, 0, 0.0005, 45.14975)
        with rasterio.open(
            raster, "w", "GTiff", *dem.shape[::-1], 1, 4326, transform, "float64"
        ) as f:
            f.write(dem.values, 1)
    if form == "windows":
        monkeypatch.setattr("geo_csrbf.geo.rasters._CELLS_READ_AT_ONCE", 0)
        monkeypatch.setattr("geo_csrbf.geo.rasters._BLOCK", 8)
    fit = stations.csrbf.fit("t", covariates=["height"])
    grid = fit.grid(resolution=50, chunks=12, covariates={"height": raster})
    cells = cell_centres(grid)
    expected = fit.predict(cells.assign(height=height_at(dem, cells))).t
    assert_allclose(grid.t.values.ravel(), expected, rtol=1e-7)


def test_a_raster_also_supplies_points_that_lack_the_column(stations, dem):
    bare = stations.drop(columns="height")
    found = bare.csrbf.fit("t", covariates={"height": dem}).predict(bare).t
    expected = stations.csrbf.fit("t", covariates="height").predict(stations).t
    assert_allclose(found, expected, rtol=1e-6)


def test_cells_without_a_covariate_are_empty(stations, dem):
    holed = dem.where(dem.lon < 15.006, -1).assign_attrs(_FillValue=-1)
    grid = stations.csrbf.smooth("t", covariates={"height": holed}, like=dem)
    assert (grid.t.notnull().values == (holed >= 0).values[::-1]).all()


def test_a_missing_covariate_is_asked_for(stations, surface, dem):
    fit = stations.csrbf.fit("t", covariates="height")
    with pytest.raises(OptionError, match="needs the covariate 'height' in every cell"):
        fit.grid()
    with pytest.raises(DataError, match="needs the covariate 'height'"):
        fit.predict(stations.geometry)
    with pytest.warns(CsrbfWarning, match="fitted without it"):
        surface.grid(covariates={"height": dem})


def test_colorado_temperatures_with_elevation(data_dir, points):
    table = pd.read_csv(data_dir / "raw/colorado_stations.csv").dropna(subset="tmax_mam")
    stations = points(
        table.lon, table.lat, 4326, tmax=table.tmax_mam.values, elev=table.elev.values
    )
    fold = np.random.default_rng(0).permutation(len(stations)) % 10
    errors = [
        stations[fold != k].csrbf.fit("tmax", covariates="elev").predict(held).tmax - held.tmax
        for k, held in stations.groupby(fold)
    ]
    assert np.sqrt((pd.concat(errors) ** 2).mean()) <= 0.80

    path = data_dir / "raw/colorado_elevation.tif"
    grid = stations.csrbf.smooth("tmax", covariates={"elev": path}, like=path)
    with rasterio.open(path) as file:
        assert grid.tmax.shape == file.shape
        assert np.corrcoef(grid.tmax.values.ravel(), file.read(1).ravel())[0, 1] < -0.9


def test_a_number_stands_for_a_raster(tmp_path):
    survey = surveys.stations()
    is_raised = np.arange(150) % 2
    points = survey.frame().assign(z=survey.z + 5 * is_raised, c=is_raised)
    surface = points.csrbf.fit("z", covariates={"c": 0})
    surface.save(tmp_path / "s.nc")
    low = geo_csrbf.load(tmp_path / "s.nc").grid(resolution=1, crs=4326).z
    high = surface.grid(resolution=1, crs=4326, covariates={"c": 1}).z
    np.testing.assert_allclose(high - low, surface.summary()["coefficients"]["c"], rtol=1e-5)
    assert surface.zonal(shapely.box(0, 0, 2e5, 2e5)).z_mean[0] == pytest.approx(15, abs=0.3)
