"""Other gridders on the job in a folder. Preparing their input files is not timed."""

from __future__ import annotations

import subprocess
import time
from pathlib import Path

import numpy as np
import rasterio

from benchmarks.isolated import Result, run_command, run_function
from benchmarks.peers import installed
from benchmarks.terrain import CRS, Job, read_rows

_MKRIG = """
suppressMessages(library(fields))
options(spam.nearestdistnnz = c(130 * file.size("points.bin") / 24, 400))
rows <- function(name) matrix(readBin(name, "double", file.size(name) / 8), ncol = 3, byrow = TRUE)
points <- rows("points.bin"); checks <- rows("checks.bin"); centre <- colMeans(points[, 1:2])
seconds <- system.time(fit <- mKrig(sweep(points[, 1:2], 2, centre), points[, 3],
    cov.function = "wendland.cov", aRange = {radius}, k = 1,
    lambda = {smoothing}, find.trA = FALSE))[["elapsed"]]
error <- predict(fit, sweep(checks[, 1:2], 2, centre)) - checks[, 3]
cat(sprintf('{{"seconds": %f, "RMSE": %f}}\\n', seconds, sqrt(mean(error^2))))
"""


def _missing(name: str) -> Result:
    return {"note": f"skipped: {name} is not installed"}


def gmt(job: Job, folder: Path, limit: float) -> Result:
    if not installed("gmt"):
        return _missing("gmt")
    # Nodes at the cell centres, relabelled as cells afterwards: with -r, or with a GeoTIFF as
    # its direct output, GMT 6.4's surface has twice the error or more on some sizes of grid.
    west, south, east, north = job.bounds + job.resolution / 2 * np.array([1, 1, -1, -1])
    grid = f"-R{west}/{east}/{south}/{north} -I{job.resolution} -bi3d"
    script = (
        f"gmt blockmean points.bin {grid} -bo3d | gmt surface {grid} -T0 -Gout.nc"
        " && gmt grdedit out.nc -T && gmt grdconvert out.nc -Gout.tif=gd:GTiff"
    )
    return run_command(["sh", "-c", script], folder, limit)


def gdal_grid(job: Job, folder: Path, limit: float) -> Result:
    if not installed("gdal_grid"):
        return _missing("gdal_grid")
    import geopandas as gpd

    points = gpd.points_from_xy(*read_rows(folder / "points.bin").T, crs=CRS)
    gpd.GeoDataFrame(geometry=points).to_file(folder / "points.fgb", spatial_index=False)
    west, south, east, north = job.bounds
    command = (
        f"gdal_grid -q -a linear -txe {west} {east} -tye {north} {south} "
        f"-outsize {job.cells} {job.cells} -ot Float32 points.fgb out.tif"
    )
    return run_command(command.split(), folder, limit)


def scipy_linear(job: Job, folder: Path, limit: float) -> Result:
    return run_function(_griddata, folder, limit)


def ferreus(job: Job, folder: Path, limit: float) -> Result:
    if not installed("ferreus_rbf"):
        return _missing("ferreus-rbf")
    return run_function(_ferreus_thin_plate, folder, limit)


def fields_mkrig(folder: Path, limit: float, radius: float, smoothing: float) -> Result:
    """The same estimator as ``levels=1``, by one sparse Cholesky factorisation; the fit only."""
    check = ["Rscript", "-e", "library(fields)"]
    if not installed("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return _missing("R's fields")
    (folder / "fit.R").write_text(_MKRIG.format(radius=radius, smoothing=smoothing))
    return run_command(["Rscript", "fit.R"], folder, limit)


def _griddata() -> Result:
    from scipy.interpolate import griddata

    job, rows = Job.here(), read_rows("points.bin")
    start = time.perf_counter()
    _write(job, griddata(rows[:, :2], rows[:, 2], job.centres()))
    return {"seconds": time.perf_counter() - start}


def _ferreus_thin_plate() -> Result:
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    job, rows = Job.here(), read_rows("points.bin")
    start = time.perf_counter()
    settings = InterpolantSettings(RBFKernelType.ThinPlateSpline)
    spline = RBFInterpolator(rows[:, :2] - job.bounds[:2], rows[:, 2:].copy(), settings)
    _write(job, spline.evaluate(np.stack(job.centres(), axis=-1).reshape(-1, 2) - job.bounds[:2]))
    return {"seconds": time.perf_counter() - start}


def _write(job: Job, values: np.ndarray) -> None:
    shape = {"width": job.cells, "height": job.cells, "count": 1, "dtype": "float32"}
    with rasterio.open("out.tif", "w", crs=f"EPSG:{CRS}", transform=job.transform, **shape) as file:
        file.write(values.reshape(job.cells, job.cells), 1)
