"""Made-up surveys with barriers and breaklines, beside the same fit without them, or a TIN.

python -m benchmarks.lines [--seeds 3]
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import shapely
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

import geo_csrbf
from benchmarks.report import machine, print_header, print_row
from tests import surveys

_TIN_STEP = 0.1
"""Metres between the vertices that are added to a line, so that no triangle reaches across it."""
_BESIDE = np.array([-1, -0.3, -0.01, 0.01, 0.3, 1])
"""Distances from a line, in point spacings, at which the standard errors are checked."""


def _fit(case: surveys.Survey, **options: list) -> geo_csrbf.Surface:
    return geo_csrbf.fit(case.frame(), "z", progress=False, **options)


def without_lines(case: surveys.Survey) -> float:
    return case.rmse(_fit(case))


def tin(case: surveys.Survey) -> float:
    """A Delaunay triangulation that conforms to the lines, and holds their heights."""
    held = shapely.get_coordinates(shapely.segmentize(case.lines, _TIN_STEP), include_z=True)
    known = np.vstack([case.xy, held[:, :2]]), np.append(case.z, held[:, 2])
    found = LinearNDInterpolator(*known)(case.probes)
    found = np.where(np.isnan(found), NearestNDInterpolator(*known)(case.probes), found)
    return float(np.sqrt(np.mean((found - case.truth(case.probes)) ** 2)))


def coverage_beside(case: surveys.Survey, surface: geo_csrbf.Surface) -> float:
    """How often the truth is within 1.96 standard errors, within a point spacing of the lines."""
    spacing, hull = surface.summary()["spacing"], shapely.MultiPoint(case.xy).convex_hull
    outlines = [line if line.area == 0 else line.exterior for line in case.lines]
    beside = [line.offset_curve(spacing * d) for line in outlines for d in _BESIDE]
    steps = np.linspace(0.01, 0.99, 50)
    marks = shapely.line_interpolate_point(np.c_[beside], steps, normalized=True).ravel()
    xy = shapely.get_coordinates(marks[shapely.within(marks, hull)])
    found = surface.predict(surveys.places(xy), stderr=True)
    return float(((found.z - case.truth(xy)).abs() < 1.96 * found.z_stderr)[found.z.notna()].mean())


CASES: list[tuple[Callable, int, str, Callable]] = [
    (surveys.faulted, 400, "barriers", without_lines),
    (surveys.faulted, 30_000, "barriers", without_lines),
    (surveys.horseshoe, 600, "barriers", without_lines),
    (surveys.embankment, 400, "breaklines", tin),
    (surveys.embankment, 5_000, "breaklines", tin),
]


def _figures(option: str, peer: Callable, case: surveys.Survey) -> tuple[float, float, float]:
    surface = _fit(case, **{option: case.lines})
    return case.rmse(surface), peer(case), coverage_beside(case, surface)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args(arguments).seeds)
    warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
    print(f"RMSE against the truth: the mean over {len(seeds)} seeds. {machine()}.")
    columns = ["survey", "points", "RMSE", "peer", "its RMSE", "ratio", "worst ratio", "coverage"]
    print_header(columns)
    for make, count, option, peer in CASES:
        cases = (make(seed, count) for seed in seeds)
        ours, theirs, covered = np.array(list(map(partial(_figures, option, peer), cases))).T
        row = make.__name__, count, ours.mean(), peer.__name__.replace("_", " "), theirs.mean()
        ratios = ours.mean() / theirs.mean(), (ours / theirs).max(), f"{covered.mean():.1%}"
        print_row(columns, dict(zip(columns, (*row, *ratios), strict=True)))


if __name__ == "__main__":
    main()
