"""base="edge" from the points outside a polygon: piles of known volume, and the spline itself."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.interpolate import RBFInterpolator

from geo_csrbf.core.points import Points
from geo_csrbf.surface import zonal_graph, zonal_ground

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")

FRUSTUM = np.pi * 4 / 3 * (20**2 + 20 * 15 + 15**2) / 0.9996**2


def yard(count=1200, reach=np.inf):
    """A flat-topped pile, 4 m high and with its toe at 20 m, on a sloping floor."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-30, 30, (2, count))
    z = 100 + 0.03 * x + np.clip(0.8 * (20 - np.hypot(x, y)), 0, 4) + rng.normal(0, 0.03, count)
    points = gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(x + 5e5, y + 5e6), crs=32633)
    return points[np.hypot(x, y) < reach]


def discs(*radii):
    return gpd.GeoSeries([shapely.Point(5e5, 5e6).buffer(one, 64) for one in radii], crs=32633)


@pytest.mark.parametrize("crs", [32633, 4326])
def test_a_pile_is_measured_wherever_the_rim_lies_on_the_ground(crs):
    surface, rims = yard().csrbf.fit("z"), discs(20, 21.5, 23, 26).to_crs(crs)
    found = surface.zonal(rims, base="edge", draws=32)
    np.testing.assert_allclose(found.z_total, FRUSTUM, rtol=0.005)
    assert (abs(found.z_total - FRUSTUM) < 3 * found.z_total_stderr).all()
    alone = surface.zonal(rims[2:3], base="edge", draws=2, seed=5)
    assert alone.z_total[2] == pytest.approx(found.z_total[2], rel=1e-9)


@pytest.mark.parametrize(
    "case", ["even terrain", "no points outside", "open side", "barrier", "transform"]
)
def test_the_surface_gives_the_rim_where_the_points_outside_cannot(case, monkeypatch):
    points, options = yard(600, reach=23 if case == "no points outside" else np.inf), {}
    if case == "even terrain":
        points["z"] = np.sin(points.geometry.x / 3) * np.cos(points.geometry.y / 4)
    elif case == "open side":
        points = points[(points.geometry.x < 5e5 + 5) | points.within(discs(23)[0])]
    elif case == "barrier":
        options["barriers"] = shapely.LineString([(5e5 + 23, 5e6 - 99), (5e5 + 23, 5e6 + 99)])
    elif case == "transform":
        options["transform"] = "log"
    surface = points.csrbf.fit("z", **options)
    found = surface.zonal(discs(23), base="edge", draws=2)
    monkeypatch.setattr(zonal_graph, "surroundings", lambda *_: {})
    assert found.z_total[0] == surface.zonal(discs(23), base="edge", draws=2).z_total[0]


def test_the_ground_is_a_thin_plate_spline_with_the_errors_of_kriging(monkeypatch):
    rng = np.random.default_rng(0)
    xy, places = rng.uniform(0, 1, (60, 2)), np.r_[[[0, 0], [1, 1]], rng.uniform(0, 1, (4, 2))]
    z, weights = np.sin(4 * xy[:, 0]) + rng.normal(0, 0.1, 60), np.tile([0.5, 1.5], 30)
    monkeypatch.setattr(zonal_ground, "_SMOOTHINGS", np.array([0.01]))
    points = Points(xy, z[:, None], weights, np.empty((60, 0)))
    heights, covariance = zonal_ground._kriged(points, places, np.arange(6))

    kernel, roots = zonal_ground._kernel, np.sqrt(weights)
    plane, at = (np.column_stack([np.ones(len(own)), own]) for own in (xy, places))
    contrasts = roots[:, None] * np.linalg.svd(roots[:, None] * plane)[0][:, 3:]
    noise = 0.01 * np.linalg.eigvalsh(contrasts.T @ kernel(xy, xy) @ contrasts)[-1] / weights
    # SciPy's kernel is half of this one.
    np.testing.assert_allclose(heights, RBFInterpolator(xy, z, smoothing=noise / 2)(places))
    system = np.block([[kernel(xy, xy) + np.diag(noise), plane], [plane.T, np.zeros((3, 3))]])
    right, padded = np.hstack([kernel(places, xy), at]), np.r_[z, 0, 0, 0]
    scale = padded @ np.linalg.solve(system, padded) / 57
    expected = scale * (kernel(places, places) - right @ np.linalg.solve(system, right.T))
    np.testing.assert_allclose(covariance, expected, atol=1e-10)


def test_draws_of_the_ground_do_not_depend_on_their_batches():
    ground = zonal_ground.Ground(np.zeros(3), np.eye(3), key=1)
    parts = [ground.departures(own) for own in (range(3), range(3, 8))]
    np.testing.assert_array_equal(np.vstack(parts), ground.departures(range(8)))
