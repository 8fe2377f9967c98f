"""Held-out error on the public cases with default options, beside the peers' recorded errors.

python -m benchmarks.public
python -m benchmarks.public --cases corn caputh

The cases and ``peers.csv`` are in the folder that ``GEO_CSRBF_DATA`` names.
"""

import argparse
import sys
import warnings
from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

import geo_csrbf
from benchmarks.cases import FIELD, GLOBE, PUBLIC, THIRD, MissingData, data_file
from benchmarks.report import machine, print_header, print_row

PEERS = {
    "gmt": "GMT",
    "gmt_tension": "GMT, T = 0.35",
    "scipy_rbf": "SciPy RBF",
    "delaunay": "Delaunay",
    "gstat_kriging": "gstat",
    "fields_tps": "fields Tps",
    "fields_kriging": "fields kriging",
    "sphere_rbf": "RBF on the sphere",
}
COLUMNS = ["case", "points", "RMSE", "÷ best peer", "coverage", "findings"]


def score(name: str, peers: pd.Series, label: str = "", **options: Any) -> dict[str, Any]:
    """Fit on the training rows and score on the rest, or pool the folds."""
    table = pd.read_csv(data_file(f"cases/{name}.csv.gz"))
    places = gpd.points_from_xy(table.x, table.y, crs=4326 if name in GLOBE else None)
    points = gpd.GeoDataFrame(table, geometry=places)
    folds = (
        [table.split == "test"] if "split" in table else [table.fold == k for k in set(table.fold)]
    )
    errors, covered = [], []
    for held_out in folds:
        surface, test = geo_csrbf.fit(points[~held_out], "z", **options), points[held_out]
        found = surface.predict(test, interval=0.95)
        errors.append(found.z - test.z)
        covered.append(test.z.between(found.z_lower, found.z_upper))
    rmse = float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))
    return {
        "case": name + label,
        "points": int((~held_out).sum()),
        "RMSE": rmse,
        "÷ best peer": f"{rmse / peers.min():.3f}",
        "coverage": f"{np.concatenate(covered).mean():.1%}",
        "findings": ", ".join(surface.findings().kind),
        **{PEERS[peer]: float(error) for peer, error in peers.dropna().items()},
    }


def show(names: Sequence[str], recorded: pd.DataFrame) -> None:
    """The mean is over the cases with their track column, where they have one."""
    columns = COLUMNS + [
        PEERS[peer] for peer in recorded.loc[list(names)].dropna(axis=1, how="all")
    ]
    print_header(columns)
    ratios, variants = [], []
    for name in names:
        peers, options = recorded.loc[name], {}
        if "track" in pd.read_csv(data_file(f"cases/{name}.csv.gz"), nrows=1):
            options = {"tracks": "track"}
            variants.append(score(name, peers, ", without tracks="))
        if name == "aral_chlorophyll":
            shore = gpd.read_file(data_file(f"cases/{name}.boundary.geojson")).geometry
            variants.append(score(name, peers, ", with barriers=", barriers=list(shore)))
        print_row(columns, row := score(name, peers, **options))
        ratios.append(row["RMSE"] / peers.min())
    print_row(columns, {"case": "geometric mean", "÷ best peer": f"{geometric_mean(ratios):.4f}"})
    for row in variants:
        print_row(columns, {column: row[column] for column in COLUMNS})


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of the cases' names")
    parts = parser.parse_args(arguments).cases
    warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
    try:
        recorded = pd.read_csv(data_file("peers.csv"), index_col="case")
    except MissingData as error:
        sys.exit(f"Skipped: {error}.")
    print(f"Held-out RMSE, and the coverage of 95% intervals. {machine()}.")
    for group in (PUBLIC, FIELD, THIRD, GLOBE):
        if names := [name for name in group if any(part in name for part in parts)]:
            show(names, recorded)


if __name__ == "__main__":
    main()
