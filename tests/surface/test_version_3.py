"""Files saved in format 3 must open, whole, in every release. Never write these files again."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geo_csrbf
from tests.saved_surfaces import assert_survives_saving

DATA = Path(__file__).parents[1] / "data"
POINTS = {"exact": 200, "patches": 1600, "cascade": 1600, "both": 2600, "stack": 120, "sphere": 250}
"""The first four are named for their solvers. The first two have barriers, a closed region, a
breakline with heights, tracks, a covariate, weights and a blunder."""


@pytest.mark.parametrize("name", POINTS)
def test_a_version_3_file_predicts_what_it_did(name, tmp_path):
    surface = geo_csrbf.load(DATA / f"surface-v3-{name}.nc")
    table = pd.read_csv(DATA / f"surface-v3-{name}.csv")
    geometry = gpd.points_from_xy(table.x, table.y)
    places = gpd.GeoDataFrame(table[["ripples"]], geometry=geometry, crs=surface.crs)
    found = surface.predict(places, stderr=True, interval=0.95).drop(columns="geometry")
    stored = table.drop(columns=["x", "y", "ripples"])
    assert list(found) == list(stored) and stored.notna().all(axis=None)
    np.testing.assert_allclose(found, stored, rtol=1e-6, atol=1e-6)
    residuals = surface.residuals()
    assert (residuals.filter(like="fitted").count() == POINTS[name]).all()
    assert ("track_error" in residuals) == (name in ("exact", "patches", "cascade"))
    if name in ("exact", "patches"):
        assert residuals.outlier[0]
    assert_survives_saving(surface, places, tmp_path)
