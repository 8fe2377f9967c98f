"""Seeded survey layouts with lines, scored beside a TIN that holds the same lines.

python -m benchmarks.layouts [--seeds 24] [--tuning] [--kinds wall pit]

The method was tuned on even seeds. The report is of odd ones, unless --tuning is given.
"""

import argparse
from collections.abc import Sequence
from statistics import geometric_mean

import numpy as np

from benchmarks.layouts.generator import KINDS, layout
from benchmarks.layouts.scores import Score, score
from benchmarks.report import machine, print_header, print_row

COLUMNS = ["layout", "count", "RMSE ÷ TIN's", "worst", "over 1.1", "coverage", "with a finding"]


def _row(name: str, scores: Sequence[Score]) -> dict:
    ratios = [own.ratio for own in scores]
    figures = (
        name,
        len(scores),
        geometric_mean(ratios),
        max(ratios),
        sum(not ratio <= 1.1 for ratio in ratios),
        f"{np.mean([own.coverage for own in scores]):.1%}",
        # The land around a lake is rightly reported as empty.
        sum(bool(set(own.findings) - {"empty_region"}) for own in scores),
    )
    return dict(zip(COLUMNS, figures, strict=True))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=24, help="layouts of each kind")
    parser.add_argument("--tuning", action="store_true", help="use the even seeds")
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=list(KINDS))
    given = parser.parse_args(arguments)
    print(f"RMSE against the truth, in geometric mean over layouts. {machine()}.")
    print_header(COLUMNS)
    every: list[Score] = []
    for kind in given.kinds:
        scores = [score(layout(kind, 2 * k + (not given.tuning))) for k in range(given.seeds)]
        print_row(COLUMNS, _row(kind, scores))
        every += scores
    print_row(COLUMNS, _row("all", every))


if __name__ == "__main__":
    main()
