"""The grid spline's algebra against dense matrices, and its surface against the exact spline."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, make_smoothing_spline

from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.core.thinplate import fit_exact, fit_grid, nested
from geo_csrbf.core.thinplate.bsplines import OFFSETS, Basis
from geo_csrbf.core.thinplate.dissection import Dissection, Factor
from geo_csrbf.core.thinplate.problem import reduce_points
from geo_csrbf.core.thinplate.system import System, draw_probes
from geo_csrbf.errors import CsrbfWarning, DataError, OptionError


def hills(xy):
    return np.sin(6 * xy[:, 0]) * np.cos(5 * xy[:, 1]) + np.exp(-60 * ((xy - 0.6) ** 2).sum(axis=1))


def survey(n, truth=hills, noise=0.2):
    rng = np.random.default_rng(n)
    xy = rng.random((n, 2))
    return Points.of(xy, truth(xy) + rng.normal(0, noise, n))


def rms(differences):
    return np.sqrt(np.mean(differences**2))


def stencil_entries(shape):
    for slot, (i, j) in enumerate(OFFSETS):
        for row, column in np.ndindex(shape):
            if row + i < shape[0] and 0 <= column + j < shape[1]:
                yield slot, row * shape[1] + column, (row + i) * shape[1] + column + j


def dense(stencil, shape):
    slot, a, b = np.array(list(stencil_entries(shape))).T
    matrix = np.zeros((stencil.shape[1],) * 2)
    matrix[a, b] = matrix[b, a] = stencil[slot, a]
    return matrix


def test_basis_matches_scipy():
    knots, x = np.array([0, 1, 1.5, 3, 3.2, 6]), np.linspace(0, 6, 47)
    basis = Basis([knots])
    expected = BSpline(np.r_[-2, -1, knots, 8.8, 11.6], np.eye(basis.size), 2)
    for times in range(3):
        found = basis.matrix(*basis.at(x[:, None], (0,) * times)).toarray()
        assert_allclose(found, expected(x, times), atol=1e-12)


def test_penalty_is_the_bending_energy_of_a_quadratic():
    basis = Basis([np.array([0, 0.5, 2, 3]), np.array([0, 1, 1.5, 2])])
    xy = np.random.default_rng(0).random((400, 2)) * [3, 2]
    x, y = xy.T
    matrix = basis.matrix(*basis.at(xy)).toarray()
    alpha = np.linalg.lstsq(matrix, x**2 + 3 * x * y - 2 * y**2 + x, rcond=None)[0]
    energy = alpha @ dense(basis.penalty(), basis.shape) @ alpha
    assert energy == pytest.approx((2**2 + 2 * 3**2 + 4**2) * 3 * 2)


@pytest.mark.parametrize("shape", [(3, 3), (400, 1), (29, 23), (5, 90)])
def test_nested_dissection_matches_dense_algebra(shape):
    rng = np.random.default_rng(0)
    stencil = rng.uniform(-1, 1, (len(OFFSETS), shape[0] * shape[1]))
    stencil[0] += 12
    matrix, right = dense(stencil, shape), rng.normal(size=(stencil.shape[1], 2))
    factor = Factor(Dissection(shape), stencil)
    assert_allclose(matrix @ factor.solve(right), right, atol=1e-12)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    expected = np.linalg.inv(matrix) * (matrix != 0)
    assert_allclose(dense(factor.inverse_stencil(), shape), expected, atol=1e-13)


def test_derivatives_in_log_smoothing_match_finite_differences():
    plain = survey(100)
    points = Points.of(plain.xy, plain.values, covariates=np.cos(40 * plain.xy[:, 0]))
    problem = reduce_points(points, Settings(), "tps-grid")
    system, probes, h = System(problem, 1 / 8), draw_probes(problem), 1e-2
    before, here, after = (system.trial(-6 + step, probes) for step in (-h, 0, h))
    for a, b, c in zip(before.series, here.series, after.series, strict=True):
        differences = [(c[0] - a[0]) / (2 * h), (c[0] - 2 * b[0] + a[0]) / h**2]
        assert_allclose(b[1:], differences, rtol=2e-3)
    moved = rms(after.coefficients - here.coefficients)
    assert rms(here.coefficients_at(-6 + h) - after.coefficients) < moved / 50


def test_held_out_error_is_within_two_percent_of_the_exact_spline():
    points, xy = survey(3000), np.random.default_rng(1).random((1000, 2))
    grid, exact = (
        fit(points, Settings()).evaluate(xy, stderr=True) for fit in (fit_grid, fit_exact)
    )
    # Against the noiseless truth, which is far stricter than against held-out observations.
    assert rms(grid["value"] - hills(xy)) == pytest.approx(
        rms(exact["value"] - hills(xy)), rel=0.02
    )
    assert_allclose(grid["stderr"], exact["stderr"], rtol=0.05)


@pytest.mark.parametrize(
    "settings",
    [
        Settings(smoothing="reml"),
        Settings(smoothing="cp"),
        Settings(smoothing="cp", noise=0.3),
        Settings(smoothing=1e-3),
        Settings(df=30),
    ],
)
def test_follows_the_exact_spline_with_covariates_and_past_the_points(settings):
    plain, rng = survey(400), np.random.default_rng(2)
    covariates = rng.normal(size=(400, 1))
    points = Points.of(plain.xy, plain.values + covariates, rng.uniform(0.5, 2, 400), covariates)
    grid, exact = fit_grid(points, settings), fit_exact(points, settings)
    # Detail finer than a cell adds a little to the exact df, and nothing to the surface.
    assert grid.summary()["df"] == pytest.approx(exact.summary()["df"], rel=0.1)
    for name in ("noise_std", "gcv", "coefficients", "coefficient_stderr"):
        assert grid.summary()[name] == pytest.approx(exact.summary()[name], rel=0.05)
    xy = rng.uniform(-0.5, 1.5, (400, 2))
    found, expected = (spline.evaluate(xy, covariates, stderr=True) for spline in (grid, exact))
    assert np.abs((found["value"] - expected["value"]) / expected["stderr"]).max() < 0.3


def test_one_dimension_follows_the_cubic_smoothing_spline():
    x = np.linspace(0, 360, 101)
    y = np.sin(x / 30) + np.random.default_rng(3).normal(0, 0.5, 101)
    found = fit_grid(Points.of(x[:, None], y), Settings()).evaluate(x[:, None])["value"]
    assert_allclose(found, make_smoothing_spline(x / 360, y)(x / 360), atol=0.02)


def test_detail_that_coarse_grids_cannot_see_is_not_taken_for_noise():
    def ripples(xy):
        return np.sin(50 * xy[:, 0]) * np.sin(50 * xy[:, 1])

    summary = fit_grid(survey(3000, ripples, noise=0.3), Settings()).summary()
    assert summary["noise_std"] < 0.33


def test_warns_when_the_finest_grid_is_not_enough(monkeypatch):
    monkeypatch.setattr(nested, "MAX_CELLS", 1600)
    with pytest.warns(CsrbfWarning, match="finest grid"):
        assert not fit_grid(survey(500, noise=0.01), Settings()).summary()["grid_settled"]


def test_refusals():
    with pytest.raises(OptionError, match='method="tps"'):
        fit_grid(survey(20), Settings(order=3))
    with pytest.raises(DataError, match="one or two coordinates"):
        fit_grid(Points.of(np.random.default_rng(0).random((20, 3)), np.zeros(20)), Settings())
