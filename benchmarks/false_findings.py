"""How many clean made-up surveys draw a finding. Each one that does is listed.

python -m benchmarks.false_findings
python -m benchmarks.false_findings --first 1000 --surveys 60
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

import geo_csrbf
from benchmarks.report import print_header, print_row

Field = Callable[[np.ndarray], np.ndarray]

_WAVES = 600
"""A sum of this many cosines is close to a Gaussian random field."""
_SMOOTHNESSES = 0.5, 1.5, 2.5, np.inf
_EXTRAS = "none", "none", "two weights", "varied weights", "covariate"
_SIDE = 1000.0


class CleanSurvey(NamedTuple):
    points: gpd.GeoDataFrame
    options: dict[str, Any]
    traits: dict[str, Any]


def random_field(rng: np.random.Generator, smoothness: float, length: float) -> Field:
    """A Matérn field of unit variance; a Gaussian one if ``smoothness`` is infinite."""
    frequencies = rng.normal(0, 1 / length, (2, _WAVES))
    if np.isfinite(smoothness):
        frequencies /= np.sqrt(rng.chisquare(2 * smoothness, _WAVES) / (2 * smoothness))
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    return lambda xy: np.sqrt(2 / _WAVES) * np.cos(xy @ frequencies + phases).sum(axis=1)


def _uniform(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.random((count, 2))


def _clustered(rng: np.random.Generator, count: int) -> np.ndarray:
    towns, urban = rng.uniform(0.1, 0.9, (rng.integers(4, 16), 2)), count * 4 // 5
    around = rng.choice(towns, urban) + rng.normal(0, rng.uniform(0.015, 0.06), (urban, 2))
    return np.vstack([around, rng.random((count - urban, 2))])


def _gridded(rng: np.random.Generator, count: int) -> np.ndarray:
    axis = np.linspace(0, 1, int(np.ceil(np.sqrt(count))))
    return np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)


def _along_lines(rng: np.random.Generator, count: int) -> np.ndarray:
    """Wandering lines, 3 to 20 times as dense along as across. Half the surveys have tie lines."""
    n_lines = max(round(np.sqrt(count / rng.uniform(3, 20))), 3)
    n_ties = max(n_lines // 5, 1) * rng.integers(2)
    along = np.linspace(0, 1, count // (n_lines + n_ties) + 1)

    def lines(number: int) -> np.ndarray:
        wander = 0.05 / n_lines * np.sin(20 * along + rng.uniform(0, 7, (number, 1)))
        across = (np.arange(number)[:, None] + 0.5) / max(number, 1) + wander
        return np.column_stack([np.tile(along, number), across.ravel()])

    return np.vstack([lines(n_lines), lines(n_ties)[:, ::-1]])


_LAYOUTS = {"uniform": _uniform, "clustered": _clustered, "grid": _gridded, "lines": _along_lines}


def clean_survey(seed: int, most: int = 20_000) -> CleanSurvey:
    """Any 16 seeds in a row have each field in each layout. The rest is drawn at random."""
    rng = np.random.default_rng(seed)
    smoothness, layout = _SMOOTHNESSES[seed % 4], list(_LAYOUTS)[seed // 4 % 4]
    xy = _LAYOUTS[layout](rng, round(20 * (most / 20) ** rng.random()))
    length = rng.uniform(0.08, 0.4)
    z = random_field(rng, smoothness, length)(xy)
    noise, extra = rng.choice([0, 0.02, 0.1, 0.3]), rng.choice(_EXTRAS)
    sigma, columns, options = np.ones(len(xy)), {}, {}
    if extra == "two weights":
        is_poor = xy[:, 0] > 0.5 if rng.integers(2) else rng.random(len(xy)) < 0.5
        sigma = np.where(is_poor, 1.5, rng.uniform(0.15, 0.5))
    elif extra == "varied weights":
        sigma = rng.lognormal(0, 0.6, len(xy))
    elif extra == "covariate":
        columns["c"] = random_field(rng, rng.choice(_SMOOTHNESSES), 0.1)(xy)
        z += rng.uniform(0.3, 3) * columns["c"]
        options["covariates"] = "c"
    if extra.endswith("weights"):
        columns["w"], options["weights"] = sigma**-2, "w"
    columns["z"] = 200 + 10 * (z + noise * rng.normal(0, sigma))
    points = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*(_SIDE * xy).T), crs=32633)
    traits = {"seed": seed, "points": len(xy), "layout": layout, "smoothness": f"{smoothness:g}"}
    return CleanSurvey(points, options, traits | {"noise": f"{noise:g}", "with": str(extra)})


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--surveys", type=int, default=320)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    chosen = parser.parse_args(arguments)
    warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
    columns = ["seed", "points", "layout", "smoothness", "noise", "with", "findings"]
    print_header(columns)
    count = 0
    for seed in range(chosen.first, chosen.first + chosen.surveys):
        points, options, traits = clean_survey(seed)
        if kinds := geo_csrbf.fit(points, "z", progress=False, **options).findings().kind.tolist():
            count += 1
            print_row(columns, traits | {"findings": ", ".join(kinds)})
    print(f"\n{count} of {chosen.surveys} clean surveys drew a finding.")


if __name__ == "__main__":
    main()
