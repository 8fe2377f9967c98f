"""Stray places stay in the fit, and change nothing about the main body."""

import warnings

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf import CsrbfWarning
from geo_csrbf.ingest.observations import observe
from geo_csrbf.ingest.source import Selection
from tests import surveys

pytestmark = pytest.mark.filterwarnings("ignore:Stray points")
CORNER = np.array([5e5, 5.2e6])


def frame(xy, crs=32633):
    z = np.sin(np.arange(len(xy)))
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(*np.transpose(xy)), crs=crs)


def stray_rows(xy, crs=32633):
    strays = observe(frame(xy, crs), Selection(columns=("z",)), None).strays
    return [] if strays is None else strays.rows.tolist()


@pytest.mark.parametrize("method", ["csrbf", "tps"])
def test_the_body_is_exactly_the_clean_fit_and_the_stray_is_honoured(method, tmp_path):
    clean = surveys.hills(1, 120)
    points = surveys.with_rows(clean, [(0, 0)], 7.0).frame().iloc[::-1]
    with pytest.warns(CsrbfWarning, match=r"row 120 at \(0, 0\)"):
        surface = geo_csrbf.fit(points, "z", method=method)
    expected = geo_csrbf.fit(clean.frame(), "z", method=method)
    xr.testing.assert_allclose(surface.grid(), expected.grid(), atol=1e-9, rtol=0)
    assert surface.summary()["n"] == 121 and surface.summary()["rows_dropped"] == 0
    assert surface.residuals().fitted[120] == pytest.approx(7)
    surface.save(tmp_path / "s.nc")
    loaded = geo_csrbf.load(tmp_path / "s.nc")
    pd.testing.assert_frame_equal(loaded.residuals(), surface.residuals())
    pd.testing.assert_frame_equal(loaded.findings(), surface.findings())
    assert loaded.grid().sizes == expected.grid().sizes


@pytest.mark.parametrize("n", [30, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_planar_strays_near_and_far(n, seed):
    rng = np.random.default_rng(seed)
    body, few = rng.uniform(0, 1000, (n, 2)) + CORNER, max(n // 50, 1)
    scattered = CORNER + rng.uniform(1e5, 1e6, (min(few, 6), 2))
    slips = body[:few, ::-1], body[:few] * [1, 10], body[:few] * [0, 1]
    for extra in ([CORNER + 6000], [(1e30, 1e30)], np.zeros((n, 2)), scattered, *slips):
        assert stray_rows(np.vstack([body, extra])) == list(range(n, n + len(extra)))


@pytest.mark.parametrize("seed", range(5))
def test_outskirts_clusters_and_corridors_are_not_strays(seed):
    rng = np.random.default_rng(seed)
    town = rng.normal(0, 300, (600, 2))
    layouts = [
        town,
        np.vstack([town, rng.uniform(-2e4, 2e4, (25, 2))]),
        np.vstack([town, rng.normal(8e4, 300, (12, 2))]),
        np.vstack([town, town[:300] + 1e5]),
        town * [50, 0.1],
        rng.standard_t(3, (3000, 2)) * 100,
    ]
    assert [stray_rows(xy + CORNER) for xy in layouts] == [[]] * len(layouts)


@pytest.mark.parametrize("centre", [(11, 47), (-105, 40), (179.9, -17)])
def test_slips_in_degrees_set_neither_the_crs_nor_the_bounds(centre):
    body = np.random.default_rng(0).uniform(-0.5, 0.5, (200, 2)) + centre
    body[:, 0] = (body[:, 0] + 180) % 360 - 180
    selection = Selection(columns=("z",))
    clean = observe(frame(body, 4326), selection, None)
    for extra in ([(0, 0)], body[:10, ::-1], body[:10] * [1, -1]):
        found = observe(frame(np.vstack([body, extra]), 4326), selection, None)
        assert found.strays.rows.tolist() == list(range(200, 200 + len(extra)))
        assert (found.crs, found.bounds) == (clean.crs, clean.bounds)


def test_a_stray_with_no_place_in_the_crs_is_left_out_and_said_to_be():
    body = np.random.default_rng(0).uniform(-0.5, 0.5, (40, 2)) + np.array([-105, 40])
    with pytest.warns(CsrbfWarning, match="row 40 .*swapped.* 1 cannot be placed"):
        surface = geo_csrbf.fit(frame(np.vstack([body, [(40, -105)]]), 4326), "z")
    assert surface.summary()["rows_dropped"] == 1
    assert surface.residuals().fitted.isna().tolist() == [False] * 40 + [True]


def test_partitions_give_the_same_surface_across_the_handover():
    points = surveys.with_rows(
        surveys.hills(0, 100), np.add(CORNER, [[9e3, 0], [0, -2e4]]), [5, 9]
    ).frame()
    lazy = geo_csrbf.fit(dask_geopandas.from_geopandas(points, 3), "z")
    options = {"bounds": (*(CORNER - 25e3), *(CORNER + 25e3)), "resolution": 2500, "stderr": True}
    found = lazy.grid(**options, chunks=7)
    xr.testing.assert_allclose(found, geo_csrbf.fit(points, "z").grid(**options))
    assert np.isfinite(found.to_array()).all()
    assert lazy.findings()[["kind", "x", "y"]].values.tolist() == [["stray", 509e3, 5.2e6]]


def test_cross_validation_scores_the_body_and_warns_once():
    clean = surveys.hills(0, 80)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scores = geo_csrbf.cross_validate(surveys.stray_row(clean).frame(), "z", folds=2)
    assert len(caught) == 1
    pd.testing.assert_frame_equal(scores, geo_csrbf.cross_validate(clean.frame(), "z", folds=2))
