"""What it means for a surface to come back whole from its file."""

import numpy as np
import pandas as pd

import geo_csrbf


def assert_survives_saving(surface, places, folder):
    surface.save(folder / "again.nc")
    again = geo_csrbf.load(folder / "again.nc")
    for table in (
        lambda one: one.predict(places, stderr=True, interval=0.95),
        lambda one: one.residuals(),
        lambda one: one.findings(),
    ):
        pd.testing.assert_frame_equal(table(again), table(surface), rtol=1e-9, atol=1e-12)
    assert again.crs == surface.crs and repr(again) == repr(surface)
    for one, other in zip(surface.slices(), again.slices(), strict=True):
        np.testing.assert_equal(other.model.summary(), one.model.summary())
        np.testing.assert_equal(other.model.criterion_curve(), one.model.criterion_curve())
        np.testing.assert_equal(other.model.tiles(), one.model.tiles())
