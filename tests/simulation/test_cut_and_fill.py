"""The parts above and below a base, against geometry and the simulated surfaces."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

from geo_csrbf.geo import zones
from geo_csrbf.geo.rims import Rims, spanned
from geo_csrbf.surface import zonal_heights

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
BOX = shapely.box(400, 400, 800, 700)
CELLS = {"bounds": BOX.bounds, "resolution": 10}


def points_of(x, y, z, crs=None):
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(x, y), crs=crs)


def test_a_plane_makes_two_wedges(scatter):
    plane = scatter(30).assign(z=lambda p: p.geometry.x / 100).csrbf.fit("z")
    found = plane.zonal(BOX, base=5.3)
    wedges = 300 * np.array([270, 130]) ** 2 / 200
    np.testing.assert_allclose(found[["z_above", "z_below"]].iloc[0], wedges, rtol=2e-3)
    assert found.z_above[0] - found.z_below[0] == pytest.approx(found.z_total[0], rel=1e-12)
    assert found.attrs["units"]["z_above"] == found.attrs["units"]["z_total"]


@pytest.mark.parametrize("kind", ["number", "raster", "surface"])
def test_the_parts_and_their_errors_are_those_of_the_draws(small, scatter, kind):
    grid, draws = small.grid(**CELLS).z.compute(), small.simulate(640, seed=3, **CELLS).z
    base = below = drawn_below = float(grid.median())
    if kind == "raster":
        base = below = drawn_below = xr.zeros_like(grid) + base + (grid.x - 600) / 200
    elif kind == "surface":
        base = scatter(90, seed=5).csrbf.fit("z")
        below, drawn_below = base.grid(**CELLS).z, base.simulate(640, seed=4, **CELLS).z
    found, drawn = small.zonal(BOX, base=base, draws=640).iloc[0], (draws - drawn_below).values
    for name, sign in (("z_above", 1), ("z_below", -1)):
        estimate = 100 * (sign * (grid - below).values).clip(0).sum()
        errors = 100 * (sign * drawn).clip(0).sum(axis=(1, 2)) - estimate
        assert found[name] == pytest.approx(estimate, rel=0.01)
        assert found[f"{name}_stderr"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.12)


def test_a_part_that_cannot_exist_has_no_error(small, scatter):
    found = small.zonal(BOX, base=-50).iloc[0]
    assert (found.z_below, found.z_below_stderr) == (0, 0)
    assert found.z_above_stderr == pytest.approx(found.z_total_stderr)
    limit = float(small.grid(**CELLS).z.mean())
    found = scatter(120).csrbf.fit("z", limits=(limit, None)).zonal(BOX, base=limit).iloc[0]
    assert (found.z_below, found.z_below_stderr) == (0, 0) and found.z_above > 0


@pytest.mark.parametrize("crs", [32633, 4326])
def test_two_piles_on_sloping_terraces(crs):
    x, y = np.random.default_rng(0).uniform([-60, -30], [60, 30], (900, 2)).T
    piles = sum(5 * np.exp(-((x - at) ** 2 + y**2) / 98) for at in (-30, 30))
    ground = 100 + 0.03 * x - 0.02 * y + 2 * (x > 0)
    wall = shapely.LineString([(5e5, 5e6 - 500), (5e5, 5e6 + 500)])
    surface = points_of(x + 5e5, y + 5e6, ground + piles, 32633).csrbf.fit("z", barriers=wall)
    toes = [shapely.Point(5e5 + at, 5e6).buffer(25, 64) for at in (-30, 30)]
    polygons = gpd.GeoSeries([*toes, shapely.MultiPolygon(toes)], crs=32633).to_crs(crs)
    # The Gaussian is still 8 mm high at the rim, and the base cuts that off.
    rim = np.exp(-(25**2) / 98)
    volume = 5 * np.pi * (98 * (1 - rim) - 25**2 * rim) / 0.9996**2
    found = surface.zonal(polygons, base="edge", draws=8)
    np.testing.assert_allclose(found.z_total, volume * np.array([1, 1, 2]), rtol=0.005)


def test_the_membrane_over_a_disc_is_harmonic():
    rim = Rims.of([shapely.Point(0, 0).buffer(1, 256)], [0.01]).xy
    xy = np.random.default_rng(0).uniform(-0.65, 0.65, (50, 2))
    powers = np.arange(5)[:, None]
    found = spanned(rim, ((rim @ [1, 1j]) ** powers).real, xy, None)
    np.testing.assert_allclose(found, ((xy @ [1, 1j]) ** powers).real, atol=1e-3)


def test_the_error_of_the_edge_counts(small):
    """Over a disc, the mean of a harmonic function is its mean along the rim."""
    disc = shapely.Point(500, 500).buffer(150, 64)
    draws = small.simulate(640, seed=3, bounds=(340, 340, 660, 660), resolution=5).z.compute()
    radius = np.hypot(draws.x - 500, draws.y - 500)
    inside, rim = (
        draws.where(own).mean(["x", "y"]).values for own in (radius < 150, abs(radius - 150) < 2.5)
    )
    found = small.zonal(disc, base="edge", draws=640).iloc[0]
    assert found.z_mean == pytest.approx((inside - rim).mean(), abs=0.2 * found.z_mean_stderr)
    assert found.z_mean_stderr == pytest.approx((inside - rim).std(), rel=0.12)


def test_the_division_into_tasks_does_not_matter(cascade, monkeypatch):
    ring = shapely.Point(500, 500).buffer(450) - shapely.Point(600, 500).buffer(200)
    whole = cascade.zonal([ring, BOX], base="edge", draws=32)
    monkeypatch.setattr(zones, "WINDOW", 24)
    divided = cascade.zonal([ring, BOX], base="edge", draws=32)
    for name in ("z_above", "z_below", "z_total_stderr"):
        np.testing.assert_allclose(divided[name], whole[name], rtol=0.02 if "err" in name else 1e-3)


def test_small_polygons_take_few_samples_and_keep_their_errors(cascade, monkeypatch):
    sampled, draws = [], zonal_heights.FittedHeights.draws

    def counting(self, errors, chosen):
        sampled.append(len(chosen.sampled))
        return draws(self, errors, chosen)

    monkeypatch.setattr(zonal_heights.FittedHeights, "draws", counting)
    cells = {"bounds": (100, 100, 300, 300), "resolution": 2}
    means = cascade.simulate(128, **cells).z.coarsen(x=10, y=10).mean().compute()
    x, y = (axis.ravel() for axis in np.meshgrid(means.x, means.y))
    found = cascade.zonal(list(shapely.box(x - 10, y - 10, x + 10, y + 10)))
    assert sum(sampled) <= 36 * len(found)
    expected = means.std("realization", ddof=1).values.ravel()
    np.testing.assert_allclose(found.z_mean_stderr, expected, rtol=0.05)
