"""Barriers and breaklines."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from scipy.integrate import quad
from scipy.interpolate import LinearNDInterpolator

import geo_csrbf
from geo_csrbf import DataError, LimitError
from geo_csrbf.cli import execute
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.matrix import covariance_between
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.features import CREASE, JUMP, REGION
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.engine import Margins, Patches, solve
from geo_csrbf.engine.blocks import point_blocks
from geo_csrbf.engine.cascade import stages
from geo_csrbf.lines.coordinates import ExtraCoordinates
from geo_csrbf.lines.drawing import linework_of
from tests import surveys
from tests.engine_oracle import rmse

pytestmark = pytest.mark.filterwarnings("ignore:barriers= closes off")
LINE = shapely.LineString


def at(surface, xy, **options):
    return surface.predict(surveys.places(np.asarray(xy, float)), **options)


def stepped(truth, n=500, noise=0.05):
    return surveys.scatter(np.random.default_rng(1), truth, n, 1000, noise)


@pytest.fixture(scope="module")
def faulted():
    case = surveys.faulted(7)
    return case, case.frame().csrbf.fit("z", barriers=case.lines)


def test_the_coordinates_are_the_double_layer_of_a_slit():
    linework = linework_of([LINE([(0, 0), (100, 0)])], [], 5.0)[0]
    places = np.array([[30.0, 8], [30, -8], [-20, 5], [70, 60]])
    found = ExtraCoordinates.of(linework.barriers, np.empty((0, 4)), np.empty(0), 1, 1).jumps(
        places
    )

    def potential(x, y):
        def density(t):
            return 200 / np.pi * np.sin(np.pi * t / 100) * y / ((t - x) ** 2 + y * y) / (2 * np.pi)

        return quad(density, 0, 100)[0]

    expected = np.abs([potential(*place) for place in places])
    np.testing.assert_allclose(np.hypot(found[:, 0], found[:, 1]), expected, rtol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_the_covariance_is_positive_definite_whatever_the_lines(seed):
    rng = np.random.default_rng(seed)
    lines = [LINE(rng.uniform(0, 100, (4, 2))) for _ in range(4)]
    xy = rng.uniform(0, 100, (250, 2))
    linework = linework_of(lines[:2], lines[2:], 6.0)[0]
    features = linework.sides((0, 0, 100, 100), xy, 6.0)(xy) | linework.labels_of(xy)
    term = Term(Covariance(Wendland(), (20, 60), (1, 9)), (REGION,), {JUMP: 1.0, CREASE: 1.0})
    matrix = covariance_between([term], Places(xy, features), Places(xy, features))
    assert np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
def test_a_fault_is_sharp_honest_and_closed_at_its_tips(faulted):
    case, surface = faulted
    assert case.rmse(surface) < 0.2 * case.rmse(case.frame().csrbf.fit("z"))
    beside = np.vstack(
        [
            shapely.get_coordinates(case.lines[1].offset_curve(d).segmentize(20))
            for d in (-1e-3, 1e-3, 9)
        ]
    )
    found = at(surface, beside, stderr=True)
    assert np.mean(np.abs(found.z - case.truth(beside)) < 1.96 * found.z_stderr) >= 0.9
    beyond = at(surface, np.column_stack([np.linspace(790, 820, 301), np.full(301, 615)])).z
    assert np.abs(np.diff(beyond)).max() < 0.05


def test_a_place_on_a_barrier_belongs_to_its_left(faulted):
    on, left, right = at(faulted[1], [[725, 350], [724.99, 350], [725.01, 350]]).z
    assert on == pytest.approx(left, abs=0.01) and abs(on - right) > 30


def test_derivatives_are_one_sided_at_a_line(faulted):
    case, surface = faulted
    places = np.array([[724.9, 350], [725.1, 350], [100, 800], [720, 350]])
    found = at(surface, places, derivatives=["gradient", "curvature"])
    step = np.array([0.01, 0])
    slopes = (case.truth(places + step) - case.truth(places - step)) / 0.02
    np.testing.assert_allclose(found.z_dx, slopes, atol=0.03)
    own = (at(surface, places + step).z - at(surface, places - step).z) / 0.02
    np.testing.assert_allclose(found.z_dx[2:], own[2:], atol=1e-4)


def test_influence_goes_round_a_peninsula_and_the_land_is_empty():
    case = surveys.horseshoe(5)
    with pytest.warns(geo_csrbf.CsrbfWarning, match="closes off a region"):
        surface = case.frame().csrbf.fit(
            "z", barriers=gpd.GeoSeries(case.lines, crs=32633).to_crs(4326)
        )
    assert case.rmse(surface) < 0.09
    assert "empty_region" in set(surface.findings().kind)
    assert at(surface, [[2000, 0], [9000, 0]]).z.isna().all()


def test_branching_faults_with_untidy_ends_divide_the_survey():
    case = stepped(lambda p: np.where(p[:, 0] < 500, 0, np.where(p[:, 1] < 500, 20.0, 50.0)))
    short_of_it = LINE([(1300, 500), (900, 500), (900, 500), (500.5, 500)])
    lines = [LINE([(500, -300), (500, 1300)]), short_of_it, LINE([(9e4, 0), (9e4, 50)]), None]
    assert case.rmse(case.frame().csrbf.fit("z", barriers=lines)) < 0.5


def test_an_island_is_its_own_region_and_a_bow_tie_is_mended():
    island = shapely.box(400, 400, 600, 600)
    case = stepped(lambda p: 9.0 * shapely.contains_xy(island, *p.T))
    bow_tie = shapely.Polygon([(100, 100), (104, 104), (104, 100), (100, 104)])
    surface = case.frame().csrbf.fit(
        "z", barriers=[shapely.box(-9, -9, 1009, 1009) - island, bow_tie]
    )
    np.testing.assert_allclose(at(surface, [[401, 500], [399, 500]]).z, [9, 0], atol=0.1)
    assert at(surface, [[100.5, 102]]).z.isna().all()


def test_breaklines_crease_the_surface_and_their_heights_are_honoured():
    case = surveys.embankment(3)
    surface = case.frame().csrbf.fit("z", breaklines=case.lines)
    assert case.rmse(surface) < 0.058 and surface.summary()["n"] == 400
    between = shapely.get_coordinates(case.lines[1].segmentize(0.7), include_z=True)
    assert rmse(at(surface, between[:, :2]).z - between[:, 2]) < 0.015
    assert surface.noise_std == pytest.approx(0.03, rel=0.35)
    scores = case.frame().csrbf.cross_validate("z", breaklines=case.lines, folds=2)
    assert np.all(np.asarray(scores["n"]) == 400) and np.all(np.asarray(scores["rmse"]) < 0.15)


def test_among_many_points_breaklines_still_beat_a_triangulation():
    case = surveys.embankment(4, 3000)
    held = shapely.get_coordinates(shapely.segmentize(case.lines, 0.2), include_z=True)
    tin = LinearNDInterpolator(np.vstack([case.xy, held[:, :2]]), np.append(case.z, held[:, 2]))
    surface = case.frame().csrbf.fit("z", breaklines=case.lines)
    assert case.rmse(surface) < 0.75 * rmse(tin(case.probes) - case.truth(case.probes))


def test_a_shore_at_depth_zero_pins_a_lake_in_every_slice():
    shore = shapely.Point(500, 500).buffer(480)
    case = stepped(lambda p: 10 * (1 - ((p - 500) ** 2).sum(axis=1) / 480**2), 1200)
    points = case.frame()[np.hypot(*(case.xy - 500).T) < 300]
    lines = gpd.GeoDataFrame({"depth": [0.0]}, geometry=[shore], crs=32633)
    points = points.assign(twice=2 * points.z)
    surface = points.csrbf.fit(["z", "twice"], stack="depth", barriers=shore, breaklines=lines)
    found = at(surface, [[979.5, 500], [900, 500]])
    np.testing.assert_allclose(
        found[["depth_z", "depth_twice"]], [[0, 0], [3.06, 6.11]], rtol=0.2, atol=0.05
    )


def test_squares_blocks_chunks_and_saving_change_nothing(monkeypatch, tmp_path):
    case = stepped(
        lambda p: np.sin(p[:, 0] / 15) * np.cos(p[:, 1] / 20) + 9 * (p[:, 0] > 300), 7000
    )
    monkeypatch.setattr(solve, "_FEW_SQUARES", 0)
    options = {"barriers": LINE([(300, -2000), (300, 3000)])}
    cells = {"resolution": 10, "bounds": (200, 400, 800, 500), "stderr": True}
    surface = case.frame().csrbf.fit("z", **options)
    assert 0 < surface.model().dense.layout.is_patch.mean() < 0.5
    expected = surface.grid(**cells).compute()
    x, y = np.meshgrid(expected.x, expected.y)
    truth = case.truth(np.column_stack([x.ravel(), y.ravel()]))
    assert rmse(expected.z.values.ravel() - truth) < 0.08
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 1500)
    surface.save(tmp_path / "lined.nc")
    for other in (
        geo_csrbf.load(tmp_path / "lined.nc"),
        case.frame()[::-1].csrbf.fit("z", **options),
    ):
        found = other.grid(**cells, chunks=(7, 31))
        np.testing.assert_allclose(found.to_dataarray(), expected.to_dataarray(), atol=1e-5)


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
@pytest.mark.parametrize(
    "options",
    [{"levels": 1, "radius": 900}, {"tension": 0.35}, {"anisotropy": (20, 2)}, {"tracks": "track"}],
)
def test_other_options_keep_the_jump(options, faulted):
    case = faulted[0]
    points = case.frame().assign(track=case.xy[:, 1] // 100)
    assert case.rmse(points.csrbf.fit("z", barriers=case.lines, **options)) < 1


def test_the_plot_shows_the_lines_and_residuals_know_them(faulted):
    ax = faulted[1].plot(resolution=25, points=False)
    assert sum(len(drawn.get_segments()) for drawn in ax.collections) == 3
    assert 0.4 < rmse(faulted[1].residuals().loo_residual) < 0.9


def test_bad_lines_are_named(faulted):
    fit, line = faulted[0].frame().csrbf.fit, LINE([(0, 0), (9, 9)])
    with pytest.raises(DataError, match="Feature 1 of barriers= is a point"):
        fit("z", barriers=[line, shapely.Point(1, 1)])
    with pytest.raises(DataError, match=r"Feature 0 of breaklines= has a height of 9000.*force_2d"):
        fit("z", breaklines=shapely.force_3d(line, 9000))
    with pytest.raises(LimitError, match="600,000 vertices"):
        fit("z", barriers=LINE(np.arange(1_200_000.0).reshape(-1, 2)))
    with pytest.raises(LimitError, match="cross one another"):
        fit("z", barriers=LINE(np.random.default_rng(0).uniform(0, 1000, (3000, 2))))


def test_draws_keep_the_jump_and_are_independent_across_a_wall():
    case = stepped(lambda p: np.sin(p[:, 0] / 70) * np.cos(p[:, 1] / 90) + 9 * (p[:, 0] > 500), 250)
    surface = case.frame().csrbf.fit("z", barriers=LINE([(500, -900), (500, 1900)]))
    cells = {"resolution": (2, 100), "bounds": (496, 0, 504, 1000)}
    grid, draws = surface.grid(**cells, stderr=True), surface.simulate(400, seed=1, **cells).z
    errors = ((draws - grid.z) / grid.z_stderr).to_numpy()
    assert np.abs(errors.mean(axis=0)).max() < 0.25
    assert np.median(errors.std(axis=0)) == pytest.approx(1, abs=0.12)
    beside, across = (np.mean(errors[..., 1] * errors[..., k]) for k in (0, 2))
    assert beside > 0.8 and abs(across) < 0.1
    volume = surface.zonal(gpd.GeoSeries([shapely.box(400, 0, 600, 1000)], crs=32633))
    inside = np.random.default_rng(0).uniform([400, 0], [600, 1000], (400_000, 2))
    assert volume.z_mean[0] == pytest.approx(case.truth(inside).mean(), abs=0.1)


def test_the_command_takes_lines_from_a_file(faulted, tmp_path):
    case, surface = faulted
    case.frame().to_file(tmp_path / "wells.gpkg")
    gpd.GeoSeries(case.lines, crs=32633).to_file(tmp_path / "faults.gpkg")
    files = [str(tmp_path / name) for name in ("wells.gpkg", "z.tif", "faults.gpkg")]
    assert execute(["grid", *files[:2], "--barriers", files[2], "-r", "50", "-q"]) == 0
    with rasterio.open(files[1]) as file:
        np.testing.assert_allclose(file.read(1), surface.grid(resolution=50).z, atol=1e-4)


def test_a_large_gap_is_filled_without_the_squares_showing():
    def truth(p):
        return np.sin(p[:, 0] / 15) * np.cos(p[:, 1] / 20) + 9 * (p[:, 0] > 300)

    case = stepped(truth, 9000)
    points = case.frame()[np.hypot(*(case.xy - [650, 500]).T) > 300]
    surface = points.csrbf.fit("z", barriers=LINE([(300, -2000), (300, 3000)]))
    assert isinstance(surface.model().dense, Patches)
    cells = surface.grid(resolution=4, bounds=(520, 370, 780, 630)).z.to_numpy()
    # The waves around the gap bend by up to 0.07 over these steps.
    assert max(np.abs(np.diff(cells, 2, axis)).max() for axis in (0, 1)) < 0.004


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
def test_small_surveys_far_apart_keep_their_detail():
    def truth(p):
        return 5 * np.sin(p[:, 0] / 60) * np.cos(p[:, 1] / 80) + 9 * (p[:, 0] > 300)

    case = stepped(truth, 1200, noise=0.01)
    xy = np.vstack([case.xy, case.xy + np.array([9e5, 7e5])])
    points = surveys.places(xy).assign(z=np.r_[case.z, case.z - 9 * (case.xy[:, 0] > 300)])
    wall = LINE([(300, -2000), (300, 3000)])
    alone = case.rmse(case.frame().csrbf.fit("z", barriers=wall))
    assert case.rmse(points.csrbf.fit("z", barriers=wall)) < 1.5 * alone


def test_many_lines_leave_the_estimate_of_the_noise_alone():
    case = stepped(lambda p: np.sin(p[:, 0] / 15) * np.cos(p[:, 1] / 20), 12_000, noise=0.2)
    starts = np.random.default_rng(0).uniform(0, 1000, (60, 2))
    lines = [LINE([start, start + np.array([60, 35])]) for start in starts]
    assert case.frame().csrbf.fit("z", barriers=lines).noise_std == pytest.approx(0.2, rel=0.08)


def test_narrow_margins_among_many_points_give_much_the_same_surface(monkeypatch, tmp_path):
    case = stepped(
        lambda p: np.sin(p[:, 0] / 15) * np.cos(p[:, 1] / 20) + 9 * (p[:, 0] > 300), 7000
    )
    wall = LINE([(300, -2000), (300, 3000)])
    monkeypatch.setattr(solve, "_FEW_SQUARES", 0)
    usual = case.rmse(case.frame().csrbf.fit("z", barriers=wall))
    monkeypatch.setattr(stages, "MANY_POINTS", 1000)
    surface = case.frame().csrbf.fit("z", barriers=wall)
    assert surface.model().dense.layout.margins == Margins.of(without_gaps=True, overlap=None)
    assert case.rmse(surface) < 1.1 * usual
    surface.save(tmp_path / "narrow.nc")
    assert case.rmse(geo_csrbf.load(tmp_path / "narrow.nc")) == pytest.approx(case.rmse(surface))


def test_a_cluster_gives_the_same_raster_with_lines(monkeypatch):
    distributed = pytest.importorskip("distributed")
    case = stepped(lambda p: np.sin(p[:, 0] / 15) + 9 * (p[:, 0] > 300), 3500)
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 1500)
    options = {"barriers": LINE([(300, -900), (300, 1900)]), "resolution": 20}

    def raster():
        return case.frame().csrbf.smooth("z", bounds=(200, 400, 400, 500), **options).z.to_numpy()

    expected = raster()
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None):
        np.testing.assert_allclose(raster(), expected, atol=1e-6)
