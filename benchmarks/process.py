"""The whole process of the command, from a text file to a GeoTIFF: its time and its peak memory.

    python -m benchmarks.process [--points 1e6] [--times 10] [--small 1e4] [--repeats 3]

Each time is set against another of the same run: GMT on the same file, the same job with fewer
points, or an interpreter that only imports the usual geospatial libraries.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.isolated import Result, run_command, scratch_folder
from benchmarks.peers import installed
from benchmarks.terrain import CRS, Job, terrain

IMPORTS = "import geopandas, xarray, rasterio, dask.array"
_COLUMNS = ["points", "contestant", "seconds", "peak GB", "RMSE", "ratio", "to", "note"]
_ROWS_AT_ONCE = 10**6
_LIMIT = 1800.0  # Seconds; several times what ten million points take on two cores.
# An installed package has its bytecode, so a checkout must be allowed to write its own.
_ENVIRONMENT = {"PYTHONDONTWRITEBYTECODE": ""}

Contestant = Callable[[Job, Path], Result]


def write_text(job: Job, folder: Path) -> None:
    with (folder / "points.csv").open("w") as file:
        file.write("x,y,z\n")
        for seed, start in enumerate(range(0, job.points, _ROWS_AT_ONCE)):
            rows = job.survey(min(_ROWS_AT_ONCE, job.points - start), seed)
            file.write("%.3f,%.3f,%.3f\n" * len(rows) % tuple(rows.ravel().tolist()))


def ours(job: Job, folder: Path) -> Result:
    command = [sys.executable, "-m", "geo_csrbf", "grid", "points.csv", "out.tif", "--overwrite"]
    command += ["--src-crs", f"EPSG:{CRS}", "--resolution", str(job.resolution)]
    return _scored(job, folder, [*command, "--bounds", ",".join(map(str, job.bounds))])


def gmt(job: Job, folder: Path) -> Result:
    """The same steps as `rivals.gmt`, from text."""
    if not installed("gmt"):
        return {"note": "skipped: gmt is not installed"}
    west, south, east, north = job.bounds + job.resolution / 2 * np.array([1, 1, -1, -1])
    grid = f"-R{west}/{east}/{south}/{north} -I{job.resolution}"
    script = (
        f"gmt blockmean points.csv -hi1 {grid} -bo3d | gmt surface {grid} -bi3d -T0 -Gout.nc"
        " && gmt grdedit out.nc -T && gmt grdconvert out.nc -Gout.tif=gd:GTiff"
    )
    return _scored(job, folder, ["sh", "-c", script])


def imports(_: Job, folder: Path) -> Result:
    return run_command([sys.executable, "-c", IMPORTS], folder, _LIMIT, _ENVIRONMENT)


def _scored(job: Job, folder: Path, command: list[str]) -> Result:
    result = run_command(command, folder, _LIMIT, _ENVIRONMENT)
    return result if "note" in result else result | {"RMSE": job.rmse(folder / "out.tif")}


def best(job: Job, contestants: Mapping[str, Contestant], repeats: int) -> dict[str, Result]:
    """The shortest time and the highest peak of each. They take turns, to share any slow spell."""
    runs: dict[str, list[Result]] = {name: [] for name in contestants}
    with scratch_folder() as name:
        write_text(job, Path(name))
        for _ in range(repeats):
            for contestant, run in contestants.items():
                runs[contestant].append(run(job, Path(name)))
    return {name: {"points": job.points, "contestant": name} | _best(runs[name]) for name in runs}


def _best(runs: list[Result]) -> Result:
    if failed := [run for run in runs if "note" in run]:
        return failed[0]
    peak = max(run["peak GB"] for run in runs)
    return min(runs, key=lambda run: run["seconds"]) | {"peak GB": peak}


def _against(result: Result, reference: Result, name: str) -> Result:
    if "seconds" not in result or "seconds" not in reference:
        return result
    return result | {"ratio": result["seconds"] / reference["seconds"], "to": name}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=float, default=1e6, help="of the job against GMT")
    parser.add_argument("--times", type=float, default=10, help="size of the large job; 0 skips it")
    parser.add_argument("--small", type=float, default=1e4, help="points of the job for start-up")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    print(f"{report.machine()}; {terrain()[0]}; best of {given.repeats}")
    # Untimed, so that what is compiled on first use is in the cache.
    best(Job.of(given.small), {"geo_csrbf": ours}, 1)
    report.print_header(_COLUMNS)
    show = partial(report.print_row, _COLUMNS)
    for points, name, reference in ((given.small, "imports", imports), (given.points, "GMT", gmt)):
        found = best(Job.of(points), {name: reference, "geo_csrbf": ours}, given.repeats)
        show(found[name])
        show(_against(found["geo_csrbf"], found[name], name))
    if given.times:
        large = best(Job.of(given.points * given.times), {"geo_csrbf": ours}, given.repeats)
        show(_against(large["geo_csrbf"], found["geo_csrbf"], f"{given.points:,.0f} points"))


if __name__ == "__main__":
    main()
