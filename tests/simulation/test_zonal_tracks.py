"""The mean of the tracks' offsets, which is a floor under the error of any zone."""

import numpy as np
import pytest
import shapely

from geo_csrbf.engine.dense.exact import Exact
from geo_csrbf.engine.dense.patches import Patches
from tests import surveys

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")

ZONE = shapely.box(200, 200, 800, 800)
CELLS = {"bounds": ZONE.bounds, "resolution": 30}
SOLVERS = {
    "exact": (20, {}, Exact),
    "cascade": (60, {}, type(None)),
    "patches": (60, {"barriers": shapely.LineString([(900, -50), (900, 120)])}, Patches),
}


def fitted(solver, seed=0):
    each, options, kind = SOLVERS[solver]
    case = surveys.passes(seed, 30, each, 1500)
    surface = case.frame().csrbf.fit("z", tracks="track", **options)
    assert isinstance(surface.model().dense, kind)
    return case, surface


def floor_of(surface, tracks=30):
    return surface.summary()["track_offset_std"] / np.sqrt(tracks)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_floor_holds_however_few_the_draws(solver):
    surface = fitted(solver)[1]
    for seed in range(3):
        row = surface.zonal(ZONE, base=-20, draws=3, seed=seed).iloc[0]
        assert 1 <= row.z_mean_stderr / floor_of(surface) < 1.3
        assert row.z_above_stderr == pytest.approx(row.z_total_stderr, rel=1e-6)


@pytest.mark.parametrize("solver", ["exact", "cascade"])
def test_zonal_has_the_spread_of_draws_that_hold_the_offset(solver):
    surface = fitted(solver)[1]
    spread = float(surface.simulate(512, **CELLS).z.mean(["x", "y"]).std())
    assert surface.zonal(ZONE, draws=32).z_mean_stderr[0] == pytest.approx(spread, rel=0.1)


@pytest.mark.parametrize("solver", ["exact", "cascade"])
def test_errors_over_many_surveys_have_the_size_of_the_standard_error(solver):
    nodes, scores = np.mgrid[205:800:10, 205:800:10].reshape(2, -1).T, []
    for seed in range(10):
        case, surface = fitted(solver, seed)
        row = surface.zonal(ZONE, draws=8).iloc[0]
        scores.append((row.z_mean - case.truth(nodes).mean()) / row.z_mean_stderr)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.45


def test_the_offset_cancels_against_the_rim_and_adds_to_that_of_another_survey():
    surface, other = (fitted("cascade", seed)[1] for seed in (0, 1))
    on_rim, on_itself, on_other = (
        surface.zonal(ZONE, base=base, draws=16).z_mean_stderr[0]
        for base in ("edge", surface, other)
    )
    assert on_rim < 0.5 * floor_of(surface) and on_itself == pytest.approx(0, abs=1e-9)
    assert 1 <= on_other / np.hypot(floor_of(surface), floor_of(other)) < 1.2


def test_the_errors_of_many_short_tracks_average_out_over_a_large_zone():
    surface = surveys.passes(0, 2000, 3).frame().csrbf.fit("z", tracks="track")
    found = surface.zonal(shapely.box(0, 0, 1000, 1000), draws=32).z_mean_stderr[0]
    assert 1 <= found / floor_of(surface, 2000) < 1.6
