"""The cost of simulated surfaces, and whether they and zonal errors are the right size.

python -m benchmarks.simulation [speed] [spread] [zonal] [--points N]
"""

from __future__ import annotations

import argparse
import time
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geo_csrbf
from benchmarks import ours
from benchmarks.cases import MissingData, data_file, jacksboro, sample, white_mountains
from benchmarks.isolated import Result, run_function, scratch_folder
from benchmarks.report import print_table
from benchmarks.terrain import CRS, Job, read_rows

DRAWS, LIMIT = 20, 1800


def frame(xy: np.ndarray, z: np.ndarray, crs: int | None = None) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(*xy.T), crs=crs)


def simulate_to_geotiff() -> Result:
    """The fit is not timed, but its memory counts."""
    job, rows = Job.here(), read_rows("points.bin")
    surface = geo_csrbf.fit(ours._dataset(rows), "elev", src_crs=CRS)
    start = time.perf_counter()
    draws = surface.simulate(DRAWS, resolution=job.resolution, bounds=job.bounds)
    draws.csrbf.to_geotiff("draws.tif")
    return {"seconds": time.perf_counter() - start}


def speed(points: int) -> None:
    """Twenty draws to a GeoTIFF, beside one fit and grid"""
    from benchmarks.simulation import simulate_to_geotiff  # Under a name that a child can import.

    for size in (2000, points):  # The first run compiles.
        with scratch_folder() as folder:
            Job.of(size).prepare(Path(folder))
            one = run_function(ours.to_geotiff, Path(folder), LIMIT)
            many = run_function(simulate_to_geotiff, Path(folder), LIMIT)
    ratio = many.get("seconds", np.nan) / one.get("seconds", np.nan)
    print_table([{"": "fit and grid", **one}, {"": f"{DRAWS} draws", **many, "× first": ratio}])


def spread(_: int) -> None:
    """The standard deviation of 100 draws over the standard error, on huagrahuma_voids"""
    table = pd.read_csv(data_file("cases/huagrahuma_voids.csv.gz"))
    known, xy = (table.split == "train").to_numpy(), table[["x", "y"]].to_numpy(float)
    surface = geo_csrbf.fit(frame(xy[known], table.z.to_numpy()[known]), "z")
    cells = {"resolution": 25, "bounds": (*xy.min(axis=0) - 12.5, *xy.max(axis=0) + 12.5)}
    stderr = surface.grid(stderr=True, **cells).z_stderr
    ratio = (surface.simulate(100, **cells).z.std("realization", ddof=1) / stderr).to_series()
    voids = ratio[list(map(tuple, xy[~known, ::-1]))]
    print_table(
        [
            {"cells": name, "median": part.median(), "within 25%": (abs(part - 1) < 0.25).mean()}
            for name, part in (("all", ratio), ("in the voids", voids))
        ]
    )


def zonal(_: int) -> None:
    """Errors of the means over 144 squares of real terrain, in standard errors"""
    rows, side, fine = [], 12, 50
    corners = np.indices((side, side)).reshape(2, -1).T / side
    squares = gpd.GeoSeries(shapely.box(*corners.T, *(corners + 1 / side).T))
    inner = (np.indices((fine, fine)).reshape(2, -1).T + 0.5) / (side * fine)
    for terrain in (jacksboro, white_mountains):
        heights = terrain()
        truth = sample(heights, (corners[:, None] + inner).reshape(-1, 2)).reshape(side**2, -1)
        for count, noise in ((300, 0), (1200, 0), (5000, 0), (5000, 10), (20_000, 3)):
            rng = np.random.default_rng(count)
            xy = rng.uniform(size=(count, 2))
            points = frame(xy, sample(heights, xy) + rng.normal(0, noise, count))
            found = geo_csrbf.fit(points, "z").zonal(squares)
            scores = (found.z_mean - truth.mean(axis=1)) / found.z_mean_stderr
            case = {"terrain": terrain.__name__, "points": count, "noise": noise}
            rows.append(case | {"mean": scores.mean(), "sd": scores.std()})
    print_table(rows)


def main() -> None:
    checks = {check.__name__: check for check in (speed, spread, zonal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(checks)}; by default all")
    parser.add_argument("--points", type=int, default=1_000_000, help="in the timed job")
    arguments = parser.parse_args()
    if unknown := set(arguments.checks) - set(checks):
        parser.error(f"there is no check {unknown.pop()!r}")
    warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
    for name in arguments.checks or checks:
        print(f"\n{checks[name].__doc__}\n")
        try:
            checks[name](arguments.points)
        except MissingData as error:
            print(f"Skipped: {error}.")


if __name__ == "__main__":
    main()
