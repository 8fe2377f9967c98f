"""Files saved in format 1 must open, whole, in every release. Never write these files again."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geo_csrbf
from tests.saved_surfaces import assert_survives_saving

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
    residuals = surface.residuals()
    for one in surface.slices():
        prefix, n = f"{one.name}_" * (len(surface.slices()) > 1), one.model.summary()["n"]
        own = residuals.filter(regex=f"^{prefix}(observed|fitted|leverage|loo_residual)$").dropna()
        assert own.shape == (n, 4)
        if not surface.summary(time=one.observed.variable.labels[one.position] if prefix else None)[
            "coefficients"
        ]:
            again = surface.predict(residuals.geometry[own.index])[one.name]
            np.testing.assert_allclose(own[f"{prefix}fitted"], again, atol=1e-6)


@pytest.mark.parametrize("name", ["cascade", "one-level", "stack", "tps", "tps-grid"])
def test_saving_again_loses_nothing(name, tmp_path):
    table = pd.read_csv(DATA / f"surface-v1-{name}.csv")
    places = gpd.GeoDataFrame(
        table[["cov"]], geometry=gpd.points_from_xy(table.x, table.y), crs=32633
    )
    assert_survives_saving(geo_csrbf.load(DATA / f"surface-v1-{name}.nc"), places, tmp_path)
