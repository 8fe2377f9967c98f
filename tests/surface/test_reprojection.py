import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import CRS, Proj

from geo_csrbf import CRSError, CsrbfWarning, OptionError


@pytest.fixture
def plane_file(survey, tmp_path):
    survey["elev"] = _plane(survey.geometry.x, survey.geometry.y)
    bounds = (500_000, 5_000_000, 501_000, 5_000_900)
    grid = survey.csrbf.smooth("elev", resolution=(20, 30), bounds=bounds, chunks=16)
    return grid.csrbf.to_geotiff(tmp_path / "plane.tif")


def _plane(x, y):
    return 100 + 0.03 * (x - 500_000) - 0.02 * (y - 5_000_000)


def test_a_plane_comes_back_from_the_geotiff_exact_at_cell_centres(plane_file):
    rioxarray = pytest.importorskip("rioxarray")
    pytest.importorskip("odc.geo.xr")
    with rioxarray.open_rasterio(plane_file) as file:
        band = file.squeeze("band").load()
    assert_allclose(band, _plane(band.x, band.y).transpose("y", "x"), atol=1e-9, rtol=0)
    assert band.rio.crs.to_epsg() == band.odc.geobox.crs.epsg == 32633
    expected = (20, 0, 500_000, 0, -30, 5_000_900)
    assert tuple(band.rio.transform())[:6] == tuple(band.odc.geobox.transform)[:6] == expected


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs gdalinfo")
def test_gdalinfo_agrees_on_the_crs_and_transform(plane_file):
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", plane_file]))
    assert info["geoTransform"] == [500_000, 20, 0, 5_000_900, 0, -30]
    assert CRS(info["coordinateSystem"]["wkt"]).to_epsg() == 32633


@pytest.mark.parametrize("crs", [32633, 4326, 3035])
def test_other_libraries_read_the_grid_unaided(surface, crs):
    pytest.importorskip("rioxarray")
    pytest.importorskip("odc.geo.xr")
    grid = surface.grid(crs=crs)
    assert grid.rio.crs.to_epsg() == grid.elev.odc.geobox.crs.epsg == crs
    assert_allclose(tuple(grid.rio.transform()), tuple(grid.elev.odc.geobox.transform))
    assert_allclose(tuple(grid.rio.transform()), tuple(grid.rio.transform(recalc=True)))
    assert grid.elev.dims == ("y", "x") and grid.y[0] > grid.y[-1]


@pytest.mark.parametrize("crs", [4326, 4807, 2227, "EPSG:3035"])
def test_a_grid_in_any_crs_is_the_surface_at_its_cell_centres(sample, cell_centres, crs):
    box = (-122.1, 37, -122, 37.1) if crs == 2227 else (3, 45, 3.1, 45.1)
    survey = sample(box=box, crs=4326)
    fit = survey.csrbf.fit("elev")
    grid = fit.grid(crs=crs, resolution="500 m", chunks=9)
    expected = fit.predict(cell_centres(grid).to_crs(fit.crs)).elev
    assert_allclose(grid.elev.values.ravel(), expected, rtol=1e-7)
    west, south, east, north = survey.to_crs(crs).total_bounds
    half = float(grid.x[1] - grid.x[0]) / 2
    margins = [west - grid.x[0], south - grid.y[-1], grid.x[-1] - east, grid.y[0] - north]
    assert np.abs(margins).max() <= half


def test_both_conventions_for_longitude_give_one_surface_across_the_antimeridian(sample, points):
    east = sample(box=(175, -20, 187, -10), crs=4326)
    lon = east.geometry.x
    split = points(np.where(lon > 180, lon - 360, lon), east.geometry.y, 4326, elev=east.elev)
    for options in ({"resolution": "50 km"}, {"crs": 4326, "resolution": 0.5}):
        grids = [frame.csrbf.smooth("elev", **options) for frame in (east, split)]
        xr.testing.assert_allclose(*grids, rtol=1e-6)
    assert grids[0].x[[0, -1]].values.tolist() == [175.25, 186.75]
    across = split.csrbf.smooth("elev", crs=4326, resolution=0.5, bounds=(178, -15, -178, -12))
    assert_allclose(across.elev, grids[0].elev.sel(x=slice(178, 182), y=slice(-12, -15)), rtol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_points_around_a_pole(points, sign):
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform(-180, 180, 300), sign * (90 - 15 * np.sqrt(rng.random(300)))

    def field(lon, lat):
        return np.sin(8 * np.cos(np.radians(lat)) * np.cos(np.radians(lon)))

    fit = points(lon, lat, 4326, t=field(lon, lat)).csrbf.fit("t")
    grid = fit.grid(crs=4326, resolution=2, chunks=50).load()
    assert grid.sizes["x"] == 180 and abs(grid.y).max() == 89
    assert abs(grid.t - field(grid.x, grid.y)).where(abs(grid.y) > 78).max() < 0.03
    assert grid.t.notnull().all()


@pytest.mark.parametrize(
    ("box", "crs", "epsg"),
    [
        ((14, 45, 16, 46), 4326, 32633),
        ((290, -34, 291, -33), 4326, 32719),
        ((-106, 39, -104, 40), 4269, 26913),
        ((-125, 25, -67, 49), 4326, None),
        ((0, 85, 20, 87), 4326, None),
    ],
)
def test_the_chosen_projection_distorts_little_and_survives_a_geotiff(
    sample, tmp_path, box, crs, epsg
):
    rasterio = pytest.importorskip("rasterio")
    survey = sample(60, box, crs)
    fit = survey.csrbf.fit("elev")
    assert fit.crs.to_epsg() == epsg
    factors = Proj(fit.crs).get_factors(survey.geometry.x, survey.geometry.y)
    assert_allclose([factors.tissot_semimajor, factors.tissot_semiminor], 1, atol=0.04)
    with rasterio.open(fit.grid(resolution="50 km").csrbf.to_geotiff(tmp_path / "a.tif")) as file:
        ours, read = (survey.to_crs(one).get_coordinates() for one in (fit.crs, file.crs))
    assert_allclose(read, ours, atol=1e-3, rtol=0)


def test_bounds_in_degrees_serve_a_projection_that_was_chosen_for_us(sample, cell_centres):
    survey = sample(box=(14, 45, 16, 46), crs=4326)
    grid = survey.csrbf.smooth("elev", bounds=(14.5, 45.2, 15, 45.6), resolution=1000)
    covered = cell_centres(grid).to_crs(4326).total_bounds
    assert_allclose(covered, (14.5, 45.2, 15, 45.6), atol=0.015)


@pytest.mark.parametrize(
    ("box", "crs", "options", "message"),
    [
        ((5e5, 5e6, 6e5, 6e6), 4326, {}, "metres or feet labelled as degrees"),
        ((35, -120, 36, -119), 4326, {}, "swapped"),
        ((0, 0, 100, 100), None, {"crs": 32633}, "src_crs="),
        ((0, 0, 100, 100), 32633, {"src_crs": 32634}, "the data say"),
        ((0, 0, 100, 100), 32633, {"crs": "EPSG:0"}, "not a known"),
        ((170, 0, 171, 1), 4326, {"crs": "+proj=ortho +datum=WGS84"}, "cannot be projected"),
    ],
)
def test_a_wrong_crs_is_named_with_its_remedy(sample, box, crs, options, message):
    with pytest.raises(CRSError, match=message):
        sample(box=box, crs=crs).csrbf.smooth("elev", **options)


def test_degrees_labelled_as_metres_warn(sample):
    with pytest.warns(CsrbfWarning, match="looks like degrees"):
        sample(box=(14, 45, 16, 46)).csrbf.fit("elev")


def test_a_radius_meant_as_degrees_is_told_its_unit(sample):
    with pytest.raises(OptionError, match=r"point spacing.*in m, never degrees"):
        sample(box=(14, 45, 16, 46), crs=4326).csrbf.fit("elev", radius=0.5)


def test_a_projection_that_cuts_through_the_points_warns(sample):
    with pytest.warns(CsrbfWarning, match="cuts through them"):
        sample(box=(175, -20, 187, -10), crs=4326).csrbf.fit("elev", crs=3857)


@pytest.mark.parametrize(
    ("west", "east", "crs", "expected"),
    [
        (-180, 180, None, (-180, 180)),
        (0, 360, None, (0, 360)),
        (0, 360, 8857, (0, 360)),
        (355, 365, None, (-5, 5)),
    ],
)
@pytest.mark.filterwarnings("ignore:The points are too widely spread")
def test_the_longitudes_of_a_default_geographic_grid(sample, west, east, crs, expected):
    fit = sample(box=(west, -30, east, 30), crs=4326).csrbf.fit("elev", crs=crs)
    grid = fit.grid(crs=4326, resolution=5)
    assert (grid.x[0] - 2.5, grid.x[-1] + 2.5) == expected


def test_a_world_grid_of_a_local_fit_does_not_depend_on_chunks(sample):
    fit = sample(box=(14, 45, 16, 46), crs=4326).csrbf.fit("elev")
    options = {"crs": 4326, "bounds": (-180, -90, 180, 90), "resolution": 5}
    whole, parts = (fit.grid(chunks=chunks, **options).elev for chunks in (-1, 18))
    xr.testing.assert_allclose(whole, parts)


def test_predicting_needs_to_know_where_the_points_are(surface, sample):
    with pytest.raises(CRSError, match="set_crs"):
        surface.predict(sample(crs=None))


def test_quakes_across_the_antimeridian(data_dir, points):
    table = pd.read_csv(data_dir / "raw/quakes.csv")
    quakes = points(table.long, table.lat, 4326, depth=table.depth)
    grid = quakes.csrbf.smooth("depth").load()
    assert float(grid.x[-1] - grid.x[0]) < 3e6 and grid.depth.notnull().all()
    assert _error_at_points(grid.depth, quakes, "depth") < 0.35 * table.depth.std()


def test_baja_in_longitudes_from_0_to_360(data_dir, points):
    table = pd.read_csv(data_dir / "raw/baja_bathymetry.csv.gz")
    tracks = points(table.longitude, table.latitude, 4326, depth=table.bathymetry_m)
    grid = tracks.csrbf.smooth("depth").load()
    assert 1e5 < grid.depth.size < 1e7 and grid.depth.notnull().all()
    # Tracks disagree where they cross, which leaves 100 m. A grid one cell out of place gives 147.
    assert _error_at_points(grid.depth, tracks, "depth") < 115


def _error_at_points(band, frame, column):
    at = frame.to_crs(band.spatial_ref.crs_wkt).get_coordinates().to_xarray()
    nearest = band.sel(x=at.x, y=at.y, method="nearest").values
    return np.sqrt(np.mean((nearest - frame[column]) ** 2))
