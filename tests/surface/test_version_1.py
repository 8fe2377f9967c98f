"""Files saved in format 1 must open, whole, in every release. Never write these files again."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geo_csrbf

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize("name", ["cascade", "one-level", "stack", "tps", "tps-grid"])
def test_a_version_1_file_predicts_what_it_did(name):
    surface = geo_csrbf.load(DATA / f"surface-v1-{name}.nc")
    table = pd.read_csv(DATA / f"surface-v1-{name}.csv")
    places = gpd.GeoDataFrame(
        table[["cov"]], geometry=gpd.points_from_xy(table.x, table.y), crs=32633
    )
    found = surface.predict(places, stderr=True, interval=0.95).drop(columns="geometry")
    assert list(found) == list(table)[3:]
    np.testing.assert_allclose(found, table[list(found)], rtol=1e-6, atol=1e-6)
    assert surface.residuals().notna().any().all()
