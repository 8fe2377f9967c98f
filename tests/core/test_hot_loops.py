"""Each specialised loop gives what the general code does."""

import numpy as np
import pytest

from benchmarks.hot_loops import LOOPS


@pytest.mark.parametrize("loop", LOOPS)
def test_a_specialised_loop_agrees_with_the_general_one(loop):
    pair = loop()
    expected = pair.general()
    assert np.ptp(expected) > 0.1
    assert np.abs(pair.as_general(pair.specialised()) - expected).max() < 1e-9
