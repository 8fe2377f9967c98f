"""The same model at every size, honest standard errors, and departures that must earn a place."""

import numpy as np
import pytest
import shapely

from benchmarks.calibration import global_survey, over_exact_solve, score, survey
from benchmarks.fields import matern
from tests.engine_oracle import fit, rmse
from tests.surveys import places

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("threshold", [600, 1500])
def test_a_few_more_points_change_neither_the_error_nor_its_estimate(smoothness, threshold):
    below, above = (
        score(survey(smoothness, count, seed) for seed in range(2))
        for count in (threshold, threshold + 3)
    )
    assert above.rmse == pytest.approx(below.rmse, rel=0.1)
    assert above.stderr_ratio == pytest.approx(below.stderr_ratio, rel=0.1)
    assert 0.85 < above.stderr_ratio < 1.35


def test_a_barrier_does_not_bring_a_jump_at_the_size_where_patches_begin():
    barrier = shapely.LineString([(5, 5), (15, 10)])
    exact, patches = (score([survey(2.5, n, 0)], barriers=barrier) for n in (1500, 1503))
    assert patches.stderr_ratio == pytest.approx(exact.stderr_ratio, rel=0.1)


def test_variation_between_the_points_is_in_the_draws_of_a_cascade():
    points, targets, truth = survey(0.5, 4000, 0)
    surface = points.csrbf.fit("z")
    cells = {"bounds": (100, 100, 900, 900), "resolution": 40}
    spread = float((surface.simulate(32, **cells).z - surface.grid(**cells).z).std())
    assert spread == pytest.approx(rmse(surface.predict(targets).z - truth), rel=0.15)


@pytest.mark.parametrize("smoothness", [2.5, np.inf])
def test_the_cascade_is_close_to_the_exact_solve_on_smooth_fields(smoothness):
    assert over_exact_solve([survey(smoothness, 2500, 1)]) < 1.15


def test_heavy_smoothing_does_not_overstate_the_standard_errors_of_a_cascade():
    points, targets, _ = survey(np.inf, 40_000, 0)
    z = points.z + np.random.default_rng(0).normal(0, 2, len(points))
    spline = fit(points.get_coordinates().to_numpy(), z.to_numpy(), anisotropy=None, trend=None)
    process, at = spline.model.process, targets.get_coordinates().to_numpy()
    # So dense a survey tells as much as a lattice of its means does.
    nodes = (np.indices((40, 40)).reshape(2, -1).T + 0.5) * 25
    among, cross = (process.levels(np.linalg.norm(p[:, None] - nodes, axis=2)) for p in (nodes, at))
    among += np.eye(len(nodes)) * process.smoothing * len(nodes) / len(points)
    variance = sum(process.levels.weights) - (cross * np.linalg.solve(among, cross.T).T).sum(axis=1)
    expected = np.sqrt(spline.model.variance.overall * variance.mean())
    assert rmse(spline.evaluate(at, stderr=True)["stderr"]) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("smoothness", "kernel"), [(0.5, "wendland-c2"), (np.inf, "wendland-c4")])
def test_the_kernel_follows_the_field_unless_it_is_given(smoothness, kernel):
    points = survey(smoothness, 500, 0).points
    assert points.csrbf.fit("z").summary()["kernel"] == kernel
    for options in ({"kernel": "wendland"}, {"levels": 1}):
        assert points.csrbf.fit("z", **options).summary()["kernel"] == "wendland-c2"


def test_intervals_hold_with_twenty_five_stations():
    assert score(survey(0.5, 25, seed) for seed in range(30)).coverage > 0.9
    on_sphere = (global_survey(1.5, 25, seed) for seed in range(10))
    assert score(on_sphere, crs="sphere").coverage > 0.9


def test_intervals_hold_in_oceans_without_stations():
    on_land = (global_survey(1.5, 400, seed, land_share=0.3) for seed in range(8))
    assert score(on_land, crs="sphere").coverage > 0.9


def parallel_lines(offset, n_lines=20, on_each=150):
    """Lines that never cross, whose level alternates, over a field with one sharp anomaly."""
    rng, line = np.random.default_rng(0), np.repeat(np.arange(n_lines), on_each)
    x = (line + 0.5) * 1000 / n_lines + rng.normal(0, 1, line.size)
    xy = np.column_stack([x, np.tile(np.linspace(0, 1000, on_each), n_lines)])

    def truth(xy):
        return 2 * matern(2.5, 200, 0)(xy) + 8 * np.exp(-np.sum((xy - 480) ** 2, axis=1) / 7200)

    z = truth(xy) + offset * (-1.0) ** line + rng.normal(0, 0.1, line.size)
    return places(xy).assign(z=z, line=line), truth


@pytest.mark.parametrize("offset", [0.5, 2.0])
def test_alternating_offsets_are_a_finding_and_no_anisotropy(offset):
    points, truth = parallel_lines(offset)
    at = np.vstack([[480, 480], np.random.default_rng(1).uniform(50, 950, (1000, 2))])
    striped, levelled = points.csrbf.fit("z"), points.csrbf.fit("z", tracks="line")
    assert "tracks" in list(striped.findings().kind) and levelled.findings().empty
    assert striped.summary()["anisotropy"] is None and levelled.summary()["anisotropy"] is None
    assert striped.summary()["line_offset_std"] == pytest.approx(offset, rel=0.5)
    errors = levelled.predict(places(at)).z - truth(at)
    assert rmse(errors) < 0.45 * offset and abs(errors[0]) < 0.8


def test_lines_without_offsets_are_smoothed_no_more_than_the_likelihood_says():
    surface = parallel_lines(0.0)[0].csrbf.fit("z")
    assert surface.findings().empty and surface.summary()["line_factor"] == 1


def test_a_stack_and_a_given_smoothing_still_see_the_offsets_of_lines():
    points = parallel_lines(1.0, n_lines=12, on_each=80)[0]
    alone = points.csrbf.fit("z")
    stack = points.assign(again=points.z).csrbf.fit(["z", "again"], stack="both")
    assert "tracks" in list(stack.findings().kind)
    given = points.csrbf.fit("z", smoothing=alone.summary()["smoothing"])
    at = places(np.random.default_rng(1).uniform(50, 950, (200, 2)))
    stderrs = [rmse(one.predict(at, stderr=True).z_stderr) for one in (alone, given)]
    assert stderrs[1] == pytest.approx(stderrs[0], rel=0.05)
