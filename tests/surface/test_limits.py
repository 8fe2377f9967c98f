"""limits= against the same surface without them, cut off by NumPy."""

import dask_geopandas
import numpy as np
import pandas as pd
import pytest

import geo_csrbf
from geo_csrbf import CsrbfWarning, OptionError
from tests import surveys

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond limits=")
SURVEY = surveys.hills(0, 120)
PLACES = surveys.places(SURVEY.probes[:300])


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"method": "tps"}])
def test_every_quantity_keeps_to_the_limits(options, tmp_path):
    asked = {"stderr": True, "interval": 0.9, "derivatives": ["gradient", "curvature"]}
    free = geo_csrbf.fit(SURVEY.frame(), "z", **options).predict(PLACES, **asked)
    with pytest.warns(CsrbfWarning, match="beyond limits="):
        geo_csrbf.fit(SURVEY.frame(), "z", limits=(95, 104), **options).save(tmp_path / "s.nc")
    surface = geo_csrbf.load(tmp_path / "s.nc")
    found, held = surface.predict(PLACES, **asked), ~free.z.between(95, 104)
    assert 30 < held.sum() < 270
    np.testing.assert_allclose(found.z, free.z.clip(95, 104))
    for name in ("z_dx", "z_dy", "z_curvature"):
        np.testing.assert_allclose(found[name], free[name].where(~held, 0))
    for name in ("z_lower", "z_upper"):
        np.testing.assert_allclose(found[name][~held], free[name].clip(95, 104)[~held])
    assert found.z_lower.min() >= 95 and found.z_upper.max() <= 104
    assert (found.z_lower < found.z_upper).all() and (found.z_stderr > 0).all()
    clear = (free.z_lower > 95) & (free.z_upper < 104)
    np.testing.assert_allclose(found.z_stderr[clear], free.z_stderr[clear])
    assert surface.residuals().fitted.between(95, 104).all()
    assert surface.summary()["limits"] == [95, 104]


@pytest.mark.parametrize("partitions", [None, 2])
def test_each_slice_of_a_stack_keeps_to_its_own_data(partitions):
    table = pd.DataFrame({f"t{k}": SURVEY.z.clip(96, 104) + 10 * k for k in range(4)})
    points = SURVEY.frame().join(table)
    points = dask_geopandas.from_geopandas(points, partitions) if partitions else points
    grid = geo_csrbf.smooth(points, list(table), stack="h", limits="data", resolution=25).h
    np.testing.assert_array_equal(grid.min(["y", "x"]), table.min())
    np.testing.assert_array_equal(grid.max(["y", "x"]), table.max())


def test_a_fold_is_limited_by_its_training_data_alone():
    points = SURVEY.frame()
    each = geo_csrbf.cross_validate(points, "z", limits="data", folds=2, per_point=True)
    for fold, held_out in each.groupby("fold"):
        assert held_out.upper.max() == points.z[each.fold != fold].max()


@pytest.mark.parametrize("limits", [0, (1, 1), (2, 1), (0, np.nan), "date", (1, 2, 3), ("a", 1)])
def test_malformed_limits_are_refused(limits):
    with pytest.raises(OptionError, match="limits="):
        geo_csrbf.fit(SURVEY.frame(), "z", limits=limits)
