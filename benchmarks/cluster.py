"""Shuffled points in a folder of Parquet files, to a GeoTIFF, on a small local cluster.

python -m benchmarks.cluster                    20,000,000 points to 10,000 × 10,000 cells
python -m benchmarks.cluster --scale 0.01

It needs about 2 GB of temporary disk. The scheduler runs in the client's process, and counts
toward the client's memory.
"""

from __future__ import annotations

import argparse
import logging
import resource
import sys
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd

from benchmarks.isolated import Result, run_function, scratch_folder
from benchmarks.report import machine, print_table
from benchmarks.terrain import CRS, EXTENT, Job, terrain

_POINTS_A_FILE = 500_000


def write_parquet(job: Job, folder: Path) -> None:
    """Every file holds points from all over the area, which is the worst order there is."""
    folder.mkdir()
    files = max(round(job.points / _POINTS_A_FILE), 4)
    for number in range(files):
        x, y, z = job.survey(job.points // files, seed=number).T
        frame = gpd.GeoDataFrame({"elev": z}, geometry=gpd.points_from_xy(x, y), crs=CRS)
        frame.to_parquet(folder / f"part-{number}.parquet")


def _peak_gb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def on_cluster(workers: int, memory: str) -> Result:
    import dask_geopandas
    from distributed import Client, LocalCluster

    import geo_csrbf  # noqa: F401 (registers .csrbf)

    job = Job.here()
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": "."}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **local) as pool,
        Client(pool) as client,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", UserWarning)
        first_workers = set(client.nthreads())
        start = time.perf_counter()
        surface = dask_geopandas.read_parquet("points").csrbf.fit("elev")
        fitted = time.perf_counter()
        surface.grid(resolution=job.resolution, bounds=job.bounds).csrbf.to_geotiff("out.tif")
        end = time.perf_counter()
        logs = [entry for log in client.get_worker_logs().values() for entry in log]
        said = [str(warning.message) for warning in caught]
        said += [
            text.partition(f"{level} - ")[2]
            for level, text in logs
            if logging.getLevelNamesMapping()[level] >= logging.WARNING
        ]
        return {
            "seconds": end - start,
            "fit": fitted - start,
            "grid and write": end - fitted,
            "client GB": _peak_gb(),
            "largest worker GB": max(client.run(_peak_gb).values()),
            "workers lost": len(first_workers - set(client.nthreads())),
            "warnings": [text.strip().partition("\n")[0][:70] for text in said],
        }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scale", type=float, default=1.0, help="share of the points and cells")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", default="2GB", help="limit of each worker")
    parser.add_argument("--limit", type=float, default=7200.0, help="seconds allowed")
    chosen = parser.parse_args(arguments)
    job = Job(round(2e7 * chosen.scale), round(1e4 * chosen.scale**0.5), EXTENT / 1e4)
    print(f"{machine()}. Terrain: {terrain()[0]}.")
    print(
        f"{job.points:,} points to {job.cells:,} × {job.cells:,} cells, on {chosen.workers} "
        f"workers of {chosen.memory}.",
        flush=True,
    )
    # Under its importable name, which it lacks when this file is the program.
    from benchmarks.cluster import on_cluster

    with scratch_folder() as name:
        folder = Path(name)
        job.save(folder)
        write_parquet(job, folder / "points")
        cluster = {"workers": chosen.workers, "memory": chosen.memory}
        result = run_function(on_cluster, folder, chosen.limit, **cluster)
        if "note" in result:
            sys.exit(result["note"])
        result["RMSE"] = job.rmse(folder / "out.tif")
        result["GeoTIFF GB"] = (folder / "out.tif").stat().st_size / 1e9
    said = Counter(result.pop("warnings"))
    del result["peak GB"], result["process seconds"]
    print_table([result])
    print(f"\nWarnings from the client and the workers: {said.total()}")
    for text, count in said.most_common(10):
        print(f"- {count} × {text}")


if __name__ == "__main__":
    main()
