import os
import signal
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
def test_workers_compute_each_chunk_once_and_the_client_writes(client, make_grid, tmp_path, name):
    def chunk(values):
        distributed.get_worker().log_event(name, "computed")
        return values + 1

    grid = make_grid(300, 600)
    lazy = through(chunk, grid)
    with dask.config.set(scheduler=client):
        write_raster(lazy.assign(same=lazy.elev), tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), grid.elev + 1)
    assert len(client.get_events(name)) == 6
    # A worker that had any part in the writing would have loaded the writer or its library.
    writers = {"geo_csrbf.io.writers.stream", "netCDF4", "rasterio", "zarr"}
    assert not any(client.run(lambda: writers & set(sys.modules)).values())


def test_the_bar_follows_a_cluster(client, capsys):
    with dask.config.set(scheduler=client), progress_bar("Fitting", True):
        dask.compute([dask.delayed(time.sleep)(0.2) for _ in range(8)])
    assert "/8" in capsys.readouterr().err


def test_a_worker_killed_in_mid_write(client, make_grid, tmp_path):
    died = tmp_path / "died"

    def chunk(values, block_id):
        if block_id == (1, 1) and not died.exists():
            died.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return values

    grid = make_grid(600, 800)
    with dask.config.set(scheduler=client):
        write_raster(through(chunk, grid), tmp_path / "out.tif")
    assert died.exists()
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), grid.elev)
