"""The cost of the sphere: global points to a GeoTIFF, beside a planar job of the same size.

    python -m benchmarks.globe [--points 1e6]

A million points go to cells of 0.1°, and fewer to as many cells a point. The planar job has the
same values at the same places on a cylindrical equal-area map, and as many cells.
Each time is the best of three.
"""

from __future__ import annotations

import argparse
import importlib
import time
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

from benchmarks.isolated import Result, run_function, scratch_folder

NOISE = 0.1
_WAVES = 60
_HALF_WIDTH, _HALF_HEIGHT = 16e6, 8e6  # Metres: the map has about the Earth's area.


def truth(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Plane waves through the globe, from its own size down to 200 km, the longer the higher."""
    rng, lon, lat = np.random.default_rng(0), np.radians(lon), np.radians(lat)
    places = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
    total = np.zeros(lon.shape)
    for number in np.geomspace(1, 200, _WAVES):
        direction = rng.normal(size=3)
        wave = number * direction / np.linalg.norm(direction)
        total += 10 / number * np.cos(places @ wave + rng.uniform(0, 2 * np.pi))
    return total


def to_geotiff(points: int, sphere: bool) -> Result:
    for module in ("fitting", "io.writers.geotiff"):
        importlib.import_module(f"geo_csrbf.{module}")
    rng, rows = np.random.default_rng(1), round(1800 * (points / 1e6) ** 0.5)
    u, v = rng.uniform(-1, 1, (2, points))
    lon, lat = 180 * u, np.degrees(np.arcsin(v))
    z = truth(lon, lat) + rng.normal(0, NOISE, points)
    east, north = (180, 90) if sphere else (_HALF_WIDTH, _HALF_HEIGHT)
    x, y = (lon, lat) if sphere else (east * u, north * v)
    data = xr.Dataset({"z": ("point", z)}, {"x": ("point", x), "y": ("point", y)})

    start = time.perf_counter()
    surface = data.csrbf.fit("z", src_crs=4326 if sphere else None)
    fitted = time.perf_counter()
    grid = surface.grid(resolution=2 * north / rows, bounds=(-east, -north, east, north))
    grid.csrbf.to_geotiff("out.tif")
    seconds = time.perf_counter() - start

    with rasterio.open("out.tif") as file:
        cells = file.read(1)[::7, ::7]
    u, v = np.meshgrid(grid.x[::7] / east, grid.y[::7] / north)
    squares = (cells - truth(180 * u, 90 * v if sphere else np.degrees(np.arcsin(v)))) ** 2
    areas = np.cos(np.pi / 2 * v) if sphere else None
    error = float(np.sqrt(np.average(squares, weights=areas)))
    return {"seconds": seconds, "fit": fitted - start, "RMSE": error}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=float, default=1e6)
    points, seconds = round(parser.parse_args().points), []
    # By the name under which another process can import it.
    job = importlib.import_module("benchmarks.globe").to_geotiff
    runs: dict[str, list[Result]] = {"plane": [], "sphere": []}
    for name in list(runs) * 3:
        with scratch_folder() as folder:
            found = run_function(job, Path(folder), 1800, points=points, sphere=name == "sphere")
        if "note" in found:
            raise SystemExit(f"{name}: {found['note']}")
        runs[name].append(found)
    for name, each in runs.items():
        found = min(each, key=lambda run: run["seconds"])
        seconds.append(found["seconds"])
        figures = (f"{key} {found[key]:.3g}" for key in ("seconds", "fit", "peak GB", "RMSE"))
        print(f"{name}: {', '.join(figures)}")
    print(f"sphere over plane: {seconds[1] / seconds[0]:.2f}")


if __name__ == "__main__":
    main()
