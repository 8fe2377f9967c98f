"""The default grid covers the lines and the mask of a survey, and not those of a country."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geo_csrbf

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
LINE = shapely.LineString
SURVEY = (0, 0, 100, 100)
LAKE = shapely.Polygon([(-150, 50), (-20, -30), (130, -30), (280, 50), (130, 120), (-20, 120)])
DITCH = LINE([(-30, -20, 5), (140, -20, 5)])
CONTOURS = [LINE([(x, y), (x + 40, y)]) for y in range(-995, 999, 70) for x in range(-990, 999, 40)]


@pytest.fixture(scope="module")
def points():
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 60))
    x[:2], y[:2] = (0, 100), (0, 100)
    return gpd.GeoDataFrame({"z": 5 + np.sin(x / 30)}, geometry=gpd.points_from_xy(x, y))


def edges(grid):
    dx, dy = float(grid.x[1] - grid.x[0]) / 2, float(grid.y[0] - grid.y[1]) / 2
    return np.array([grid.x[0] - dx, grid.y[-1] - dy, grid.x[-1] + dx, grid.y[0] + dy])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"barriers": LAKE}, LAKE.bounds),
        ({"barriers": [LAKE, shapely.box(-190, 150, -100, 250)]}, LAKE.bounds),
        ({"barriers": [LAKE, shapely.box(5e3, 0, 6e3, 100)]}, LAKE.bounds),
        ({"barriers": LINE([(50, -100), (50, 9000)])}, SURVEY),
        ({"barriers": shapely.box(-900, -900, 900, 900)}, SURVEY),
        ({"breaklines": DITCH}, (-30, -20, 140, 100)),
        (
            {"breaklines": [LINE([(50, -40), (50, 90)]), LINE([(900, 0), (900, 9)])]},
            (0, -40, 100, 100),
        ),
        ({"breaklines": CONTOURS}, SURVEY),
        ({"mask": LAKE}, LAKE.bounds),
        ({"mask": shapely.box(20, 20, 40, 40)}, SURVEY),
        ({"mask": shapely.box(20, 20, 40, 40) | shapely.box(150, 0, 170, 9)}, (0, 0, 170, 100)),
        ({"mask": LAKE | shapely.box(5e3, 0, 6e3, 100)}, LAKE.bounds),
        ({"mask": shapely.box(-50, -50, 1e6, 1e6)}, SURVEY),
        ({"mask": 30}, SURVEY),
        ({"mask": LAKE, "bounds": (0, 0, 50, 50)}, (0, 0, 50, 50)),
    ],
)
def test_what_is_covered(points, options, expected):
    np.testing.assert_allclose(edges(points.csrbf.smooth("z", resolution=5, **options)), expected)


def test_every_route_gives_the_same_grid(points, tmp_path):
    lines = {"barriers": LAKE, "breaklines": DITCH}
    surface, grid = points.csrbf.fit("z", **lines), points.csrbf.smooth("z", **lines)
    surface.save(tmp_path / "s.nc")
    for other in (surface.grid(), geo_csrbf.load(tmp_path / "s.nc").grid(), surface.simulate(1)):
        assert other.x.equals(grid.x) and other.y.equals(grid.y)
    cell = float(grid.x[1] - grid.x[0]) ** 2
    assert float(grid.z.count()) * cell == pytest.approx(LAKE.area, rel=0.005)


@pytest.mark.parametrize("option", ["barriers", "breaklines", "mask"])
@pytest.mark.parametrize(("west", "fit_crs"), [(10, None), (179.5, None), (179.5, "sphere")])
def test_in_longitude_and_latitude(points, option, west, fit_crs):
    def in_degrees(shapes):
        return gpd.GeoSeries(shapes).affine_transform([0.01, 0, 0, 0.01, west, 37.5]).set_crs(4326)

    located, lake = points.set_geometry(in_degrees(points.geometry)), in_degrees([LAKE])
    mask = {"mask": lake} if option == "mask" else {}
    surface = located.csrbf.fit("z", crs=fit_crs, **({} if mask else {option: lake}))
    found = edges(surface.grid(crs=4326, resolution=0.01, **mask))
    np.testing.assert_allclose(found, lake.total_bounds, atol=0.0101)
    world = gpd.GeoSeries([shapely.box(-180, -90, 180, 90)], crs=4326)
    assert surface.grid(mask=world).sizes == surface.grid().sizes


def test_a_mask_that_goes_all_round_keeps_longitudes_from_0_to_360():
    lon, lat = np.random.default_rng(0).uniform([20, -50], [280, 50], (80, 2)).T
    points = gpd.GeoDataFrame({"z": lat}, geometry=gpd.points_from_xy(lon, lat), crs=4326)
    grid = points.csrbf.smooth("z", mask=shapely.box(5, -50, 300, 50), resolution=5)
    np.testing.assert_allclose(edges(grid)[::2], [0, 360])
