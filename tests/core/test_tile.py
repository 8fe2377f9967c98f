import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.estimation.criteria import gcv
from geo_csrbf.core.kernels import KERNELS, Wendland
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.linalg import band
from geo_csrbf.core.sites import Sites
from tests.engine_oracle import Kriging, linear, survey, wendland


def tile_of(xy, columns, weights, radius, fixed=0):
    return Tile(Sites.of(xy, columns, weights), Covariance(Wendland(), (radius,)), fixed)


@given(st.integers(1, 150), st.floats(20, 2000), st.floats(1e-3, 100), st.integers(0, 99))
def test_coefficients_and_inverse_match_a_dense_solve(n, radius, smoothing, seed):
    xy, z = survey(n, seed=seed)
    weights = np.random.default_rng(seed).uniform(0.3, 3, n)
    tile = tile_of(xy, z[:, None], weights, radius)
    inverse = np.linalg.inv(wendland(xy, xy, radius) + np.diag(smoothing / weights))
    expected = (inverse @ z)[tile.order]
    assert np.abs(tile.coefficients(smoothing)[0] - expected).max() < 1e-9 * np.abs(expected).max()
    diagonal = (inverse.diagonal() / weights)[tile.order]
    np.testing.assert_allclose(tile.inverse_diagonal(smoothing), diagonal, rtol=1e-9)


@pytest.mark.parametrize("smoothing", [1e-4, 0.05, 10])
def test_trace_and_gcv_with_trend_and_weights_match_a_dense_solve(smoothing):
    xy, z = survey(700)
    weights = np.random.default_rng(1).uniform(0.3, 3, len(z))
    figures = tile_of(xy, np.column_stack([z, linear(xy)]), weights, 170, fixed=3).figures(
        smoothing
    )
    dense = Kriging(xy, z, 170, smoothing / weights)
    assert figures.trace == pytest.approx(dense.trace, rel=1e-9)
    assert gcv(figures) == pytest.approx(dense.gcv(weights), rel=1e-9)


def test_one_factorisation_gives_the_figures_at_nearby_smoothing():
    xy, z = survey(900)
    tile = tile_of(xy, np.column_stack([z, linear(xy)]), np.ones(len(z)), 170, fixed=3)
    smoothing = np.array([0.01, 0.05, 0.3])
    curve = tile.quadrature(0.05).figures(smoothing)
    for k, one in enumerate(smoothing):
        exact = tile.figures(one)
        assert curve.rss[k] == pytest.approx(exact.rss, rel=5e-3)
        assert curve.trace[k] == pytest.approx(exact.trace, rel=0.03)
        assert curve.log_det[k] == pytest.approx(exact.log_det, rel=0.03)


@pytest.mark.parametrize("radius", [1.2, 1.5, 2.0, 2.3, 3.7, 5.64])
def test_on_a_lattice_the_band_is_no_wider_than_zhangs_theorem(radius):
    side = 25
    xy = np.random.default_rng(0).permutation(
        np.indices((side, side), dtype=float).reshape(2, -1).T
    )
    tile = tile_of(xy, xy[:, :1], np.ones(len(xy)), radius)
    whole = int(radius)
    assert tile.band.shape[1] - 1 <= whole * side + int(np.sqrt(radius**2 - whole**2))


def test_a_track_is_sorted_along_itself():
    y = np.linspace(0, 1000, 800)
    tile = tile_of(np.column_stack([np.sin(y), y]), y[:, None], np.ones(800), 20)
    assert tile.band.shape[1] < 20


def test_no_dense_matrix_is_made():
    xy, z = survey(6000)
    tile_of(xy[:50], z[:50, None], np.ones(50), 45).figures(0.1)
    tracemalloc.start()
    tile_of(xy, z[:, None], np.ones(len(z)), 45).figures(0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(z) ** 2 / 4


@pytest.mark.parametrize("name", sorted(KERNELS))
def test_every_kernel_is_assembled_as_it_is_defined(name):
    xy, z = survey(200)
    tile = Tile(Sites.of(xy, z[:, None], np.ones(200)), Covariance(KERNELS[name], (300.0,)))
    dense = KERNELS[name](cdist(tile.sites.xy, tile.sites.xy) / 300)
    np.testing.assert_allclose(band.multiply(tile.band, np.eye(200)), dense, atol=1e-10)
