"""The settings for very large surveys, reached with as many points as they are meant for."""

import dask
import numpy as np
import pytest
import shapely

from geo_csrbf.engine.cascade.stages import MANY_POINTS
from geo_csrbf.engine.dense.layout import Margins
from tests.engine_oracle import fit, hills, rmse, survey
from tests.surface.test_sphere import frame

NOISE = 0.3


def ground(xy):
    return hills(xy) + np.sin(xy[:, 0] / 4) * np.cos(xy[:, 1] / 5)


@pytest.fixture(scope="module")
def points():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1000, (MANY_POINTS + 1, 2))
    return xy, ground(xy) + rng.normal(0, NOISE, len(xy))


def test_the_point_that_brings_narrow_margins_costs_no_accuracy(points):
    (xy, z), places = points, survey(5000, seed=1)[0]
    many, fewer = fit(xy, z), fit(xy[1:], z[1:])
    assert many.cascade.stages[-1].stage.overlap < fewer.cascade.stages[-1].stage.overlap
    found, usual = (spline.evaluate(places, stderr=True) for spline in (many, fewer))
    errors = found["value"] - ground(places)
    assert rmse(errors) < 1.03 * rmse(usual["value"] - ground(places)) < NOISE / 2
    assert np.mean(np.abs(errors) < 1.96 * found["stderr"]) > 0.93
    np.testing.assert_allclose(np.median(found["stderr"] / usual["stderr"]), 1, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*gross blunders")
def test_a_wall_through_many_points_is_solved_by_patches_beside_the_cascade(points):
    def stepped(xy):
        return 9.0 * (xy[:, 0] > 300)

    (xy, z), wall = points, shapely.LineString([(300, -2000), (300, 3000)])
    surface = frame(*xy.T, crs=32633, z=z + stepped(xy)).csrbf.fit("z", barriers=wall)
    layout = surface.model().dense.layout
    assert layout.margins == Margins.of(without_gaps=True, overlap=None)
    assert 0 < layout.is_patch.mean() < 0.3
    # The strip takes in the wall, and the seam between the two solvers on either side.
    places = np.random.default_rng(1).uniform((200, 400), (400, 500), (3000, 2))
    errors = surface.predict(frame(*places.T, crs=32633)).z - ground(places) - stepped(places)
    assert rmse(errors) < 1.1 * rmse(fit(xy, z).evaluate(places)["value"] - ground(places))


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
def test_barriers_in_every_tile_do_not_stop_the_cascade_choosing_its_smoothing(points):
    xy, z = points
    corners = 40 + 115 * np.indices((9, 9)).reshape(2, -1).T
    stubs = [shapely.LineString([corner, corner + 2]) for corner in corners]
    # The ripples die out to the west, so that no one smoothing suits every tile.
    calmed = z - np.clip(1 - xy[:, 0] / 700, 0, 1) * (ground(xy) - hills(xy))
    spline = frame(*xy.T, crs=32633, z=calmed).csrbf.fit("z", barriers=stubs).model()
    assert spline.cascade is not None
    chosen = np.concatenate(
        [chunk.smoothing for chunk in dask.compute(*spline.cascade.stages[-1].chunks)]
    )
    assert chosen.max() > 1.5 * chosen.min()
