"""The raster depends on the points and the options, and on nothing else."""

import os

import dask
import geopandas as gpd
import numpy as np
import pytest
import rasterio

import geo_csrbf  # noqa: F401
from geo_csrbf.engine.blocks import point_blocks
from tests.engine_oracle import hills, survey

BOUNDS = np.array([0, 0, 1000, 1000])


def frame(xy, z):
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(*xy.T), crs=32633)


def raster(points, shift=0, **options):
    grid = points.csrbf.smooth(
        "z", resolution=20, bounds=tuple(BOUNDS + shift), stderr=True, **options
    )
    return grid.to_dataarray().to_numpy()


def scattered():
    xy = survey(9000)[0]
    xy = xy[np.hypot(*(xy - 400).T) > 150]
    return xy, hills(xy * [1, 3]) + np.random.default_rng(1).normal(size=len(xy))


def gridded():
    xy = 12.5 * np.indices((80, 80)).reshape(2, -1).T
    xy = xy[np.abs(xy - 400).max(axis=1) > 100]
    return xy, hills(xy) + np.random.default_rng(2).normal(size=len(xy))


@pytest.mark.parametrize("options", [{}, {"levels": 1, "radius": 50}], ids=["levels", "one"])
@pytest.mark.parametrize("points", [scattered, gridded])
def test_chunks_blocks_scheduler_order_and_shift_change_nothing(points, options, monkeypatch):
    xy, z = points()
    expected, tolerance = raster(frame(xy, z), **options), 1e-6 * z.std()
    rows = np.random.default_rng(0).permutation(len(z))
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 1100)
    with dask.config.set(scheduler="synchronous"):
        found = raster(frame(xy[rows] + 5e6, z[rows]), shift=5e6, chunks=(17, 23), **options)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def test_a_cluster_that_loses_a_worker_gives_the_same_raster(tmp_path, monkeypatch):
    distributed, dask_geopandas = map(pytest.importorskip, ("distributed", "dask_geopandas"))

    psutil = pytest.importorskip("psutil")

    class KillOnce(distributed.SchedulerPlugin):
        """Kills the worker that finishes the fifth solve."""

        def __init__(self, pids):
            self.pids, self.solves = pids, 0

        def transition(self, key, start, finish, *args, worker=None, **kwargs):
            if finish == "memory" and "solve" in str(key):
                self.solves += 1
                if self.solves == 5:
                    psutil.Process(self.pids[worker]).kill()

    xy, z = scattered()
    expected = raster(frame(xy, z))
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 2000)
    shuffled = dask_geopandas.from_geopandas(frame(xy, z), npartitions=3)
    workers = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **workers) as cluster,
        cluster.get_client() as client,
    ):
        for k, points in enumerate((shuffled, frame(xy, z))):
            client.wait_for_workers(2, timeout=60)
            pids = client.run(os.getpid)
            cluster.scheduler.add_plugin(KillOnce(pids), name=f"kill-{k}")
            grid = points.csrbf.smooth(
                "z", resolution=20, bounds=tuple(BOUNDS), stderr=True, chunks=20
            )
            grid.csrbf.to_geotiff(tmp_path / "z.tif")
            with rasterio.open(tmp_path / "z.tif") as file:
                np.testing.assert_allclose(file.read(), expected, rtol=0, atol=1e-6 * z.std())
            assert set(client.run(os.getpid).values()) != set(pids.values())
