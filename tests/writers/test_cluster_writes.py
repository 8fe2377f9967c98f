import os
import sys
import time

import dask
import numpy as np
import pytest
import xarray as xr

from geo_csrbf.io.writers.formats import write_raster
from geo_csrbf.progress import progress_bar

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        # How long the surviving worker keeps calling the dead one.
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),
        distributed.LocalCluster(dashboard_address=None, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def through(function, grid):
    cells = grid.elev.chunk(256)
    return grid.assign(elev=cells.copy(data=cells.data.map_blocks(function, meta=np.empty((0, 0)))))


def read(path):
    with xr.open_dataset(path, engine="rasterio" if path.suffix == ".tif" else None) as back:
        return back.band_data[0].values if path.suffix == ".tif" else back.elev.values


@pytest.mark.parametrize("name", ["out.tif", "out.nc", "out.zarr"])
def test_workers_compute_each_chunk_once(client, make_grid, tmp_path, name):
    def chunk(values):
        distributed.get_worker().log_event(name, "computed")
        return values + 1

    grid = make_grid(300, 600)
    lazy = through(chunk, grid)
    with dask.config.set(scheduler=client):
        write_raster(lazy.assign(same=lazy.elev), tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), grid.elev + 1)
    assert len(client.get_events(name)) == 6
    # Workers need none of the libraries that the client writes with.
    writers = {"geo_csrbf.io.writers.stream", "netCDF4", "rasterio", "zarr"}
    assert not any(client.run(lambda: writers & set(sys.modules)).values())


@pytest.mark.parametrize("shared", [True, False])
def test_workers_write_zarr_if_they_see_it(client, make_grid, tmp_path, monkeypatch, shared):
    fetched, result = [], distributed.Future.result

    def counting(future):
        fetched.append(result(future))
        return fetched[-1]

    def hide_the_disk(hidden):
        from pathlib import Path

        from geo_csrbf.io.writers import zarr_blocks

        zarr_blocks.Path = (lambda path: Path(f"{path}-unmounted")) if hidden else Path

    grid = make_grid(300, 600)
    monkeypatch.setattr(distributed.Future, "result", counting)
    client.run(hide_the_disk, not shared)
    try:
        with dask.config.set(scheduler=client):
            write_raster(grid.chunk(256), tmp_path / "out.zarr")
    finally:
        client.run(hide_the_disk, False)
    assert [values is None for values in fetched] == [shared] * 6
    np.testing.assert_array_equal(read(tmp_path / "out.zarr"), grid.elev)
    assert os.listdir(tmp_path) == ["out.zarr"]


def test_a_late_worker_leaves_nothing_of_a_failed_store(client, make_grid, tmp_path):
    def chunk(values, block_id):
        if block_id == (0, 0):
            distributed.Event("started").wait(5)
            raise ZeroDivisionError
        distributed.Event("started").set()
        distributed.Event("failed").wait(5)
        return values + 1

    grid = make_grid(200, 500)
    path = write_raster(grid, tmp_path / "out.zarr")
    with dask.config.set(scheduler=client), pytest.raises(ZeroDivisionError):
        write_raster(through(chunk, grid), path)
    distributed.Event("failed", client).set()
    for worker in client.nthreads():  # Each has one thread, so this comes after its late task.
        client.submit(int, workers=[worker], pure=False).result()
    assert os.listdir(tmp_path) == ["out.zarr"]
    np.testing.assert_array_equal(read(path), grid.elev)


def test_the_bar_follows_a_cluster(client, capsys):
    with dask.config.set(scheduler=client), progress_bar("Fitting", True):
        dask.compute([dask.delayed(time.sleep)(0.2) for _ in range(8)])
    assert "/8" in capsys.readouterr().err


def test_a_worker_killed_in_mid_write(client, make_grid, tmp_path):
    died = tmp_path / "died"

    def chunk(values, block_id):
        if block_id == (1, 1) and not died.exists():
            died.touch()
            os._exit(1)
        return values

    grid = make_grid(600, 800)
    # Not in dask's configuration, which is pickled for the worker that replaces the dead one.
    with client.as_current():
        write_raster(through(chunk, grid), tmp_path / "out.tif")
    assert died.exists()
    client.wait_for_workers(2, timeout=60)
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), grid.elev)
