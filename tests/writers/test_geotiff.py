import json
import shutil
import subprocess
import threading
import time
import weakref
from collections import Counter

import dask
import dask.array as da
import numpy as np
import odc.geo.xr  # noqa: F401 (registers .odc)
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio.transform import Affine

from geo_csrbf.errors import DataError, LimitError, OptionError
from geo_csrbf.io.writers.geotiff import write_geotiff

TRANSFORM = Affine(10, 0, 4e5, 0, -10, 5e6)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.tif"


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("chunks", [None, 256, 170])
def test_cells_and_georeferencing_come_back_exactly(make_grid, path, chunks, cog):
    grid = make_grid(300, 530)
    write_geotiff(grid.chunk(chunks) if chunks else grid, path, cog=cog)
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(1), grid.elev)
        assert (file.transform, file.crs.to_epsg()) == (TRANSFORM, 32633)
        assert (file.descriptions, file.units) == (("elev",), ("m",))
        assert np.isnan(file.nodata)
        assert file.profile["tiled"] and file.profile["compress"] == "deflate"
        assert (file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == cog
        assert bool(file.overviews(1)) == cog
    assert list(path.parent.iterdir()) == [path]


def test_other_readers_agree(make_grid, path):
    write_geotiff(make_grid(), path)
    with rioxarray.open_rasterio(path) as back:
        assert back.rio.transform() == back.odc.geobox.affine == TRANSFORM
        assert back.rio.crs.to_epsg() == back.odc.geobox.crs.epsg == 32633
    if not shutil.which("gdalinfo"):
        pytest.skip("gdalinfo is not installed")
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", path]))
    assert tuple(info["geoTransform"]) == TRANSFORM.to_gdal()
    assert pyproj.CRS(info["coordinateSystem"]["wkt"]).to_epsg() == 32633


@pytest.mark.parametrize(
    "change",
    [
        lambda g: g.isel(x=slice(7, None, 3), y=slice(4, 30)),
        lambda g: g.coarsen(x=5, y=2).mean(),
        lambda g: g.isel(y=slice(None, None, -1)),
        lambda g: g.isel(x=slice(None, None, -1)).transpose("x", "y"),
        lambda g: g.isel(x=[9]),
        lambda g: g.isel(y=[9]),
        lambda g: g.isel(x=[3], y=[9]),
        lambda g: g.elev * 2,
    ],
)
def test_every_cell_lands_at_its_coordinates(make_grid, path, change):
    grid = change(make_grid().chunk(16))
    write_geotiff(grid, path)
    expected = (grid if isinstance(grid, xr.DataArray) else grid.elev).sortby("x")
    expected = expected.sortby("y", ascending=False).transpose("y", "x")
    with rioxarray.open_rasterio(path) as back:
        np.testing.assert_array_equal(back.x, expected.x)
        np.testing.assert_array_equal(back.y, expected.y)
        np.testing.assert_array_equal(back[0], expected)
        assert back.rio.crs.to_epsg() == 32633


def test_a_single_column_keeps_its_own_cell_width(make_grid, path):
    write_geotiff(make_grid().isel(x=[2], y=slice(None, None, 4)), path)
    with rasterio.open(path) as file:
        assert file.res == (10, 40)


def test_a_grid_with_no_crs_is_written_with_none(make_grid, path):
    write_geotiff(make_grid().drop_vars("spatial_ref"), path)
    with rasterio.open(path) as file:
        assert (file.crs, file.transform) == (None, TRANSFORM)


@pytest.mark.parametrize("cog", [False, True])
def test_a_crs_beyond_geotiff_keys_survives(make_grid, path, cog):
    crs = pyproj.CRS("+proj=eqearth +lon_0=31 +datum=WGS84")
    write_geotiff(make_grid().rio.write_crs(crs), path, cog=cog)
    with rasterio.open(path) as file:
        assert pyproj.CRS(file.crs).equals(crs)


@pytest.mark.parametrize("cog", [False, True])
def test_stack_bands_are_labelled_by_time(make_grid, path, cog):
    days = xr.DataArray([1.0, 2, 3], coords={"time": pd.date_range("1987-06-03", periods=3)})
    stack = (make_grid().elev * days).to_dataset(name="ozone").chunk(time=2)
    write_geotiff(stack, path, cog=cog)
    with rasterio.open(path) as file:
        assert file.descriptions == ("1987-06-03", "1987-06-04", "1987-06-05")
    write_geotiff(stack.assign(error=-stack.ozone, land=make_grid().elev > 0), path, cog=cog)
    with rasterio.open(path) as file:
        assert file.descriptions[2:4] == ("ozone 1987-06-05", "error 1987-06-03")
        assert file.descriptions[6] == "land"
        assert file.tags(5)["time"] == "1987-06-04"
        np.testing.assert_array_equal(file.read(5), -2 * make_grid().elev)


def test_settings_become_tags_and_text_stays_text(make_grid, path):
    note = "<b>höhe</b> & =1+1"
    attributes = {"radius": np.float64(500), "trend": None, "a=b": {"k": [1]}, "ns": note}
    write_geotiff(make_grid().assign_attrs(attributes), path)
    with rasterio.open(path) as file:
        tags = file.tags()
    assert (tags["radius"], tags["trend"], tags["ns_"]) == ("500.0", "null", note)
    assert json.loads(tags["a_b"]) == {"k": [1]}


def test_dtype_and_nodata(make_grid, path):
    grid = make_grid()
    write_geotiff(grid, path, dtype="float32", nodata=-9999)
    with rasterio.open(path) as file:
        assert file.nodata == -9999
        np.testing.assert_array_equal(file.read(1), grid.elev.fillna(-9999).astype("f4"))


def test_an_earlier_rasters_sidecar_cannot_move_the_new_one(make_grid, path):
    path.with_name("out.tif.aux.xml").write_text(
        "<PAMDataset><GeoTransform>0,1,0,0,0,-1</GeoTransform></PAMDataset>"
    )
    write_geotiff(make_grid(), path)
    with rasterio.open(path) as file:
        assert file.transform == TRANSFORM


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (lambda g: g.isel(x=[0, 1, 5]), {}, DataError, "not evenly spaced"),
        (lambda g: g.isel(x=[0, 0]), {}, DataError, "not evenly spaced"),
        (lambda g: g.sel(y=slice(0, 1e7)), {}, DataError, "y descends"),
        (lambda g: g.isel(x=0), {}, DataError, "dimensions x and y"),
        (lambda g: g.astype(str), {}, DataError, "drop_vars"),
        (lambda g: g.expand_dims(time=70_000), {}, LimitError, "70,000 bands"),
        (lambda g: g.fillna(0), {"nodata": 0}, DataError, "equal nodata"),
        (lambda g: g * 1e60, {"dtype": "float32"}, DataError, "too large"),
        (lambda g: g, {"dtype": "int16"}, OptionError, "float32"),
        (lambda g: g, {"nodata": "none"}, OptionError, "-9999"),
    ],
)
def test_refusals_name_the_cause(make_grid, path, change, options, error, message):
    with pytest.raises(error, match=message):
        write_geotiff(change(make_grid()), path, **options)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("side", [256, 200])
@pytest.mark.parametrize("scheduler", ["threads", "sync", lambda *a, **k: dask.get(*a, **k)])
def test_a_task_that_yields_two_variables_runs_once(make_grid, path, scheduler, side):
    calls = Counter()

    def both(values, block_id):
        calls[block_id] += 1
        return np.stack([values, -values])

    grid = make_grid(400, 400).chunk(side)
    chunks = ((2,), *grid.elev.chunks)
    pair = grid.elev.data.map_blocks(both, new_axis=0, chunks=chunks, meta=np.empty((0, 0, 0)))
    with dask.config.set(scheduler=scheduler):
        write_geotiff(grid.assign(elev=(("y", "x"), pair[0]), minus=(("y", "x"), pair[1])), path)
    assert list(calls.values()) == [1] * 4
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(2), -grid.elev)


def test_chunks_are_computed_side_by_side_and_dropped_once_written(path):
    made, alive, meeting = [], [], threading.Barrier(2, timeout=30)

    def chunk():
        values = np.zeros((256, 256), "f4")
        made.append(weakref.ref(values))
        alive.append(sum(reference() is not None for reference in made))
        if len(made) <= 2:
            meeting.wait()
        time.sleep(0.001)
        return values

    cells = da.map_blocks(chunk, chunks=((256,) * 8,) * 2, meta=np.empty((0, 0), "f4"))
    grid = xr.DataArray(cells, coords={"y": np.arange(2048), "x": np.arange(2048)})
    with dask.config.set(scheduler="threads", num_workers=2):
        write_geotiff(grid, path)
    assert len(made) == 64
    assert max(alive) <= 8
