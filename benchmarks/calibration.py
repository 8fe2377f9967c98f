"""Whether standard errors match the true errors at every size, and the cascade the exact solve.

python -m benchmarks.calibration
python -m benchmarks.calibration sizes --plot docs/calibration.png

The fields have a standard deviation of 5 and a range of a fifth of the survey. The noise is 0.1.
"""

import argparse
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import scipy

import geo_csrbf
from benchmarks.fields import matern, matern_on_sphere
from benchmarks.report import print_header, print_row, print_table
from tests.surveys import places

SMOOTHNESSES = 0.5, 1.5, 2.5
SIZES = 100, 300, 600, 605, 1_500, 1_505, 5_000, 20_000, 100_000, 250_000, 250_005, 300_000
"""The pairs lie across the sizes at which the likelihood, the solver and its cells change."""
_SIDE, _RANGE, _STD, _NOISE = 1000.0, 200.0, 5.0, 0.1
_TARGETS = 1_000


class Survey(NamedTuple):
    points: gpd.GeoDataFrame
    targets: gpd.GeoDataFrame
    truth: np.ndarray


class Score(NamedTuple):
    rmse: float
    stderr_ratio: float
    coverage: float


def survey(smoothness: float, count: int, seed: int) -> Survey:
    """The first points of a larger survey are those of a smaller one."""
    field, rng = matern(smoothness, _RANGE, seed), np.random.default_rng([seed, 1])
    targets, xy = rng.uniform(20, _SIDE - 20, (_TARGETS, 2)), rng.uniform(0, _SIDE, (count, 2))
    z = _STD * field(xy) + np.random.default_rng([seed, 2]).normal(0, _NOISE, count)
    return Survey(places(xy).assign(z=z), places(targets), _STD * field(targets))


def global_survey(smoothness: float, count: int, seed: int, land_share: float = 1.0) -> Survey:
    """Its range is 30°. The stations are on ``land_share`` of the globe, the targets on all."""
    rng, total = np.random.default_rng([seed, 1]), _TARGETS + round(count / land_share)
    lon, lat = rng.uniform(-180, 180, total), np.degrees(np.arcsin(rng.uniform(-1, 1, total)))
    truth = _STD * matern_on_sphere(smoothness, 0.5, rng)(lon, lat)
    height = matern_on_sphere(2.5, 0.6, rng)(lon, lat)[_TARGETS:]
    every = gpd.GeoDataFrame(geometry=gpd.points_from_xy(lon, lat, crs=4326))
    every["z"] = truth + rng.normal(0, _NOISE, total)
    stations = every[_TARGETS:].iloc[np.argsort(-height)[:count]]
    return Survey(stations, every[:_TARGETS], truth[:_TARGETS])


def score(surveys: Iterable[Survey], **options: object) -> Score:
    """Pooled over the surveys."""
    errors, stderrs = [], []
    for points, targets, truth in surveys:
        found = geo_csrbf.fit(points, "z", progress=False, **options).predict(targets, stderr=True)
        errors.append(found.z - truth)
        stderrs.append(found.z_stderr)
    covered = np.mean(np.abs(errors) < 1.96 * np.array(stderrs))
    return Score(_rms(errors), _rms(stderrs) / _rms(errors), float(covered))


def over_exact_solve(surveys: Iterable[Survey]) -> float:
    """The fits' RMSE, over that of one dense solve of the model that each estimated."""
    errors, exact_errors = [], []
    for points, targets, truth in surveys:
        surface = geo_csrbf.fit(points, "z", progress=False)
        process = surface.model().model.process
        xy, at = (one.get_coordinates().to_numpy() @ process.stretch for one in (points, targets))
        plane, plane_at = (np.column_stack([np.ones(len(one)), one / _SIDE]) for one in (xy, at))
        matrix = process.levels(scipy.spatial.distance.cdist(xy, xy))
        matrix[np.diag_indices(len(xy))] += process.smoothing
        solved = scipy.linalg.solve(matrix, np.column_stack([points.z, plane]), assume_a="pos")
        trend = np.linalg.solve(plane.T @ solved[:, 1:], plane.T @ solved[:, 0])
        cross = process.levels(scipy.spatial.distance.cdist(at, xy))
        exact_errors.append(
            cross @ (solved[:, 0] - solved[:, 1:] @ trend) + plane_at @ trend - truth
        )
        errors.append(surface.predict(targets).z - truth)
    return _rms(errors) / _rms(exact_errors)


def _rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def sizes(plot: str | None) -> None:
    columns = ["smoothness", "points", "RMSE", "stderr ÷ RMSE", "coverage"]
    print_header(columns)
    scores: dict[float, list[Score]] = {smoothness: [] for smoothness in SMOOTHNESSES}
    for smoothness, found in scores.items():
        # A small survey's errors are fewer in effect, so it needs more seeds.
        surveys = [survey(smoothness, SIZES[-1] if k < 2 else 2_000, k) for k in range(12)]
        for count in SIZES:
            enough = [one for one in surveys if len(one.points) >= count]
            found.append(score(one._replace(points=one.points[:count]) for one in enough))
            print_row(columns, dict(zip(columns, (smoothness, count, *found[-1]), strict=True)))
    if plot:
        _draw(scores, plot)


def _draw(scores: dict[float, list[Score]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for smoothness, found in scores.items():
        rmse, ratio, _ = np.transpose(found)
        left.loglog(SIZES, rmse, "o-", markersize=3, label=f"smoothness {smoothness}")
        right.semilogx(SIZES, ratio, "o-", markersize=3)
    right.axhline(1, color="black", linewidth=0.6)
    for axes in (left, right):
        axes.set_xlabel("points")
        for threshold in (600, 1_500, 250_000):
            axes.axvline(threshold, color="grey", linewidth=0.6, linestyle=":")
    left.set_ylabel("RMSE")
    right.set(ylabel="RMS standard error ÷ RMSE", ylim=(0.6, 1.5))
    left.legend(frameon=False)
    figure.savefig(path, dpi=90)


def cascade() -> None:
    print_table(
        [
            {"points": count}
            | {
                f"smoothness {own}": over_exact_solve(survey(own, count, k) for k in range(3))
                for own in (*SMOOTHNESSES, np.inf)
            }
            for count in (1_505, 3_000, 6_000)
        ]
    )


def stations() -> None:
    layouts = {
        "20 on the plane": lambda own, seed: survey(own, 20, seed),
        "30 on the plane": lambda own, seed: survey(own, 30, seed),
        "20 on the sphere": lambda own, seed: global_survey(own, 20, seed),
        "30 on the sphere": lambda own, seed: global_survey(own, 30, seed),
        "1,350 on 30% of the sphere": lambda own, seed: global_survey(own, 1_350, seed, 0.3),
    }
    rows = []
    for name, make in layouts.items():
        options, row = {"crs": "sphere"} if "sphere" in name else {}, {"stations": name}
        for own in SMOOTHNESSES:
            found = score((make(own, seed) for seed in range(30)), **options)
            row[f"smoothness {own}"] = f"{found.coverage:.1%}"
        rows.append(row)
    print_table(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["sizes", "cascade", "stations"])
    parser.add_argument("--plot", help="where to draw the figures of sizes")
    given = parser.parse_args(arguments)
    warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
    parts = {"sizes": lambda: sizes(given.plot), "cascade": cascade, "stations": stations}
    for name, run in parts.items():
        if given.part in (None, name):
            run()


if __name__ == "__main__":
    main()
