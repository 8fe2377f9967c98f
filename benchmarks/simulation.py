"""The cost of simulated surfaces, and whether they and zonal errors are the right size.

python -m benchmarks.simulation [speed] [spread] [zonal] [volumes] [polygons] [exceedance]
                                [stockpile] [--points N]
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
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


def matern(seed: int, scale: float, smoothness: float) -> Callable[[np.ndarray], np.ndarray]:
    """A random field of unit variance, as a sum of waves from the Matérn spectrum."""
    rng, waves = np.random.default_rng(seed), 200
    spread = np.sqrt(2 * smoothness / rng.chisquare(2 * smoothness, waves)) / scale
    numbers, phases = spread * rng.normal(size=(2, waves)), rng.uniform(0, 2 * np.pi, waves)
    return lambda xy: np.sqrt(2 / waves) * np.cos(xy @ numbers + phases).sum(axis=1)


def survey(truth: Callable, count: int, noise: float, seed: int) -> gpd.GeoDataFrame:
    rng = np.random.default_rng([count, seed])
    xy = rng.uniform(0, 1000, (count, 2))
    return frame(xy, truth(xy) + rng.normal(0, noise, count))


def volumes(_: int) -> None:
    """Errors of cut and fill about the median level on 100 sites, in standard errors"""
    rows, site, cell = [], shapely.box(100, 100, 900, 900), 8
    inner = 100 + cell * (np.indices((100, 100)).reshape(2, -1).T + 0.5)
    for count, scale, smoothness in (
        (300, 250, 2.5),
        (300, 250, 1.5),
        (2000, 100, 1.5),
        (300, 150, 0.5),
    ):
        scores = []
        for seed in range(100):
            truth = matern(seed, scale, smoothness)
            heights = truth(inner) - (base := float(np.median(truth(inner))))
            surface = geo_csrbf.fit(survey(truth, count, 0.1, seed), "z")
            found = surface.zonal(site, base=base, seed=seed).iloc[0]
            scores.append(
                [
                    (found[name] - cell**2 * (sign * heights).clip(0).sum())
                    / found[f"{name}_stderr"]
                    for name, sign in (("z_above", 1), ("z_below", -1))
                ]
            )
        for part, own in zip(("above", "below"), np.transpose(scores), strict=True):
            case = {"points": count, "smoothness": smoothness, "part": part}
            rows.append(
                case | {"mean": own.mean(), "sd": own.std(), "within 2": np.mean(abs(own) < 2)}
            )
    print_table(rows)


def polygons(_: int) -> None:
    """CPU time of 2,000 circles among 5,000 points, over that of 500 x 500 cells with stderr"""
    surface = geo_csrbf.fit(survey(matern(0, 100, 1.5), 5000, 0.05, 0).set_crs(CRS), "z")
    centres = shapely.points(np.random.default_rng(0).uniform(25, 975, (2000, 2)))

    def seconds(job: Callable, *arguments: object, **options: object) -> float:
        start = time.process_time()
        job(*arguments, **options)
        return time.process_time() - start

    grid = surface.grid(resolution=2, bounds=(0, 0, 1000, 1000), stderr=True)
    surface.zonal(centres[0].buffer(5))  # This compiles.
    usual, rows = np.median([seconds(grid.compute) for _ in range(3)]), []
    for diameter, base in ((5, 0), (20, 0), (20, "edge"), (50, 0)):
        circles = list(shapely.buffer(centres, diameter / 2))
        taken = seconds(surface.zonal, circles, base=base)
        rows.append({"diameter": diameter, "base": base, "seconds": taken, "× grid": taken / usual})
    print_table(rows)


def exceedance(_: int) -> None:
    """The worst tenth's observed share less its promised probability, over 40 fields"""
    rows, levels = [], np.array([-1, -0.3, 0.3, 1])
    cases = {
        "plain": (lambda z: z, {}),
        "log": (np.exp, {"transform": "log"}),
        "sqrt": (lambda z: (z + 5) ** 2, {"transform": "sqrt"}),
        "limits": (lambda z: z, {"limits": (-1.2, 1.2)}),
    }
    for name, (scaled, options) in cases.items():
        for count, smoothness in ((300, 0.5), (300, 1.5), (300, 2.5), (3000, 1.5)):
            promised, happened = [], []
            for seed in range(40):
                truth = matern(seed, 150, smoothness)
                points, places = survey(truth, count, 0.1, seed), survey(truth, 2001, 0, seed)
                surface = geo_csrbf.fit(points.assign(z=scaled(points.z)), "z", **options)
                found = surface.predict(places, exceed=scaled(levels))
                promised.append(found.filter(like="exceedance"))
                happened.append(places.z.to_numpy()[:, None] > levels)
            tenth = np.minimum(np.ravel(promised) * 10, 9).astype(int)
            gaps = np.bincount(tenth, np.ravel(happened) - np.ravel(promised)) / np.bincount(tenth)
            case = {"fit": name, "points": count, "smoothness": smoothness}
            rows.append(case | {"worst": gaps[np.abs(gaps).argmax()]})
    print_table(rows)


def stockpile(_: int) -> None:
    """The volume of a cone with a toe at 20 m by base="edge", over the truth"""
    rng, rows = np.random.default_rng(0), []
    xy = rng.uniform(-30, 30, (2, 12_000)).T
    # The points thin out from 3 to the square metre in the east to 0.1 in the west.
    xy = xy[rng.random(len(xy)) < 0.03 + 0.97 * ((xy[:, 0] + 30) / 60) ** 3]
    heights = 100 + 0.03 * xy[:, 0] + np.maximum(8 - 0.4 * np.hypot(*xy.T), 0)
    points = frame(xy, heights + rng.normal(0, 0.03, len(xy)))
    rims = {f"rim at {radius} m": shapely.Point(0, 0).buffer(radius, 32) for radius in (20, 23)}
    toe = [(x, y, 100 + 0.03 * x) for x, y in rims["rim at 20 m"].exterior.coords]
    fits = {"default": {}, "toe as a breakline": {"breaklines": shapely.LineString(toe)}}
    for name, options in fits.items():
        found = geo_csrbf.fit(points, "z", **options).zonal(gpd.GeoSeries(rims), base="edge")
        rows.append({"fit": name, **(found.z_total / (np.pi * 20**2 * 8 / 3))})
    print_table(rows)


def main() -> None:
    checks = {
        check.__name__: check
        for check in (speed, spread, zonal, volumes, polygons, exceedance, stockpile)
    }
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
