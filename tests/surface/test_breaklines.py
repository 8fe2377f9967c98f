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


def test_a_wall_that_ends_at_full_height_disturbs_only_the_ground_beside_its_ends():
    def ground(x, y):
        return 0.02 * x + 2 * np.clip((y - 50) / (0.03 + (abs(x - 50) - 20).clip(0)) + 0.5, 0, 1)

    lines = draped(ground, *([(30, y), (70, y)] for y in (49.985, 50.015)))
    surface = geo_csrbf.fit(sampled(ground, 1000, 0.02), "z", breaklines=lines)
    truth = sampled(ground, 5000, 0, seed=1)
    is_away = truth.distance(shapely.MultiPoint([(30, 50), (70, 50)])) > 8
    assert errors(surface, truth[is_away]).abs().max() < 0.25


def test_a_bank_that_ends_inside_a_sparse_survey_is_not_carried_across_it():
    def bund(x, y):
        return np.sin(x / 30) + 2 * np.interp(y, [45, 49, 51, 55], [0, 1, 1, 0]) * (
            abs(x - 50) <= 25
        )

    lines = draped(bund, *(np.c_[np.linspace(25, 75, 11), [y] * 11] for y in (45, 49, 51, 55)))
    surface = geo_csrbf.fit(sampled(bund, 40, 0.02), "z", breaklines=lines)
    beyond = surveys.places([(8, 50), (92, 50)]).assign(z=np.sin([8 / 30, 92 / 30]))
    assert errors(surface, beyond).abs().max() < 0.4


@pytest.mark.parametrize("slip", [-0.02, -0.002, 0.3])
def test_rings_that_just_fail_to_close_or_overshoot_are_as_good_as_closed(slip):
    def pad(x, y):
        return 0.01 * x + np.interp(np.maximum(abs(x - 50), abs(y - 50)), [15, 20], [5, 0])

    def ring(low, high, slip):
        return [(low, low), (high, low), (high, high), (low, high), (low, low - slip)]

    points, truth = sampled(pad, 300, 0.02), sampled(pad, 5000, 0, seed=1)
    lines = draped(pad, ring(35, 65, 0), ring(30, 70, 0))
    slipped = [
        shapely.LineString(np.c_[ring(low, 100 - low, slip), np.array(line.coords)[:, 2]])
        for low, line in zip((35, 30), lines, strict=True)
    ]
    assert errors(geo_csrbf.fit(points, "z", breaklines=slipped), truth).abs().max() < 0.1


def test_points_that_are_also_vertices_do_not_hide_the_noise():
    case, rng = surveys.embankment(0, 60), np.random.default_rng(0)
    shots = [
        np.array(line.coords) + [0, 0, 1] * rng.normal(0, 0.03, (len(line.coords), 1))
        for line in case.lines
    ]
    every = np.vstack([np.c_[case.xy, case.z], *shots])
    points = surveys.places(every[:, :2]).assign(z=every[:, 2])
    surface = geo_csrbf.fit(points, "z", breaklines=list(map(shapely.LineString, shots)))
    assert surface.summary()["noise_std"] == pytest.approx(0.03, rel=0.35)


@pytest.mark.parametrize("transects", [[35, 65], [25, 50, 75]])
def test_two_or_three_transects_give_the_volume_of_a_lake(transects):
    lake = shapely.Point(50, 50).buffer(45)

    def depth(x, y):
        return 6 * np.tanh((45 - np.hypot(x - 50, y - 50)).clip(0) / 8) * (1 + 0.002 * (x - 50))

    xy = np.array([(x, y) for y in transects for x in range(100)], float)
    xy = xy[depth(*xy.T) > 0.3]
    points = surveys.places(xy).assign(
        z=depth(*xy.T) + np.random.default_rng(0).normal(0, 0.05, len(xy))
    )
    shore = gpd.GeoDataFrame({"z": [0.0]}, geometry=[lake], crs=points.crs)
    surface = geo_csrbf.fit(points, "z", barriers=shore, breaklines=shore)
    volume, found = depth(*np.indices((400, 400)) / 4).sum() / 16, surface.zonal(shore).iloc[0]
    assert abs(found.z_total - volume) < min(3 * found.z_total_stderr, 0.05 * volume)
    assert set(surface.findings().kind) <= {"empty_region"}


def test_a_pit_that_lines_draw_raises_no_finding():
    def pit(x, y):
        return 0.01 * x + np.interp(np.maximum(abs(x - 50), abs(y - 50)), [10, 18], [42, 50])

    rims = draped(pit, *(shapely.box(50 - k, 50 - k, 50 + k, 50 + k).exterior for k in (10, 18)))
    for seed in range(4):
        assert geo_csrbf.fit(sampled(pit, 40, 0.02, seed), "z", breaklines=rims).findings().empty
    spoilt = sampled(pit, 200, 0.02)
    spoilt.loc[3, "z"] += 30
    with pytest.warns(geo_csrbf.CsrbfWarning, match="gross blunders in row 3"):
        geo_csrbf.fit(spoilt, "z", breaklines=rims)


def test_tracks_are_levelled_when_some_points_are_vertices_of_a_corridor():
    case = surveys.embankment(0, 1600)
    every = np.vstack([np.c_[case.xy, case.z], *(line.coords for line in case.lines)])
    track, offsets = np.arange(len(every)) % 8, np.random.default_rng(0).normal(0, 0.3, 8)
    points = surveys.places(every[:, :2]).assign(z=every[:, 2] + offsets[track], track=track)
    surface = geo_csrbf.fit(points, "z", breaklines=case.lines, tracks="track")
    assert case.rmse(surface) < 0.05
