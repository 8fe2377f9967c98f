"""Totals across lines, and over polygons that have values only in part."""

import warnings

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr

from geo_csrbf import CsrbfWarning

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")


def points_of(x, y, z, crs=None):
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(x, y), crs=crs)


def noisy(z, noise=0.01):
    return z + np.random.default_rng(1).normal(0, noise, len(z))


@pytest.mark.parametrize("stray", [False, True])
@pytest.mark.parametrize("own_crs", [32633, 4326])
def test_each_side_of_a_barrier_counts_for_its_own_area(stray, own_crs):
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 200)) + np.array([[5e5], [5e6]])
    path = np.array([(500, -5000), (500, 450), (530, 520), (530, 6000)]) + np.array([5e5, 5e6])
    east = shapely.Polygon([*path, (6e5, 5.1e6), (6e5, 4.9e6)])
    z = noisy(100.0 * shapely.contains_xy(east, x, y))
    x[0] += 3e5 * stray
    surface = points_of(x, y, z, 32633).csrbf.fit("z", barriers=shapely.LineString(path))
    assert surface.summary().get("strays", 0) == stray
    west = 5e5 + np.array([300, 310, 323, 495])
    zones = gpd.GeoSeries(shapely.box(west, 5e6 + 300, 5e5 + 700, 5e6 + 700), crs=32633)
    found = surface.zonal(zones.segmentize(10).to_crs(own_crs), base=50, draws=8)
    share = zones.intersection(east).area / zones.area
    np.testing.assert_allclose(found.z_mean, 100 * share - 50, atol=0.01)
    np.testing.assert_allclose(found.z_above / found["area"], 50 * share, atol=0.01)


def test_cells_are_cut_at_breaklines_too():
    """A wall between two breaklines is far narrower than a cell."""
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 60))
    lines = [shapely.LineString([(at, -50, z), (at, 1050, z)]) for at, z in ((500, 0), (501, 2))]
    surface = points_of(x, y, noisy(np.clip(2 * (x - 500), 0, 2))).csrbf.fit("z", breaklines=lines)
    for west in (300, 303, 307):
        cuts = ((west, 700), (west, 500), (500, 501), (501, 700))
        totals = surface.zonal([shapely.box(a, 300, b, 700) for a, b in cuts], draws=2).z_total
        assert totals[0] == pytest.approx(totals[1:].sum(), rel=5e-4)


@pytest.mark.parametrize("middle", [20, 180, -180])
def test_cells_are_cut_on_the_sphere(middle):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 700), np.degrees(np.arcsin(rng.uniform(-1, 1, 700)))
    plate = shapely.box(middle - 31.3, -20.7, middle + 33.1, 52.9)
    is_on = shapely.contains_xy(plate, (lon - middle + 180) % 360 - 180 + middle, lat)
    points = points_of(lon, lat, noisy(100.0 * is_on), 4326)
    surface = points.csrbf.fit("z", barriers=plate.segmentize(1))
    zone = shapely.box(middle - 10, 30, middle + 45, 60)
    areas = [
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.05))[0]
        for shape in (zone & plate, zone)
    ]
    found = surface.zonal(zone, draws=2).z_mean[0]
    assert found == pytest.approx(100 * abs(areas[0] / areas[1]), abs=0.02)


@pytest.mark.parametrize("base", [0, "edge"])
def test_a_lake_with_a_jagged_shore_has_a_volume(base):
    rng, angle = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 200, endpoint=False)
    radius = 400 + 60 * np.sin(5 * angle) + rng.normal(0, 8, 200)
    lake = shapely.Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))
    x, y = rng.uniform(-500, 500, (2, 200))
    points = points_of(x, y, noisy(np.full(200, 10.0)))[shapely.contains_xy(lake, x, y)]
    surface = points.csrbf.fit("z", barriers=lake)
    with warnings.catch_warnings(action="error"):
        found = surface.zonal(lake, base=base, draws=4).iloc[0]
    assert found.z_area == pytest.approx(lake.area, rel=1e-7)
    assert found.z_mean == pytest.approx(0 if base else 10, abs=0.01)


def test_a_region_without_points_is_left_out_and_named():
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 200))
    heave = shapely.Polygon([(500, 100), (530, 500), (500, 900), (480, 500)])
    points = points_of(x, y, noisy(3 + x / 100))[~shapely.intersects_xy(heave, x, y)]
    surface, zone = points.csrbf.fit("z", barriers=heave), shapely.box(300, 300, 800, 700)
    with pytest.warns(CsrbfWarning, match="2 of 3 polygons .* barriers .* holds no points"):
        found = surface.zonal([zone, heave.buffer(-2), shapely.box(0, 0, 99, 99)], draws=8)
    rest = zone - heave
    np.testing.assert_allclose(found.z_area, [rest.area, 0, 99**2], rtol=1e-7)
    assert found["area"][0] == pytest.approx(zone.area)
    assert found.z_mean[0] == pytest.approx(3 + rest.centroid.x / 100, abs=0.01)
    assert found.z_total[0] == pytest.approx(found.z_mean[0] * rest.area)
    assert found.z_total_stderr[0] > 0 and found.iloc[1, 1:-2].isna().all()
    with pytest.warns(CsrbfWarning, match="part of the rim"):
        assert surface.zonal(zone, base="edge", draws=2).z_mean[0] == pytest.approx(0, abs=0.01)
    with pytest.warns(CsrbfWarning, match="barriers of base= close off"):
        change = points.csrbf.fit("z").zonal(zone, base=surface, draws=2)
    assert change.z_area[0] == pytest.approx(rest.area, rel=1e-7)


def test_a_gap_in_a_covariate_is_named(scatter):
    points = scatter(60).assign(c=np.random.default_rng(0).normal(size=60))
    surface = points.assign(z=1 + 2 * points.c).csrbf.fit("z", covariates="c")
    raster = xr.DataArray([[3.0, np.nan]] * 2, {"y": [250.0, 750], "x": [250.0, 750]})
    with pytest.warns(CsrbfWarning, match="over 50% .* covariate 'c'"):
        found = surface.zonal(shapely.box(100, 100, 900, 900), covariates={"c": raster}).iloc[0]
    assert (found.z_mean, found.z_area) == pytest.approx((7, 320_000))


@pytest.mark.parametrize("base", [0, "edge"])
def test_days_with_few_gauges_have_means_and_are_named(scatter, base):
    points = scatter(10).assign(a=lambda p: p.z, b=np.nan, c=np.nan, d=np.nan)
    points.loc[0, "b"], points.loc[:1, "c"] = 9.0, 16.0
    surface = points.csrbf.fit(list("abcd"), stack="rain", transform="sqrt")
    with pytest.warns(CsrbfWarning) as caught:
        found = surface.zonal(shapely.box(0, 0, 1000, 1000), base=base, draws=4).iloc[0]
    expected = (0, 0) if base else (9, 16)
    assert (found.rain_b_mean, found.rain_c_mean) == pytest.approx(expected, abs=1e-9)
    assert np.isnan([found.rain_b_mean_stderr, found.rain_b_above_stderr, found.rain_d_mean]).all()
    unknown, absent = (str(warning.message) for warning in caught)
    assert unknown.startswith("'rain_b', 'rain_c' have too few points") and "Medians" in unknown
    assert "'rain_d' has no value" in absent and "too few points at that time" in absent


def test_a_base_surveyed_elsewhere_is_warned_of():
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 60))
    surface, base = (points_of(x + east, y, noisy(y / 9)).csrbf.fit("z") for east in (0, 500))
    with pytest.warns(CsrbfWarning, match="wholly outside the points of base="):
        surface.zonal(shapely.box(20, 20, 80, 80), base=base, draws=2)


@pytest.mark.parametrize("crs", [32633, 4326])
def test_a_rim_that_crosses_a_barrier_is_warned_of(crs):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 100))
    wall = shapely.LineString([(5e5 + 50, -200), (5e5 + 50, 300)])
    surface = points_of(x + 5e5, y, noisy(5.0 * (x > 50)), 32633).csrbf.fit("z", barriers=wall)
    across, along = (shapely.box(5e5 + 20, 20, 5e5 + east, 80) for east in (80, 50))
    zones = gpd.GeoSeries([along, across, None, shapely.Polygon()], crs=32633).to_crs(crs)
    with pytest.warns(CsrbfWarning, match=r"1 of 4 polygons \('1'\), a barrier crosses the rim"):
        surface.zonal(zones, base="edge", draws=2)
