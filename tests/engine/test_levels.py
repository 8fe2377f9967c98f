"""The default fit: many levels, solved as a cascade."""

import warnings
from unittest import mock

import contourpy
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation import lattice
from geo_csrbf.core.kernels import KERNELS, Wendland
from geo_csrbf.core.kriging import tile
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.engine import PointBlocks, fit_splines, values_together
from geo_csrbf.engine.cascade import stages
from geo_csrbf.errors import CsrbfWarning, DataError, OptionError
from geo_csrbf.surface.file_schema.planar import pack_model, unpack_model
from tests.engine_oracle import Kriging, fit, hills, linear, rmse, simulate, survey

RADII = 65.0 * 3.0 ** np.arange(5)


@pytest.fixture(scope="module", params=[(4.0, 0.3), (12.0, 0.05)], ids=["rough", "smooth"])
def simulated(request):
    """A field from the model itself with a hole in it, our fit, and the dense joint solution."""
    ratio, noise = request.param
    rng = np.random.default_rng(5)
    xy, places = rng.uniform(0, 1000, (3200, 2)), rng.uniform(0, 1000, (1000, 2))
    xy = xy[np.hypot(*(xy - 600).T) > 130]
    radii, weights = RADII[0] * 3.0 ** np.arange(-2, 5), ratio ** np.arange(-2, 5)
    field = simulate(rng, np.vstack([xy, places]), radii, weights)
    z = field[: len(xy)] + rng.normal(0, np.sqrt(noise), len(xy))
    dense = Kriging(xy, z, radii, noise, weights)
    return fit(xy, z, radius=RADII[0]), dense, places, field[len(xy) :]


def test_the_cascade_is_as_good_as_the_joint_solution(simulated):
    spline, dense, places, truth = simulated
    assert len(spline.cascade.stages) > 2
    assert rmse(spline.evaluate(places)["value"] - truth) < 1.02 * rmse(
        dense.predict(places)[0] - truth
    )


def test_standard_errors_match_the_joint_solutions(simulated):
    spline, dense, places, _ = simulated
    ratio = spline.evaluate(places, stderr=True)["stderr"] / np.sqrt(dense.predict(places)[1])
    assert np.mean(np.abs(ratio - 1) < 0.1) >= 0.9


def test_figures_of_the_fit_count_every_level(simulated):
    spline, true, _, _ = simulated
    # The points cannot tell noise from the subgrid levels, so this takes the fit's own weights.
    levels, smoothing = spline.model.process.levels, spline.summary()["smoothing"]
    dense = Kriging(true.xy, true.z, levels.radii, smoothing, levels.weights)
    noise_std = np.linalg.norm(smoothing * dense.c) / np.sqrt(dense.trace)
    summary, at = spline.summary(), spline.at_points(Points.of(dense.xy, dense.z))
    assert summary["anisotropy"] is None
    assert summary["df"] == pytest.approx(len(dense.z) - dense.trace, rel=0.1)
    assert summary["noise_std"] == pytest.approx(noise_std, rel=0.1)
    assert at["leverage"].sum() == pytest.approx(len(dense.z) - dense.trace, rel=0.1)
    left_out = dense.c / dense.precision
    assert rmse(at["loo_residual"] - left_out) < 0.15 * rmse(left_out)


@pytest.mark.parametrize("n", [1200, 6000])
def test_standard_errors_grow_in_gaps_and_follow_the_roughness(n):
    rng = np.random.default_rng(6)
    xy = rng.uniform(0, 1000, (n, 2))
    xy = xy[np.hypot(*(xy - [750, 500]).T) > 120]
    z = hills(xy * 4) * np.clip(xy[:, 0] / 200 - 2, 0.1, 1) + rng.normal(0, 0.1, len(xy))
    places = np.column_stack([np.repeat([150, 750], 50), np.tile(np.linspace(50, 300, 50), 2)])
    stderr = fit(xy, z).evaluate(np.vstack([places, [750, 500]]), stderr=True)["stderr"]
    # The true errors on the rough side are 1.7 to 10 times those on the smooth side.
    assert stderr[-1] > 3 * np.median(stderr[50:100]) > 3 * 1.7 * np.median(stderr[:50])


@pytest.mark.parametrize("azimuth", [30, 120])
def test_anisotropy_is_found_and_helps(azimuth):
    rng = np.random.default_rng(7)
    xy = rng.uniform(0, 1000, (2400, 2))
    along = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    field = simulate(
        rng, xy @ np.column_stack([along / 3, [along[1], -along[0]]]), RADII[:3], (1, 9, 40)
    )
    z = field + rng.normal(0, 0.2, len(xy))
    auto, given, none = (
        fit(xy[:2000], z[:2000], anisotropy=a) for a in ("auto", (azimuth, 3.0), None)
    )
    assert auto.summary()["anisotropy"] == [
        pytest.approx(azimuth, abs=5),
        pytest.approx(3, rel=0.15),
    ]
    errors = [rmse(s.evaluate(xy[2000:])["value"] - field[2000:]) for s in (auto, given, none)]
    assert max(errors[:2]) < 0.9 * errors[2]


def test_a_covariate_goes_through_every_level():
    xy, z = survey(5000)
    covariate = hills(xy[:, ::-1] * 9)
    summary = fit(xy, z + 0.5 * covariate, None, covariate).summary()
    assert abs(summary["coefficients"][0] - 0.5) < 3 * summary["coefficient_stderr"][0] < 0.02


def fits_to_contours(displacement):
    """The RMSE and the coverage with contours held out, and with the likelihood alone."""
    axis = np.linspace(0, 1000, 130)
    lines = contourpy.contour_generator(
        axis, axis, hills(np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)).reshape(130, 130)
    )
    drawn = {level: np.vstack(lines.lines(level)) for level in range(-30, 31, 6)}
    z = np.concatenate([np.full(len(line), level) for level, line in drawn.items()])
    xy = np.vstack(list(drawn.values()))
    xy += displacement(np.random.default_rng(8).normal(size=xy.shape))
    places, scores = survey(2000)[0], []
    with mock.patch("geo_csrbf.engine.fit.allow_for_shared_errors", lambda _, plan, *rest: plan):
        plain = fit(xy, z, smoothing="reml")
    for spline in (fit(xy, z), plain):
        found = spline.evaluate(places, stderr=True)
        errors = found["value"] - hills(places)
        scores.append((rmse(errors), np.mean(np.abs(errors) < 1.96 * found["stderr"])))
    return scores


def test_holding_out_contours_gains_where_their_errors_run_along_them():
    def wandering(noise):
        smooth = gaussian_filter1d(noise, 4, axis=0)
        return 4 * smooth / smooth.std()

    (error, coverage), (plain_error, plain_coverage) = fits_to_contours(wandering)
    assert error < 0.95 * plain_error
    assert plain_coverage < 0.7 < 0.85 < coverage


def test_holding_out_contours_does_no_harm_where_their_errors_are_independent():
    (error, coverage), (plain_error, _) = fits_to_contours(lambda noise: 1.5 * noise)
    assert error < 1.01 * plain_error
    assert coverage > 0.92


@pytest.mark.parametrize(
    ("case", "most"),
    [
        ("swiss_rainfall", 1.04 * 57.6),
        ("glacier_contours", 1.04 * 4.87),
        ("south_africa_elevation", 1.04 * 72.9),
        ("heaton_satellite", 1.68),
    ],
)
def test_public_cases_keep_up_with_the_best_peer(data_dir, case, most):
    table = pd.read_csv(data_dir / "cases" / f"{case}.csv.gz")
    train, test = (table[table.split == split] for split in ("train", "test"))
    found = fit(train[["x", "y"]], train.z).evaluate(test[["x", "y"]].to_numpy(), stderr=True)
    errors = found["value"] - test.z
    assert rmse(errors) <= most
    assert (
        0.92 <= np.mean(np.abs(errors) < 1.96 * np.hypot(found["stderr"], found["noise"])) <= 0.98
    )


@pytest.mark.parametrize("n", [300, 4000])
def test_heavy_smoothing_tends_to_the_least_squares_plane(n):
    xy, z = survey(n)
    design = np.column_stack([np.ones(n), xy])
    plane = design @ np.linalg.lstsq(design, z)[0]
    np.testing.assert_allclose(
        fit(xy, z, smoothing=1e18).evaluate(xy)["value"], plane, atol=0.005 * z.std()
    )


@pytest.mark.parametrize("levels", [1, None])
@pytest.mark.parametrize("n", [40, 4000])
def test_points_on_a_line_give_a_surface_and_a_warning(n, levels):
    t = np.linspace(0, 1000, n)
    xy, truth = np.column_stack([t, 0.5 * t]), np.sin(t / 150)
    with pytest.warns(CsrbfWarning, match="one line"):
        spline = fit(xy, truth + np.random.default_rng(0).normal(0, 0.02, n), levels=levels)
    assert rmse(spline.evaluate(xy)["value"] - truth) < 0.02
    assert abs(spline.evaluate(np.array([[0.0, 500]]), stderr=True)["value"][0]) < 2


@pytest.mark.filterwarnings("ignore:The points")
@pytest.mark.parametrize("levels", [1, None])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7])
def test_a_handful_of_points_gives_a_surface_within_reason(n, levels):
    xy, z = survey(n)
    spline = fit(xy, z, levels=levels)
    found = spline.evaluate(xy, stderr=True)
    # A smoothing spline fits at least as well as the plane, and its residuals sum to zero.
    plane = linear(xy) @ np.linalg.lstsq(linear(xy), z)[0]
    assert rmse(found["value"] - z) <= 1e-9 + 1.0001 * rmse(plane - z)
    assert abs(np.mean(found["value"] - z)) < 1e-6
    assert np.isfinite(found["stderr"]).all() == (n > 3)


def test_replicates_at_one_place_give_their_mean():
    with pytest.warns(CsrbfWarning, match="so few places"):
        spline = fit(np.full((5, 2), 7.0), np.arange(5.0))
    assert spline.evaluate(np.zeros((1, 2)))["value"] == pytest.approx([2.0])


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_units_of_values_and_weights_do_not_matter(unit):
    xy, z = survey(2500)
    expected = fit(xy, z).evaluate(xy[:200], stderr=True)
    found = fit(xy, z * unit, np.full(len(z), unit**-2)).evaluate(xy[:200], stderr=True)
    for name in ("value", "stderr"):
        np.testing.assert_allclose(found[name] / unit, expected[name], atol=1e-4)


def test_errors_name_the_cause():
    xy, z = survey(400)
    with pytest.raises(OptionError, match="smaller than the typical point spacing"):
        fit(xy, z, radius=5)
    with pytest.raises(DataError, match="Covariate 1 is constant, or a linear function"):
        fit(xy, z, None, xy[:, 0] + 3)
    with pytest.raises(OptionError, match="blunders too"):
        fit(xy, z, robust=True, smoothing=0.0)


@pytest.mark.parametrize("n", [1000, 5000])
def test_a_robust_fit_shrugs_off_blunders_and_costs_nothing_without_them(n):
    xy, z = survey(n)
    rng = np.random.default_rng(9)
    bad = rng.random(n) < 0.02
    spoilt = z + bad * rng.choice([-1, 1], n) * rng.uniform(15, 100, n)
    places = survey(2000, seed=1)[0]
    splines = fit(xy, z), fit(xy, z, robust=True), fit(xy, spoilt, robust=True)
    clean, cautious, robust = (rmse(s.evaluate(places)["value"] - hills(places)) for s in splines)
    assert cautious < 1.03 * clean and robust < 1.15 * clean
    flagged = splines[2].at_points(Points.of(xy, spoilt))["outlier"]
    assert flagged[bad].mean() >= 0.9 and flagged[~bad].mean() < 0.002


def test_standard_errors_of_too_few_levels_grow_outside_and_ignore_what_else_is_asked():
    xy, z = survey(12_000)
    spline = fit(xy, z, levels=2, radius=25)
    assert len(spline.cascade.stages[0].chunks) > 1
    places = np.array([[500.0, 500], [1030, 500], [2000, 500], [9e6, 9e6]])
    together = spline.evaluate(places, stderr=True)["stderr"]
    alone = [spline.evaluate(place[None], stderr=True)["stderr"][0] for place in places]
    np.testing.assert_allclose(together, alone, rtol=1e-9)
    assert together[1:].min() > 3 * together[0]


def _strip():
    return np.indices((800, 3)).reshape(2, -1).T * [1.25, 2.0]


def _two_clusters():
    xy = survey(2400)[0] / 40
    return xy + 900 * (np.arange(len(xy)) % 2)[:, None]


@pytest.mark.parametrize("trend", [1, 3])
@pytest.mark.parametrize(
    ("places", "options", "most"),
    # The huge radius merges the clusters into a few cells, and says so.
    [(_strip, {}, 0.05), (_two_clusters, {}, 0.05), (_two_clusters, {"radius": 9000}, 0.1)],
)
def test_cell_means_too_few_for_the_trend_leave_it_to_the_points(places, options, most, trend):
    xy = places()
    z = hills(xy) + np.random.default_rng(0).normal(0, 0.05, len(xy))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*merged into")
        found = fit(xy, z, trend=trend, **options).evaluate(xy[::7] + 0.2, stderr=True)
    assert rmse(found["value"] - hills(xy[::7] + 0.2)) < most
    assert found["stderr"].max() < 4 * most


def test_levels_beyond_use_are_cut_with_a_warning_at_the_callers_line():
    xy, z = survey(300)
    points = gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(*xy.T))
    with pytest.warns(CsrbfWarning, match="levels=12 is more than .* the fit has 5") as caught:
        surface = points.csrbf.fit("z", levels=12)
    assert surface.summary()["levels"] == 5
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("ignore:The points")
def test_values_at_one_place_are_predicted_from_the_others():
    xy, z = np.full((5, 2), 7.0), np.array([0.0, 1, 2, 3, 9])
    found = fit(xy, z).at_points(Points.of(xy, z))
    np.testing.assert_allclose(found["loo_residual"], z - (z.sum() - z) / 4, atol=1e-12)


def test_the_larger_cells_of_large_surveys_stay_close_to_the_joint_solution(simulated, monkeypatch):
    usual, dense, places, truth = simulated
    monkeypatch.setattr(stages, "MANY_POINTS", 1000)
    spline = fit(dense.xy, dense.z, radius=RADII[0])
    assert spline.cascade.stages[-2].stage.cell > usual.cascade.stages[-2].stage.cell
    found, (mean, variance) = spline.evaluate(places, stderr=True), dense.predict(places)
    errors, joint, hole = found["value"] - truth, mean - truth, np.hypot(*(places - 600).T) < 130
    assert rmse(errors[~hole]) < 1.02 * rmse(joint[~hole])
    # Larger cells cost accuracy in a wide gap, though less than the standard error there.
    assert rmse((errors - joint)[hole]) < np.sqrt(variance[hole].mean())
    assert np.mean(np.abs(found["stderr"] / np.sqrt(variance) - 1) < 0.1) >= 0.9


@pytest.mark.parametrize("name", ["wendland-c4", "buhmann", "gaussian-wendland"])
def test_other_kernels_give_honest_errors_and_true_derivatives_in_a_cascade(name):
    (xy, z), places, step = survey(3000), 50 + 0.9 * survey(800, seed=1)[0], 1e-3
    spline = fit(xy, z, kernel=KERNELS[name])
    assert len(spline.cascade.stages) > 1
    found = spline.evaluate(places, stderr=True, derivatives=2)
    model = spline.model.process
    levels = list(zip(model.levels.radii, model.levels.weights, strict=True))
    distances = spline.model.frame.forward(np.vstack([xy, places]))
    distances = cdist(distances[: len(xy)], distances)
    table = np.linspace(0, 2000, 40_000)
    matrix = np.interp(distances, table, sum(w * KERNELS[name](table / r) for r, w in levels))
    own, cross = np.hsplit(matrix, [len(xy)])
    solved = np.linalg.solve(own + model.smoothing * np.eye(len(xy)), cross)
    dense = np.sqrt(spline.model.variance.overall * (own[0, 0] - (solved * cross).sum(axis=0)))
    assert np.mean(np.abs(found["stderr"] / dense - 1) < 0.15) > 0.9
    assert rmse((found["value"] - z @ solved) / dense) < 0.5
    for axis, shift in zip("xy", step * np.eye(2), strict=True):
        above, below = (spline.evaluate(places + s * shift, derivatives=1) for s in (1, -1))
        for of, derivative in (("value", f"d{axis}"), ("dx", f"dx{axis}")):
            difference = (above[of] - below[of]) / (2 * step)
            np.testing.assert_allclose(found[derivative], difference, atol=1e-5)


def test_slices_evaluated_together_equal_each_alone():
    xy, z = survey(200)
    values = z[:, None] * np.arange(1, 6) + np.random.default_rng(1).normal(size=(200, 5))
    values[:20, 2] = np.nan
    splines = fit_splines(PointBlocks.from_points(Points.of(xy, values)), Settings(), stack=True)
    places = survey(700, seed=2)[0]
    local = [spline.near((0, 0, 1000, 1000)) for spline in splines]
    alone = [spline.evaluate(places)["value"] for spline in splines]
    np.testing.assert_allclose(values_together(local, places), alone, atol=1e-8)
    assert values_together([*local, fit(xy, z, radius=300).near((0, 0, 1, 1))], places) is None


@pytest.mark.parametrize(("detail", "larger"), [(1, False), (0, True)], ids=["smooth", "rough"])
def test_levels_without_gaps_have_larger_cells_only_where_it_costs_nothing(
    detail, larger, monkeypatch
):
    rng = np.random.default_rng(4)
    xy, places = survey(3000)[0], 50 + 0.9 * survey(600, seed=1)[0]
    both = np.vstack([xy, places])
    field = hills(both / 3) if detail else simulate(rng, both, RADII, 5.0 ** np.arange(5))
    z = field[:3000] + rng.normal(0, 0.3, 3000)
    usual = fit(xy, z)
    monkeypatch.setattr(stages, "MANY_POINTS", 1000)
    spline = fit(xy, z)
    stage = spline.cascade.stages[0].stage
    assert stage.without_gaps
    assert (stage.covariance.radii[stage.first] / stage.cell < 5) == larger
    errors = [rmse(s.evaluate(places)["value"] - field[3000:]) for s in (spline, usual)]
    assert errors[0] < 1.03 * errors[1]


def test_gaps_where_a_part_of_a_fit_has_no_weight_do_not_count():
    xy = survey(20_000)[0]
    xy = xy[np.hypot(*(xy - 500).T) < 490]
    blocks = PointBlocks.from_points(Points.of(xy, hills(xy)))
    covariance = Covariance(Wendland(), (25.0, 75.0, 225.0), (1.0, 9.0, 81.0))
    for radius, expected in ((450, True), (600, False)):
        portion = stages.Portion(10**6, lambda p, r=radius: np.hypot(*(p - 500).T) < r, None)
        found = stages.stages_of(covariance, 0, blocks, None, 1.0, portion)
        assert found[-2].without_gaps == expected


def test_a_lattice_in_pieces_is_the_whole_lattice(monkeypatch):
    xy, places = survey(4000)[0], 1.6 * survey(900, seed=1)[0] - 300
    z = hills(xy) + np.random.default_rng(4).normal(0, 0.3, len(xy))
    whole = fit(xy, z)
    monkeypatch.setattr(lattice, "_PIECE_NODES", 900)
    patched = fit(xy, z)
    assert len(whole.cascade.stages[-2].pieces) == 1 < 4 < len(patched.cascade.stages[-2].pieces)
    loaded = unpack_model("csrbf", *pack_model(patched, "csrbf"))
    expected = whole.evaluate(places, derivatives=1)
    for spline in (patched, loaded):
        found = spline.evaluate(places, derivatives=1)
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, atol=1e-6 * np.ptp(values))


def test_an_idle_finest_level_needs_only_its_diagonal(monkeypatch):
    xy, places = survey(4000)[0], survey(500, seed=1)[0]
    z = hills(xy / 3) + np.random.default_rng(4).normal(0, 0.3, len(xy))
    quick = fit(xy, z)
    assert quick.summary()["smoothing"] > tile._IDLE
    monkeypatch.setattr(tile, "_IDLE", np.inf)
    full = fit(xy, z)
    difference = quick.evaluate(places)["value"] - full.evaluate(places)["value"]
    assert 0 < np.abs(difference).max() < 1e-4
    assert quick.summary()["df"] == pytest.approx(full.summary()["df"], rel=0.02)
