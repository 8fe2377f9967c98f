"""Each solver against the dense Gaussian process, for combinations of options drawn at random."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import shapely
import xarray as xr

from geo_csrbf.core.boxes import bounds_of
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.process import Process, Term
from geo_csrbf.core.features import ARCH, CREASE, FACE, IS_HEIGHT, JUMP
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.engine import fit as engine_fit
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.dense.exact import Exact
from geo_csrbf.engine.dense.patches import Patches
from geo_csrbf.engine.estimation.least_squares import fit_least_squares
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.model.lines import Placed, placed
from geo_csrbf.engine.model.solution import Query
from geo_csrbf.engine.model.terms import PLANE, has_lines
from geo_csrbf.engine.solve import Problem, solve
from tests import oracle, surveys
from tests.engine_oracle import hills, rmse

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")

FAULT = shapely.LineString([(180, 120), (330, 480), (300, 820)])
ISLAND = shapely.Point(720, 300).buffer(190, quad_segs=4)
RIDGE = shapely.LineString([(480, 640), (700, 790), (950, 740)])
CELLS = {"resolution": 100, "bounds": (0, 0, 1000, 1000)}
AXIS = np.arange(50.0, 1000, 100)
TARGETS = np.stack(np.meshgrid(AXIS, AXIS[::-1]), axis=-1).reshape(-1, 2)
"""The centres of `CELLS`, in the order of a raster."""


def covariate(xy):
    return np.sin(xy[:, 0] / 23 + 1) * np.cos(xy[:, 1] / 31)


def covariate_raster():
    axis = np.arange(-50.0, 1051, 10)
    values = covariate(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))
    raster = xr.DataArray(values.reshape(len(axis), -1), {"y": axis, "x": axis}, ("y", "x"))
    return {"c": raster}


def random_case(seed, count, with_lines):
    """Points that hold the effect of each option drawn, and those options."""
    rng = np.random.default_rng(seed)

    def chosen(*choices):
        return choices[rng.integers(len(choices))]

    options = {
        "trend": chosen(None, 0, 1, 1, 2),
        "kernel": chosen("wendland-c2", *oracle.KERNELS),
        "anisotropy": chosen(None, "auto", (rng.uniform(0, 180), 1.8)),
        **chosen({}, {}, {"tension": 0.4}, {"levels": 1, "radius": 260}, {"levels": 2}),
        **chosen(
            {},
            {"smoothing": chosen("reml", "pooled-gcv", 0.3)},
            {"smoothing": "cp", "noise": 0.3},
        ),
    }
    barriers = chosen([FAULT], [ISLAND], [FAULT, ISLAND], []) if with_lines else []
    has_ridge = with_lines and (not barriers or rng.random() < 0.3)
    waves, phases = rng.normal(0, 1, (2, 60)) / rng.uniform(25, 250, 60), rng.uniform(0, 7, 60)

    def truth(xy):
        z = np.cos(xy @ waves + phases).sum(axis=1) / 3 + 0.004 * xy[:, 0]
        z += 6.0 * (ISLAND in barriers) * shapely.contains_xy(ISLAND, *xy.T)
        return z + 2.0 * has_ridge * np.exp(-RIDGE.distance(shapely.points(xy)) / 60)

    xy = rng.uniform(0, 1000, (count, 2))
    points = surveys.places(xy).assign(z=truth(xy), w=1.0, c=covariate(xy))
    if rng.random() < 0.4:
        options["weights"], points["w"] = "w", rng.uniform(0.3, 3, count)
    points["z"] += rng.normal(0, 0.3, count) / np.sqrt(points.w)
    if rng.random() < 0.4:
        options["covariates"] = ["c"]
        points["z"] += 1.5 * points.c
    if rng.random() < 0.3 and options.get("levels") != 1:
        options["tracks"], points["track"] = "track", rng.integers(0, 12, count)
        points["z"] += rng.normal(0, 0.5, 12)[points.track]
    if rng.random() < 0.2:
        options["robust"] = True
        points.loc[:3, "z"] += 9.0
    if barriers:
        options["barriers"] = barriers
    if has_ridge:
        vertices = shapely.get_coordinates(RIDGE.segmentize(10))
        with_heights = shapely.LineString(np.c_[vertices, truth(vertices)])
        options["breaklines"] = RIDGE if "covariates" in options else chosen(RIDGE, with_heights)
    return points, options


@dataclass
class Comparison:
    surface: object
    found: object
    """The package's values and standard errors at `TARGETS`."""
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def stderr(self):
        return np.sqrt(self.covariance.diagonal())

    def standardised_draws(self, count):
        rasters = covariate_raster() if self.surface.summary()["coefficients"] else None
        draws = self.surface.simulate(count, seed=3, covariates=rasters, **CELLS).z.to_numpy()
        return (draws.reshape(count, -1) - self.found.z.to_numpy()) / self.stderr


def compare(points, options, monkeypatch):
    """Fit, and then solve the model that the fit estimated with the oracle."""
    plans = []

    def recording_solve(problem, plan):
        # A large fit subtracts its track errors, and keeps their covariance only in its plan.
        plans.append(plan)
        return solve(problem, plan)

    monkeypatch.setattr(engine_fit, "solve", recording_solve)
    surface = points.csrbf.fit("z", **options)
    spline = surface.model()
    process, scale = spline.model.process, spline.model.variance

    xy, values, weights = shapely.get_coordinates(points.geometry), points.z, points.w
    if "robust" in options:
        weights = weights * surface.residuals().robust_weight
    # Heights on breaklines are further points, which lie on no track.
    tracks, is_point = np.asarray(points.get("track", np.zeros(len(xy)))), np.ones(len(xy))
    values = values - on_lines(spline, xy).offsets
    if spline.dense is not None:
        own = (
            spline.dense.points if isinstance(spline.dense, Exact) else spline.dense.blocks.gather()
        )
        heights = own.take(np.flatnonzero(own.features.get(IS_HEIGHT, 0)))
        xy, values = np.vstack([xy, heights.xy]), np.append(values, heights.values)
        weights = np.append(weights, heights.weights)
        tracks = np.append(tracks, np.full(len(heights), np.nan))
        is_point = np.append(is_point, np.zeros(len(heights)))

    sides, slope_variances = line_coordinates(spline, xy)

    def places(at, track=None):
        region = shapely.contains_xy(ISLAND, *at.T) & (ISLAND in options.get("barriers", []))
        covariates = covariate(at)[:, None] if "covariates" in options else np.empty((len(at), 0))
        features, effects = on_lines(spline, at).query.features, np.empty((len(at), 0))
        deviations = {
            name: np.sqrt(beta) for name, beta in process.surface[0].linear_variances.items()
        }
        if FACE in features:
            effects = deviations[PLANE] * (at - 500)
        if ARCH in features:
            effects = np.column_stack([effects, deviations[ARCH] * features[ARCH]])
        return oracle.Places(at, region, sides(at), covariates, track, features.get(FACE), effects)

    errors = plans[-1].process.errors
    estimated = oracle.Parameters(
        kernel=oracle.KERNELS[options["kernel"]],
        radii=process.levels.radii,
        weights=process.levels.weights,
        smoothing=process.smoothing,
        trend=options["trend"],
        anisotropy=surface.summary()["anisotropy"],
        slope_variances=slope_variances,
        track_levels=dict(zip(errors[0].levels.radii, errors[0].levels.weights, strict=True))
        if errors
        else {},
    )
    data, targets = (places(xy, tracks), np.asarray(values), np.asarray(weights)), places(TARGETS)
    for_errors = for_values = oracle.GaussianProcess(estimated, *data)
    if "tension" in options:
        tensed = replace(estimated, weights=process.value_levels.weights)
        for_values = oracle.GaussianProcess(tensed, *data)
    local = np.full(len(TARGETS), scale.prior_mean)
    if not scale.is_constant:
        prior = scale.prior_mean, scale.prior_df
        local = for_errors.local_variance(
            targets, for_values.residuals, is_point, process.radius, *prior
        )
    covariance = np.sqrt(np.outer(local, local)) * for_errors.kriging_covariance(targets)
    covariance += scale.overall * for_values.covariance_from_effects(targets)
    found = surface.predict(surveys.places(TARGETS).assign(c=covariate(TARGETS)), stderr=True)
    mean, covariance = for_values.mean(targets), scale.inflation * covariance
    if spline.model.mesh is not None:
        moved, errors = from_the_mesh(spline, lambda at: for_values.mean(places(at)))
        mean, covariance = mean + moved, covariance + np.diag(errors**2)
    return Comparison(surface, found, mean, covariance)


def on_lines(spline, xy):
    """The faces of some places, and the offsets of corridors, which are geometry."""
    model, given = spline.model, Query(xy, np.zeros((len(xy), len(spline.model.fixed.slopes))), {})
    return placed(model.linework, model.mesh, given) if model.uses_lines else Placed(given, 0.0)


def from_the_mesh(spline, solved_at):
    """What the offsets and the corrections add at `TARGETS`, and the errors of the lines there."""
    mesh, (_, offsets, in_corridor) = spline.model.mesh, on_lines(spline, TARGETS)
    vertices, errors = mesh.vertices, np.zeros(len(TARGETS))
    solved = solved_at(vertices.inner) + vertices.offsets
    shares = np.where(vertices.in_corridor, 1e-6, 1)
    means = np.bincount(vertices.node, shares * solved) / np.bincount(vertices.node, shares)
    wanted = np.where(vertices.is_tied, means[vertices.node], vertices.heights)
    in_ribbon, corrections = mesh.in_ribbon(TARGETS, TARGETS), 0 * errors
    corrections[in_ribbon.rows] = in_ribbon.linear(np.nan_to_num(wanted - solved))
    kinks = np.minimum(vertices.kinks, spline.model.typical_noise_std)
    for located in filter(None, (in_ribbon, in_corridor)):
        errors[located.rows] = located.linear(np.hypot(0.8 * kinks, vertices.sags))
    return offsets + corrections, np.hypot(errors, corrections)


def line_coordinates(spline, xy):
    """A function that gives places their extra coordinates, and the variance of each slope.

    They are geometry, which tests/surface/test_lines.py holds to its own definition.
    """
    if not has_lines(spline.model.process):
        return lambda at: np.empty((len(at), 0)), np.empty(0)
    lines, slopes = spline.model.linework, spline.model.process.surface[0].linear_variances
    in_order = xy[np.lexsort(xy.T[::-1])]
    sides = lines.sides(bounds_of(xy), in_order, lines.spacing)
    variances = [np.full(sides(xy[:1])[name].shape[1], slopes[name]) for name in (JUMP, CREASE)]
    return lambda at: np.hstack([sides(at)[JUMP], sides(at)[CREASE]]), np.concatenate(variances)


def assert_draws_agree(comparison, spread, correlation):
    """With 300 draws, chance alone moves a spread by 0.04 and a correlation by 0.06."""
    draws = comparison.standardised_draws(300)
    assert rmse(draws.mean(axis=0)) < 0.1
    assert rmse(np.log(draws.std(axis=0))) < spread
    expected = comparison.covariance / np.outer(comparison.stderr, comparison.stderr)
    assert rmse(np.corrcoef(draws.T) - expected) < correlation


@pytest.mark.parametrize("seed", range(24))
def test_the_exact_solver_is_the_model(seed, monkeypatch):
    points, options = random_case(seed, 260, with_lines=seed % 3 > 0)
    comparison = compare(points, options, monkeypatch)
    assert comparison.surface.summary()["tiles"] == 1
    size = np.ptp(points.z)
    np.testing.assert_allclose(comparison.found.z, comparison.mean, rtol=0, atol=1e-8 * size)
    np.testing.assert_allclose(
        comparison.found.z_stderr, comparison.stderr, atol=1e-8 * size, rtol=0
    )
    if seed < 9:
        assert_draws_agree(comparison, spread=0.08, correlation=0.075)


def test_the_exact_solver_is_the_model_with_tracks_and_heights_together(monkeypatch):
    points, _ = random_case(0, 260, with_lines=False)
    points = points.assign(w=1.0, track=np.arange(260) % 12)
    points["z"] += np.random.default_rng(0).normal(0, 0.5, 12)[points.track]
    vertices = shapely.get_coordinates(RIDGE)
    ridge = shapely.LineString(np.c_[vertices, [1.0, 2.0, 0.5]])
    options = {"kernel": "wendland-c2", "trend": 1, "tracks": "track", "breaklines": ridge}
    comparison = compare(points, options, monkeypatch)
    np.testing.assert_allclose(comparison.found.z, comparison.mean, atol=1e-7)
    np.testing.assert_allclose(comparison.found.z_stderr, comparison.stderr, atol=1e-7)
    assert_draws_agree(comparison, spread=0.08, correlation=0.075)


@pytest.mark.parametrize("count", [260, 1700])
def test_the_dense_solvers_are_the_model_with_a_road_on_a_bank(count, monkeypatch):
    case = surveys.embankment(0, count)
    lines = [
        shapely.transform(line, lambda xyz: xyz * [5, 5, 1], include_z=True) for line in case.lines
    ]
    points = surveys.places(5 * case.xy).assign(z=case.z, w=1.0)
    options = {"kernel": "wendland-c2", "trend": 1, "breaklines": lines}
    comparison = compare(points, options, monkeypatch)
    assert comparison.surface.model().model.mesh.corridors is not None
    if count < 1500:
        # The oracle takes the arch just off the lines, where the engine takes it as zero.
        np.testing.assert_allclose(comparison.found.z, comparison.mean, atol=1e-5)
        np.testing.assert_allclose(comparison.found.z_stderr, comparison.stderr, atol=1e-5)
        assert_draws_agree(comparison, spread=0.08, correlation=0.075)
        return
    # Each patch has an arch of its own, so in corridors the truth must judge.
    on_bank = on_lines(comparison.surface.model(), TARGETS).in_corridor.rows
    differences = (comparison.found.z - comparison.mean) / comparison.stderr
    assert rmse(differences.drop(on_bank)) < 1 / 7
    truth = case.truth(TARGETS / 5)
    assert rmse((comparison.found.z - truth)[on_bank]) < rmse((comparison.mean - truth)[on_bank])


def assert_close(comparison, share, stderr_share=0.1):
    """``share`` bounds the RMS difference in standard errors; no place may have five times that."""
    differences = (comparison.found.z - comparison.mean) / comparison.stderr
    assert rmse(differences) < share and np.abs(differences).max() < 5 * share
    assert rmse(np.log(comparison.found.z_stderr / comparison.stderr)) < stderr_share


@pytest.mark.parametrize("seed", range(6))
def test_the_patches_are_within_a_seventh_of_a_standard_error(seed, monkeypatch):
    comparison = compare(*random_case(seed, 1700, with_lines=True), monkeypatch)
    assert isinstance(comparison.surface.model().dense, Patches)
    assert_close(comparison, share=1 / 7)
    if seed < 2:
        assert_draws_agree(comparison, spread=0.12, correlation=0.08)


@pytest.mark.parametrize("seed", range(10))
def test_the_cascade_is_within_the_share_that_the_manual_states(seed, monkeypatch):
    points, options = random_case(seed, 1700, with_lines=False)
    comparison = compare(points, options, monkeypatch)
    assert comparison.surface.model().dense is None
    estimated = points.csrbf.fit("z", **options | {"smoothing": "reml", "noise": None}).summary()
    if comparison.surface.summary()["smoothing"] < estimated["smoothing"] / 100:
        # The exact solution then follows the noise, which the cascade's cell means average away.
        assert rmse(comparison.found.z - comparison.mean) < estimated["noise_std"]
        return
    is_rough = options["kernel"] == "wendland-c0"
    assert_close(comparison, share=3 / 4 if is_rough else 1 / 3, stderr_share=0.15)
    if seed < 3:
        assert_draws_agree(comparison, spread=0.18, correlation=0.08)


@pytest.mark.parametrize(("count", "share"), [(300, 1e-8), (1700, 1 / 7)])
def test_a_new_coordinate_needs_no_new_solver(count, share):
    """Elevation is named in a term and given with the points and the targets, and that is all."""
    rng = np.random.default_rng(count)
    xy = rng.uniform(0, 1000, (count, 2))
    elevation, target_elevation = (hills(at)[:, None] for at in (xy, TARGETS))
    z = np.sin(elevation[:, 0] / 9) + np.cos(xy[:, 0] / 200) + rng.normal(0, 0.2, count)
    levels, metres_a_unit = Covariance(Wendland(), (150.0, 450.0, 1350.0), (1.0, 4.0, 16.0)), 6.0
    process = Process((Term(levels, (), {"elevation": metres_a_unit}),), (), np.eye(2), 0.5)
    blocks = PointBlocks.from_points(Points.of(xy, z, features={"elevation": elevation}))
    problem = Problem(blocks, fit_least_squares(blocks, 1, blocks.origin), Settings())
    spline = solve(problem, Plan(process, search=None, variance=0.08))
    found = spline.evaluate(TARGETS, stderr=True, features={"elevation": target_elevation})

    def places(at, heights):
        return oracle.Places(at, np.zeros(len(at)), metres_a_unit * heights, np.empty((len(at), 0)))

    model = oracle.Parameters(
        oracle.KERNELS["wendland-c2"], levels.radii, levels.weights, 0.5, 1, None, np.zeros(1)
    )
    dense = oracle.GaussianProcess(model, places(xy, elevation), z, np.ones(count))
    differences = found["value"] - dense.mean(places(TARGETS, target_elevation))
    assert rmse(differences / found["stderr"]) < share
    with pytest.raises(ValueError, match=r"must both have the features .*elevation"):
        spline.evaluate(TARGETS)
