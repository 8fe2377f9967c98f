"""Joining the pieces of a long table, without the cells of the columns that nobody will read."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from geo_csrbf.io.readers.angles import split_angles
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric
from geo_csrbf.io.readers.tables.footers import FOOTER_ROWS

_FEW_WORDS = 16  # A text column with no more than these may give the angles their hemispheres.
_FILLED = "?"


def joined(pieces: Iterable[Table], request: Request) -> pd.DataFrame:
    """The pieces as one frame.

    Of an unused column, it keeps only which cells are filled, and any labels of totals.
    """
    parts: dict[str, list[pd.Series]] = {}
    indexes: list[pd.Index] = []
    unused: set[str] = set()
    for table in pieces:
        frame = table.frame
        if not indexes:
            unused = _unused(table, request)
        indexes.append(frame.index)
        for name, column in frame.items():
            parts.setdefault(name, []).append(column.notna() if name in unused else column)
    if len(indexes) == 1:
        return frame
    columns = {}
    for name in list(parts):
        whole = pd.concat(parts.pop(name), ignore_index=True)
        columns[name] = _stand_in(whole, frame[name]) if name in unused else whole
    return pd.DataFrame(columns, copy=False).set_axis(indexes[0].append(indexes[1:]))


def _unused(table: Table, request: Request) -> set[str]:
    names = list(table.frame.columns)
    wanted = request.needed(names)
    if wanted is None or table.headerless:
        return set()
    used = {name for one in wanted for name in headers.matches(one, names)}
    used |= {
        *split_angles(names),
        headers.geometry_column(names) or "",
        *filter(headers.axis_of, names),
    }
    used |= {n for pair in headers.coordinate_pairs(names).values() for axis in pair for n in axis}
    return {
        name
        for name, column in table.frame.items()
        if name not in used
        and (column.notna().any() if is_numeric(column) else column.nunique() > _FEW_WORDS)
    }


def _stand_in(filled: pd.Series, last: pd.Series) -> pd.Series:
    """A stand-in for an unused column, at one byte a cell.

    It shows which cells are ``filled``, and has the text of the final rows of the ``last`` piece,
    where the label of a total may be.
    """
    end = (last.last_valid_index() or last.index[-1]) >= last.index
    tail = last[end].iloc[-FOOTER_ROWS:]
    # Numbers become blank text, since a total's label is the first text in its row.
    labels = [cell if isinstance(cell, str) else "" for cell in tail]
    words = list(dict.fromkeys(["" if is_numeric(last) else _FILLED, *labels]))
    codes = np.zeros(len(filled), np.int8)
    stop = len(codes) - np.count_nonzero(~end)
    codes[stop - len(labels) : stop] = list(map(words.index, labels))
    codes[~filled.to_numpy()] = -1
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(words, dtype=object)))
