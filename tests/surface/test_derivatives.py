import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import Geod

from geo_csrbf import CsrbfWarning


def differences(fit, points, x, y, step, crs):
    """Central differences of predictions: along x, along y, and the Laplacian."""
    if crs == 4326:
        ones = np.ones(len(x))
        moved = [
            Geod(ellps="WGS84").fwd(x, y, a * ones, step * ones)[:2] for a in (90, 270, 0, 180)
        ]
    else:
        moved = [(x + step, y), (x - step, y), (x, y + step), (x, y - step)]
    centre, east, west, north, south = (
        fit.predict(points(*xy, crs)).elev.to_numpy() for xy in [(x, y), *moved]
    )
    laplacian = (east + west + north + south - 4 * centre) / step**2
    return (east - west) / (2 * step), (north - south) / (2 * step), laplacian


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
    # A much shorter step leaves second differences at the mercy of rounding.
    expected = differences(fit, points, x, y, 40.0, crs)
    assert_match(grid, expected)


def test_derivatives_match_on_tile_borders(sample, points):
    fit = sample(9000).csrbf.fit("elev", radius=40, anisotropy=(60, 1.5))
    corners = fit.model().tiles()["corners"]
    assert len(corners) > 1
    along = np.linspace(0, 1, 7)[:, None, None, None]
    x, y = (corners + along * (np.roll(corners, 1, axis=1) - corners)).reshape(-1, 2).T
    step = 2.0**-12
    centre, east, west, north, south = (
        fit.predict(points(x + across, y + up), derivatives=["gradient", "curvature"])
        for across, up in step * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    )
    # The blend is only C² on a border, so the step must be too small for second differences.
    divergence = east.elev_dx - west.elev_dx + north.elev_dy - south.elev_dy
    changes = east.elev - west.elev, north.elev - south.elev, divergence
    assert_match(centre, [change / (2 * step) for change in changes])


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
