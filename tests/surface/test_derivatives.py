import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import Geod

from geo_csrbf import CsrbfWarning


def differences(fit, points, x, y, step, crs):
    """Central differences: of the surface for the gradient, and of that for the Laplacian.

    Second differences of a surface that is only C² are not good to five digits at any step.
    """
    moved = [(x + step, y), (x - step, y), (x, y + step), (x, y - step)]
    meridians_converging = 0
    if crs == 4326:
        geod, ones = Geod(ellps="WGS84"), np.ones(len(x))
        moved = [geod.fwd(x, y, azimuth * ones, step * ones)[:2] for azimuth in (90, 270, 0, 180)]
        lat = np.radians(y)
        meridians_converging = np.tan(lat) * np.sqrt(1 - geod.es * np.sin(lat) ** 2) / geod.a
    east, west, north, south = (
        fit.predict(points(*xy, crs), derivatives="gradient") for xy in moved
    )
    dx, dy = (east.elev - west.elev) / (2 * step), (north.elev - south.elev) / (2 * step)
    divergence = (east.elev_dx - west.elev_dx + north.elev_dy - south.elev_dy) / (2 * step)
    return dx, dy, divergence - meridians_converging * dy


def assert_match(found, expected):
    for name, wanted in zip(("dx", "dy", "curvature"), expected, strict=True):
        scale = np.abs(wanted).max()
        assert_allclose(np.ravel(found[f"elev_{name}"]), wanted, rtol=0, atol=1e-5 * scale)


@pytest.mark.parametrize(
    ("options", "crs"),
    [
        ({}, 32633),
        ({"anisotropy": (30, 2.5)}, 32633),
        ({"transform": "log"}, 32633),
        ({"transform": "sqrt"}, 3035),
        ({}, 4326),
    ],
)
def test_derivatives_match_finite_differences(sample, points, cell_centres, options, crs):
    fit = sample(box=(2e5, 5e6, 4e5, 5.2e6)).csrbf.fit("elev", **options)
    grid = fit.grid(crs=crs, resolution="20 km", derivatives=["gradient", "curvature"])
    x, y = cell_centres(grid).get_coordinates().to_numpy().T
    expected = differences(fit, points, x, y, 0.25, crs)
    assert_match(grid, expected)


def test_derivatives_match_on_tile_borders(sample, points):
    fit = sample(9000).csrbf.fit("elev", radius=40, anisotropy=(60, 1.5))
    corners = fit.model().tiles()["corners"]
    assert len(corners) > 1
    along = np.linspace(0, 1, 7)[:, None, None, None]
    x, y = (corners + along * (np.roll(corners, 1, axis=1) - corners)).reshape(-1, 2).T
    found = fit.predict(points(x, y), derivatives=["gradient", "curvature"])
    assert_match(found, differences(fit, points, x, y, 2.0**-12, 32633))


@pytest.mark.parametrize(
    ("crs", "options", "rise"),
    [
        (2227, {}, 0.5),
        (2227, {"z_unit": "m"}, 0.5 * 3937 / 1200),
        ("EPSG:2227+5703", {}, 0.5 * 3937 / 1200),
        (2227, {"crs": 4326}, 0.5),
        (2227, {"crs": 26910}, 0.5),
    ],
)
def test_the_slope_of_a_plane_in_feet(sample, crs, options, rise):
    survey = sample(box=(6.56e6, 2e6, 6.561e6, 2.001e6), crs=crs)
    survey["elev"] = 0.3 * (survey.geometry.x - 6.56e6) + 0.4 * (survey.geometry.y - 2e6)
    grid = survey.csrbf.smooth("elev", resolution="50 m", derivatives="slope", **options)
    assert_allclose(np.tan(np.radians(grid.elev_slope)), rise, rtol=5e-4)


@pytest.mark.parametrize(
    ("east", "north", "aspect", "shade"),
    [
        (0, -1, 0, 0.5 + 0.5**1.5),
        (-1, 0, 90, 0.5 - 0.5**1.5),
        (0.5**0.5, -(0.5**0.5), 315, 1),
        (-2, 2, 135, 0),
    ],
)
def test_aspect_faces_downhill_and_the_sun_is_in_the_north_west(survey, east, north, aspect, shade):
    survey["elev"] = east * (survey.geometry.x - 5e5) + north * (survey.geometry.y - 5e6)
    grid = survey.csrbf.smooth("elev", resolution=200, derivatives=["aspect", "hillshade"])
    assert_allclose((grid.elev_aspect - aspect + 180) % 360, 180, atol=1e-6)
    assert_allclose(grid.elev_hillshade, shade, atol=1e-8)


def test_slopes_in_a_distorting_projection_warn(surface):
    with pytest.warns(CsrbfWarning, match="42% off those on the ground"):
        surface.grid(crs=3857, derivatives="slope")
