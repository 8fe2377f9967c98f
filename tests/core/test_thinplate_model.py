"""What both thin-plate splines promise as a `Model`."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.core.thinplate import fit_exact, fit_grid
from geo_csrbf.errors import CsrbfWarning, DataError, OptionError
from geo_csrbf.surface.file_schema import pack_model, unpack_model

pytestmark = [
    pytest.mark.parametrize("fit", [fit_exact, fit_grid]),
    pytest.mark.filterwarnings("error"),
]
rng = np.random.default_rng(0)
XY, TARGETS = rng.uniform(0, 1000, (150, 2)), rng.uniform(-100, 1100, (25, 2))
Z = np.sin(XY[:, 0] / 200) * np.cos(XY[:, 1] / 300) + rng.normal(0, 0.1, 150)
WEIGHTS, COVARIATES = rng.uniform(0.5, 2, 150), rng.normal(size=(150, 1))


def test_derivatives_match_finite_differences_in_a_rotated_fit(fit):
    spline = fit(Points.of(XY, Z), Settings(anisotropy=(30.0, 2.0)))
    found = spline.evaluate(TARGETS, derivatives=2)
    assert set(found) == {"value", "dx", "dy", "dxx", "dxy", "dyy"}
    for name in set(found) - {"value"}:
        step = 1e-3 * np.eye(2)["xy".index(name[-1])]
        lower = "value" if len(name) == 2 else name[:2]
        after, before = (spline.evaluate(TARGETS + s, derivatives=1)[lower] for s in (step, -step))
        assert_allclose(found[name], (after - before) / 2e-3, atol=1e-5 * np.abs(found[name]).max())


def test_anisotropy_shrinks_distances_along_the_azimuth(fit):
    def turned(xy):  # East-north-east by 4, at constant area.
        along, across = np.array([np.sqrt(3), 1]) / 2, np.array([1, -np.sqrt(3)]) / 2
        return np.c_[xy @ along / 2, xy @ across * 2]

    found = fit(Points.of(XY, Z), Settings(smoothing=5e3, anisotropy=(60.0, 4.0)))
    expected = fit_exact(Points.of(turned(XY), Z), Settings(smoothing=5e3))
    assert_allclose(found.evaluate(XY)["value"], expected.evaluate(turned(XY))["value"], atol=0.01)


def test_row_order_shifts_units_and_copies_change_nothing(fit):
    expected = fit(Points.of(XY, Z), Settings()).evaluate(TARGETS, stderr=True)
    rows = np.random.default_rng(1).permutation(np.r_[:150, :70])
    points = Points.of(XY[rows] * 3 + 5e6, Z[rows] * 1e-6 + 1)
    found = fit(points, Settings()).evaluate(TARGETS * 3 + 5e6, stderr=True)
    assert_allclose((found["value"] - 1) * 1e6, expected["value"], atol=1e-5)
    assert_allclose(found["stderr"] * 1e6, expected["stderr"], rtol=1e-5)


def test_figures_at_the_points_agree_with_the_summary(fit):
    xy = np.r_[XY[:130], XY[:20]]
    points = Points.of(xy, np.sin(xy[:, 0] / 200) + Z / 5, WEIGHTS, COVARIATES)
    spline = fit(points, Settings(df=20))
    at, summary = spline.at_points(points), spline.summary()
    found = spline.evaluate(xy, COVARIATES, stderr=True)
    assert at["leverage"].sum() == pytest.approx(summary["df"]) == pytest.approx(20, abs=0.01)
    assert WEIGHTS @ (points.values[:, 0] - at["fitted"]) ** 2 == pytest.approx(summary["rss"])
    assert_allclose(found["value"], at["fitted"], atol=1e-9)
    assert_allclose(found["stderr"], found["noise"] * np.sqrt(at["leverage"] / WEIGHTS))
    with pytest.raises(DataError, match="1 covariates"):
        spline.evaluate(xy)


def test_survives_saving_and_pickling(fit):
    spline = fit(Points.of(XY, Z, WEIGHTS, COVARIATES), Settings(smoothing="pooled-gcv"))
    expected = spline.evaluate(TARGETS, COVARIATES[:25], stderr=True)
    method = "tps" if fit is fit_exact else "tps-grid"
    attributes, arrays = pack_model(spline, method)
    loaded = unpack_model(method, json.loads(json.dumps(attributes, allow_nan=False)), arrays)
    for copy in (loaded, pickle.loads(pickle.dumps(spline.near((0, 0, 1, 1))))):
        assert copy.summary() == spline.summary()
        for name, values in copy.evaluate(TARGETS, COVARIATES[:25], stderr=True).items():
            assert_array_equal(values, expected[name])
    assert loaded.criterion_curve()["score"].min() == pytest.approx(attributes["gcv"], rel=0.05)
    assert_array_equal(loaded.tiles()["corners"][0, [0, 2]], [XY.min(axis=0), XY.max(axis=0)])


def test_evaluates_many_targets_in_bounded_memory_and_none(fit):
    spline = fit(Points.of(XY, Z), Settings())
    targets = np.random.default_rng(2).uniform(0, 1000, (100_000, 2))
    tracemalloc.start()
    spline.evaluate(targets, stderr=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert spline.evaluate(targets[:0], stderr=True, derivatives=2)["dxy"].shape == (0,)


@pytest.mark.parametrize("smoothing", ["gcv", "reml", "cp", 0.0, 1e30])
@pytest.mark.parametrize("slope", [(0.0, 0.0), (0.3, -2.0)])
def test_constants_and_planes_come_back_exactly(fit, slope, smoothing):
    spline = fit(Points.of(XY[:30], 7 + XY[:30] @ slope), Settings(smoothing=smoothing))
    found = spline.evaluate(TARGETS * 20, stderr=True)
    assert_allclose(found["value"], 7 + TARGETS * 20 @ slope, atol=1e-8)
    assert not found["stderr"].any()


def test_heavy_smoothing_tends_to_the_least_squares_plane(fit):
    design = np.c_[np.ones(150), XY]
    found = fit(Points.of(XY, Z), Settings(smoothing=1e30)).evaluate(XY)["value"]
    assert_allclose(found, design @ np.linalg.lstsq(design, Z, rcond=None)[0], atol=1e-4)


def test_a_criterion_that_runs_to_a_bound_says_so(fit):
    xy = np.mgrid[:8, :8].reshape(2, -1).T
    with pytest.warns(CsrbfWarning, match="trend alone"):
        assert fit(Points.of(xy, xy.sum(axis=1) % 2), Settings()).summary()["smoothing_at_bound"]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (Points.of(XY[:1], Z[:1]), "at least 4 points"),
        (Points.of(XY[:3], Z[:3]), "at least 4 points"),
        (Points.of(XY, Z * np.nan), "there are 0"),
        (Points.of(np.repeat(XY[:2], 5, axis=0), Z[:10]), "distinct places"),
        (Points.of(XY[:, :1] * [1, 0.3] + 5e6, Z), "one line"),
        (Points.of(XY, Z, covariates=np.full(150, 0.1)), "number 1 is constant"),
        (Points.of(XY, Z, covariates=np.c_[COVARIATES, XY[:, 0]]), "number 2"),
    ],
)
def test_points_that_cannot_determine_a_surface_are_refused(fit, points, message):
    with pytest.raises(DataError, match=message):
        fit(points, Settings())


def test_options_it_cannot_honour_are_refused(fit):
    with pytest.raises(OptionError, match="no robust fit"):
        fit(Points.of(XY, Z), Settings(robust=True))
    with pytest.raises(OptionError, match=r"between 3 .* and 150"):
        fit(Points.of(XY, Z), Settings(df=200))
