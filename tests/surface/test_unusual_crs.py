"""Axes that point south or west, grads, feet, heights, and other bodies than the Earth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import CRS, Geod, Transformer

from geo_csrbf import CRSError
from geo_csrbf.geo.crs import describe, parse_crs, unit_name

TERRAIN = ("slope", "aspect", "hillshade")
U, V = np.random.default_rng(0).uniform(-1, 1, (2, 60))
MARS = Geod(a=3_396_190, b=3_376_200)


def hillshade(slope, aspect):
    """The textbook formula, for a sun in the north-west at 45°."""
    slope, off_sun = np.radians(slope), np.radians(315 - aspect)
    return np.sqrt(0.5) * (np.cos(slope) + np.sin(slope) * np.cos(off_sun))


def hillside(geod, lon, lat, aspect):
    """Longitudes east, latitudes, and the heights of a slope of 1 in 5 that faces ``aspect``."""
    azimuth, distance = 180 * U, 500 * np.abs(V)
    lon, lat, _ = geod.fwd(np.full(len(U), lon), np.full(len(U), lat), azimuth, distance)
    return lon, lat, -0.2 * distance * np.cos(np.radians(azimuth - aspect))


def assert_terrain(grid, aspect, degrees=0.1):
    slope = np.degrees(np.arctan(0.2))
    assert_allclose(grid.z_aspect, aspect, atol=degrees)
    assert_allclose(grid.z_slope, slope, rtol=5e-3)
    assert_allclose(grid.z_hillshade, hillshade(slope, aspect), atol=1e-3)


# Each on its central meridian, where grid north is true north.
@pytest.mark.parametrize(
    ("crs", "lon", "lat"),
    [(2053, 29, -26), (5513, 24.8333, 49), (5514, 24.8333, 49), (3031, 0, -71), (31467, 9, 50)],
)
@pytest.mark.parametrize("fitted_in", ["own", "degrees"])
def test_aspect_and_hillshade_follow_the_compass(points, crs, lon, lat, fitted_in):
    base = CRS(crs).geodetic_crs
    lon, lat, z = hillside(base.get_geod(), lon, lat, 160)
    xy = Transformer.from_crs(base, crs, always_xy=True).transform(lon, lat)
    data = points(*xy, crs, z=z)
    surface = (data if fitted_in == "own" else points(lon, lat, base, z=z)).csrbf.fit("z")
    grid = surface.grid(resolution=200, crs=crs, derivatives=TERRAIN).compute()
    assert_terrain(grid, 160)
    assert_terrain(surface.predict(data[:3], derivatives=TERRAIN), 160)
    assert (grid.x.axis, grid.x.standard_name) == ("X", "projection_x_coordinate")
    assert (grid.y.axis, grid.y.standard_name) == ("Y", "projection_y_coordinate")


@pytest.mark.parametrize(
    ("crs", "geod", "sign"),
    [
        ("IAU_2015:30100", Geod(a=1_737_400, f=0), 1),
        ("IAU_2015:49901", MARS, -1),
        ("+proj=longlat +a=3396190 +b=3376200 +axis=wnu", MARS, -1),
    ],
)
@pytest.mark.parametrize("east", [-137.4, 20.0])
def test_other_bodies(points, crs, geod, sign, east):
    lon, lat, z = hillside(geod, east, 18.0, 70)
    lon = sign * lon % 360
    surface = points(lon, lat, crs, z=z).csrbf.fit("z")
    assert surface.crs.ellipsoid.semi_major_metre == geod.a
    grid = surface.grid(resolution="100 m", crs=crs, derivatives=TERRAIN).compute()
    assert_terrain(grid, 70)
    assert_allclose([grid.x.mean(), grid.y.mean()], [sign * east % 360, 18], atol=0.01)
    assert grid.x.units == ("degrees_east" if sign > 0 else "degrees_west")
    assert_allclose(geod.inv(0, grid.y[0].item(), 0, grid.y[1].item())[2], 100, rtol=0.01)
    # In the plane of the fit, east is to the right: the map is not mirrored.
    assert_allclose(surface.grid(resolution=200, derivatives="aspect").z_aspect, 70, atol=1.5)


def test_grads_are_not_labelled_degrees(points):
    surface = points(1 + U / 100, 52 + V / 100, 4807, z=U).csrbf.fit("z")
    grid = surface.grid(crs=4807, resolution="0.009 deg")
    assert (grid.x.units, grid.y.units) == ("grad", "grad")
    assert_allclose(np.diff(grid.x), 0.01)
    # Its standard parallel is at 52 grads, which CF would read as degrees.
    assert surface.grid(crs=27572).spatial_ref.attrs.get("standard_parallel", 46.8) == 46.8


@pytest.mark.parametrize("options", [{}, {"src_crs": 26915}, {"crs": 26916}])
def test_the_vertical_crs_is_kept_and_gives_the_unit_of_slopes(points, options):
    data = points(7e5 + 500 * U, 4e6 + 500 * V, "EPSG:26915+6360", z=50 * U * 3937 / 1200)
    grid = data.csrbf.smooth("z", resolution=250, derivatives="slope", **options)
    assert_allclose(grid.z_slope, np.degrees(np.arctan(0.1)), rtol=2e-3)
    parts = CRS(grid.spatial_ref.crs_wkt).sub_crs_list
    assert [part.to_epsg() for part in parts] == [options.get("crs", 26915), 6360]


def test_feet_have_a_name(points):
    grid = points(21e5 + 500 * U, 12e5 + 500 * V, 2255, z=U).csrbf.smooth("z")
    assert grid.x.units == grid.y.units == "US_survey_foot"
    assert unit_name(CRS(CRS(2255).to_wkt("WKT1_ESRI"))) == "US ft"


def test_a_crs_prints_as_a_short_name():
    custom = CRS("+proj=tmerc +lon_0=11 +ellps=GRS80")
    assert describe(custom) == "+proj=tmerc +lon_0=11 +ellps=GRS80"
    assert describe(CRS(custom.to_wkt())) == "an unnamed Transverse Mercator"
    with pytest.raises(CRSError) as caught:
        parse_crs(custom.to_wkt()[:-9])
    assert len(str(caught.value)) < 250
