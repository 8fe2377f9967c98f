import gc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geo_csrbf
from geo_csrbf import CsrbfWarning, DataError

dask_geopandas = pytest.importorskip("dask_geopandas")

OPTIONS = {"resolution": "40 km", "mask": "30 km", "weights": "w", "stderr": True, "nodata": -1}


@pytest.fixture(scope="module")
def frame(sample):
    """Across the antimeridian, with some rows to drop, and too many to be held as one block."""
    frame = sample(3200, (172, -20, 190, -10), 4326)
    frame["w"] = np.random.default_rng(0).uniform(0.5, 2, len(frame))
    frame.loc[:9, "elev"] = -1
    return frame


@pytest.fixture(scope="module")
def expected(frame):
    with pytest.warns(CsrbfWarning, match="Dropped 10 of 3,200"):
        return frame.csrbf.smooth("elev", **OPTIONS).load()


@pytest.mark.parametrize("form", ["dask-geopandas", "xarray", "parquet"])
def test_input_out_of_memory_gives_the_same_raster(frame, expected, tmp_path, monkeypatch, form):
    shuffled = frame.sample(frac=1, random_state=1).reset_index(drop=True)
    lazy = dask_geopandas.from_geopandas(shuffled, npartitions=3)
    if form == "xarray":
        table = shuffled.get_coordinates().set_axis(["lon", "lat"], axis=1)
        lazy = table.join(shuffled[["elev", "w"]]).to_xarray().chunk(1000)
    elif form == "parquet":
        lazy.to_parquet(tmp_path / "points")
        lazy = geo_csrbf.read_points(tmp_path / "points")
    monkeypatch.setattr("geo_csrbf.engine.blocks.point_blocks.PointBlocks.gather", pytest.fail)
    with pytest.warns(CsrbfWarning, match="Dropped 10 of 3,200"):
        grid = lazy.csrbf.smooth("elev", **OPTIONS)
    xr.testing.assert_allclose(grid, expected, rtol=0, atol=1e-6 * frame.elev.std())
    assert grid.spatial_ref.attrs == expected.spatial_ref.attrs


def test_on_a_cluster_a_grid_outlives_its_surface(frame, expected):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, dashboard_address="127.0.0.1:0") as client:
        with pytest.warns(CsrbfWarning, match="Dropped"):
            grid = frame.csrbf.smooth("elev", **OPTIONS)
        gc.collect()
        client.submit(int).result()  # Releases reach the scheduler before this answer comes back.
        xr.testing.assert_allclose(grid.load(), expected, rtol=0, atol=1e-6 * frame.elev.std())


def test_a_wrong_column_is_found_before_anything_is_read(frame, no_computing):
    lazy = dask_geopandas.from_geopandas(frame, npartitions=3)
    with no_computing(), pytest.raises(DataError, match="Did you mean 'elev'"):
        lazy.csrbf.fit("elevn")


def test_empty_partitions_residuals_and_a_geographic_grid(survey, surface):
    lazy = dask_geopandas.from_geopandas(survey.assign(row=survey.index), npartitions=4)
    fit = lazy[lazy.row >= 100].csrbf.fit("elev")
    reference = survey[100:].csrbf.fit("elev")
    options = {"crs": 4326, "mask": "hull", "resolution": 0.001}
    xr.testing.assert_allclose(fit.grid(**options), reference.grid(**options))
    found, wanted = (one.residuals().sort_values("observed") for one in (fit, reference))
    assert_allclose(found.residual, wanted.residual, atol=1e-6)
    assert_allclose(found.get_coordinates(), wanted.get_coordinates())
