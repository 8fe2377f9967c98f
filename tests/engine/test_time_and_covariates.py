"""Time and covariates as coordinates of the one model, against the oracle and known truths."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geo_csrbf
from geo_csrbf.core.estimation.parameters import logs_of_process
from geo_csrbf.core.estimation.window_likelihood import WindowLikelihood
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine import Exact, Patches, PointBlocks, fit_splines
from geo_csrbf.engine.model.terms import Timing, form_of_process
from geo_csrbf.graph import Graph
from geo_csrbf.simulation import simulator_of
from tests import oracle


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def weather(xy, time):
    """A random field that lasts some days, over a static one."""
    rng = np.random.default_rng(1)
    waves = rng.normal(size=(3, 120)) / np.sqrt(rng.chisquare(4, 120) / 4) / [[200], [200], [4]]
    waves[2, :30] = 0
    phases = np.column_stack([xy, time]) @ waves + rng.uniform(0, 2 * np.pi, 120)
    return np.cos(phases).sum(axis=1) / np.sqrt(60)


def elevation(xy):
    x, y = xy.T
    return 1000 + 500 * np.sin(x / 23 + np.cos(y / 31)) * np.cos(y / 17) + 300 * np.sin(x / 140)


def temperature(xy, height):
    """Its lapse rate varies from place to place, and it has an inversion."""
    lapse = 0.0065 + 0.003 * np.sin(xy[:, 0] / 200) * np.cos(xy[:, 1] / 250)
    return 20 - lapse * height + 2 * np.exp(-(((height - 700) / 200) ** 2))


def stations(count, days, seed=0):
    xy = np.random.default_rng(seed).uniform(0, 1000, (count, 2))
    return np.repeat(xy, days, axis=0), np.tile(np.arange(days, dtype=float), count)


def scattered(count, days, seed=0):
    *xy, time = np.random.default_rng(seed).uniform(0, 1, (3, count)) * [[1000], [1000], [days]]
    return np.column_stack(xy), time


def noisy(values, noise=0.2):
    return values + np.random.default_rng(2).normal(0, noise, len(values))


def fit(points, **settings):
    return fit_splines(PointBlocks.from_points(points), Settings(**settings))[0]


def oracle_of(spline, points):
    """The dense process with the spline's parameters, and what makes its places."""
    process = spline.model.process
    scales = list(process.covariate_scales.values())
    levels = [
        (radius, weight, term.durations[k] if term.durations else None)
        for term in process.surface
        for k, (radius, weight) in enumerate(zip(term.levels.radii, term.levels.weights))  # noqa: B905
    ]
    radii, weights, _ = zip(*(level for level in levels if level[2] is None), strict=True)
    parameters = oracle.Parameters(
        oracle.KERNELS[spline.report["kernel"]],
        radii,
        weights,
        process.smoothing,
        trend=1,
        anisotropy=spline.report["anisotropy"],
        slope_variances=np.zeros(len(scales)),
        changing=[level for level in levels if level[2] is not None],
        time_power=process.surface[0].time_power,
    )

    def places(own):
        coordinates = own.covariates * scales if scales else np.empty((len(own), 0))
        region, time = np.zeros(len(own), int), own.features.get("time")
        return oracle.Places(own.xy, region, coordinates, own.covariates, time=time)

    return oracle.GaussianProcess(
        parameters, places(points), points.values[:, 0], points.weights
    ), places


def in_mountains(count, seed=0):
    xy = scattered(count, 1, seed)[0]
    return Points.of(xy, noisy(temperature(xy, elevation(xy))), covariates=elevation(xy))


def in_time(xy, time):
    return Points.of(xy, noisy(weather(xy, time)), features={"time": time})


CASES = {
    "few stations": (lambda: in_time(*stations(30, 15)), lambda: in_time(*scattered(300, 14, 5))),
    "stations": (lambda: in_time(*stations(60, 40)), lambda: in_time(*scattered(300, 39, 5))),
    "floats": (lambda: in_time(*scattered(2400, 30)), lambda: in_time(*scattered(300, 30, 5))),
    "few summits": (lambda: in_mountains(300), lambda: in_mountains(300, 5)),
    "summits": (lambda: in_mountains(2400), lambda: in_mountains(300, 5)),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    points, targets = (make() for make in CASES[request.param])
    return points, targets, fit(points)


def evaluated(spline, targets):
    return spline.evaluate(targets.xy, targets.covariates, stderr=True, features=targets.features)


def test_each_solver_agrees_with_the_oracle(case):
    points, targets, spline = case
    assert spline.model.process.has_time or spline.model.process.covariate_scales
    assert isinstance(spline.dense, Exact if len(points) < 1500 else Patches)
    variance = spline.model.variance
    variance = replace(variance, prior_mean=variance.overall, prior_df=np.inf)
    found = evaluated(replace(spline, model=replace(spline.model, variance=variance)), targets)
    process, places = oracle_of(spline, points)
    at = places(targets)
    covariance = process.kriging_covariance(at) + process.covariance_from_effects(at)
    stderr = np.sqrt(variance.overall * covariance.diagonal())
    is_exact = isinstance(spline.dense, Exact)
    assert rms((found["value"] - process.mean(at)) / stderr) < (1e-5 if is_exact else 1 / 3)
    assert rms(found["stderr"] / stderr - 1) < (1e-5 if is_exact else 0.1)


def test_intervals_hold_new_points(case):
    _, targets, spline = case
    found = evaluated(spline, targets)
    scores = (found["value"] - targets.values[:, 0]) / np.hypot(found["stderr"], found["noise"])
    assert 0.9 < np.mean(np.abs(scores) < 1.96) < 0.99
    assert spline.report["noise_std"] == pytest.approx(0.2, rel=0.25)


def test_leave_one_out_residuals_are_the_oracles(case):
    points, _, spline = case
    process, places = oracle_of(spline, points)
    design, solved = process.design(places(points)), process.solved_design
    precision = oracle.cho_solve(process.factor, np.eye(len(design)))
    precision -= solved @ process.effect_covariance @ solved.T
    expected = precision @ points.values[:, 0] / precision.diagonal()
    difference = spline.at_points(points)["loo_residual"] - expected
    assert rms(difference) < (1e-5 if isinstance(spline.dense, Exact) else 0.25) * rms(expected)


def test_draws_have_the_standard_error(case):
    _, targets, spline = case
    targets, graph = targets.take(np.argsort(targets.xy.sum(axis=1))[:40]), Graph()
    near = simulator_of(spline, graph, key=1).near((0, 0, 1000, 1000), range(128))
    call = graph.task(lambda errors: errors(targets.xy, targets.covariates, targets.features))
    (draws,) = graph.compute(call(near))
    assert rms(draws / evaluated(spline, targets)["stderr"]) == pytest.approx(1, abs=0.15)


def test_draws_of_a_mean_through_time_have_the_oracles_error():
    points, graph = in_time(*stations(20, 120)), Graph()
    spline, targets = fit(points), in_time(*stations(6, 120, seed=4)).take(slice(None, None, 6))
    near = simulator_of(spline, graph, key=1).near((0, 0, 1000, 1000), range(128))
    call = graph.task(lambda errors: errors(targets.xy, None, targets.features))
    means = graph.compute(call(near))[0].reshape(128, 6, 20).mean(axis=2)
    process, places = oracle_of(spline, points)
    at = places(targets)
    covariance = process.kriging_covariance(at) + process.covariance_from_effects(at)
    variances = covariance.reshape(6, 20, 6, 20).mean(axis=(1, 3)).diagonal()
    assert rms(means / np.sqrt(spline.model.variance.overall * variances)) == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.parametrize("power", [1, 2])
def test_the_likelihoods_derivatives_match_differences(power):
    xy, time = stations(12, 6)
    features = {"time": time, "covariate_0": elevation(xy) + time}
    window = Window(Sites.of(xy, noisy(weather(xy, time))[:, None], time + 1, features), 0.0)
    form = form_of_process(Settings(), [100, 300, 900], 1, timing=Timing(3.0, 2.0))
    form = form.with_terms([replace(term, time_power=power) for term in form.terms])
    form = form.with_coordinate("covariate_0", 0.2)
    likelihood, logs = WindowLikelihood(window, form), logs_of_process(form)
    at_logs, differences = likelihood.evaluate(logs, np.eye(2)), []
    for step in 1e-5 * np.eye(len(logs)):
        up, down = (likelihood.evaluate(logs + sign * step, np.eye(2)) for sign in (1, -1))
        differences.append((sum(up[:2]) - sum(down[:2])) / 2e-5)
    np.testing.assert_allclose(at_logs.traces - at_logs.quadratic_forms, differences, atol=1e-5)


def test_a_covariate_is_a_coordinate_only_where_that_helps():
    points, targets = in_mountains(400), in_mountains(1000, 5)
    truth = temperature(targets.xy, targets.covariates[:, 0])
    auto, linear = (fit(points, covariate_effect=effect) for effect in ("auto", "linear"))
    errors = [rms(evaluated(spline, targets)["value"] - truth) for spline in (auto, linear)]
    assert errors[0] < 0.6 * errors[1]
    assert linear.report["covariate_scales"] == [None]
    junk = np.random.default_rng(3).normal(size=len(points))
    both = fit(replace(points, covariates=np.column_stack([junk, points.covariates])))
    assert [scale is None for scale in both.report["covariate_scales"]] == [True, False]


def test_the_units_of_time_and_of_a_covariate_do_not_matter():
    xy, time = stations(25, 12)
    values, found = noisy(weather(xy, time) + temperature(xy, elevation(xy))), []
    for unit, start in (1.0, 0.0), (86400.0, 1.7e9):
        features = {"time": start + unit * time}
        points = Points.of(xy, values, covariates=unit * elevation(xy), features=features)
        found.append(evaluated(fit(points), replace(points, xy=xy + 20))["value"])
    np.testing.assert_allclose(*found, atol=1e-5)


def test_noise_does_not_pass_for_a_field_that_changes_fast():
    xy, time = scattered(1400, 50)
    spline = fit(Points.of(xy, noisy(weather(xy, 0 * time)), features={"time": time}))
    assert spline.report["noise_std"] == pytest.approx(0.2, rel=0.1)


def test_patches_in_time_do_not_depend_on_the_rows_order_or_the_other_targets():
    points, targets = in_time(*stations(10, 400)), in_time(*scattered(40, 399, 5))
    spline, shuffled = fit(points), fit(points.take(np.random.default_rng(0).permutation(4000)))
    together = evaluated(spline, targets)["value"]
    alone = [evaluated(shuffled, targets.take([k]))["value"][0] for k in range(8)]
    np.testing.assert_allclose(alone, together[:8], atol=1e-6)


def frame(xy, time, **columns):
    return gpd.GeoDataFrame({"t": time, **columns}, geometry=shapely.points(xy), crs=32633)


@pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")
@pytest.mark.parametrize("days", [15, 45])
def test_a_barrier_parts_the_series_of_its_two_sides(days):
    def truth(xy, time):
        return np.where(xy[:, 0] > 500, 5 - weather(xy, time), weather(xy, time))

    xy, time = stations(80, days)
    fault = shapely.LineString([(500, -100), (500, 1100)])
    surface = geo_csrbf.fit(
        frame(xy, time, z=noisy(truth(xy, time))), "z", spacetime="t", barriers=fault
    )
    xy, time = scattered(300, days - 1, 5)
    xy[:, 0] = 450 + xy[:, 0] / 10
    found = surface.predict(frame(xy, time), stderr=True)
    errors = found["z"] - truth(xy, time)
    assert rms(errors) < 0.5 and rms(errors / found["z_stderr"]) < 1.3


@pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")
@pytest.mark.parametrize("count", [800, 3000])
def test_heights_on_a_breakline_hold_at_every_time(count):
    def truth(xy, time):
        return (3 + weather(xy, time)) * (1 - np.square(xy / 700 - 5 / 7).sum(axis=1) / 1.1)

    xy, time = scattered(count, 12)
    ring = shapely.Point(500, 500).buffer(700 * np.sqrt(1.1), 32).exterior
    shore = shapely.force_3d(ring, 0)
    surface = geo_csrbf.fit(
        frame(xy, time, z=noisy(truth(xy, time))), "z", spacetime="t", breaklines=shore
    )
    on_shore = shapely.get_coordinates(ring)
    assert surface.predict(frame(on_shore, time[: len(on_shore)]))["z"].abs().max() < 0.01
    xy, time = scattered(300, 12, 5)
    assert rms(surface.predict(frame(xy, time))["z"] - truth(xy, time)) < 0.2
