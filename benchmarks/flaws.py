"""Made-up surveys with the flaws of real ones, over many seeds.

python -m benchmarks.flaws
python -m benchmarks.flaws --seeds 3 --only copies lake
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import geo_csrbf
from benchmarks.report import machine, print_header, print_row
from tests import surveys

Outcome = tuple[float, bool]
"""The figure, and whether the findings were as they should be."""


def _fit(case: surveys.Survey, **options: Any) -> geo_csrbf.Surface:
    return geo_csrbf.fit(case.frame(), "z", progress=False, **options)


def _beside_clean(make: Callable, flaw: Callable, kind: str | None, **cure: Any) -> Callable:
    """RMSE over that of the clean survey, with the advice of the finding ``kind`` followed."""

    def outcome(seed: int) -> Outcome:
        clean = make(seed)
        surface = _fit(flaw(clean))
        kinds = set(surface.findings().kind)
        cured = _fit(flaw(clean), **cure) if cure else surface
        return clean.rmse(cured) / clean.rmse(_fit(clean)), kind in kinds if kind else not kinds

    return outcome


def _cured(make: Callable, kind: str, **cure: Any) -> Callable:
    def outcome(seed: int) -> Outcome:
        case = make(seed)
        return case.rmse(_fit(case, **cure)), kind in set(_fit(case).findings().kind)

    return outcome


def _clean(seed: int) -> Outcome:
    n = round(60 * (4000 / 60) ** (seed * 0.618 % 1))
    found = [len(_fit(make(seed, n)).findings()) for make in (surveys.hills, surveys.stations)]
    return float(np.count_nonzero(found)), not any(found)


def _buildings(seed: int) -> Outcome:
    case = surveys.buildings(seed)
    places, truth = surveys.places(case.probes), case.truth(case.probes)
    beyond = [
        np.maximum(z - truth.max(), truth.min() - z).max()
        for z in (_fit(case, limits=limits).predict(places).z for limits in (None, "data"))
    ]
    return beyond[0], beyond[1] < 0.2


ROWS = {
    "stray row ÷ clean": _beside_clean(surveys.hills, surveys.stray_row, "stray"),
    "copies of values ÷ clean": _beside_clean(surveys.stations, surveys.copies_of_values, None),
    "copies of places ÷ clean": _beside_clean(
        lambda seed: surveys.stations(seed, 2000), surveys.copies_of_places, None
    ),
    "markers, nodata= ÷ clean": _beside_clean(
        surveys.stations, lambda s: surveys.overwritten(s, [-99.9] * 3), "marker", nodata=-99.9
    ),
    "blunder, robust= ÷ clean": _beside_clean(
        lambda seed: surveys.hills(seed, 6000),
        lambda case: surveys.overwritten(case, [700]),
        "blunder",
        robust=True,
    ),
    'hot spot, transform="log"': _cured(surveys.hot_spot, "skew", transform="log"),
    "lake, tension=0.5": _cured(surveys.lake, "overshoot", tension=0.5),
    "contours, tension=0.35": _cured(
        lambda seed: surveys.contours(4 + seed * 0.618 % 2), "overshoot", tension=0.35
    ),
    "sonar, tracks=": _cured(surveys.sonar, "tracks", tracks="track"),
    "buildings, metres beyond the range": _buildings,
    "clean surveys with a finding, of 2": _clean,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the rows' names")
    chosen = parser.parse_args(arguments)
    warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
    print(f"RMSE against the truth, unless a row says otherwise. {machine()}.")
    columns = ["survey", "median", "worst", "findings as expected"]
    print_header(columns)
    for name in (name for name in ROWS if any(part in name for part in chosen.only)):
        figures, right = zip(*map(ROWS[name], range(chosen.seeds)), strict=True)
        row = name, float(np.median(figures)), float(max(figures)), f"{sum(right)} of {len(right)}"
        print_row(columns, dict(zip(columns, row, strict=True)))


if __name__ == "__main__":
    main()
