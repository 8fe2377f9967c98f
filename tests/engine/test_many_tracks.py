"""Levelling among many tracks, with split neighbourhoods and offsets found by iteration."""

import numpy as np
import pytest

from geo_csrbf.engine import solve
from geo_csrbf.engine.blocks import point_blocks
from geo_csrbf.engine.dense import levelling, track_offsets
from geo_csrbf.engine.dense.track_neighbourhoods import neighbourhoods_of, with_few_tracks
from geo_csrbf.engine.dense.track_offsets import Influence, LocalEquations, OffsetEquations
from tests import surveys
from tests.engine_oracle import rmse

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")


def predicted(case, points=None, **options):
    surface = (case.frame() if points is None else points).csrbf.fit("z", **options)
    return surface.predict(surveys.places(case.probes[:600]), stderr=True)


@pytest.mark.parametrize(
    "layout", [(400, 10), (2000, 2), (1300, 3), (160, 25, 1000)], ids=["short", "2", "3", "long"]
)
def test_many_tracks_are_levelled_with_honest_errors(layout):
    case = surveys.passes(0, *layout)
    found, truth = predicted(case, tracks="track"), case.truth(case.probes[:600])
    assert rmse(found.z - truth) < 0.7 * rmse(predicted(case).z - truth)
    assert 0.8 < rmse(found.z_stderr) / rmse(found.z - truth) < 1.7


@pytest.mark.parametrize("layout", [(200, 8), (540, 3)])
def test_levelling_has_the_surface_and_the_errors_of_the_exact_solver(layout, monkeypatch):
    case = surveys.passes(1, *layout)
    levelled = predicted(case, tracks="track")
    monkeypatch.setattr(solve, "EXACT_POINTS", 2000)
    exact = predicted(case, tracks="track")
    assert 0 < rmse(levelled.z - exact.z) < 0.6 * rmse(exact.z_stderr)
    assert rmse(levelled.z_stderr) == pytest.approx(rmse(exact.z_stderr), rel=0.2)


def test_neither_the_order_of_rows_nor_blocks_nor_batches_matter(monkeypatch):
    case = surveys.passes(2, 1300, 3)
    expected = predicted(case, tracks="track")
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 900)
    monkeypatch.setattr(levelling, "_TASKS_AT_ONCE", 1)
    monkeypatch.setattr(track_offsets, "_PIECE_ENTRIES", 40_000)
    found = predicted(case, case.frame().sample(frac=1, random_state=0), tracks="track")
    np.testing.assert_allclose(found[["z", "z_stderr"]], expected[["z", "z_stderr"]], atol=1e-5)


def test_the_equations_stay_small_when_no_two_neighbours_share_a_track():
    xy, tracks = np.random.default_rng(0).uniform(size=(4000, 2)), np.arange(4000) % 2000
    parts = [own for whole in neighbourhoods_of(xy) for own in with_few_tracks(xy, tracks, whole)]
    assert sum(len(np.unique(tracks[own.rows])) ** 2 / 2 for own in parts) < 100 * len(xy)
    assert sorted(np.concatenate([own.rows[: own.n_core] for own in parts])) == [*range(4000)]
    assert sum(own.share.sum() for own in parts) == pytest.approx(4000)


@pytest.mark.parametrize("tie", [0.0, 0.05], ids=["free", "tied by heights"])
def test_the_iteration_matches_a_dense_solve(tie):
    rng, count = np.random.default_rng(0), 50
    parts, matrix, right = [], np.eye(count) / 4, np.zeros(count)
    for _ in range(40):
        tracks = np.sort(rng.choice(count, 5, replace=False))
        own = 10 ** rng.uniform(0, 4) * (np.eye(5) - 0.2) + tie * np.eye(5)
        parts.append(LocalEquations(tracks, own, own @ rng.normal(size=5)))
        matrix[np.ix_(tracks, tracks)] += own
        right[tracks] += parts[-1].right
    equations, covariance = OffsetEquations([parts[:9], parts[9:]], count, 4), np.linalg.inv(matrix)
    np.testing.assert_allclose(equations.offsets(), covariance @ right, atol=1e-6)
    left = equations.variance_left([Influence(np.array([k]), np.ones(1)) for k in range(count)])
    assert left == pytest.approx((covariance.diagonal().mean(), covariance.mean()), rel=1e-3)
