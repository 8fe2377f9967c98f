"""Time, error and peak memory, each contestant in a process of its own.

python -m benchmarks.speed                      every section
python -m benchmarks.speed million profile      these two
python -m benchmarks.speed --scale 0.01         a hundredth of the points, to try the scripts

Times compare only within a run, on an otherwise idle machine.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from benchmarks import ours, rivals
from benchmarks.cases import MissingData, data_file
from benchmarks.isolated import Result, run_function, scratch_folder
from benchmarks.report import machine, print_table
from benchmarks.terrain import Job, terrain

_OUR_LIMIT = 3600.0
_FIXED_SMOOTHING = 1e-3


@dataclass(frozen=True)
class Bench:
    """A job in a folder, and ways to run contestants on it."""

    job: Job
    folder: Path
    limit: float
    """Seconds allowed to a peer."""

    def call(self, function: Callable[..., Result], **arguments: Any) -> Result:
        return self._scored(partial(run_function, function, self.folder, _OUR_LIMIT, **arguments))

    def grid(self, **options: Any) -> Result:
        return self.call(ours.to_geotiff, **options)

    def cells(self) -> np.ndarray:
        """Of the last contestant's raster."""
        with rasterio.open(self.folder / "out.tif") as file:
            return file.read(1)

    def rival(self, run: Callable[[Job, Path, float], Result]) -> Result:
        return self._scored(partial(run, self.job, self.folder, self.limit))

    def _scored(self, run: Callable[[], Result]) -> Result:
        raster = self.folder / "out.tif"
        raster.unlink(missing_ok=True)
        result = run()
        if raster.exists() and "note" not in result:
            result["RMSE"] = self.job.rmse(raster)
        return result


@dataclass(frozen=True)
class Run:
    scale: float
    limit: float

    @contextmanager
    def bench(self, points: int, pattern: str = "uniform", n_faults: int = 0) -> Iterator[Bench]:
        job = Job.of(max(points * self.scale, 500), pattern, n_faults)
        with scratch_folder() as folder:
            job.prepare(Path(folder))
            yield Bench(job, Path(folder), self.limit)


def show(results: dict[str, Result]) -> None:
    """A row for each result, with its time as a multiple of the first's."""
    first = next(iter(results.values())).get("seconds", np.nan)
    print_table(
        [
            {"": name, "seconds": None, "× first": result.get("seconds", np.nan) / first, **result}
            for name, result in results.items()
        ]
    )


def best(contestants: dict[str, Callable[[], Result]], rounds: int = 3) -> dict[str, Result]:
    """The quickest of some rounds, in which the contestants take turns."""
    results = [{name: run() for name, run in contestants.items()} for _ in range(rounds)]
    return {
        name: min((one[name] for one in results), key=lambda result: result.get("seconds", np.inf))
        for name in contestants
    }


def million(run: Run) -> None:
    """1,000,000 points to 2000 × 2000 cells, best of three"""
    with run.bench(1_000_000) as bench:
        contestants = {
            "GMT blockmean + surface": partial(bench.rival, rivals.gmt),
            "geo_csrbf, from a GeoDataFrame": partial(bench.grid, frame=True),
        }
        show(best(contestants))


def interpolators(run: Run) -> None:
    """The million-point job beside linear interpolation"""
    with run.bench(1_000_000) as bench:
        show(
            {
                "geo_csrbf, from a Dataset": bench.grid(),
                "gdal_grid, linear": bench.rival(rivals.gdal_grid),
                "SciPy griddata, linear": bench.rival(rivals.scipy_linear),
            }
        )


def lines(run: Run) -> None:
    """The million-point job without and with 200 faults of 50 vertices; best of three"""
    n_faults = max(round(200 * run.scale), 1)
    with run.bench(1_000_000) as plain, run.bench(1_000_000, n_faults=n_faults) as faulted:
        results = best({"no lines": plain.grid, "with lines": faulted.grid})
        rasters = [faulted.cells()]
        results["with lines, on two workers"] = faulted.grid(workers=2)
        rasters.append(faulted.cells())
    show(results)
    same = np.isclose(*rasters, rtol=1e-6, atol=0, equal_nan=True)
    print(f"\nCells that differ on the workers by over a millionth: {np.count_nonzero(~same):,}.")


def hundred_thousand(run: Run) -> None:
    """100,000 points to 632 × 632 cells"""
    with run.bench(100_000) as bench:
        show(
            {
                "geo_csrbf": bench.grid(),
                'geo_csrbf, method="tps-grid"': bench.grid(method="tps-grid"),
                "GMT blockmean + surface": bench.rival(rivals.gmt),
                "gdal_grid, linear": bench.rival(rivals.gdal_grid),
                "SciPy griddata, linear": bench.rival(rivals.scipy_linear),
                "ferreus-rbf, thin-plate": bench.rival(rivals.ferreus),
            }
        )


def fields(run: Run) -> None:
    """One level, fixed λ and 100 neighbours on 100,000 points; the fit only"""
    with run.bench(100_000) as bench:
        same = {"radius": bench.job.radius(100), "smoothing": _FIXED_SMOOTHING}
        show(
            {
                "geo_csrbf": bench.call(
                    ours.fit_only, repeats=2, levels=1, anisotropy=None, **same
                ),
                "R fields mKrig": rivals.fields_mkrig(bench.folder, bench.limit, **same),
            }
        )


def dense(run: Run) -> None:
    """GCV on 5,000 points, beside the dense thin-plate spline; the fit only"""
    with run.bench(5000) as bench:
        one_level = {"levels": 1, "anisotropy": None, "radius": bench.job.radius(100)}
        show(
            {
                "one level, 100 neighbours": bench.call(ours.fit_only, repeats=2, **one_level),
                "default options": bench.call(ours.fit_only, repeats=2),
                'method="tps"': bench.call(ours.fit_only, repeats=2, method="tps"),
            }
        )


def profile(run: Run) -> None:
    """Where the time goes in the million-point job"""
    with run.bench(1_000_000) as bench:
        stages, profiled = bench.call(ours.stages), bench.call(ours.profile)
    if "note" in stages or "note" in profiled:
        print(stages.get("note") or profiled["note"])
        return
    print_table([{"stage": name, "seconds": s} for name, s in stages["stages"].items()])
    total = profiled["seconds"]
    print_table(
        [{**row, "share": f"{row['seconds'] / total:.0%}"} for row in profiled["functions"]]
    )
    print(f"\nOn one thread, under the profiler: {total:.3g} s.")


def scaling(run: Run) -> None:
    """Ten times the points and cells"""
    results = {}
    for points in (100_000, 1_000_000):
        with run.bench(points) as bench:
            results[f"{bench.job.points:,} points"] = bench.grid()
    show(results)


def patterns(run: Run) -> None:
    """1,000,000 points: uniform, on tracks, and nine in ten within a hundredth of the area"""
    results = {}
    for pattern in ("uniform", "tracks", "cluster"):
        with run.bench(1_000_000, pattern) as bench:
            results[pattern] = bench.grid()
    show(results)


def tracks(run: Run) -> None:
    """Up to 1,000,000 points in 10,000 or 100,000 passes with offsets, without and with tracks="""
    layouts = {
        "short passes": (100_000, 10, None),
        "pairs": (100_000, 2, None),
        "long passes": (10_000, 100, 1000),
    }
    with scratch_folder() as folder:
        for name, (count, each, length) in layouts.items():
            layout = {"tracks": max(int(count * run.scale), 50), "each": each, "length": length}
            fit = partial(run_function, ours.on_passes, Path(folder), _OUR_LIMIT, **layout)
            label = f"{layout['tracks']:,} {name}"
            show({label: fit(with_tracks=False), "tracks=": fit(with_tracks=True)})


def threads(run: Run) -> None:
    """The million-point job and bare LAPACK, on two threads and on one; best of three"""
    with run.bench(1_000_000) as bench:
        jobs = {f"geo_csrbf on {n}": partial(bench.grid, threads=n) for n in (2, 1)}
        bare = {f"LAPACK on {n}": partial(bench.call, ours.bare_lapack, threads=n) for n in (2, 1)}
        results = best(jobs | bare)
    for group in (jobs, bare):
        show({name: results[name] for name in group})


def stderr(run: Run) -> None:
    """The million-point job without and with standard errors"""
    with run.bench(1_000_000) as bench:
        show({f"stderr={wanted}": bench.grid(stderr=wanted) for wanted in (False, True)})


def thousand(run: Run) -> None:
    """1,000 points to a GeoTIFF: the first call in a process, and the second"""
    with run.bench(1000) as bench:
        show({"geo_csrbf": bench.call(ours.twice)})


def stack(run: Run) -> None:
    """The 89 days of ozone2, in one call and in 89"""
    try:
        data_file("raw/ozone2.csv")
    except MissingData as error:
        print(f"\nSkipped: {error}.")
        return
    days = int(np.clip(89 * run.scale, 3, 89))
    with scratch_folder() as folder:
        results = {
            name: run_function(ours.ozone, Path(folder), _OUR_LIMIT, together=together, days=days)
            for name, together in (("one call", True), ("a call a day", False))
        }
    daily = [np.array(result.pop("daily", np.nan)) for result in results.values()]
    for result, errors in zip(results.values(), daily, strict=True):
        result |= {"held-out RMSE": errors.mean(), "/ own day's": np.mean(errors / daily[1])}
    show(results)


def compiling(run: Run) -> None:
    """The first call after installing, with nothing compiled"""
    with run.bench(1000) as bench:
        empty = {"NUMBA_CACHE_DIR": str(bench.folder / "cache")}
        names = ("nothing cached", "the next process")
        show({name: bench.call(ours.to_geotiff, environment=empty) for name in names})


SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        million,
        interpolators,
        lines,
        hundred_thousand,
        fields,
        dense,
        profile,
        scaling,
        patterns,
        tracks,
        threads,
        stderr,
        thousand,
        stack,
        compiling,
    )
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:18}{section.__doc__}" for name, section in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="section")
    parser.add_argument("--scale", type=float, default=1.0, help="share of the points and cells")
    parser.add_argument("--limit", type=float, default=300.0, help="seconds allowed to each peer")
    chosen = parser.parse_args(arguments)
    if unknown := set(chosen.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; they are {', '.join(SECTIONS)}")

    print(f"{machine()}. Terrain: {terrain()[0]}. Scale: {chosen.scale:g}.")
    print('"seconds" leaves out starting Python and importing; "process seconds" has them.')
    run = Run(chosen.scale, chosen.limit)
    with run.bench(20_000) as bench:
        bench.grid(stderr=True)  # Fills the cache of compiled code.
    for name in chosen.sections or SECTIONS:
        print(f"\n## {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name](run)


if __name__ == "__main__":
    main()
