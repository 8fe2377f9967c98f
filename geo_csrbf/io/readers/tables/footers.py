"""Notes and totals under a table."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.errors import warn
from geo_csrbf.ingest.numerals import is_missing
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers, structure
from geo_csrbf.io.readers.tables.structure import Row, count_numbers

FOOTER_ROWS = 20  # Notes and totals under a table are looked for this far from its end.

_STATISTICS: dict[str, Callable[..., Any]] = {
    "totals?|totaal|totale|sum|summe|somme|gesamt": np.sum,
    "mean|average|avg|mittelwert|moyenne": np.mean,
    "median": np.median,
    "min|minimum": np.min,
    "max|maximum": np.max,
    "stdev|std": np.std,
    "count": lambda values, axis: len(values),
}
# A statistic is often written with fewer decimals, so it may be off by this share of the extent.
_ROUNDING = 0.01
# A labelled row this many extents from the points is not one of them, whatever it sums up.
_FAR_EXTENTS = 10
# In a shorter table, the last point could be the sum of the others by chance.
_MIN_ROWS_FOR_UNLABELLED_TOTAL = 6


def count_footer(
    last_rows: Sequence[Row], names: Sequence[str], request: Request, source: str
) -> int:
    """How many rows at the end are notes, or totals that are not even shaped like a point."""
    count = 0
    for row in reversed(last_rows):
        filled = [cell for cell in row if cell]
        if filled and _statistic(filled[0]) and count_numbers(row):
            if _has_label_and_place(row, names, request):
                break  # `count_totals` decides, once the coordinates are known.
            _warn_left_out(filled[0], source)
        elif count_numbers(row) and not _is_sentence(filled):
            break
        elif filled and not structure.is_comment(row[0]) and not _is_note(filled):
            warn(f"{' '.join(filled)[:60]!r} at the end of {source} is not a point: left out.")
        count += 1
    return count


def count_totals(table: Table, xy: Array) -> int:
    """How many rows at the end sum up the others. A well may be named Max, and is then a point."""
    labels = []
    for row in table.frame.iloc[1:].iloc[-FOOTER_ROWS:].to_numpy(dtype=object)[::-1]:
        label = next((cell for cell in row if isinstance(cell, str) and cell.strip()), "")
        if not _statistic(label):
            break
        labels.append(label)
    if not labels and _is_unlabelled_total(xy):
        warn(f"{table.where(table.frame.index[-1])} holds the columns' totals: left out.")
        return 1
    for count in range(len(labels), 0, -1):
        if _sums_up(labels[count - 1], xy[-count], xy[:-count]):
            for label in labels[:count]:
                _warn_left_out(label.strip(), table.source)
            return count
    return 0


def _statistic(label: str) -> Callable[..., Any] | None:
    key = re.sub("^(?:grand|sub)", "", headers.key(label[: headers.MAX_NAME_LENGTH]))
    return next((found for words, found in _STATISTICS.items() if re.fullmatch(words, key)), None)


def _has_label_and_place(row: Row, names: Sequence[str], request: Request) -> bool:
    label = next(n for n, cell in enumerate(row) if cell)
    places = [names.index(name) for name in structure.coordinate_names(names, request)]
    if len(row) != len(names) or names[label] == f"column{label + 1}" or label in places:
        return False
    return bool(places) and all(count_numbers([row[place]]) for place in places)


def _sums_up(label: str, place: Array, others: Array) -> bool:
    """Whether a row's coordinates are the statistic that its label names, or else no place."""
    others, statistic = others[np.isfinite(others).all(axis=1)], _statistic(label)
    if not len(others) or statistic is None or not np.isfinite(place).all():
        return True
    extent = np.ptp(others, axis=0).max()
    far = len(others) > 1 and (np.abs(place - others.mean(axis=0)) > _FAR_EXTENTS * extent).any()
    return bool(far or (np.abs(place - statistic(others, axis=0)) <= _ROUNDING * extent).all())


def _is_unlabelled_total(xy: Array) -> bool:
    """Whether the last x and y are the sums of the others, and over twice as large as any."""
    if len(xy) < _MIN_ROWS_FOR_UNLABELLED_TOTAL:
        return False
    last, rest = xy[-1], xy[:-1]
    with np.errstate(all="ignore"):
        return all(
            np.isclose(last[axis], np.nansum(rest[:, axis]), rtol=1e-6, atol=0)
            and not (np.abs(rest[:, axis]) * 2 >= abs(last[axis])).any()
            for axis in (0, 1)
        )


def _is_note(cells: Row) -> bool:
    return structure.is_words([*cells, " ".join(cells)])


def _is_sentence(cells: Row) -> bool:
    return count_numbers(cells) == 1 and len(cells) > 3 and not any(map(is_missing, cells))


def _warn_left_out(label: str, source: str) -> None:
    warn(f"The row {label!r} below the table in {source} is not a point: left out.")
