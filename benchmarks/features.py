"""Held-out error with elevation, time and sections, beside the same fit without the feature.

python -m benchmarks.features
python -m benchmarks.features --cases westus meuse

The cases are in the folder that ``GEO_CSRBF_DATA`` names, whose README gives their splits.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

import geo_csrbf
from benchmarks.cases import MissingData, data_file
from benchmarks.report import machine, print_header, print_row

COLUMNS = ["case", "RMSE", "coverage", "seconds", "beside", "its RMSE", "its coverage", "ratio"]
_ELEVATION = ("westus_tmax", "westus_tmin", "swiss_extreme_rain", "newengland_january")
_STATIONS = ("noaa_tmax", "midwest_ozone")
_METRES = {"metres": 1, "kilometres": 1000, "degrees": 111_000}

Predictor = Callable[[gpd.GeoDataFrame, gpd.GeoDataFrame], np.ndarray]
"""From the points to fit and those held out, the value and its 95% interval as (n, 3)."""


class Case(NamedTuple):
    table: Callable[[], pd.DataFrame]
    column: str
    held_out: Sequence[int]
    """Each of these labels in ``column`` is held out in turn."""
    options: dict[str, Any]
    beside: str
    reference: Predictor


def one_fit(train: gpd.GeoDataFrame, test: gpd.GeoDataFrame, **options: Any) -> np.ndarray:
    found = geo_csrbf.fit(train, "z", **options).predict(test, interval=0.95)
    return found[["z", "z_lower", "z_upper"]].to_numpy()


def stack(train: gpd.GeoDataFrame, test: gpd.GeoDataFrame) -> np.ndarray:
    """Each day is a slice."""
    series = train.set_index(["time", "station"])["z"].to_xarray()
    places = train.groupby("station")[["x", "y"]].first().to_xarray()
    stations = test.drop_duplicates("station").set_index("station")
    found = geo_csrbf.fit(series.assign_coords(places)).predict(stations, interval=0.95)
    ends = [found.filter(regex=f"_{end}$") for end in ("lower", "upper")]
    values = found[ends[0].columns.str.removesuffix("_lower")]
    row = stations.index.get_indexer(test["station"])
    day = [series.indexes["time"].get_loc(day) for day in test["time"]]
    return np.column_stack([part.to_numpy()[row, day] for part in (values, *ends)])


def extra(name: str) -> pd.DataFrame:
    return pd.read_csv(data_file(f"extra/{name}.csv.gz"))


def meuse() -> pd.DataFrame:
    """Log zinc (Rikken and van Rijn), in ten random folds."""
    table = pd.read_csv(data_file("raw/meuse.csv"))
    folds = np.random.default_rng(0).permutation(len(table)) % 10
    return table.assign(z=np.log(table["zinc"]), fold=folds)


def with_noise(read: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    table = read()
    return table.assign(noise=np.random.default_rng(1).normal(size=len(table)))


def section(metres: float) -> pd.DataFrame:
    table = extra("woce_section")
    return table.assign(x=table["x"] / metres)


def with_covariates(table: Callable[[], pd.DataFrame], *names: str) -> Case:
    linear = partial(one_fit, covariates=names, covariate_effect="linear")
    return Case(table, "fold", range(10), {"covariates": names}, '"linear"', linear)


def cases() -> Iterator[tuple[str, Case]]:
    for name in _ELEVATION:
        yield name, with_covariates(partial(extra, name), "elev")
    yield "meuse, dist", with_covariates(meuse, "dist")
    yield "meuse, dist and elev", with_covariates(meuse, "dist", "elev")
    for name, read in {"meuse": meuse, "westus_tmax": partial(extra, "westus_tmax")}.items():
        yield f"{name}, pure noise", with_covariates(partial(with_noise, read), "noise")
    in_time = {"spacetime": "time"}
    for name in _STATIONS:
        read = partial(extra, name)
        yield f"{name}, gaps", Case(read, "gap", [1], in_time, "a stack", stack)
        yield f"{name}, whole stations", Case(read, "fold", range(5), in_time, "a stack", stack)
    for name, split in {"argo_kuroshio": ("fold", [0, 1]), "jason3_wind": ("gap", [1])}.items():
        yield name, Case(partial(extra, name), *split, in_time, "no time", one_fit)
    for unit, metres in _METRES.items():
        read, options = partial(section, metres), {"anisotropy": "axes"}
        yield f"woce_section, {unit}", Case(read, "fold", range(3), options, "default", one_fit)


def score(case: Case, predict: Predictor) -> tuple[float, str]:
    """The pooled RMSE and coverage. A point that is not predicted makes the RMSE NaN."""
    table = case.table()
    points = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["x"], table["y"]))
    folds = [points[case.column] == label for label in case.held_out]
    value, lower, upper = np.concatenate([predict(points[~k], points[k]) for k in folds]).T
    observed = np.concatenate([points["z"][k] for k in folds])
    covered = (lower <= observed) & (observed <= upper)
    return float(np.sqrt(np.mean((value - observed) ** 2))), f"{covered.mean():.1%}"


def row(name: str, case: Case) -> dict[str, Any]:
    start = time.perf_counter()
    ours = score(case, partial(one_fit, **case.options))
    seconds = time.perf_counter() - start
    theirs = score(case, case.reference)
    figures = [name, *ours, seconds, case.beside, *theirs, f"{ours[0] / theirs[0]:.3f}"]
    return dict(zip(COLUMNS, figures, strict=True))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of the cases' names")
    parts = parser.parse_args(arguments).cases
    chosen = {name: case for name, case in cases() if any(part in name for part in parts)}
    if not chosen:
        parser.error(f"no case has such a name. They are: {'; '.join(dict(cases()))}")
    warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
    print(f"Held-out RMSE, and the coverage of 95% intervals. {machine()}.")
    print_header(COLUMNS)
    try:
        for name, case in chosen.items():
            print_row(COLUMNS, row(name, case))
    except MissingData as error:
        sys.exit(f"Skipped: {error}.")


if __name__ == "__main__":
    main()
