"""Totals over polygons, against geometry, geodesy and the simulated surfaces."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr

from geo_csrbf import CRSError, CsrbfWarning, DataError, FileError, OptionError

BOX = shapely.box(400, 400, 800, 700)


def points_of(x, y, z, crs=None):
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(x, y), crs=crs)


@pytest.fixture(scope="module")
def plane(scatter):
    return scatter(30).assign(z=lambda p: 2 + p.geometry.x / 100).csrbf.fit("z")


def test_a_cones_volume():
    x, y = np.random.default_rng(0).uniform(-60, 60, (2, 1600))
    cone = points_of(x, y, 100 + np.maximum(20 - 0.4 * np.hypot(x, y), 0))
    found = cone.csrbf.fit("z").zonal(shapely.Point(0, 0).buffer(55), base=100, draws=16)
    assert found.z_total[0] == pytest.approx(np.pi * 50**2 * 20 / 3, rel=0.002)


def test_a_plane_is_integrated_exactly_over_awkward_shapes(plane):
    ring = shapely.Point(500, 500).buffer(400) - shapely.Point(600, 500).buffer(200)
    shapes = {
        "ring": ring,
        "speck": shapely.Point(300, 300).buffer(1e-3),
        "sliver": shapely.Polygon([(0, 0), (900, 901), (900, 901.001)]),
        "two": shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(990, 990, 999, 999)]),
        "vast": shapely.force_3d(shapely.box(-1e6, -1e3, 2e6, 1e5), 5),
        "bow": shapely.Polygon([(0, 0), (100, 100), (100, 0), (0, 100)]),
    }
    series = gpd.GeoSeries(shapes)
    found, valid = plane.zonal(series, base=2), series.make_valid()
    assert list(found.index) == list(shapes)
    np.testing.assert_allclose(found["area"], valid.area, rtol=1e-6)
    np.testing.assert_allclose(found.z_mean, valid.centroid.x / 100, rtol=1e-6)
    np.testing.assert_allclose(found.z_total, valid.area * valid.centroid.x / 100, rtol=1e-6)
    np.testing.assert_allclose(found.z_mean_stderr, 0, atol=1e-9)


def test_empty_missing_and_distant_polygons(small):
    with pytest.warns(CsrbfWarning, match=r"1 of 4 polygons \(.?3.?\) lie wholly outside"):
        found = small.zonal([BOX, None, shapely.Polygon(), shapely.box(5e3, 0, 6e3, 100)])
    np.testing.assert_array_equal(found["area"].round(), [120_000, np.nan, 0, 100_000])
    assert found.z_mean.isna().tolist() == [False, True, True, False] and found.z_total[2] == 0
    assert found.z_mean_stderr[3] > 10 * found.z_mean_stderr[0]
    np.testing.assert_allclose(small.zonal(BOX).iloc[0, :-1].tolist(), found.iloc[0, :-1].tolist())
    assert small.zonal([]).shape == (0, 11)


@pytest.mark.parametrize(
    ("lon", "lat", "fit_crs", "own", "unit"),
    [
        (15, 60, 3857, 3857, 1),
        (15, 60, None, 4326, 1),
        (15, 60, None, 3035, 1),
        (180, -40, None, 4326, 1),
        (-74, 40.7, 2263, 4326, 1200 / 3937),
    ],
)
@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
def test_areas_are_those_on_the_ground(lon, lat, fit_crs, own, unit):
    x, y = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 40))
    surface = points_of(lon + x, lat + y, np.full(40, 3.0), 4326).csrbf.fit("z", crs=fit_crs)
    shape = shapely.Point(lon, lat).buffer(0.2, 64)
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]) / unit**2
    polygons = gpd.GeoSeries([shape], crs=4326)
    found = surface.zonal(polygons if own == 4326 else polygons.to_crs(own))
    assert found["area"][0] == pytest.approx(area, rel=1e-5)
    assert found.z_total[0] == pytest.approx(3 * area, rel=1e-5)
    assert (found.attrs["units"]["area"] == "m^2") == (unit == 1)


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
@pytest.mark.parametrize("transform", [None, "log"])
def test_the_mean_and_its_error_are_those_of_the_draws(scatter, transform):
    points = scatter(40).assign(z=lambda p: np.exp(1.7 * (p.z - 20)) if transform == "log" else p.z)
    surface = points.csrbf.fit("z", transform=transform)
    cells = {"bounds": BOX.bounds, "resolution": 20}
    means = surface.simulate(1500, seed=9, **cells).z.mean(["x", "y"]).values
    found = surface.zonal(BOX, draws=640).iloc[0]
    assert found.z_mean == pytest.approx(means.mean(), abs=4 * means.std() / 1500**0.5)
    assert found.z_mean_stderr == pytest.approx(means.std(), rel=0.12)
    assert found.z_total_stderr == pytest.approx(found.z_mean_stderr * BOX.area)
    if transform == "log":
        assert found.z_mean > surface.grid(**cells).z.mean() + 8 * means.std() / 1500**0.5


def test_standard_errors_are_steady(small):
    errors = [small.zonal(BOX, seed=seed).z_mean_stderr[0] for seed in (0, 0, 1, 2, 3)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)
    assert 0 < np.std(errors[1:]) < 0.1 * np.mean(errors)


def test_a_raster_as_base(small):
    axis = np.arange(305, 900, 10.0)
    ramp = xr.DataArray(np.tile(axis / 100, (len(axis), 1)), {"y": axis, "x": axis})
    with pytest.warns(CsrbfWarning, match="1 of 2 polygons .* 84% .* raster of base= has no value"):
        found = small.zonal([BOX, shapely.box(0, 0, 500, 500)], base=ramp)
    assert found.z_mean[0] == pytest.approx(small.zonal(BOX).z_mean[0] - 6, abs=1e-3)
    rest = small.zonal(shapely.box(300, 300, 500, 500), base=ramp).iloc[0]
    assert (found["area"][1], found.z_area[1]) == pytest.approx((250_000, 40_000))
    assert found.z_total[1] == pytest.approx(rest.z_total, rel=1e-3)
    assert found.z_mean[1] == pytest.approx(rest.z_mean, rel=1e-3)


def test_another_survey_as_base_adds_its_error(small, scatter):
    later = scatter(120).assign(z=lambda p: p.z + 1.5).csrbf.fit("z")
    change, alone = later.zonal(BOX, base=small, draws=512), small.zonal(BOX, draws=512)
    assert change.z_total[0] == pytest.approx(1.5 * BOX.area, rel=1e-4)
    assert change.z_total_stderr[0] == pytest.approx(2**0.5 * alone.z_total_stderr[0], rel=0.15)
    assert (small.zonal(BOX, base=small).drop(columns="z_area").iloc[0, 1:-1] == 0).all()


def test_stacks_and_covariates(scatter):
    points = scatter(60).assign(c=np.random.default_rng(0).normal(size=60))
    points = points.assign(a=1 + 2 * points.c, b=5 - points.c)
    surface = points.csrbf.fit(["a", "b"], stack="h", covariates="c")
    with pytest.raises(OptionError, match="needs the covariate 'c'"):
        surface.zonal(BOX)
    raster = xr.DataArray(np.full((2, 2), 3.0), {"y": [250.0, 750], "x": [250.0, 750]})
    found = surface.zonal(BOX, covariates={"c": raster})
    np.testing.assert_allclose(found[["h_a_mean", "h_b_mean"]], [[7, 2]])


def test_mistakes_are_named(small, tmp_path):
    for polygons, options, kind, message in [
        (shapely.Point(0, 0), {}, DataError, "points or lines"),
        (5, {}, DataError, "takes polygons"),
        ([1, 2], {}, DataError, "takes polygons"),
        (tmp_path / "none.gpkg", {}, FileError, "There is no file"),
        (gpd.GeoSeries([BOX], crs=32633), {}, CRSError, "src_crs"),
        (BOX, {"base": np.nan}, OptionError, "a number, a raster or a Surface"),
        (BOX, {"base": tmp_path / "none.tif"}, FileError, "base="),
        (BOX, {"draws": 1}, OptionError, "draws=1"),
        (BOX, {"bse": 1}, OptionError, "Did you mean 'base'"),
    ]:
        with pytest.raises(kind, match=message):
            small.zonal(polygons, **options)
