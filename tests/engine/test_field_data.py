"""The default fit on surveys with the flaws of real ones."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import geo_csrbf
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.estimation.search import Search, pooled_statistics
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine import PointBlocks, fit_splines
from geo_csrbf.engine.blocks import point_blocks
from tests import surveys
from tests.engine_oracle import fit, hills, linear, rmse, survey


def error(case, **settings):
    return rmse(
        fit(case.xy, case.z, **settings).evaluate(case.probes)["value"] - case.truth(case.probes)
    )


def standing_still(case, rows=400):
    rng = np.random.default_rng(0)
    xy = case.xy[0] + rng.normal(0, 2, (rows, 2))
    return surveys.with_rows(case, xy, case.z[0] + rng.normal(0, 0.01, rows))


def in_float32(case):
    return surveys.with_rows(case, case.xy.astype(np.float32), case.z.astype(np.float32))


def a_few_copies(case):
    return surveys.with_rows(case, case.xy[:4].round(-1), case.z[:4])


@pytest.mark.parametrize(
    "flaw",
    [surveys.copies_of_values, surveys.copies_of_places, standing_still, in_float32, a_few_copies],
)
@pytest.mark.parametrize("seed", [11, 12])
def test_near_copies_leave_the_surface_as_it_was(flaw, seed):
    clean = surveys.stations(seed)
    assert error(flaw(clean)) < 1.1 * error(clean)


def test_copies_are_merged_alike_in_any_blocks(monkeypatch):
    case = surveys.copies_of_places(surveys.stations(n=2500))
    whole = fit(case.xy, case.z)
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 600)
    split = fit(case.xy[::-1], case.z[::-1])
    assert whole.summary()["n"] == 5000 and split.summary()["copies"] >= 2450
    np.testing.assert_allclose(
        *(s.evaluate(case.probes)["value"] for s in (whole, split)), atol=1e-6
    )


def test_true_replicates_count_and_a_dense_site_is_kept():
    clean, rng = surveys.stations(), np.random.default_rng(1)
    again = surveys.with_rows(clean, clean.xy, clean.truth(clean.xy) + rng.normal(0, 0.5, 150))
    summary = fit(again.xy, again.z).summary()
    assert summary["copies"] == 0 and summary["noise_std"] == pytest.approx(0.5, rel=0.1)
    site = 1e5 + rng.uniform(0, 300, (300, 2))
    relief = clean.truth(site) + 0.2 * np.sin(site[:, 0] / 40) + rng.normal(0, 0.005, 300)
    both = surveys.with_rows(clean, site, relief)
    assert fit(both.xy, both.z).summary()["copies"] == 0


def test_a_blunder_does_not_choose_the_model():
    clean = surveys.hills(3)
    spoilt = surveys.overwritten(clean, [700.0, 112.0])
    models = [fit(c.xy, c.z, smoothing="reml").model.process for c in (clean, spoilt)]
    ratios = np.divide(*(model.levels.weights for model in models))
    # The noise hides the fine levels of so smooth a field, so only the last step is well known.
    assert abs(np.log(ratios[-1] / ratios[-2])) < 0.5


def test_one_streak_does_not_set_the_grain_of_the_map():
    xy, z = survey(5000)
    along, across = ((xy - 500) @ np.array([[1, 1], [1, -1]])).T
    plume = 400 * np.exp(-((along / 250) ** 2) - (across / 15) ** 2)
    found = fit(xy, z + plume).summary()["anisotropy"], fit(xy, z).summary()["anisotropy"]
    assert (found[0] or [0, 1])[1] < 1.3 * (found[1] or [0, 1])[1]


def test_a_search_that_ends_worse_than_it_began_is_undone():
    xy, z = survey(500)
    tile = Tile(Sites.of(xy, z[:, None], np.ones(500)), Covariance(Wendland(), (400.0,)))
    best = Search("gcv", 0.01, 1e-9, 1e9).refine([tile])[0]
    for start, found, kept in ((best, best * 1e5, best), (best * 1e3, best, best)):
        search = Search("gcv", start, 1e-9, 1e9)
        assert search.checked(tile, found, pooled_statistics([tile], start)) == kept


def test_tension_fills_a_lake_and_calms_contours():
    lake = surveys.lake(5)
    assert error(lake, tension=0.5) < 1 < 3 < error(lake, tension=0.0)
    assert error(surveys.contours(), tension=0.35) < 1.5


@pytest.mark.parametrize("n", [700, 6000])
def test_full_tension_makes_no_peak_in_a_gap(n):
    xy = survey(n)[0]
    xy = xy[np.hypot(*(xy - 500).T) > 250]
    z = -np.hypot(*(xy - 500).T) / 10 + np.random.default_rng(0).normal(0, 0.05, len(xy))
    slack, taut = (fit(xy, z, tension=t) for t in (0.0, 1.0))
    centre = np.array([[500.0, 500]])
    rise = [s.evaluate(centre)["value"][0] - z.max() for s in (slack, taut)]
    assert rise[0] > 8 and rise[1] < rise[0] / 5
    assert taut.summary()["tension"] == 1 and fit(xy, z).summary()["tension"] < 0.05
    errors = [s.evaluate(centre, stderr=True)["stderr"][0] for s in (slack, taut)]
    assert errors[1] == pytest.approx(errors[0], rel=0.5)


def fit_tracks(xy, z, tracks):
    return fit_splines(PointBlocks.from_points(Points.of(xy, z, tracks=tracks)), Settings())[0]


@pytest.mark.parametrize("on_each_track", [40, 160], ids=["exact", "levelled"])
def test_levelling_matches_the_dense_solution(on_each_track):
    rng, n = np.random.default_rng(2), 10 * on_each_track
    tracks = np.repeat(np.arange(10), on_each_track)
    xy = np.column_stack([rng.uniform(0, 1000, n), 50 + 100 * tracks + rng.normal(0, 25, n)])
    z = hills(xy / 2) + rng.normal(0, 3, 10)[tracks] + rng.normal(0, 0.3, n)
    spline = fit_tracks(xy, z, tracks)
    model, summary = spline.model, spline.summary()
    uv, levels = model.frame.forward(xy), model.process.levels
    field = model.variance.overall * levels(cdist(uv, uv))
    shared = summary["track_std"] ** 2 * (tracks[:, None] == tracks)
    matrix = field + shared + summary["noise_std"] ** 2 * np.eye(n)
    bordered = np.block([[matrix, linear(xy)], [linear(xy).T, np.zeros((3, 3))]])
    expected = shared @ np.linalg.solve(bordered, np.append(z, [0, 0, 0]))[:n]
    found = spline.at_points(Points.of(xy, z, tracks=tracks))["track_error"]
    assert rmse(found - expected) < 0.05 * rmse(expected)


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
def test_tide_errors_stay_out_of_the_surface_and_in_its_intervals(tmp_path, monkeypatch):
    case = surveys.sonar(4)
    points = case.frame()
    surface = points.csrbf.fit("z", tracks="track")
    assert case.rmse(surface) < 0.02
    tide = (points.z - case.truth(case.xy)).groupby(points.track).transform("mean")
    assert rmse(surface.residuals().track_error - tide) < 0.02
    assert surface.summary()["track_offset_std"] == pytest.approx(tide.std(), rel=0.3)
    places = surveys.places(case.probes[:300])
    found = surface.predict(places, interval=0.95)
    assert np.median(found.z_upper - found.z) == pytest.approx(1.96 * tide.std(), rel=0.35)

    surface.save(tmp_path / "sonar.nc")
    loaded = geo_csrbf.load(tmp_path / "sonar.nc")
    assert loaded.predict(places, interval=0.95).equals(found)
    assert loaded.residuals().equals(surface.residuals())
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 1500)
    shuffled = points.sample(frac=1, random_state=0).csrbf.fit("z", tracks="track")
    np.testing.assert_allclose(shuffled.predict(places).z, found.z, atol=1e-5)


def test_errors_that_drift_along_tracks_are_found_with_or_without_the_column():
    case, rng = surveys.sonar(offsets=0), np.random.default_rng(3)
    tracks = case.columns["track"]
    along = np.arange(len(tracks)) % 500
    z = case.z + 0.2 * np.sin(along / rng.uniform(3, 9, 14)[tracks] + rng.uniform(0, 6, 14)[tracks])
    truth = case.truth(case.probes)
    splines = fit_tracks(case.xy, z, tracks), fit(case.xy, z)
    errors = [rmse(spline.evaluate(case.probes)["value"] - truth) for spline in splines]
    assert errors[0] < 0.06 and errors[1] < 0.1


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
@pytest.mark.parametrize(("level_error", "kinds"), [(8, ["tracks"]), (0, [])])
def test_sparse_lines_with_level_errors_draw_a_finding(level_error, kinds):
    rng, lines = np.random.default_rng(5), np.repeat(np.arange(24), 80)
    across = np.append(np.linspace(0, 1000, 20), np.linspace(80, 920, 4))
    xy = np.column_stack([np.tile(np.linspace(0, 1000, 80), 24), across[lines]])
    xy[lines >= 20] = xy[lines >= 20, ::-1]
    z = 2 * hills(xy / 2) + rng.normal(0, level_error, 24)[lines] + rng.normal(0, 0.5, len(lines))
    assert list(surveys.places(xy).assign(z=z).csrbf.fit("z").findings().kind) == kinds
