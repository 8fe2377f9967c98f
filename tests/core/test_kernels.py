import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.spatial.distance import pdist, squareform
from scipy.special import j0, roots_legendre

from geo_csrbf.core.kernels import (
    KERNELS,
    Buhmann,
    GaussianProduct,
    Wendland,
    kernel_from_dict,
    resolve_kernel,
)
from geo_csrbf.errors import OptionError

R = np.r_[1e-9, 1e-4, np.linspace(0.01, 0.99, 25)]
UNUSUAL = [
    Wendland(5, 2),
    Buhmann(0.5, -0.25, 0.3, 1.5),
    Buhmann(3.3, 1.2, 0.4, 2.5),
    GaussianProduct(Buhmann(2, 0), 9),
]
EXAMPLES = [*dict.fromkeys(KERNELS.values()), *UNUSUAL]


@st.composite
def buhmanns(draw):
    gamma = draw(st.floats(0.5, 6))
    alpha = draw(st.floats(-0.9, (gamma - 0.5) / 2))
    return Buhmann(gamma, alpha, draw(st.floats(0.1, 0.5)), draw(st.floats(1, 4)))


compact = st.builds(Wendland, st.integers(2, 6), st.integers(0, 4)) | buhmanns()
kernels = compact | st.builds(GaussianProduct, compact, st.floats(0, 30))


@pytest.mark.parametrize(
    ("k", "closed_form"),
    [
        (0, lambda r: (1 - r) ** 2),
        (1, lambda r: (1 - r) ** 4 * (4 * r + 1)),
        (2, lambda r: (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3),
        (3, lambda r: (1 - r) ** 8 * (32 * r**3 + 25 * r**2 + 8 * r + 1)),
    ],
)
def test_wendland_matches_closed_form_to_the_edge_of_its_support(k, closed_form):
    r = np.r_[R, 1 - 1e-8]
    assert_allclose(Wendland(2, k)(r), closed_form(r), rtol=1e-13)


@pytest.mark.parametrize(("d", "k"), [(2, 1), (4, 2), (7, 5)])
def test_wendland_is_the_integral_of_its_predecessor(d, k):
    def integral(r):
        return quad(lambda t: t * Wendland(d + 2, k - 1)(t), r, 1)[0]

    assert_allclose(Wendland(d, k)(R), [integral(r) / integral(0) for r in R], rtol=1e-9)


def test_buhmann_matches_closed_forms():
    c1 = 12 * R**2 * np.log(R) + 3 * R**4 - 16 * R**3 + 12 * R**2 + 1
    c2 = 12 * R**4 * np.log(R) - 21 * R**4 + 32 * R**3 - 12 * R**2 + 1
    assert_allclose(Buhmann(alpha=0)(R), c1, atol=1e-12)
    assert_allclose(Buhmann()(R), c2, atol=1e-12)
    assert_allclose(Buhmann().derivative(0.0, 2), -24, rtol=1e-10)


@given(buhmanns(), st.floats(0.001, 0.99))
def test_buhmann_matches_its_defining_integral(k, r):
    def integral(r):
        def integrand(b):
            return (1 - r * r / b) ** k.gamma * b**k.alpha * (1 - b**k.mu) ** k.nu

        return quad(integrand, r * r, 1, epsabs=0, epsrel=1e-9, limit=200)[0]

    assert k(r) == pytest.approx(integral(r) / integral(0), rel=1e-7)


def test_product_matches_closed_form():
    expected = np.exp(-3 * R**2) * (1 - R) ** 4 * (4 * R + 1)
    assert_allclose(GaussianProduct("wendland", rate=6)(R), expected, rtol=1e-13)


@pytest.mark.parametrize("kernel", EXAMPLES, ids=lambda kernel: kernel.name)
def test_scale_support_derivatives_and_saving(kernel):
    assert kernel(0.0) == 1
    assert not kernel([[1.0, 1.5, np.inf]]).any()
    assert not kernel.derivative([1.0, 7.0], 2).any()
    r, h = R[2:], 1e-6
    for order, lower in ((1, kernel), (2, kernel.derivative)):
        difference = (lower(r + h) - lower(r - h)) / (2 * h)
        assert_allclose(kernel.derivative(r, order), difference, rtol=1e-6, atol=1e-7)
    loaded = kernel_from_dict(json.loads(json.dumps(kernel.to_dict())))
    assert {loaded} == {kernel}


@given(kernels, st.integers(0, 2**32 - 1), st.floats(0.5, 4))
def test_kernel_matrix_is_positive_definite(kernel, seed, side):
    xy = np.random.default_rng(seed).uniform(0, side, (40, 2))
    assert np.linalg.eigvalsh(squareform(kernel(pdist(xy))) + np.eye(40))[0] > 0


@given(kernels)
def test_planar_fourier_transform_is_positive(kernel):
    # Bochner's condition catches kernels that a few random points let through.
    nodes, weights = roots_legendre(200)
    r = (nodes + 1) / 2
    transform = j0(np.outer(np.linspace(0, 30, 121), r)) @ (weights * r * kernel(r))
    assert transform.min() > 0


@pytest.mark.parametrize(
    ("family", "parameters", "message"),
    [
        (Wendland, {"d": 1}, "positive definite"),
        (Wendland, {"k": -1}, "positive definite"),
        (Wendland, {"k": 1.5}, "whole number"),
        (Wendland, {"k": 500}, "k <= 20"),
        (Buhmann, {"gamma": 1, "alpha": 0.5}, "positive definite"),
        (Buhmann, {"alpha": -1}, "positive definite"),
        (Buhmann, {"mu": 1}, "positive definite"),
        (Buhmann, {"nu": 0.5}, "positive definite"),
        (Buhmann, {"gamma": np.nan}, "finite"),
        (GaussianProduct, {"rate": -1}, "positive definite"),
        (GaussianProduct, {"compact": "gaussian"}, "not a kernel"),
    ],
)
def test_bad_parameters_are_refused(family, parameters, message):
    with pytest.raises(OptionError, match=message):
        family(**parameters)


def test_names():
    assert resolve_kernel("Wendland_C4") == Wendland(2, 2)
    assert resolve_kernel("wendland").name == "wendland-c2"
    assert Wendland(4, 1).name == "Wendland(d=4, k=1)"
    with pytest.raises(OptionError, match="wendland-c0"):
        resolve_kernel("cubic")
    with pytest.raises(OptionError, match="does not describe"):
        kernel_from_dict({"family": "cubic"})
