"""Values that are only limits, against Gibbs sampling and against known truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from geo_csrbf.core.estimation.stand_ins import Cavity, StandIns
from geo_csrbf.core.features import CENSORED
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.engine import PointBlocks, fit_splines
from geo_csrbf.errors import CsrbfWarning


def survey(count, seed, noise=0.3):
    """Points of a random field, and a function that gives that field."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(0, 1 / 200, (2, 200)) / np.sqrt(rng.chisquare(3, 200) / 3)
    phases = rng.uniform(0, 2 * np.pi, 200)

    def field(xy):
        return np.cos(xy @ waves + phases).sum(axis=1) / 10

    xy = rng.uniform(0, 1000, (count, 2))
    return Points.of(xy, field(xy) + rng.normal(0, noise, count)), field


def censored(points, low, high=np.inf):
    censoring = (points.values > high).astype(np.int8) - (points.values < low)
    return replace(points, values=points.values.clip(low, high), features={CENSORED: censoring})


def fit(points, **settings):
    return fit_splines(PointBlocks.from_points(points), Settings(**settings))[0]


@pytest.mark.parametrize("depth", [-8.0, -1.0, 0.0, 2.0, 6.0])
def test_a_stand_in_gives_the_moments_of_the_truncated_normal(depth):
    variance, noise = np.array([3.0]), np.array([1.0])
    cavity = Cavity(np.array([depth]), variance)
    surface = StandIns.matching(cavity, noise, 0.0).applied_to(cavity)
    value = stats.truncnorm(-depth / 2, np.inf, loc=depth, scale=2)
    assert surface.depth == pytest.approx(depth + 0.75 * (value.mean() - depth))
    assert surface.variance == pytest.approx(0.75 + 0.75**2 * value.var())


def test_the_surface_and_its_error_are_those_of_gibbs_sampling():
    points, _ = survey(70, 0)
    rng = np.random.default_rng(0)
    low, high = np.quantile(points.values, [0.4, 0.9])
    points = censored(points, low + rng.choice([0, 0.3], (70, 1)), high)
    points = replace(points, weights=rng.uniform(0.5, 2, 70))
    spline = fit(points, kernel=Wendland(), anisotropy=None, trend=0)
    targets = rng.uniform(100, 900, (50, 2))

    process, scale = spline.model.process, spline.model.variance.overall
    distances = cdist(*[np.vstack([points.xy, targets])] * 2)
    prior = 1e3  # For the constant.
    for radius, weight in zip(process.levels.radii, process.levels.weights, strict=True):
        r = np.minimum(distances / radius, 1)
        prior = prior + scale * weight * (1 - r) ** 4 * (1 + 4 * r)
    precision = np.linalg.inv(prior[:70, :70] + np.diag(scale * process.smoothing / points.weights))
    limits, censoring = points.values[:, 0], points.censoring
    chains = np.tile(limits[:, None], 2000)
    for i in np.tile(np.flatnonzero(censoring), 100):
        mean, std = chains[i] - precision[i] @ chains / precision[i, i], precision[i, i] ** -0.5
        beyond = special.ndtr(censoring[i] * (mean - limits[i]) / std)
        chains[i] = mean - censoring[i] * std * special.ndtri(beyond * rng.random(2000))
    gain = prior[70:, :70] @ precision
    means = gain @ chains
    stderr = np.sqrt(np.diag(prior[70:, 70:] - gain @ prior[:70, 70:]) + means.var(axis=1))

    found = spline.evaluate(targets, stderr=True)
    assert np.abs((found["value"] - means.mean(axis=1)) / stderr).max() < 0.1
    assert found["stderr"] == pytest.approx(stderr, rel=0.06)


@pytest.mark.parametrize(("count", "seeds"), [(250, range(8)), (3200, [0])])
def test_the_noise_and_the_errors_are_not_understated(count, seeds):
    noise, covered = [], []
    for seed in seeds:
        points, field = survey(count, seed, noise=0.5)
        spline = fit(censored(points, np.quantile(points.values, 0.6)))
        noise.append(spline.report["noise_std"])
        targets = np.random.default_rng(99).uniform(0, 1000, (1000, 2))
        found = spline.evaluate(targets, stderr=True)
        covered.append(np.abs(found["value"] - field(targets)) < 1.96 * found["stderr"])
    assert np.mean(noise) == pytest.approx(0.5, rel=0.1)
    assert 0.9 <= np.mean(covered) <= 0.98


def test_a_few_measured_values_are_not_taken_for_blunders():
    points, field = survey(300, 4, noise=0.1)
    with pytest.warns(CsrbfWarning, match="Only 12 of the 300"):
        spline = fit(censored(points, np.quantile(points.values, 0.96)))
    found = spline.evaluate(points.xy, stderr=True)
    assert np.mean(np.abs(found["value"] - field(points.xy)) < 1.96 * found["stderr"]) > 0.8


def test_measured_values_that_all_agree_leave_room_for_the_limits():
    points, _ = survey(200, 5, noise=0.0)
    is_high = points.values > np.median(points.values)
    spline = fit(censored(replace(points, values=1.0 * is_high), 0.5))
    assert np.mean((spline.evaluate(points.xy)["value"] > 0.5) == is_high[:, 0]) > 0.95


def test_limits_above_mirror_limits_below():
    points, _ = survey(100, 1)
    below = fit(censored(points, 0.0))
    above = fit(censored(replace(points, values=7 - 3 * points.values), -np.inf, 7.0))
    expected = 7 - 3 * below.evaluate(points.xy)["value"]
    assert above.evaluate(points.xy)["value"] == pytest.approx(expected, abs=1e-4)


def test_a_limit_that_is_far_from_the_surface_changes_nothing():
    points, _ = survey(150, 2)
    censoring = -(np.arange(150)[:, None] < 30).astype(np.int8)
    loose = replace(
        points, values=np.where(censoring, 20.0, points.values), features={CENSORED: censoring}
    )
    found = fit(loose).evaluate(points.xy)["value"]
    without = fit(points.take(slice(30, None)), smoothing="reml").evaluate(points.xy, stderr=True)
    assert np.abs((found - without["value"]) / without["stderr"]).max() < 0.3


def test_a_robust_fit_doubts_a_limit_that_its_neighbours_contradict():
    points, field = survey(300, 3, noise=0.05)
    limit, peak = np.quantile(points.values, 0.1), np.argsort(points.values[:, 0])[-10]
    points.values[peak] = limit - 1
    points = censored(points, limit)
    spline = fit(points, robust=True)
    assert np.flatnonzero(spline.at_points(points)["outlier"]).tolist() == [peak]
    at_peak = points.xy[[peak]]
    assert spline.evaluate(at_peak)["value"] == pytest.approx(field(at_peak), abs=0.3)
