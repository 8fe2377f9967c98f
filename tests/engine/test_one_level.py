"""levels=1 is the classical estimator, in one tile or in many."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from geo_csrbf.core.points import Points
from geo_csrbf.errors import CsrbfWarning, LimitError
from tests.engine_oracle import Kriging, fit, hills, linear, rmse, survey, wendland

DATA = Path(__file__).parents[1] / "data"
PLACES = 1.1 * survey(1500, seed=9)[0] - 50


@pytest.mark.parametrize("column", ["wendland", "wendland_weighted_cov"])
def test_matches_r_fields(column):
    points, wanted = pd.read_csv(DATA / "points.csv"), pd.read_csv(DATA / "fields_predictions.csv")
    full = column != "wendland"
    extras = (points.weight, points["cov"]) if full else ()
    spline = fit(points[["x", "y"]], points.z, *extras, levels=1, radius=400, smoothing=0.05)
    found = spline.evaluate(
        wanted[["x", "y"]].to_numpy(), wanted[["cov"]].to_numpy() if full else None
    )
    np.testing.assert_allclose(found["value"], wanted[column], rtol=0, atol=1e-8)


def test_one_tile_is_universal_kriging_with_weights_replicates_and_a_covariate():
    rng = np.random.default_rng(2)
    xy = survey(300)[0][rng.integers(0, 300, 400)]
    covariate, weights = np.sin(xy[:, 0] * xy[:, 1]), rng.uniform(0.5, 2, 400)
    z = hills(xy) + 3 * covariate + rng.normal(size=400)
    spline = fit(xy, z, weights, covariate, levels=1, radius=300, smoothing=0.02)
    dense = Kriging(xy, z, 300, 0.02 / weights, design=linear(xy, covariate))
    summary, new = spline.summary(), np.cos(PLACES[:, 0])
    assert summary["gcv"] == pytest.approx(dense.gcv(weights), rel=1e-9)
    assert summary["df"] == pytest.approx(400 - dense.trace, rel=1e-9)
    assert summary["coefficients"] == pytest.approx([dense.solution[-1]], rel=1e-9)
    scale = summary["noise_std"] ** 2 / 0.02
    assert summary["coefficient_stderr"] == pytest.approx([np.sqrt(-scale * dense.inverse[-1, -1])])
    mean, variance = dense.predict(PLACES, linear(PLACES, new))
    found = spline.evaluate(PLACES, new[:, None], stderr=True)
    np.testing.assert_allclose(found["value"], mean, atol=1e-8)
    np.testing.assert_allclose(found["stderr"], np.sqrt(scale * variance), rtol=1e-7)
    at = spline.at_points(Points.of(xy, z, weights, covariate))
    np.testing.assert_allclose(at["leverage"], 1 - dense.noise * dense.precision, atol=1e-8)
    np.testing.assert_allclose(at["loo_residual"], dense.c / dense.precision, atol=1e-7)


def test_no_smoothing_interpolates_and_still_has_leave_one_out_residuals():
    xy, z = survey(200)
    at = fit(xy, z, levels=1, radius=250, smoothing=0.0).at_points(Points.of(xy, z))
    dense = Kriging(xy, z, 250, 0.0)
    np.testing.assert_allclose(at["fitted"], z, atol=1e-7)
    np.testing.assert_allclose(at["loo_residual"], dense.c / dense.precision, atol=1e-6)


def dense_score(criterion, xy, z, smoothing):
    dense = Kriging(xy, z, 400, smoothing)
    if criterion == "gcv":
        return dense.gcv()
    if criterion == "cp":
        return np.sum((smoothing * dense.c) ** 2) / 2.0**2 - 2 * dense.trace
    return (len(z) - 3) * np.log(z @ dense.c) - np.linalg.slogdet(dense.inverse)[1]


@pytest.mark.parametrize("criterion", ["gcv", "reml", "cp"])
def test_the_search_finds_the_criterions_minimum(criterion):
    xy, z = survey(300, noise=2.0)
    best = minimize_scalar(lambda log: dense_score(criterion, xy, z, np.exp(log)), bounds=(-9, 2))
    summary = fit(xy, z, levels=1, radius=400, smoothing=criterion, noise=2.0).summary()
    assert summary["smoothing"] == pytest.approx(np.exp(best.x), rel=0.01)
    assert not summary["smoothing_at_bound"]


def test_a_bound_is_reported():
    xy, z = survey(300, noise=0.0)
    assert fit(xy, z, levels=1, radius=900).summary()["smoothing_at_bound"]


def test_the_radius_with_the_lowest_gcv_is_chosen():
    xy, z = survey(400)
    scores = {r: fit(xy, z, levels=1, radius=r).summary()["gcv"] for r in (80, 160, 400)}
    assert fit(xy, z, levels=1, radius=list(scores)).summary()["radius"] == min(
        scores, key=scores.get
    )
    assert fit(xy, z, levels=1).summary()["gcv"] <= 1.01 * min(scores.values())


def test_copied_rows_are_not_taken_for_a_lack_of_noise():
    xy, z = survey(500, noise=2.0)
    once, twice = (fit(np.tile(xy, (k, 1)), np.tile(z, k), levels=1, radius=300) for k in (1, 2))
    np.testing.assert_allclose(*(s.evaluate(PLACES)["value"] for s in (once, twice)), atol=0.01)


def global_solve(xy, z, radius, smoothing):
    pairs = KDTree(xy).sparse_distance_matrix(KDTree(xy), radius, output_type="ndarray")
    r = pairs["v"] / radius
    matrix = sparse.csc_array(
        ((1 - r) ** 4 * (4 * r + 1) + smoothing * (r == 0), (pairs["i"], pairs["j"]))
    )
    solved = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(
        np.column_stack([z, linear(xy)])
    )
    trend = np.linalg.solve(linear(xy).T @ solved[:, 1:], linear(xy).T @ solved[:, 0])
    return (
        wendland(PLACES, xy, radius) @ (solved[:, 0] - solved[:, 1:] @ trend)
        + linear(PLACES) @ trend
    )


@pytest.mark.parametrize("smoothing", [1e-4, 0.01, 1.0])
def test_tiles_agree_with_one_global_solve(smoothing):
    xy, z = survey(20_000, noise=3.0)
    expected = global_solve(xy, z, 30, smoothing)
    for overlap, share in ((None, 0.02), (4.0, 0.001)):
        spline = fit(xy, z, levels=1, radius=30, smoothing=smoothing, overlap=overlap)
        assert spline.summary()["tiles"] > 3
        assert np.abs(spline.evaluate(PLACES)["value"] - expected).max() < share * z.std()


@pytest.mark.parametrize("levels", [1, None])
def test_each_tile_follows_its_own_noise_and_leaves_no_seam(levels):
    xy = survey(40_000)[0]
    z = hills(xy * 5) + np.random.default_rng(3).normal(size=len(xy)) * (0.3 + xy[:, 1] / 200)
    spline = fit(xy, z, levels=levels, radius=20, anisotropy=None)
    tiles = spline.tiles()
    height = tiles["corners"][:, :, 1].mean(axis=1)
    assert tiles["smoothing"][height > 700].min() > 3 * tiles["smoothing"][height < 200].max()

    def roughness(y):
        """Of the slope across a line, from the surface's values alone."""
        x = np.linspace(20, 980, 600)
        rows = [
            spline.evaluate(np.column_stack([x, x * 0 + y + d]))["value"] for d in (-0.5, 0, 0.5)
        ]
        return rmse(np.diff(rows, 2, axis=0))

    borders = np.unique(tiles["corners"][:, :, 1].round(6))[1:-1]
    ratios = [roughness(y) / np.mean([roughness(y - 25), roughness(y + 25)]) for y in borders]
    assert len(ratios) > 2 and np.mean(ratios) < 1.1


def test_pooled_gcv_gives_all_tiles_one_smoothing():
    xy, z = survey(8000, noise=2.0)
    pooled = fit(xy, z, levels=1, radius=60, smoothing="pooled-gcv")
    (smoothing,) = np.unique(pooled.tiles()["smoothing"])
    others = [fit(xy, z, levels=1, radius=60, smoothing=smoothing * k) for k in (0.4, 2.5)]
    assert pooled.summary()["gcv"] < min(other.summary()["gcv"] for other in others)


def test_a_radius_of_many_thousand_points_merges_them_and_says_so():
    xy, z = survey(30_000)
    with pytest.warns(CsrbfWarning, match="merged into the means of small cells"):
        spline = fit(xy, z, levels=1, radius=400)
    inner = survey(500, seed=4)[0]
    assert rmse(spline.evaluate(inner)["value"] - hills(inner)) < 0.6


def test_a_wide_overlap_is_one_global_solve_and_merges_nothing():
    xy, z = survey(7000)
    spline = fit(xy, z, levels=1, radius=40, smoothing=0.01, overlap=100)
    assert spline.summary()["tiles"] == 1
    np.testing.assert_allclose(
        spline.evaluate(PLACES)["value"], global_solve(xy, z, 40, 0.01), atol=1e-7
    )


def test_a_tile_too_large_for_memory_is_refused():
    with pytest.raises(LimitError, match=r"overlap=500 would put about 200,000 points in one tile"):
        fit(*survey(200_000), levels=1, radius=25, smoothing=0.01, overlap=500)
