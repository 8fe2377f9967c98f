"""Blending models, against differences of the blend's own values."""

import numpy as np

from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.model import Deferred
from geo_csrbf.core.points import Points
from geo_csrbf.graph import delay
from geo_csrbf.mosaic import Disc, InverseDistance, Mosaic, Part

XY = np.random.default_rng(0).uniform(-2, 2, (200, 2))


class Bend:
    """(x, y) to (x + y²/10, 2y)."""

    def jet(self, xy, order):
        x, y = xy.T
        rows = [(x + y * y / 10, 2 * y), (1, 0), (y / 5, 2), (0, 0), (0, 0), (0.2, 0)]
        whole = [np.column_stack(np.broadcast_arrays(u, v, x)[:2]) for u, v in rows]
        return np.array(whole[: jets.LENGTHS[order]], dtype=float)

    def box(self, bounds):
        return -9, -9, 9, 9


def model(seed, kind=InverseDistance):
    rng = np.random.default_rng(seed)
    return kind(rng.normal(0, 2, (5, 2)), rng.normal(size=5), np.ones(5), np.empty(0), 50, 0.1, 1)


def mosaic(kind=InverseDistance):
    left, right = Disc((-1, 0), 0.5, 4), Disc((1, 0), 0.5, 4)
    return Mosaic((Part(model(1, kind), left), Part(model(2), right, Bend())))


def test_the_value_is_the_mean_under_weights_that_sum_to_one():
    whole = mosaic()
    left, right = (part.weight.jet(XY, 0)[0] for part in whole.parts)
    bent = np.column_stack([XY[:, 0] + XY[:, 1] ** 2 / 10, 2 * XY[:, 1]])
    mean = left * model(1).evaluate(XY)["value"] + right * model(2).evaluate(bent)["value"]
    np.testing.assert_allclose(whole.evaluate(XY)["value"], mean / (left + right))
    np.testing.assert_allclose(
        whole.at_points(Points.of(XY, mean))["fitted"], mean / (left + right)
    )
    np.testing.assert_allclose(whole.evaluate(XY, stderr=True)["noise"], 0.1)
    assert np.isnan(whole.evaluate(np.array([[9.0, 9.0]]))["value"]).all()


def test_derivatives_pass_through_weights_and_charts():
    whole, step = mosaic(), 1e-5
    found = whole.evaluate(XY, derivatives=2)
    for axis, shift in zip("xy", np.eye(2) * step, strict=True):
        ahead, behind = (whole.evaluate(XY + s, derivatives=1) for s in (shift, -shift))
        for name in ("value", "dx", "dy"):
            derivative = "d" + "".join(sorted(axis + name[1:] * (name != "value")))
            difference = (ahead[name] - behind[name]) / (2 * step)
            np.testing.assert_allclose(found[derivative], difference, atol=1e-6)


def test_parts_that_dask_holds_are_blended_in_the_task():
    class Held(InverseDistance):
        def near(self, bounds):
            return Deferred(lambda parts: parts[0], ([delay(model, 1)],))

    task = delay(lambda local: local.evaluate(XY), mosaic(Held).near((-2, -2, 2, 2)))
    np.testing.assert_array_equal(task.compute()["value"], mosaic().evaluate(XY)["value"])
