"""Draws and totals of a fit that is a mosaic of charts."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

from geo_csrbf import DataError


@pytest.fixture(scope="module")
def globe():
    rng = np.random.default_rng(0)
    lon, sine = rng.uniform(-180, 180, 400), rng.uniform(-1, 1, 400)
    z = sine**2 + np.sin(np.radians(3 * lon)) * (1 - sine**2) / 3 + rng.normal(0, 0.02, 400)
    places = gpd.points_from_xy(lon, np.degrees(np.arcsin(sine)), crs=4326)
    return gpd.GeoDataFrame({"z": z}, geometry=places).csrbf.fit("z")


def test_the_spread_is_the_standard_error_on_and_between_charts(globe):
    stderr = globe.grid(resolution=9, stderr=True).z_stderr.values
    ratio = globe.simulate(256, resolution=9).z.values.std(axis=0) / stderr
    assert np.median(ratio) == pytest.approx(1, abs=0.04) and np.abs(ratio - 1).max() < 0.25


@pytest.mark.filterwarnings("ignore:The grid")
def test_draws_are_continuous_at_180_degrees_and_at_a_pole(globe):
    for crs, bounds, cell in [
        (4326, (179.9999, 0, 180.0001, 1e-4), 1e-4),
        (3413, (-9, -9, 9, 9), 9),
    ]:
        draws = globe.simulate(8, crs=crs, bounds=bounds, resolution=cell).z.values
        assert np.ptp(draws, axis=(1, 2)).max() < 0.02 * draws.std(axis=0).min()


def test_a_mask_reaches_across_180_degrees(globe):
    cells = {"resolution": 6, "mask": "600 km", "chunks": 30}
    assert (globe.simulate(1, **cells).z.isnull() == globe.grid(**cells).z.isnull()).all()


def test_the_mean_of_the_whole_earth(globe):
    found = globe.zonal(shapely.box(-180, -90, 180, 90), draws=32).iloc[0]
    assert found["area"] == pytest.approx(5.100656e14, rel=5e-5)
    assert found.z_mean == pytest.approx(1 / 3, abs=3 * found.z_mean_stderr)
    assert found.z_mean_stderr < 0.004


def test_an_edge_is_spanned_across_180_degrees_but_not_from_a_seam(globe):
    whole = shapely.box(160, 10, 200, 40)
    found = [
        globe.zonal(shape, base="edge", draws=2).z_total[0]
        for shape in (whole, shapely.box(-200, 10, -160, 40))
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-6)
    halves = shapely.box(160, 10, 180, 40) | shapely.box(-180, 10, -160, 40)
    for shape in (halves, shapely.box(0, 60, 90, 90), shapely.box(0, 10, 360, 20)):
        with pytest.raises(DataError, match="needs a true rim"):
            globe.zonal(shape, base="edge")
