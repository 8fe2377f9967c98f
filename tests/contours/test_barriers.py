"""Contours of faulted planes, whose true contours are straight and end on the fault."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geo_csrbf
from geo_csrbf import contours

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")

EAST, NORTH = 500_000, 5_000_000
BOUNDS = (EAST, NORTH, EAST + 100, NORTH + 100)


def fitted(fault, throw=lambda north: 20):
    """A plane that rises northward, and is higher to the east of the fault.

    The surface only supplies the fault. The grid holds the true values, so no error of the fit
    can hide one of the contours.
    """
    (x0, y0), (x1, y1) = fault

    def truth(x, y):
        east, north = x - EAST, y - NORTH
        return 0.1 * north + (east > x0 + (north - y0) * (x1 - x0) / (y1 - y0)) * throw(north)

    x, y = np.random.default_rng(0).uniform(BOUNDS[:2], BOUNDS[2:], (60, 2)).T
    points = gpd.GeoDataFrame({"z": truth(x, y)}, geometry=gpd.points_from_xy(x, y, crs=32633))
    line = shapely.LineString(np.add(fault, [EAST, NORTH]))
    surface = geo_csrbf.fit(points, "z", barriers=line)
    grid = surface.grid(resolution=2, bounds=BOUNDS)
    return surface, line, grid.assign(z=truth(grid.x, grid.y))


@pytest.fixture(
    scope="module",
    params=[[(30.3, -50), (71.1, 150)], [(51, -50), (51, 150)], [(-20, -20), (120, 120)]],
    ids=["slanting", "along centres", "through corners"],
)
def faulted(request):
    return fitted(request.param)


@pytest.mark.parametrize("side", [1024, 13])
def test_contours_run_up_to_a_fault_and_not_along_it(faulted, traced_in, side):
    traced_in(side)
    surface, fault, grid = faulted
    levels = [2.05, 5.05, 8.05, 15, 22.05, 25.05, 28.05]
    assert 15 in grid.csrbf.contours(levels=levels).level.tolist()
    lines = grid.csrbf.contours(levels=levels, surface=surface)
    assert lines.level.tolist() == [level for level in levels if level != 15]
    true_north = NORTH + 10 * (lines.level % 20)
    np.testing.assert_allclose(lines.bounds[["miny", "maxy"]].T, [true_north] * 2, atol=0.02)
    assert lines.distance(fault).max() < 0.01 and not lines.crosses(fault).any()


@pytest.mark.parametrize("side", [1024, 13])
def test_bands_meet_at_a_fault(faulted, traced_in, side):
    traced_in(side)
    surface, fault, grid = faulted
    bands = grid.csrbf.contours(interval=5, filled=True, surface=surface)
    assert bands.is_valid.all() and bands.lower.tolist() == [0, 5, 20, 25]
    sides = shapely.box(*BOUNDS).buffer(-1).difference(fault.buffer(1e-6)).geoms
    halves = [shapely.box(EAST, NORTH + low, EAST + 100, NORTH + low + 50) for low in (0, 50)]
    west_first = sorted(sides, key=lambda side: side.centroid.x)
    truth = [side.intersection(half).area for side in west_first for half in halves]
    np.testing.assert_allclose(bands.area, truth, rtol=2e-3)


def test_barriers_of_a_saved_surface_are_followed_in_another_crs(faulted, tmp_path):
    surface, fault, _ = faulted
    surface.save(tmp_path / "surface.nc")
    loaded = geo_csrbf.load(tmp_path / "surface.nc")
    grid = loaded.grid(crs=4326, resolution=3e-5)
    lines = grid.csrbf.contours(levels=[5, 15, 25], surface=loaded).to_crs(32633)
    assert lines.level.tolist() == [5, 25] and lines.distance(fault).max() < 0.02


def test_bands_leave_no_gap_around_the_tip_of_a_fault(traced_in):
    traced_in(13)
    surface, fault, grid = fitted([(40.3, -50), (55, 60.4)], lambda y: np.maximum(60 - y, 0) / 4)
    bands = grid.csrbf.contours(interval=1, filled=True, surface=surface)
    assert bands.is_valid.all()
    assert bands.area.sum() == pytest.approx(bands.union_all().area) == pytest.approx(98**2, 1e-4)
    lines = grid.csrbf.contours(interval=1, surface=surface)
    # A line may end only on the fault or at the outer centres.
    ends = lines.boundary.explode()
    stops = shapely.box(*BOUNDS).buffer(-1).exterior.union(fault)
    assert len(ends) > 20 and ends.distance(stops).max() < 1


def test_a_barrier_across_the_antimeridian_on_the_sphere():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 300), np.degrees(np.arcsin(rng.uniform(-1, 1, 300)))
    inside = (np.abs(lon) > 140) & (np.abs(lat) < 35)
    points = gpd.GeoDataFrame(
        {"z": np.sin(np.radians(lat)) + 10 * inside},
        geometry=gpd.points_from_xy(lon, lat),
        crs=4326,
    )
    surface = geo_csrbf.fit(points, "z", barriers=shapely.box(140, -35, 220, 35))
    grid = surface.grid(resolution=4)
    lines = grid.csrbf.contours(levels=[0.1, 5, 10.1], surface=surface)
    assert lines.level.tolist() == [0.1, 10.1, 10.1]
    np.testing.assert_allclose(
        sorted(line.length for line in lines.geometry), [38, 38, 280], rtol=0.01
    )


@pytest.mark.parametrize("seed", range(2))
def test_tangled_barriers_among_ties_and_gaps(faulted, raster, traced_in, monkeypatch, seed):
    """The barriers' vertices are on centres and half way between them, where most can go wrong."""
    rng = np.random.default_rng(seed)
    vertices = [EAST, NORTH] + rng.integers(-4, 44, (6, 2)) * [0.5, -0.5]
    segments = np.stack([vertices[:-1], vertices[1:]], axis=1)
    monkeypatch.setattr(contours, "barrier_segments", lambda *_: segments)
    grid = raster(np.where(rng.random((20, 21)) < 0.05, np.nan, rng.integers(0, 4, (20, 21))))
    found = []
    for side in (1024, 6):
        traced_in(side)
        bands = grid.csrbf.contours(interval=1, filled=True, surface=faulted[0])
        lines = grid.csrbf.contours(interval=1, surface=faulted[0])
        assert bands.is_valid.all() and bands.area.sum() == pytest.approx(bands.union_all().area)
        found.append([*bands.area.groupby(bands.lower).sum(), lines.length.sum(), len(bands)])
    assert found[1] == pytest.approx(found[0], rel=1e-4)
