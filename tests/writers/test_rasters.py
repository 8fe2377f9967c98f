import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rasterio.transform import Affine

from geo_csrbf.errors import DataError, FileError, OptionError
from geo_csrbf.io.writers.formats import write_raster


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_stack_comes_back_through_xarray(make_grid, tmp_path, name):
    days = xr.DataArray([1.0, 2], coords={"time": pd.date_range("2020-01-01", periods=2)})
    grid = make_grid(300, 560).isel(x=slice(None, None, 2))
    grid = grid.assign(stack=(days * grid.elev).astype("f4"), noise=days)
    grid.attrs = {"radius": 500.0, "robust": False, "trend": None, "bounds": (1, 2.5)}
    for _ in range(2):  # the second write replaces the first
        write_raster(grid.chunk(170), tmp_path / name)
    with xr.open_dataset(tmp_path / name, decode_coords="all") as back:
        xr.testing.assert_equal(back.load(), grid)
        assert back["stack"].dtype == np.float32
        assert back.rio.crs.to_epsg() == 32633
        recorded = Affine.from_gdal(*map(float, back.spatial_ref.GeoTransform.split()))
        assert recorded == Affine(20, 0, 4e5 - 5, 0, -10, 5e6)
        assert (back.radius, back.robust, back.elev.units) == (500, "false", "m")
    assert [file.name for file in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_the_grid_is_not_modified(make_grid, tmp_path, name):
    grid = make_grid().isel(x=slice(5, None)).assign_attrs(trend=None)
    before = grid.copy(deep=True)
    write_raster(grid, tmp_path / name)
    xr.testing.assert_identical(grid, before)


def test_a_grid_read_lazily_from_the_target_can_replace_it(make_grid, tmp_path):
    path = write_raster(make_grid(), tmp_path / "out.nc")
    with xr.open_dataset(path, chunks={}) as lazy:
        write_raster(lazy + 1, path)
    with xr.open_dataset(path) as back:
        np.testing.assert_array_equal(back.elev, make_grid().elev + 1)


def test_refusals(make_grid, tmp_path):
    with pytest.raises(OptionError, match=r"\.tif, \.tiff, \.nc, \.zarr"):
        write_raster(make_grid(), tmp_path / "out.png")
    with pytest.raises(OptionError, match="cog"):
        write_raster(make_grid(), tmp_path / "out.nc", cog=True)
    with pytest.raises(DataError, match="slash"):
        write_raster(make_grid().rename(elev="zinc mg/kg"), tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def test_a_folder_that_is_not_a_store_is_left_alone(make_grid, tmp_path):
    notes = tmp_path / "out.zarr" / "notes.txt"
    notes.parent.mkdir()
    notes.write_text("keep")
    with pytest.raises(FileError, match="not a Zarr store"):
        write_raster(make_grid(), notes.parent)
    assert notes.read_text() == "keep"
