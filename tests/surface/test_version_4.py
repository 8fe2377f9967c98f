"""Files saved in format 4 must open, whole, in every release. Never write these files again.

Both have a wall, a ditch, a shore, a breakline without heights, a fault with a seam and a
covariate. Surfaces without lines are stored as in format 3.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geo_csrbf
from tests import surveys
from tests.saved_surfaces import assert_survives_saving

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(("name", "count"), [("exact", 150), ("patches", 1600)])
def test_a_version_4_file_predicts_what_it_did(name, count, tmp_path):
    surface = geo_csrbf.load(DATA / f"surface-v4-{name}.nc")
    table = pd.read_csv(DATA / f"surface-v4-{name}.csv")
    places = surveys.places(table[["x", "y"]].to_numpy()).assign(ripples=table.ripples)
    found = surface.predict(places, stderr=True, interval=0.95).drop(columns="geometry")
    stored = table.drop(columns=["x", "y", "ripples"])
    assert list(found) == list(stored) and stored.notna().all(axis=None)
    np.testing.assert_allclose(found, stored, rtol=1e-6, atol=1e-6)
    assert surface.residuals().fitted.count() == count
    assert_survives_saving(surface, places, tmp_path)
