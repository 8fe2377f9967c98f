"""Files saved in format 5 must open, whole, in every release. Never write these files again.

"time" is a robust fit over space and time by patches, with a stray station. "limited" has censored
values, elevation as a coordinate, and a raster and a Surface as its limits. "section" has axes in
different units. "cube" was a raster with one time missing. All else is stored as in format 4.
"""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geo_csrbf
from tests.saved_surfaces import assert_survives_saving

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("name", "count"), [("time", 1656), ("limited", 150), ("section", 200), ("cube", 320)]
)
def test_a_version_5_file_predicts_what_it_did(name, count, tmp_path):
    surface = geo_csrbf.load(DATA / f"surface-v5-{name}.nc")
    table = pd.read_csv(DATA / f"surface-v5-{name}.csv")
    geometry = gpd.points_from_xy(table.x, table.y, crs=surface.crs)
    places = gpd.GeoDataFrame(table[["elev", "date"]], geometry=geometry)
    found = surface.predict(places, stderr=True, interval=0.95).drop(columns="geometry")
    stored = table.drop(columns=["x", "y", "elev", "date"])
    assert list(found) == list(stored) and stored.notna().all(axis=None)
    np.testing.assert_allclose(found, stored, rtol=1e-6, atol=1e-6)
    assert surface.residuals().fitted.count() == count
    assert_survives_saving(surface, places, tmp_path)


def test_a_saved_cube_keeps_its_missing_time():
    assert geo_csrbf.load(DATA / "surface-v5-cube.nc").grid().z.shape == (6, 8, 8)
