"""Means over polygons where the logarithm of the surface is poorly known."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.stats import norm

import geo_csrbf
from geo_csrbf import CsrbfWarning
from geo_csrbf.surface.zonal_tails import CEILING, mean_and_tail

pytestmark = pytest.mark.filterwarnings("error:.*rests on the tail")
SITE = shapely.box(0, 0, 1000, 1000)


def plume(x, y):
    return 0.01 + 500 * np.exp(-(((x - 400) / 150) ** 2) - ((y - 500) / 70) ** 2)


@pytest.mark.parametrize("limits", [None, (0.5, np.inf), (-np.inf, 40), (0.5, 40), (2, 3)])
@pytest.mark.parametrize("stderr", [0, 0.3, 2, 11])
def test_the_mean_is_that_of_the_quantiles(limits, stderr):
    low, high = limits or (0, np.inf)
    factors = np.exp(stderr * norm.ppf((np.arange(200_000) + 0.5) / 200_000))
    wanted = np.clip(np.clip(1, low, high) * np.minimum(factors, CEILING), low, high).mean()
    mean, _ = mean_and_tail(limits and np.array(limits), np.zeros(1), np.full(1, stderr))
    assert mean == pytest.approx(wanted, rel=3e-3)


def test_a_plume_among_non_detects_has_its_true_mean():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, 300))
    measured = plume(x, y) * np.exp(rng.normal(0, 0.3, 300))
    texts = ["<0.5" if value < 0.5 else str(value) for value in measured]
    samples = gpd.GeoDataFrame({"c": texts}, geometry=gpd.points_from_xy(x, y))
    found = geo_csrbf.fit(samples, "c", transform="log").zonal(SITE, draws=32).iloc[0]
    assert 0.5 < found.c_mean_stderr < 2.5
    assert found.c_mean == pytest.approx(16.5, abs=2 * found.c_mean_stderr)


@pytest.mark.filterwarnings("ignore:.*wholly outside")
def test_a_mean_that_rests_on_the_tail_is_warned_of_and_a_limit_mends_it():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 400, (2, 150))
    values = np.exp(4 * np.sin(x / 40) * np.cos(y / 50) + rng.normal(0, 0.1, 150))
    samples = gpd.GeoDataFrame({"c": values}, geometry=gpd.points_from_xy(x, y))
    zones = [shapely.box(100, 100, 300, 300), shapely.box(400, 400, 700, 700)]
    free = geo_csrbf.fit(samples, "c", transform="log")
    bounded = geo_csrbf.fit(samples, "c", transform="log", limits=(None, 100))
    for surface, base in ((free, 0), (bounded, free)):
        with pytest.warns(CsrbfWarning, match="'1'.*the mean of 'c' rests on the tail"):
            surface.zonal(zones, base=base, draws=4)
    found = bounded.zonal(zones[1]).iloc[0]
    means = bounded.simulate(128, bounds=zones[1].bounds, resolution=15).c.mean(["x", "y"]).values
    assert found.c_mean == pytest.approx(means.mean(), abs=4 * means.std() / 128**0.5)
    assert found.c_mean_stderr == pytest.approx(means.std(), rel=0.35)
