"""The cost of elevation as a coordinate, and of one fit over space and time.

    python -m benchmarks.feature_speed [--jobs elevation stations moving] [--scale 1]

elevation: 20,000 stations to 2000 x 2000 cells, against ``covariate_effect="linear"``.
stations:  2,000 stations by 365 days against 36 days, to 100 x 100 cells on each day.
moving:    a million points from drifting floats over 365 days, against their first 36 days.

Each job fits, and writes its grid chunk by chunk, in a process of its own. It is timed after a
small job of the same kind in that process, so that no import or compilation is counted.
``--scale`` multiplies the numbers of points and of cells, for a trial.
"""

from __future__ import annotations

import argparse
import importlib
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr

import geo_csrbf
from benchmarks import report
from benchmarks.isolated import Result, run_function, scratch_folder

SIDE = 500_000.0
NOISE = 0.3
YEAR = 365
_CRS = "EPSG:32633"
_COLUMNS = ["job", "points", "seconds", "fit", "peak GB", "RMSE", "ratio", "note"]
_WAVES = 40
_FLOATS = 200
_WARM_UP_POINTS = 5000  # Too many for the exact solver, so that the code of large fits is loaded.


def waves(seed: int, lengths: tuple[float, float], x: Any, y: Any, day: Any = 0.0) -> np.ndarray:
    """A field of unit variance. Longer waves are higher, and their periods are 30 days to 3."""
    rng, total = np.random.default_rng(seed), np.zeros(np.broadcast(x, y, day).shape)
    heights = np.geomspace(1, lengths[1] / lengths[0], _WAVES) ** 0.75
    heights *= np.sqrt(2 / np.sum(heights**2))
    periods = np.geomspace(30, 3, _WAVES)
    for length, height, period in zip(
        np.geomspace(*lengths, _WAVES), heights, periods, strict=True
    ):
        angle, phase = rng.uniform(0, 2 * np.pi, 2)
        along = x * np.cos(angle) + y * np.sin(angle)
        total += height * np.cos(2 * np.pi * (along / length - day / period) + phase)
    return total


def ground(x: Any, y: Any) -> np.ndarray:
    return 1500 + 500 * waves(0, (SIDE / 10, SIDE / 200), x, y)


def mountain_air(x: Any, y: Any, elev: Any) -> np.ndarray:
    """A lapse rate, and pools of cold air whose strength varies from valley to valley."""
    pools = (3 + 1.5 * waves(1, (SIDE, SIDE / 5), x, y)) / (1 + np.exp((elev - 1200) / 150))
    return 20 - 0.0065 * elev + 2 * waves(2, (SIDE, SIDE / 20), x, y) - pools


def weather(x: Any, y: Any, day: Any) -> np.ndarray:
    """A climate that stays, and weather that passes over it."""
    return 15 + 2 * waves(3, (SIDE, SIDE / 20), x, y) + 3 * waves(4, (SIDE, SIDE / 10), x, y, day)


def with_elevation(points: int, cells: int, effect: str) -> Result:
    _elevation_job(min(points, _WARM_UP_POINTS), 50, effect)
    return _elevation_job(points, cells, effect)


def _elevation_job(points: int, cells: int, effect: str) -> Result:
    rng, centres = np.random.default_rng(0), (np.arange(cells) + 0.5) * SIDE / cells
    dem = ground(centres, centres[::-1, None])
    dem = xr.DataArray(dem, {"y": centres[::-1], "x": centres}, attrs={"crs": _CRS})
    x, y = rng.uniform(0, SIDE, (2, points))
    elev = ground(x, y)
    data = _points(x, y, mountain_air(x, y, elev) + rng.normal(0, NOISE, points), elev=elev)
    result = _timed(data, {"covariates": {"elev": dem}, "covariate_effect": effect}, {"like": dem})
    with rasterio.open("out.tif") as file:
        found = file.read(1)[::7, ::7]
    some = dem[::7, ::7]
    errors = found - mountain_air(some.x.values, some.y.values[:, None], some.values)
    return result | {"RMSE": float(np.sqrt(np.mean(errors**2)))}


def in_time(per_day: int, days: int, cells: int, moving: bool) -> Result:
    _time_job(_WARM_UP_POINTS // 10, 10, 10, moving)
    return _time_job(per_day, days, cells, moving)


def _time_job(per_day: int, days: int, cells: int, moving: bool) -> Result:
    rng = np.random.default_rng(0)
    if moving:
        x, y, day = _floats(rng, per_day * days, days)
    else:
        x, y = np.tile(rng.uniform(0, SIDE, (2, per_day)), days)
        day = np.repeat(np.arange(days, dtype=float), per_day)
    data = _points(x, y, weather(x, y, day) + rng.normal(0, NOISE, len(x)), day=day)
    del x, y, day
    grid = {"times": np.arange(days), "resolution": SIDE / cells, "bounds": (0, 0, SIDE, SIDE)}
    result = _timed(data, {"spacetime": "day"}, grid)
    centres = (np.arange(cells) + 0.5) * SIDE / cells
    with rasterio.open("out.tif") as file:
        squares = [
            np.mean((file.read(k + 1) - weather(centres, centres[::-1, None], k)) ** 2)
            for k in range(days)
        ]
    return result | {"RMSE": float(np.sqrt(np.mean(squares)))}


def _floats(rng: np.random.Generator, count: int, days: int) -> tuple[np.ndarray, ...]:
    """Each float keeps its course at 100 km a day, and is reflected at the edges."""
    start, course = rng.uniform(0, SIDE, (2, _FLOATS)), rng.uniform(0, 2 * np.pi, _FLOATS)
    own, day = np.arange(count) % _FLOATS, np.linspace(-0.5, days - 0.5, count)
    free = start[:, own] + 100_000 * day * np.array([np.cos(course), np.sin(course)])[:, own]
    return *np.abs((free + SIDE) % (2 * SIDE) - SIDE), day


def _points(x: np.ndarray, y: np.ndarray, z: np.ndarray, **more: np.ndarray) -> xr.Dataset:
    columns = {name: ("point", values) for name, values in {"z": z, **more}.items()}
    return xr.Dataset(columns, {"x": ("point", x), "y": ("point", y)})


def _timed(data: xr.Dataset, fit: Mapping[str, Any], grid: Mapping[str, Any]) -> Result:
    warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
    start = time.perf_counter()
    surface = geo_csrbf.fit(data, "z", src_crs=_CRS, **fit)
    fitted = time.perf_counter()
    surface.grid(**grid).csrbf.to_geotiff("out.tif")
    seconds = time.perf_counter() - start
    return {"points": data.sizes["point"], "seconds": seconds, "fit": fitted - start}


def compare(function: str, jobs: Mapping[str, dict[str, Any]], repeats: int, limit: float) -> None:
    """Print the median run of each job with its highest peak, and its time over the first's."""
    # By the name under which another process can import it.
    job = getattr(importlib.import_module("benchmarks.feature_speed"), function)
    runs: dict[str, list[Result]] = {name: [] for name in jobs}
    for name in list(jobs) * repeats:  # They take turns, to share any slow spell.
        with scratch_folder() as folder:
            runs[name].append(run_function(job, Path(folder), limit, **jobs[name]))
    first, *others = rows = [{"job": name} | _median(each) for name, each in runs.items()]
    for row in others:
        if "seconds" in row and "seconds" in first:
            row["ratio"] = row["seconds"] / first["seconds"]
    for row in rows:
        report.print_row(_COLUMNS, row)


def _median(runs: list[Result]) -> Result:
    if failed := [run for run in runs if "note" in run]:
        return failed[0]
    middle = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    return middle | {"peak GB": max(run["peak GB"] for run in runs)}


def main() -> None:
    kinds = ["elevation", "stations", "moving"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--scale", type=float, default=1.0, help="of the points and the cells")
    parser.add_argument("--days", type=int, default=YEAR, help="of the longer jobs over time")
    parser.add_argument("--repeats", type=int, help="by default 3 with elevation, and 1 over time")
    parser.add_argument("--limit", type=float, default=3600, help="seconds for one job")
    given = parser.parse_args()
    print(f"{report.machine()}; noise of {NOISE}; RMSE against the truth")
    report.print_header(_COLUMNS)
    if "elevation" in given.jobs:
        size = {"points": round(20_000 * given.scale), "cells": round(2000 * given.scale**0.5)}
        jobs = {f'elevation, "{how}"': size | {"effect": how} for how in ("linear", "auto")}
        compare("with_elevation", jobs, given.repeats or 3, given.limit)
    for kind, per_day in {"stations": 2000, "moving": 1e6 / YEAR}.items():
        if kind in given.jobs:
            size = {"per_day": round(per_day * given.scale), "cells": round(100 * given.scale**0.5)}
            jobs = {
                f"{kind}, {days} days": size | {"days": days, "moving": kind == "moving"}
                for days in (given.days // 10, given.days)
            }
            compare("in_time", jobs, given.repeats or 1, given.limit)


if __name__ == "__main__":
    main()
