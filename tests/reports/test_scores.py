import numpy as np
import pytest
from scipy.stats import norm

from geo_csrbf.validation.scores import Forecast

MEAN, STD = np.array([0.0, 1.0, -2.0, 0.5]), np.array([1.0, 0.3, 0.01, 0.6])
OBSERVED = np.array([0.1, 3.0, 9.0, 0.5])


def test_crps_matches_the_closed_form_for_a_normal():
    z = (OBSERVED - MEAN) / STD
    exact = STD * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(Forecast(MEAN, STD).crps(OBSERVED), exact, rtol=1e-3)


def test_crps_matches_the_closed_form_for_a_lognormal():
    z = (np.log(OBSERVED) - MEAN) / STD
    tail = norm.cdf(z - STD) + norm.cdf(STD / 2**0.5) - 1
    exact = OBSERVED * (2 * norm.cdf(z) - 1) - 2 * np.exp(MEAN + STD**2 / 2) * tail
    np.testing.assert_allclose(Forecast(MEAN, STD, "log").crps(OBSERVED), exact, rtol=1e-3)


def test_scores_of_a_small_case():
    scores = Forecast(np.array([1.0, 5.0]), np.zeros(2)).scores(np.array([1.0, 1.0]), 0.9)
    expected = {"rmse": 8**0.5, "mae": 2, "bias": 2, "crps": 2, "coverage": 0.5}
    assert scores == pytest.approx(expected)
