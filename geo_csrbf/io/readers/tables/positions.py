"""Whether a table without a header can be taken as x, y and z."""

import numpy as np
import pandas as pd

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, warn
from geo_csrbf.geo.crs import reproject_bounds
from geo_csrbf.ingest.numerals import angle, readings
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables.cells import is_numeric
from geo_csrbf.io.readers.tables.dialects import LINE_COLUMN
from geo_csrbf.io.readers.tables.structure import HEAD_ROWS, counts_up

# A first column this many times smaller than the next two is a label: x would be as large as y.
_LABEL_SIZE_RATIO = 10


def check_column_order(table: Table, request: Request) -> None:
    """Surveyors' files often begin with a point number, and then have northing before easting."""
    frame = table.frame.drop(columns=LINE_COLUMN, errors="ignore").dropna(axis=1, how="all")
    size = frame.shape[1]
    if size < 3:
        return
    columns = [_numbers(column.iloc[:HEAD_ROWS]) for _, column in frame.iloc[:, :3].items()]
    if size >= 6 and _is_sexagesimal(*columns[:3]):
        raise DataError(
            f"{table.source} has no header, and begins with what look like degrees, minutes and "
            "seconds. Name the columns in order, as in "
            "names='lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec,z'."
        )
    if _is_label(*columns[:3], spare=size > 3):
        orders = (
            ["ne", "en"] if _north_first(columns[1], columns[2], table, request) else ["en", "ne"]
        )
        likely, other = (f"p{order}{'zd'[: size - 3]}" for order in orders)
        words = {"n": "northing", "e": "easting"}
        raise DataError(
            f"{table.source} has no header, and the first of its {size} columns looks like a "
            f"point number or label rather than x. Give names={likely!r} if {words[likely[1]]} "
            f"comes next, names={other!r} if {words[other[1]]} does, or the names in order, as "
            "in names='id,y,x,z'."
        )
    if size == 3:
        return
    for place in (1, 2):
        if counts_up(columns[place]):
            raise DataError(
                f"{table.source} has no header, and column {place + 1} of its {size} looks like "
                "a point number. Name them in order, as in "
                f"names={('x,id,y,z', 'x,y,id,z')[place - 1]!r}."
            )
    warn(
        f"{table.source} has no header: the first three of its {size} columns were taken as x, y "
        "and z. Say so with names='x,y,z', or give another order."
    )


def _numbers(column: pd.Series) -> Array:
    """The cells that are filled, with NaN for text."""
    column = column.dropna()
    if is_numeric(column):
        return column.to_numpy(dtype=float)
    found = [(readings(str(cell)), angle(str(cell))) for cell in column]
    return np.array([min(ways.values(), key=abs, default=other) for ways, other in found], float)


def _is_whole(values: Array) -> bool:
    values = values[np.isfinite(values)]
    return not (values % 1).any()


def _median(values: Array) -> float:
    """The median of the finite values, or 0 if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0


def _is_label(first: Array, second: Array, third: Array, *, spare: bool) -> bool:
    """Whether the first column labels the points.

    With no ``spare`` column, a label would leave no values, so more proof is needed.
    """
    if 2 * np.isnan(first).sum() >= len(first):
        return spare
    if not _is_whole(first):
        return False
    first = first[np.isfinite(first)]
    sizes = [_median(np.abs(column)) for column in (first, second, third)]
    # Both coordinates are written to the same precision, and a height is seldom far above both.
    finer, larger = not _is_whole(second), min(sizes[1:]) > _LABEL_SIZE_RATIO * sizes[0]
    if not spare:
        return counts_up(first) and finer and not _is_whole(third)
    rising = bool((np.diff(first) > 0).all())
    return rising or counts_up(first) or finer or larger


def _is_sexagesimal(degrees: Array, minutes: Array, seconds: Array) -> bool:
    within = all(((part >= 0) & (part <= 60)).all() for part in (minutes, seconds))
    few = 2 * len(np.unique(degrees)) <= len(degrees) and (np.abs(degrees) <= 180).all()
    return bool(within and few and _is_whole(degrees) and _is_whole(minutes))


def _north_first(second: Array, third: Array, table: Table, request: Request) -> bool:
    """Which order to suggest first: the one that lies where the CRS is used, or else PNEZD."""
    middle = [_median(second), _median(third)]
    crs = request.crs or table.crs
    if crs is not None and crs.area_of_use is not None and crs.geodetic_crs is not None:
        box = reproject_bounds(crs.area_of_use.bounds, crs.geodetic_crs, crs)
        if box is not None:
            straight, swapped = (
                np.hypot(*(np.clip(place, box[:2], box[2:]) - place))
                for place in (middle, middle[::-1])
            )
            if straight != swapped:
                return bool(swapped < straight)
    # In UTM and its like, eastings have six digits and most northings seven.
    return not (1e5 <= middle[0] < 1e6 <= middle[1])
