"""The time and memory that contouring a large raster takes, beside gdal_contour."""

from __future__ import annotations

import argparse
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
from matplotlib import cbook
from rasterio.windows import Window
from scipy import ndimage

from benchmarks.isolated import run_command, scratch_folder
from benchmarks.report import machine, print_header, print_row

_LIMIT = 900  # seconds
_STRIP = 500  # Rows made at once.


def write_terrain(path: Path, side: int) -> None:
    """The Jacksboro elevation model, interpolated to cells of about 3 m, with 5 cm of noise."""
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    rng, zoom = np.random.default_rng(0), (min(heights.shape) - 1) / side
    profile = {"crs": "EPSG:32616", "transform": rasterio.Affine(3, 0, 7e5, 0, -3, 4e6)}
    with rasterio.open(
        path, "w", "GTiff", side, side, 1, dtype="float32", tiled=True, **profile
    ) as file:
        for top in range(0, side, _STRIP):
            rows = min(_STRIP, side - top)
            strip = ndimage.affine_transform(heights, [zoom] * 2, (top * zoom, 0), (rows, side))
            file.write(
                strip + rng.normal(0, 0.05, strip.shape), 1, window=Window(0, top, side, rows)
            )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=10_000)
    parser.add_argument("--interval", default="50")
    given = parser.parse_args(arguments)
    ours = [sys.executable, "-m", "geo_csrbf", "contours", "dem.tif", "out.gpkg"]
    ours += ["--interval", given.interval]
    commands = {"lines": ours, "bands": [*ours, "--filled"]}
    if shutil.which("gdal_contour"):
        commands["gdal_contour, lines"] = [
            "gdal_contour",
            "-i",
            given.interval,
            "dem.tif",
            "out.gpkg",
        ]
    print(f"{given.side:,} x {given.side:,} cells, every {given.interval} m. {machine()}.")
    columns = ["job", "seconds", "peak GB", "features", "vertices", "note"]
    print_header(columns)
    with scratch_folder() as name:
        folder = Path(name)
        write_terrain(folder / "dem.tif", given.side)
        for job, command in commands.items():
            row = {"job": job, **run_command(command, folder, _LIMIT)}
            if "note" not in row:
                shapes = pyogrio.read_dataframe(folder / "out.gpkg").geometry.to_numpy()
                row["features"] = len(shapes)
                row["vertices"] = int(shapely.get_num_coordinates(shapes).sum())
            (folder / "out.gpkg").unlink(missing_ok=True)
            print_row(columns, row)


if __name__ == "__main__":
    main()
