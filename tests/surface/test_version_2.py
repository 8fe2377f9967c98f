"""Files saved in format 2 must open, whole, in every release. Never write these files again."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geo_csrbf
from tests.saved_surfaces import assert_survives_saving

DATA = Path(__file__).parents[1] / "data"
POINTS = {"tracks": 1750, "strays": 151, "lines": 200, "squares": 1900, "sphere": 250, "gap": 1900}
WITH_LINES = {"lines", "squares", "gap"}
"""These are solved again from their points, and must agree within their standard errors."""


@pytest.mark.parametrize("name", POINTS)
def test_a_version_2_file_predicts_what_it_did(name, tmp_path):
    surface = geo_csrbf.load(DATA / f"surface-v2-{name}.nc")
    table = pd.read_csv(DATA / f"surface-v2-{name}.csv")
    places = gpd.GeoSeries.from_xy(table.x, table.y, crs=4326 if name == "sphere" else 32633)
    found = surface.predict(places, stderr=True, interval=0.95).drop(columns="geometry")
    stored = table.drop(columns=["x", "y"])
    if name in WITH_LINES:
        value, stderr = stored.columns[:2]
        assert (np.abs(found[value] - stored[value]) < stored[stderr]).all()
        np.testing.assert_allclose(found[stderr], stored[stderr], rtol=0.4)
        assert np.median(found[stderr] / stored[stderr]) == pytest.approx(1, abs=0.05)
    else:
        np.testing.assert_allclose(found, stored, rtol=1e-6, atol=1e-6)
    residuals = surface.residuals()
    assert residuals.fitted.count() == surface.summary()["n"] == POINTS[name]
    assert ("track_error" in residuals) == (name == "tracks")
    assert ("stray" in set(surface.findings().kind)) == (name == "strays")
    assert_survives_saving(surface, places, tmp_path)
