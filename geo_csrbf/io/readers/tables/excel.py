"""Workbooks: xlsx, xlsm, xlsb, xls and ods."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from geo_csrbf.errors import DataError, FileError, LimitError, listed
from geo_csrbf.extras import require
from geo_csrbf.ingest.numerals import Notation, readings
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.sidecar import sidecar_crs
from geo_csrbf.io.readers.tables import footers, headers, structure, workbook_process
from geo_csrbf.io.readers.tables.structure import HEAD_ROWS, Row, TableStructure

# The reading process may have this much for Python, the library and a small workbook.
_BASE_MEMORY = 2**29
# A cell takes 3 bytes or more in a file, and about 150 in memory at the peak.
_MEMORY_PER_BYTE = 100

_Rows = list[tuple[Any, ...]]


class _Sheet(NamedTuple):
    is_visible: bool
    rows: _Rows


def read_excel(path: Path, request: Request) -> Table:
    title, rows, found = _choose_sheet(_read_sheets(path), request, path.name)
    rows = rows[request.skip_rows + found.start :]
    source = f"{path.name} (sheet {title!r})"
    while not any(_as_text(rows[-1])):
        rows.pop()
    size = len(found.names)
    last = [_as_text(_padded(row, size)) for row in rows[1:][-footers.FOOTER_ROWS :]]
    footer = footers.count_footer(last, found.names, request, source)
    first = request.skip_rows + found.start + 1
    kept = {
        number: _padded(row, size)[:size]
        for number, row in enumerate(rows[: len(rows) - footer], first)
        if not _is_comment(row)
    }
    frame = pd.DataFrame(list(kept.values()), index=list(kept), columns=found.names, dtype=object)
    texts = (cell for row in rows[:HEAD_ROWS] for cell in row if isinstance(cell, str))
    notation = Notation().learn((text, readings(text)) for text in texts)
    return Table(
        frame.infer_objects(),
        source,
        crs=sidecar_crs(path),
        notation=notation,
        headerless=found.headerless,
    )


def _read_sheets(path: Path) -> dict[str, _Sheet]:
    """Each sheet by its title."""
    require("python_calamine", "excel")
    memory = _BASE_MEMORY + _MEMORY_PER_BYTE * path.stat().st_size
    done = subprocess.run(
        [sys.executable, "-P", workbook_process.__file__, path.absolute(), str(memory)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
    if not done.returncode:
        return {title: _Sheet(*sheet) for title, sheet in pickle.loads(done.stdout).items()}
    said = done.stderr.decode(errors="replace").strip()
    exhausted = ("memory allocation", "capacity overflow", "MemoryError", "limit exceeded")
    if done.returncode == workbook_process.TOO_LARGE or any(sign in said for sign in exhausted):
        raise LimitError(
            f"{path.name} expands to more than {memory / 1e6:,.0f} MB, far more than its size "
            "explains. Delete any cells far below or to the right of the table, or save it as CSV."
        )
    cause = said.rpartition("\n")[2].rpartition("Error: ")[2][:200] or "no cause given"
    raise FileError(
        f"{path.name} cannot be read as a workbook ({cause}). If it opens in a spreadsheet "
        "program, save it again without a password, or as CSV."
    )


def _padded(row: tuple[Any, ...], size: int) -> tuple[Any, ...]:
    return row + (None,) * (size - len(row))


def _as_text(row: tuple[Any, ...]) -> Row:
    return ["" if cell is None else str(cell) for cell in row]


def _is_comment(row: tuple[Any, ...]) -> bool:
    if not row or not isinstance(row[0], str):
        return False
    return structure.is_comment(row[0]) and not structure.is_data(_as_text(row))


def _choose_sheet(
    sheets: dict[str, _Sheet], request: Request, source: str
) -> tuple[str, _Rows, TableStructure]:
    """The sheet asked for, or else the only one that holds points."""

    def table_on(title: str) -> tuple[str, _Rows, TableStructure]:
        rows = sheets[title].rows
        head = rows[request.skip_rows : request.skip_rows + HEAD_ROWS]
        size = max(map(len, head), default=0)
        texts = [_as_text(_padded(row, size)) for row in head]
        return title, rows, structure.find_structure(texts, request, f"{source} (sheet {title!r})")

    if request.layer is not None:
        return table_on(headers.find(request.layer, list(sheets), source, "sheet"))
    tables = {}
    for title, sheet in sheets.items():
        if sheet.is_visible:
            try:
                tables[title] = table_on(title)
            except DataError:
                continue
    if not tables:
        raise DataError(
            f"No sheet of {source} ({listed(sheets)}) has a row with two numbers for "
            "coordinates. If they are formulas, open and save the workbook to store the results."
        )
    with_points = [
        title
        for title, (_, _, found) in tables.items()
        if found.headerless or request.x or headers.coordinate_pairs(found.names)
    ]
    titles = with_points or list(tables)
    if len(titles) > 1:
        raise DataError(
            f"{source} has tables on the sheets {listed(titles)}. Choose one with "
            f"layer={titles[0]!r} or the like."
        )
    return tables[titles[0]]
