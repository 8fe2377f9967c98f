"""The exact spline against published figures and independent dense solves."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.interpolate import RBFInterpolator, make_smoothing_spline
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.core.thinplate import MAX_EXACT_POINTS, fit_exact
from geo_csrbf.errors import LimitError, OptionError

DATA = Path(__file__).parents[1] / "data"
SAS_NAMES = ("log10_smoothing", "penalty", "rss", "residual_df", "df", "noise_std", "gcv")
# The examples of SAS's documentation for PROC TPSPLINE.
SAS = {
    "surface": (-3.4762, 2558.1432),
    "partial": (-2.2374, 205.3461, 8.5821, 43.1534, 6.8466, 0.4460, 0.2304),
    "order 3": (-3.7831, 2092.4495, 0.2731, 29.1716, 20.8284, 0.0968, 0.0160),
    "melanoma": (-0.0607, 0.5171, 1.2243, 22.5852, 14.4148, 0.2328, 0.0888),
}


def read(path):
    with open(path) as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def survey(n=60, dimensions=2):
    """Weighted points with two covariates, a sixth of them at a repeated place."""
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 10, (n, dimensions))
    xy[: n // 6] = xy[-(n // 6) :]
    covariates = rng.normal(size=(n, 2))
    values = np.sin(xy / 2).sum(axis=1) + covariates @ [2, -1] + rng.normal(0, 0.2, n)
    return Points.of(xy, values, rng.uniform(0.5, 2, n), covariates)


def covariance(a, b):
    r = cdist(a, b)
    return xlogy(r**2, r) / (8 * np.pi)


def krige(points, smoothing, xy, covariates):
    """Universal kriging: weights (targets, points), and variances at unit process variance."""
    drift = np.column_stack([np.ones(len(points)), points.xy, points.covariates])
    system = np.block(
        [
            [covariance(points.xy, points.xy) + np.diag(smoothing / points.weights), drift],
            [drift.T, np.zeros((drift.shape[1],) * 2)],
        ]
    )
    right = np.column_stack([covariance(xy, points.xy), np.ones(len(xy)), xy, covariates])
    solved = np.linalg.solve(system, right.T).T
    return solved[:, : len(points)], -np.sum(solved * right, axis=1)


@pytest.mark.parametrize("case", SAS)
def test_sas_statistics(case, data_dir):
    x1, x2, y = read(data_dir / "raw/measure.csv").values()
    year, incidences = read(data_dir / "raw/melanoma.csv").values()
    points = {
        "partial": Points.of(x2[:, None], y, covariates=np.c_[x1, x1**2]),
        "melanoma": Points.of(year[:, None], incidences),
    }.get(case, Points.of(np.c_[x1, x2], y))
    summary = fit_exact(points, Settings(order=3 if case == "order 3" else 2)).summary()
    found = [summary[name] for name in SAS_NAMES[: len(SAS[case])]]
    assert_allclose(found, SAS[case], rtol=0, atol=2e-4)


def test_r_fields_predictions_and_standard_errors():
    data, expected = read(DATA / "points.csv"), read(DATA / "fields_predictions.csv")
    points = Points.of(np.c_[data["x"], data["y"]], data["z"])
    spline = fit_exact(points, Settings(df=30.76288, noise=1.819514))
    found = spline.evaluate(np.c_[expected["x"], expected["y"]], stderr=True)
    assert_allclose(found["value"], expected["tps_gcv"], rtol=0, atol=1e-4)
    assert_allclose(found["stderr"], expected["tps_gcv_stderr"], rtol=0, atol=1e-4)
    assert spline.summary()["gcv"] == pytest.approx(4.090375, abs=1e-5)


def test_equals_universal_kriging():
    points, rng = survey(), np.random.default_rng(2)
    xy, covariates = rng.uniform(-3, 13, (30, 2)), rng.normal(size=(30, 2))
    spline = fit_exact(points, Settings())
    smoothing, noise = spline.summary()["smoothing"], spline.summary()["noise_std"]
    weights, variance = krige(points, smoothing, xy, covariates)
    found = spline.evaluate(xy, covariates, stderr=True)
    assert_allclose(found["value"], weights @ points.values[:, 0], atol=1e-9)
    assert_allclose(found["stderr"], noise * np.sqrt(variance / smoothing), rtol=1e-9)


def test_coefficients_are_generalised_least_squares():
    points = survey()
    summary = fit_exact(points, Settings(smoothing=0.1)).summary()
    contrasts = null_space(np.c_[np.ones(len(points)), points.xy].T)
    total = covariance(points.xy, points.xy) / 0.1 + np.diag(1 / points.weights)
    precision = contrasts @ np.linalg.solve(contrasts.T @ total @ contrasts, contrasts.T)
    spread = np.linalg.inv(points.covariates.T @ precision @ points.covariates)
    expected = spread @ points.covariates.T @ precision @ points.values[:, 0]
    assert_allclose(summary["coefficients"], expected, rtol=1e-9)
    assert_allclose(summary["coefficient_stderr"], summary["noise_std"] * spread.diagonal() ** 0.5)


@pytest.mark.parametrize("criterion", ["gcv", "reml", "cp"])
def test_each_criterion_is_at_the_minimum_of_its_dense_form(criterion):
    points = survey()
    y, n = points.values[:, 0], len(points)
    contrasts = null_space(np.c_[np.ones(n), points.xy, points.covariates].T)

    def dense(smoothing):
        hat = krige(points, smoothing, points.xy, points.covariates)[0]
        rss, df = points.weights @ (y - hat @ y) ** 2, np.trace(hat)
        total = covariance(points.xy, points.xy) + np.diag(smoothing / points.weights)
        reduced, z = contrasts.T @ total @ contrasts, y @ contrasts
        reml = len(z) * np.log(z @ np.linalg.solve(reduced, z)) + np.linalg.slogdet(reduced)[1]
        return {"gcv": n * rss / (n - df) ** 2, "cp": rss + 2 * 0.3**2 * df, "reml": reml}

    spline = fit_exact(points, Settings(smoothing=criterion, noise=0.3))
    best = spline.summary()["smoothing"]
    scores = [dense(best * factor)[criterion] for factor in (1, 0.999, 1.001, 0.1, 10)]
    assert np.argmin(scores) == 0
    assert_allclose(spline.gcv_table([0.5, 5])["gcv"], [dense(0.5)["gcv"], dense(5)["gcv"]])


def test_one_dimension_is_the_cubic_smoothing_spline_and_its_penalty():
    rng = np.random.default_rng(3)
    x, y, w = np.sort(rng.uniform(0, 9, 40)), rng.normal(size=40), rng.uniform(1, 3, 40)
    spline = fit_exact(Points.of(x[:, None], y, w), Settings(smoothing=0.02))
    expected, t = make_smoothing_spline(x, y, w, lam=0.02), np.linspace(x[0], x[-1], 4001)
    found = spline.evaluate(t[:, None], derivatives=2)
    for times, name in enumerate(["value", "dx", "dxx"]):
        assert_allclose(found[name], expected(t, times), atol=1e-6)
    assert spline.summary()["penalty"] == pytest.approx(simpson(expected(t, 2) ** 2, x=t), rel=1e-4)


@pytest.mark.parametrize(
    ("order", "kernel", "constant"), [(2, "linear", 8 * np.pi), (3, "cubic", 96 * np.pi)]
)
def test_three_dimensions_match_scipy(order, kernel, constant):
    rng = np.random.default_rng(4)
    xyz, y, targets = rng.uniform(0, 5, (50, 3)), rng.normal(size=50), rng.uniform(0, 5, (9, 3))
    spline = fit_exact(Points.of(xyz, y), Settings(smoothing=0.01, order=order))
    expected = RBFInterpolator(xyz, y, kernel=kernel, smoothing=0.01 * constant, degree=order - 1)
    found = spline.evaluate(targets, derivatives=1)
    assert_allclose(found["value"], expected(targets), atol=1e-9)
    step = np.array([0, 0, 1e-5])
    slope = (expected(targets + step) - expected(targets - step)) / 2e-5
    assert_allclose(found["dz"], slope, atol=1e-6)


@pytest.mark.parametrize("smoothing", [0.0, 0.05])
def test_leave_one_out_residuals_match_refits(smoothing):
    points, settings = survey(36), Settings(smoothing=smoothing)
    if smoothing == 0:
        points = points.take(slice(6, None))
    found = fit_exact(points, settings).at_points(points)
    for i in range(0, len(points), 4):
        refit = fit_exact(points.take(np.arange(len(points)) != i), settings)
        left_out = refit.evaluate(points.xy[[i]], points.covariates[[i]])["value"][0]
        assert found["loo_residual"][i] == pytest.approx(points.values[i, 0] - left_out, abs=1e-7)


def test_no_smoothing_interpolates_with_finite_errors():
    points = survey().take(slice(10, None))
    spline = fit_exact(points, Settings(smoothing=0.0))
    at = spline.evaluate(points.xy, points.covariates, stderr=True)
    between = spline.evaluate(points.xy + 0.2, points.covariates, stderr=True)
    assert_allclose(at["value"], points.values[:, 0], atol=1e-8)
    assert at["stderr"].max() < 1e-4 < between["stderr"].min() < between["stderr"].max() < 2


def test_near_replicates_merge_to_their_mean_but_a_track_does_not_collapse():
    rng = np.random.default_rng(5)
    centres = np.mgrid[:6, :5].reshape(2, -1).T.astype(float)
    nudge, y = rng.uniform(-0.01, 0.01, centres.shape), rng.normal(size=60)
    near = Points.of(np.r_[centres + nudge, centres - nudge], y)
    exact = Points.of(np.r_[centres, centres], y)
    merged = fit_exact(near, Settings(merge=0.1, df=10)).at_points(near)
    for name, expected in fit_exact(exact, Settings(df=10)).at_points(exact).items():
        assert_allclose(merged[name], expected, atol=1e-9)
    track = Points.of(np.arange(100.0)[:, None], rng.normal(size=100))
    assert fit_exact(track, Settings(merge=3.5, df=5)).summary()["places"] == 25


def test_refusals():
    xy = np.random.default_rng(6).random((MAX_EXACT_POINTS + 1, 2))
    with pytest.raises(LimitError, match="tps-grid"):
        fit_exact(Points.of(xy, xy[:, 0]), Settings())
    with pytest.raises(OptionError, match="order from 2"):
        fit_exact(survey(), Settings(order=1))
    with pytest.raises(OptionError, match="anisotropy"):
        fit_exact(survey(dimensions=3), Settings(anisotropy=(30.0, 2.0)))
