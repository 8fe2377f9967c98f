import numpy as np
import pytest

from geo_csrbf.core.boxes import inside
from geo_csrbf.core.evaluation.blending import box_weight
from geo_csrbf.engine.cascade.tile_tree import Bins, lay_out

RADIUS = 3.0


def pattern(name):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 400, (100_000, 2))
    if name == "cluster":
        xy[:90_000] = xy[:90_000] / 3 + 50
        xy[90_000:] *= 20
    if name == "tracks":
        xy[:, 0] = np.round(xy[:, 0] / 20) * 200 + xy[:, 1]
    return xy


@pytest.mark.parametrize("name", ["uniform", "cluster", "tracks"])
def test_tiles_are_balanced_and_their_weights_sum_to_one_around_the_points(name):
    xy = pattern(name)
    bins = Bins.over(np.append(xy.min(axis=0), xy.max(axis=0)), 4 * RADIUS)
    boxes = np.concatenate(lay_out(bins, *bins.histogram(xy), RADIUS))
    counts = [np.count_nonzero(inside(xy, box)) for box in boxes]
    assert sum(counts) == len(xy)
    assert max(counts) < 5000 and len(boxes) < 150
    around = xy[::50] + np.random.default_rng(1).uniform(-RADIUS, RADIUS, (2000, 2))
    np.testing.assert_allclose(sum(box_weight(around, box, RADIUS / 2)[0] for box in boxes), 1)
