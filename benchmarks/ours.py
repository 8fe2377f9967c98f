"""geo_csrbf on the job in the current folder. Each function runs in a process of its own.

Imports are outside the timings; loading the cached compiled code is inside them.
"""

from __future__ import annotations

import cProfile
import importlib
import pstats
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from benchmarks.cases import data_file
from benchmarks.isolated import Result
from benchmarks.terrain import CRS, Job, read_rows
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.linalg.lapack import LETTERS, dpbtrf
from tests import surveys

for _module in ("fitting", "engine.fit", "core.thinplate", "io.writers.geotiff"):
    importlib.import_module(f"geo_csrbf.{_module}")
importlib.import_module("scipy.spatial")


def _frame(rows: np.ndarray) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame({"elev": rows[:, 2]}, geometry=gpd.points_from_xy(*rows.T[:2]), crs=CRS)


def _dataset(rows: np.ndarray) -> xr.Dataset:
    x, y, z = (("point", column) for column in rows.T)
    return xr.Dataset({"elev": z}, {"x": x, "y": y}, {"crs": f"EPSG:{CRS}"})


def to_geotiff(
    frame: bool = False,
    threads: int | None = None,
    workers: int = 0,
    **options: Any,
) -> Result:
    """From a Dataset or a GeoDataFrame to a finished GeoTIFF, with the job's faults as barriers.

    With ``workers``, it runs on a local cluster of so many processes.
    """
    job, rows = Job.here(), read_rows("points.bin")
    points = _frame(rows) if frame else _dataset(rows)
    if job.n_faults:
        options["barriers"] = list(shapely.linestrings(job.faults()))
    with _cluster(workers) if workers else dask.config.set(num_workers=threads):
        start = time.perf_counter()
        grid = points.csrbf.smooth("elev", resolution=job.resolution, bounds=job.bounds, **options)
        grid.csrbf.to_geotiff("out.tif")
        return {"seconds": time.perf_counter() - start}


def on_passes(with_tracks: bool, **layout: Any) -> Result:
    """The fit alone, of `surveys.passes`. Its standard error is the root mean square."""
    case = surveys.passes(**layout)
    points, start = case.frame(), time.perf_counter()
    surface = points.csrbf.fit("z", tracks="track" if with_tracks else None)
    seconds = time.perf_counter() - start
    found = surface.predict(surveys.places(case.probes), stderr=True)
    stderr = float(np.sqrt(np.mean(found.z_stderr**2)))
    return {"seconds": seconds, "RMSE": case.rmse(surface), "standard error": stderr}


def _cluster(workers: int) -> Any:
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": "."}
    return Client(n_workers=workers, threads_per_worker=1, **local)


def bare_lapack(threads: int) -> Result:
    """Band factorisations and nothing else: what the machine's cores can gain at best."""

    def work(_: int) -> None:
        band = np.full((4000, 100), 0.001)
        band[:, 0] = 1
        sizes = np.array([4000, 99, 100, 0], np.int32)
        at = sizes.ctypes.data
        dpbtrf(LETTERS.ctypes.data, at, at + 4, band.ctypes.data, at + 8, at + 12)

    with single_threaded(), ThreadPoolExecutor(threads) as pool:
        start = time.perf_counter()
        list(pool.map(work, range(600)))
        return {"seconds": time.perf_counter() - start}


def fit_only(repeats: int = 1, **options: Any) -> Result:
    """The last of ``repeats`` fits is timed; its error is measured at the check points."""
    points, checks = _dataset(read_rows("points.bin")), _frame(read_rows("checks.bin"))
    for _ in range(repeats):
        start = time.perf_counter()
        surface = points.csrbf.fit("elev", **options)
        seconds = time.perf_counter() - start
    error = surface.predict(checks).elev - checks.elev
    return {"seconds": seconds, "RMSE": float(np.sqrt(np.mean(error**2)))}


def twice() -> Result:
    first, second = to_geotiff(frame=True), to_geotiff(frame=True)
    return {"seconds": first["seconds"], "second call": second["seconds"]}


def stages() -> Result:
    job, rows = Job.here(), read_rows("points.bin")
    marks = [time.perf_counter()]
    surface = _dataset(rows).csrbf.fit("elev")
    marks.append(time.perf_counter())
    grid = surface.grid(resolution=job.resolution, bounds=job.bounds).compute()
    marks.append(time.perf_counter())
    grid.csrbf.to_geotiff("out.tif")
    marks.append(time.perf_counter())
    return {"stages": dict(zip(["fit", "evaluate", "write"], np.diff(marks), strict=True))}


def profile(count: int = 15) -> Result:
    """Seconds in each function itself, on one thread so that the profiler sees everything."""
    with dask.config.set(scheduler="sync"), cProfile.Profile() as profiler:
        seconds = to_geotiff()["seconds"]
    functions = [
        {"function": f"{'/'.join(Path(file).parts[-2:])}: {name}", "calls": calls, "seconds": own}
        for (file, _, name), (_, calls, own, *_) in pstats.Stats(profiler).stats.items()
    ]
    functions.sort(key=lambda row: -row["seconds"])
    return {"seconds": seconds, "functions": functions[:count]}


def ozone(together: bool, days: int) -> Result:
    """Grid the days in one call or one by one, and score both at a fifth of the stations."""
    table = pd.read_csv(data_file("raw/ozone2.csv"), parse_dates=["date"])
    places = table.groupby("station")[["lon", "lat"]].first()
    values = table.pivot(index="station", columns="date", values="ozone").iloc[:, :days]
    stations = xr.Dataset(
        {"ozone": (("station", "time"), values.to_numpy())},
        {
            "time": values.columns.to_numpy(),
            **{n: ("station", places[n].to_numpy()) for n in places},
        },
    )
    held_out = np.random.default_rng(0).permutation(len(places)) % 5 == 0
    train = stations.isel(station=~held_out)
    train.isel(time=[0, 1]).csrbf.grid().compute()  # Loads the compiled code for both alike.

    start = time.perf_counter()
    parts = [train] if together else [train.isel(time=day) for day in range(train.sizes["time"])]
    surfaces = [part.csrbf.fit() for part in parts]
    for surface in surfaces:
        surface.grid(resolution="10 km").compute()
    seconds = time.perf_counter() - start

    at = gpd.GeoSeries.from_xy(*places[held_out].to_numpy().T, crs=4326)
    predicted = np.hstack([surface.predict(at).drop(columns="geometry") for surface in surfaces])
    daily = np.sqrt(np.nanmean((predicted - values[held_out].to_numpy()) ** 2, axis=0))
    return {"seconds": seconds, "daily": daily.tolist()}
