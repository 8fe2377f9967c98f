"""Held-out error with default options, beside other gridders that are run here and now.

python -m benchmarks.accuracy
python -m benchmarks.accuracy --cases heaton mountain --peers gmt gmt-tension
python -m benchmarks.accuracy --peers none --options '{"levels": 1}'
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from collections.abc import Sequence
from statistics import NormalDist, geometric_mean
from typing import Any

import geopandas as gpd
import numpy as np

import geo_csrbf  # noqa: F401 (registers .csrbf)
from benchmarks.cases import CASES, Case, MissingData
from benchmarks.peers import PEERS, installed
from benchmarks.report import machine, print_header, print_row
from geo_csrbf.validation.scores import Forecast

RATIOS = ("/ best peer",)


def _frame(xy: np.ndarray, z: np.ndarray) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(*xy.T))


def ours(case: Case, options: dict[str, Any]) -> dict[str, float]:
    train, test = _frame(case.train_xy, case.train_z), _frame(case.test_xy, case.test_z)
    start = time.perf_counter()
    surface = train.csrbf.fit("z", progress=False, **options)
    predicted = surface.predict(test, interval=0.95, progress=False)
    seconds = time.perf_counter() - start
    std = (predicted.z_upper - predicted.z).to_numpy() / NormalDist().inv_cdf(0.975)
    scores = Forecast(predicted.z.to_numpy(), std).scores(case.test_z, 0.95)
    return {
        "seconds": seconds,
        "RMSE": scores["rmse"],
        "CRPS": scores["crps"],
        "coverage": scores["coverage"],
    }


def peer_rmse(name: str, case: Case) -> float | str | None:
    if len(case.train_z) > PEERS[name].max_points:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            predicted = PEERS[name].predict(case)
    except np.linalg.LinAlgError:
        return "singular"
    return float(np.sqrt(np.mean((predicted - case.test_z) ** 2)))


def score_case(name: str, peers: Sequence[str], options: dict[str, Any]) -> dict[str, Any]:
    case = CASES[name]()
    row: dict[str, Any] = {"case": name, "points": len(case.train_z), **ours(case, options)}
    row |= {peer: peer_rmse(peer, case) for peer in peers}
    if finished := [row[peer] for peer in peers if isinstance(row[peer], float)]:
        row["/ best peer"] = row["RMSE"] / np.nanmin(finished)
    return row


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of: " + ", ".join(CASES))
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=[*PEERS, "none"])
    parser.add_argument("--options", type=json.loads, default={}, help="fit options, as JSON")
    chosen = parser.parse_args(arguments)
    names = [name for name in CASES if any(part in name for part in chosen.cases)]
    if "transform" in chosen.options:
        parser.error("CRPS is computed here from symmetric intervals, so leave out transform")
    if not names:
        parser.error(f"no case matches; they are {', '.join(CASES)}")

    wanted = [name for name in chosen.peers if name != "none"]
    peers = [name for name in wanted if installed(PEERS[name].needs)]
    skipped = [f"{name} (not installed)" for name in wanted if name not in peers]
    print(f"Held-out RMSE, and our CRPS and coverage of 95% intervals. {machine()}.")
    columns = ["case", "points", "seconds", "RMSE", *RATIOS, "CRPS", "coverage", *peers]
    print_header(columns)
    rows = []
    for name in names:
        try:
            rows.append(score_case(name, peers, chosen.options))
        except MissingData as error:
            skipped.append(f"{name} ({error})")
        else:
            print_row(columns, rows[-1])
    ratios = {ratio: [row[ratio] for row in rows if ratio in row] for ratio in RATIOS}
    means = {ratio: geometric_mean(values) for ratio, values in ratios.items() if values}
    print_row(columns, {"case": "geometric mean", **means})
    for reason in skipped:
        print(f"\nSkipped {reason}.")


if __name__ == "__main__":
    main()
