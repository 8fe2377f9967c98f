"""Lines together with the other options."""

import numpy as np
import pytest
import shapely

from geo_csrbf import CsrbfWarning
from tests import surveys
from tests.engine_oracle import rmse

pytestmark = pytest.mark.filterwarnings("ignore:barriers= (closes off|has no effect)")

FAULT = shapely.LineString([(400, -500), (600, 1500)])
FAR = shapely.LineString([(3000, -500), (3000, 1500)])
JUST_OUTSIDE = shapely.LineString([(1090, 450), (1090, 550)])
"""It parts no points, but is near enough to them to be kept in the model."""
OPTIONS = [
    {},
    {"trend": None},
    {"trend": 0},
    {"trend": 2},
    {"kernel": "wendland-c4"},
    {"kernel": "wendland-c0"},
    {"levels": 1},
    {"levels": 2},
    {"radius": 120},
    {"tension": 1},
    {"smoothing": "reml"},
    {"smoothing": "pooled-gcv"},
    {"smoothing": "cp", "noise": 0.3},
    {"smoothing": 0.5},
    {"anisotropy": (30, 2)},
    {"robust": True},
    {"weights": "weight"},
    {"covariates": ["ripples"]},
    {"tracks": "track"},
]


def ground(xy):
    rng = np.random.default_rng(3)
    waves = rng.normal(size=(2, 80)) / 250 * np.sqrt(5 / rng.chisquare(5, 80))
    return 5 * np.sqrt(2 / 80) * np.cos(xy @ waves + rng.uniform(0, 7, 80)).sum(axis=1)


def faulted_ground(xy):
    return ground(xy) + 20 * (xy[:, 0] > 450 + xy[:, 1] / 10)


def sampled(truth, count, seed, noise=0.3):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (count, 2))
    return surveys.places(xy).assign(
        z=truth(xy) + rng.normal(0, noise, count),
        ripples=np.sin(xy[:, 0] / 7) * np.cos(xy[:, 1] / 11),
        weight=rng.uniform(0.7, 1.4, count),
        track=xy[:, 1] // 50,
    )


def error(points, targets, **options):
    return rmse(points.csrbf.fit("z", **options).predict(targets).z - targets.z)


@pytest.mark.parametrize(
    ("count", "barrier"),
    [(500, JUST_OUTSIDE), (500, FAR), (2500, FAR), (20_000, FAR)],
    ids=["500 near", "500", "2500", "20000"],
)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_barrier_that_parts_no_points_hardly_changes_the_error(options, count, barrier):
    points, targets = sampled(ground, count, 0), sampled(ground, 1500, 1, noise=0)
    alone = error(points, targets, **options)
    assert error(points, targets, barriers=barrier, **options) == pytest.approx(alone, rel=0.03)


@pytest.mark.filterwarnings("ignore:.*gross blunders")
@pytest.mark.parametrize("count", [600, 3000])
def test_a_robust_fit_across_a_fault_ignores_blunders(count):
    clean, targets = sampled(faulted_ground, count, 0), sampled(faulted_ground, 1500, 1, noise=0)
    rng, spoilt, n_blunders = np.random.default_rng(2), clean.copy(), count // 50
    sizes = rng.choice([-1, 1], n_blunders) * rng.uniform(5, 30, n_blunders)
    spoilt.loc[: n_blunders - 1, "z"] += sizes
    best = error(clean, targets, barriers=FAULT)
    assert error(spoilt, targets, barriers=FAULT, robust=True) < 1.15 * best
    assert error(spoilt, targets, barriers=FAULT) > 2 * best


@pytest.mark.parametrize("count", [600, 3000])
def test_a_covariate_works_across_a_fault(count):
    plain = sampled(faulted_ground, count, 0), sampled(faulted_ground, 1500, 1, noise=0)
    rippled = [frame.assign(z=frame.z + 4 * frame.ripples) for frame in plain]
    best = error(*plain, barriers=FAULT)
    assert error(*rippled, barriers=FAULT, covariates=["ripples"]) < 1.1 * best


@pytest.mark.parametrize("count", [600, 3000])
@pytest.mark.parametrize("trend", [1, 2])
def test_a_closed_region_does_not_depend_on_its_neighbours_level_or_trend(count, trend):
    shore = shapely.Point(500, 500).buffer(300)
    points, targets = sampled(ground, count, 0), sampled(ground, 600, 1, noise=0)
    targets = targets[targets.within(shore)]
    tilted = points.assign(z=points.z + ~points.within(shore) * (900 + 0.4 * points.geometry.x))
    before, after = (
        frame.csrbf.fit("z", barriers=shore, trend=trend).predict(targets, stderr=True)
        for frame in (points, tilted)
    )
    np.testing.assert_allclose(after.z, before.z, atol=1e-5)
    np.testing.assert_allclose(after.z_stderr, before.z_stderr, rtol=1e-4)


def test_each_slice_of_a_stack_has_its_own_smoothing_across_a_fault():
    noises = [0.05, 0.3, 3.0]
    slices = {f"t{k}": sampled(faulted_ground, 500, 0, noise).z for k, noise in enumerate(noises)}
    points = sampled(faulted_ground, 500, 0).assign(**slices)
    surface = points.csrbf.fit(list(slices), stack="z", barriers=FAULT)
    np.testing.assert_allclose(surface.noise_std, noises, rtol=0.3)


def test_the_noise_given_to_cp_counts_across_a_fault():
    points, targets = sampled(faulted_ground, 600, 0), sampled(faulted_ground, 1500, 1, noise=0)
    too_little, right, too_much = (
        error(points, targets, barriers=FAULT, smoothing="cp", noise=noise)
        for noise in (0.03, 0.3, 3.0)
    )
    assert 1.1 * right < min(too_little, too_much)


def test_a_quadratic_trend_is_kept_beside_a_short_barrier():
    def bowl(xy):
        return ground(xy) + ((xy - 400) ** 2).sum(axis=1) / 100

    points, targets = sampled(bowl, 500, 0), sampled(bowl, 1500, 1, noise=0)
    short = shapely.LineString([(480, 500), (520, 500)])
    assert error(points, targets, trend=2, barriers=short) < 1.03 * error(points, targets, trend=2)


OPEN_FAULT = shapely.LineString([(400, -500), (530, 800)])
RIDGE = shapely.LineString([(100, 200, 3.0), (300, 700, 4.0)])


def values_and_errors(points, targets, **options):
    found = points.csrbf.fit("z", **options).predict(targets, stderr=True)
    return found[["z", "z_stderr"]].to_numpy()


@pytest.mark.parametrize("count", [400, 2500])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tension": 0.5},
        {"barriers": OPEN_FAULT},
        {"barriers": OPEN_FAULT, "levels": 1},
        {"barriers": OPEN_FAULT, "tracks": "track"},
        {"breaklines": RIDGE, "covariates": ["ripples"]},
    ],
    ids=" ".join,
)
def test_the_unit_of_the_weights_changes_nothing(options, count):
    points, targets = sampled(ground, count, 0), sampled(ground, 300, 1, noise=0)
    expected = values_and_errors(points, targets, weights="weight", **options)
    for factor in (1e-4, 1e4):
        scaled = points.assign(weight=factor * points.weight)
        found = values_and_errors(scaled, targets, weights="weight", **options)
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("count", [400, 2500])
def test_the_origin_of_the_coordinates_changes_nothing_with_lines(count):
    points, targets = sampled(faulted_ground, count, 0), sampled(faulted_ground, 300, 1, noise=0)
    # The overview serves the targets in this gap.
    points = points[points.distance(shapely.Point(750, 500)) > 180]
    found = []
    for shift in ((0.0, 0.0), (512_345.6, 5_123_456.7)):
        moved = [frame.set_geometry(frame.translate(*shift)) for frame in (points, targets)]
        barrier = shapely.affinity.translate(OPEN_FAULT, *shift)
        found.append(values_and_errors(*moved, barriers=barrier))
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.parametrize("count", [400, 2500])
def test_heights_on_a_breakline_lie_on_no_track(count):
    """The tracks' offsets have a mean of 3, which the heights alone show to be an error."""
    points = sampled(ground, count, 0)
    points["z"] += 3 + np.random.default_rng(4).normal(0, 2, 20)[points.track.astype(int)]
    vertices = shapely.get_coordinates(shapely.force_2d(RIDGE).segmentize(5))
    line = shapely.LineString(np.c_[vertices, ground(vertices)])
    surface = points.csrbf.fit("z", tracks="track", breaklines=line)
    assert rmse(surface.predict(surveys.places(vertices)).z - ground(vertices)) < 0.1


@pytest.mark.parametrize("count", [1400, 1600, 6000])
def test_heights_tie_the_tracks_that_they_cross_to_the_true_level(count):
    points, targets = sampled(ground, count, 0, noise=0.1), sampled(ground, 800, 1, noise=0)
    points["z"] += 1 + np.random.default_rng(4).normal(0, 0.5, 20)[points.track.astype(int)]
    vertices = np.c_[np.full(101, 500.0), np.linspace(0, 1000, 101)]
    tie = shapely.LineString(np.c_[vertices, ground(vertices)])
    values, stderr = values_and_errors(points, targets, tracks="track", breaklines=tie).T
    assert rmse(values - targets.z) < 0.15
    assert np.mean(np.abs(values - targets.z) < 1.96 * stderr) > 0.88


def in_blocks(across, count, seed, noise):
    """Gentle ground, on which each of ``across`` by ``across`` blocks has a level of its own."""
    levels, side = np.random.default_rng(9).normal(0, 10, (across, across)), 1000 / across

    def truth(xy):
        return 0.1 * ground(xy) + levels[tuple((xy // side).astype(int).T)]

    corners = side * np.indices((across, across)).reshape(2, -1)
    return sampled(truth, count, seed, noise), list(shapely.box(*corners, *(corners + side)))


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*gross blunders")
@pytest.mark.parametrize(
    ("across", "count", "options"),
    [
        (10, 4000, {"trend": 2}),
        (10, 10_000, {}),
        (5, 2000, {"trend": 3}),
        (10, 2000, {"levels": 1}),
        (21, 1600, {}),
    ],
    ids=str,
)
def test_many_closed_blocks_keep_their_noise_and_honest_errors(across, count, options):
    (points, blocks), (targets, _) = in_blocks(across, count, 0, 0.3), in_blocks(across, 1500, 1, 0)
    surface = points.csrbf.fit("z", barriers=blocks, **options)
    assert surface.summary()["noise_std"] == pytest.approx(0.3, rel=0.12)
    assert surface.summary()["df"] > 0.9 * across**2
    found = surface.predict(targets, stderr=True).dropna()
    assert 0.88 < np.mean(np.abs(found.z - targets.z[found.index]) < 1.96 * found.z_stderr) < 0.995


def test_heights_count_as_data_for_the_limits():
    points = sampled(lambda xy: 50 + 0.1 * ground(xy), 300, 0)
    deepest = points.z.min() - 1
    channel = shapely.LineString([(500, 0, deepest), (500, 1000, deepest)])
    surface = points.csrbf.fit("z", breaklines=channel, limits="data")
    on_it = surface.predict(surveys.places(np.array([[500.0, 400.0]]))).z
    np.testing.assert_allclose(on_it, deepest, atol=0.05)
    with pytest.warns(CsrbfWarning, match="beyond limits"):
        points.csrbf.fit("z", breaklines=channel, limits=(deepest + 0.5, None))


def test_heights_that_no_column_can_claim_give_a_warning():
    with pytest.warns(CsrbfWarning, match="The z of breaklines= has no effect"):
        sampled(ground, 100, 0).csrbf.fit(["z", "ripples"], breaklines=RIDGE)


@pytest.mark.parametrize(("far", "near"), [("barriers", "breaklines"), ("breaklines", "barriers")])
def test_far_lines_of_one_kind_give_a_warning_beside_near_ones_of_the_other(far, near):
    with pytest.warns(CsrbfWarning, match=f"^{far}= has no effect"):
        sampled(ground, 100, 0).csrbf.fit("z", **{far: FAR, near: FAULT})


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("stack", [None, "both"])
def test_a_region_that_one_column_or_slice_leaves_empty_is_reported(stack):
    points = sampled(ground, 200, 0)
    points["west"] = points.z.where(points.geometry.x < 500)
    east = shapely.box(500, -500, 1500, 1500)
    surface = points.csrbf.fit(["z", "west"], stack=stack, barriers=east)
    assert "empty_region" in set(surface.findings().kind)
