"""Breaklines with heights, as surveyors draw them."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geo_csrbf
from benchmarks.layouts.generator import KINDS, layout
from benchmarks.layouts.scores import score
from geo_csrbf.engine import solve
from tests import drawings, surveys
from tests.engine_oracle import rmse
from tests.saved_surfaces import assert_survives_saving

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*closes off")


def errors(surface, truth, column="z"):
    return surface.predict(truth)[column] - truth[column]


def sampled(truth, count, noise, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (count, 2))
    return surveys.places(xy).assign(z=truth(*xy.T) + rng.normal(0, noise, count))


def draped(truth, *lines):
    vertices = [shapely.get_coordinates(shapely.LineString(line)) for line in lines]
    return [shapely.LineString(np.c_[xy, truth(*xy.T)]) for xy in vertices]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "count"), [(0, 150), (2, 1800)])
def test_a_layout_is_no_worse_than_a_tin_and_honest_beside_its_lines(kind, seed, count):
    found = score(layout(kind, seed, count))
    assert found.ratio < 1.0
    assert found.coverage > 0.75


@pytest.mark.parametrize("gap", [0.002, 0.05, 1.0])
def test_a_retaining_wall_leaves_no_ditch_or_ridge(gap):
    points, lines, truth = drawings.retaining_wall(gap)
    found = errors(geo_csrbf.fit(points, "z", breaklines=lines), truth)
    assert rmse(found[(truth.geometry.x - 30).abs() > gap]) < 0.012


@pytest.mark.parametrize("options", [["breaklines"], ["breaklines", "barriers"]])
def test_a_lake_without_points_is_level(options):
    points, shore, truth = drawings.flat_lake(n=2500)
    surface = geo_csrbf.fit(points, "z", **dict.fromkeys(options, shore))
    assert errors(surface, truth).abs().max(skipna=False) < 0.05


def test_a_river_follows_its_thalweg_and_stays_tame_beyond_its_banks():
    points, lines, truth = drawings.river_sections()
    surface = geo_csrbf.fit(points, "z", breaklines=lines)
    assert rmse(errors(surface, truth)) < 0.05
    grid = surface.grid(resolution=20).z
    assert 43 < grid.min() < grid.max() < 52 and grid.notnull().all()


def test_a_few_transects_within_a_shore_keep_their_noise_and_give_the_volume():
    points, shore, truth = drawings.lake_transects(seed=1)
    surface = geo_csrbf.fit(points, "depth", barriers=shore, breaklines=shore)
    assert surface.summary()["noise_std"] == pytest.approx(0.1, rel=0.1)
    assert list(surface.findings().kind) == ["empty_region"]
    lake = surface.zonal(shore, draws=32).iloc[0]
    assert abs(lake.depth_mean - truth.depth.mean()) < 2 * lake.depth_mean_stderr < 1.0


def test_five_points_make_a_dome_within_an_edge_at_zero():
    points, edge, truth = drawings.pinned_square()
    surface = geo_csrbf.fit(points, "z", breaklines=edge)
    assert surface.predict(surveys.places([(50, 50)])).z[0] == pytest.approx(10, abs=0.3)
    assert rmse(errors(surface, truth)) < 0.5


@pytest.mark.parametrize("kind", ["pit", "ditches", "kerbs", "ridges"])
@pytest.mark.parametrize("count", [120, 2000])
def test_heights_are_honoured_all_along_and_from_both_sides(kind, count):
    case = layout(kind, 14, count)
    surface = geo_csrbf.fit(case.frame(), "z", **case.options())
    marks = shapely.line_interpolate_point(
        np.c_[case.breaklines], np.linspace(0.003, 0.997, 71), normalized=True
    )
    xyz = shapely.get_coordinates(marks, include_z=True)
    for shift in (0, 2e-4, -2e-4):
        found = surface.predict(surveys.places(xyz[:, :2] + shift)).z
        assert np.abs(found - xyz[:, 2]).max() < 0.01


@pytest.mark.parametrize("count", [10, 200, 1600])
def test_a_design_of_planes_without_noise_is_reproduced_with_its_corners(count):
    def platform(x, y):
        return np.interp(np.maximum(abs(x - 50), abs(y - 50)), [20, 25], [3, 0]) + 0 * x

    rims = [shapely.box(50 - k, 50 - k, 50 + k, 50 + k).exterior for k in (20, 25)]
    points = sampled(platform, count, 0, seed=1)
    surface = geo_csrbf.fit(points, "z", breaklines=draped(platform, *rims))
    assert errors(surface, sampled(platform, 4000, 0, seed=5)).abs().max() < 0.005


def test_a_bank_whose_top_climbs_has_no_facets():
    def bank(x, y):
        return np.interp(y, [45, 55], [0, 1]) * x / 10

    lines = draped(bank, [(0, 45), (100, 45)], [(-1.3, 55), (100, 55)])
    surface = geo_csrbf.fit(sampled(bank, 150, 1e-4), "z", breaklines=lines)
    truth = sampled(bank, 20_000, 0, seed=5).cx[10:90, 45:55]
    assert errors(surface, truth).abs().max() < 0.002


def test_a_ditch_may_lie_far_below_every_point():
    def ditch(x, y):
        return 50 + 0.002 * y - np.interp(x, [49.9, 50, 50.1], [0, 2, 0])

    lines = draped(ditch, *([(x, 0), (x, 100)] for x in (49.9, 50, 50.1)))
    surface = geo_csrbf.fit(sampled(ditch, 100, 0.005, seed=2), "z", breaklines=lines)
    assert surface.predict(surveys.places([(50.05, 50)])).z[0] == pytest.approx(49.1, abs=0.01)


def test_the_surface_is_continuous_where_a_line_is_carried_on_beyond_the_survey():
    def roof(x, y):
        return 10 - 0.2 * abs(x - 50) + np.sin(y / 20) * (x - 50).clip(0) / 20

    ridge = draped(roof, [(50, 0), (50, 100)])
    surface = geo_csrbf.fit(sampled(roof, 300, 0.02), "z", breaklines=ridge)
    y = np.linspace(100, 140, 50)
    west, east = (surface.predict(surveys.places(np.c_[x + 0 * y, y])).z for x in (49.999, 50.001))
    assert np.abs(west - east).max() < 0.02


def test_a_large_throw_does_not_leak_round_a_tip_at_the_edge_or_ring_in_the_cascade(monkeypatch):
    def faulted(x, y):
        return np.sin(x / 4) * np.cos(y / 5) + 100 * (x > 40 + 0.2 * y)

    monkeypatch.setattr(solve, "_FEW_SQUARES", 10)
    points, fault = sampled(faulted, 20_000, 0.05), shapely.LineString([(40, 0), (60, 100)])
    surface = geo_csrbf.fit(points, "z", barriers=fault)
    assert surface.model().cascade is not None
    found = errors(surface, sampled(faulted, 5000, 0, seed=1).cx[1:99, 1:99])
    assert rmse(found) < 0.02 and found.abs().max() < 0.15


def test_residuals_and_slopes_in_a_corridor_are_those_of_the_surface(tmp_path):
    case = surveys.embankment(0, 600)
    surface = geo_csrbf.fit(case.frame(), "z", breaklines=case.lines)
    residuals = surface.residuals()
    np.testing.assert_allclose(residuals.fitted, surface.predict(case.frame()).z, atol=1e-9)
    assert rmse(residuals.loo_residual) < 0.06
    assert_survives_saving(surface, surveys.places(case.probes[:200]), tmp_path)


def test_heights_are_linear_in_the_units_of_the_data_under_a_transform():
    points = sampled(lambda x, y: 1 + y, 200, 0.01)
    line = shapely.LineString([(50, 0, 1), (50, 100, 101)])
    surface = geo_csrbf.fit(points, "z", breaklines=line, transform="sqrt")
    assert surface.predict(surveys.places([(50, 50)])).z[0] == pytest.approx(51, abs=0.05)


@pytest.mark.parametrize(
    "other", [[(50, 0, 2), (50, 40, 2), (50, 100, 2)], [(0, 50, 2), (100, 50, 2)]]
)
def test_two_heights_at_one_place_give_a_warning(other):
    points = sampled(lambda x, y: 2.0 * (x > 50), 200, 0.01)
    lines = gpd.GeoSeries(map(shapely.LineString, ([(50, 0, 0), (50, 100, 0)], other)))
    with pytest.warns(geo_csrbf.CsrbfWarning, match="different heights, such as 0 and 2"):
        geo_csrbf.fit(points, "z", breaklines=lines)
