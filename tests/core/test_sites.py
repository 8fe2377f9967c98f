import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.kriging.rim_weights import rim_weights
from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.sites import Sites, place_order
from tests.engine_oracle import survey


@given(st.integers(2, 400), st.floats(5, 900), st.integers(0, 99))
def test_cell_means_merged_in_parts_match_pandas(n, size, seed):
    xy, z = survey(n, seed=seed)
    xy -= 300
    weight = np.random.default_rng(seed).uniform(0.1, 5, n)
    sites = Sites.of(xy, z[:, None], weight)
    halves = [sites.take(rows).by_cell(size) for rows in np.array_split(np.arange(n), 2)]
    cells = Sites.concatenate(halves).by_cell(size)
    cells = cells.take(place_order(np.floor(cells.xy / size)))
    sums = pd.DataFrame({"w": weight, "z": weight * z, "zz": weight * z * z})
    sums = sums.groupby(list(np.floor(xy / size).T)).sum()
    np.testing.assert_allclose(cells.values[:, 0], sums.z / sums.w)
    np.testing.assert_allclose(cells.scatter, sums.zz - sums.z**2 / sums.w, atol=1e-8)


@given(st.integers(1, 300), st.integers(1, 40), st.integers(0, 99))
def test_nearest_matches_a_tree(n, k, seed):
    xy, seeds = survey(n, seed=seed)[0], 2 * survey(5, seed=seed + 100)[0] - 500
    expected = KDTree(xy).query(seeds, np.arange(min(k, n)) + 1)[1]
    np.testing.assert_array_equal(nearest(xy, seeds, k), expected)


def test_screening_weights_favour_the_rim_of_an_island():
    xy = np.indices((25, 25), dtype=float).reshape(2, -1).T.copy()
    box = np.array([-1.0, -1, 26, 26])
    weights = rim_weights(xy, np.full(len(xy), 0.01), Covariance(Wendland(), (8.0,)), box)
    weights = weights.reshape(25, 25)
    assert weights.min() > 0
    assert weights[0, 12] > 3 * weights[12, 12] > weights[1, 12]
