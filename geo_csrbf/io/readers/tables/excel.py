"""Excel workbooks."""

import warnings
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from geo_csrbf.errors import DataError
from geo_csrbf.extras import require
from geo_csrbf.ingest.source import listed
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers, structure
from geo_csrbf.io.readers.tables.numerals import Notation, readings
from geo_csrbf.io.readers.tables.structure import FOOTER_ROWS, HEAD_ROWS, Row, TableStructure


def read_excel(path: Path, request: Request) -> Table:
    openpyxl = require("openpyxl", "excel")
    with warnings.catch_warnings(), path.open("rb") as stream:
        # openpyxl warns of styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheet, found = _choose_sheet(book, request, path.name)
        rows = list(_rows(sheet, request))[found.start :]
    source = f"{path.name} (sheet {sheet.title!r})"
    while not any(_as_text(rows[-1])):
        rows.pop()
    footer = structure.count_footer([_as_text(row) for row in rows[1:][-FOOTER_ROWS:]], source)
    size = len(found.names)
    first = request.skip_rows + found.start + 1
    kept = {
        number: [_value(cell) for cell in row[:size]] + [None] * (size - len(row))
        for number, row in enumerate(rows[: len(rows) - footer], first)
        if not _is_comment(row)
    }
    frame = pd.DataFrame(list(kept.values()), index=list(kept), columns=found.names, dtype=object)
    texts = (cell for row in rows[:HEAD_ROWS] for cell in row if isinstance(cell, str))
    notation = Notation().learn((text, readings(text)) for text in texts)
    return Table(frame.infer_objects(), source, notation=notation, headerless=found.headerless)


def _rows(sheet: Any, request: Request) -> Any:
    # Some programs record the wrong extent, at which openpyxl would stop.
    sheet.reset_dimensions()
    return islice(sheet.iter_rows(values_only=True), min(request.skip_rows, 2**31), None)


def _as_text(row: tuple[Any, ...]) -> Row:
    return ["" if cell is None else str(cell).strip() for cell in row]


def _value(cell: Any) -> Any:
    return (cell.strip() or None) if isinstance(cell, str) else cell


def _is_comment(row: tuple[Any, ...]) -> bool:
    if not row or not isinstance(row[0], str):
        return False
    return structure.is_comment(row[0]) and not structure.is_data(_as_text(row))


def _find_structure(sheet: Any, request: Request, source: str) -> TableStructure:
    head = [_as_text(row) for row in islice(_rows(sheet, request), HEAD_ROWS)]
    return structure.find_structure(head, request, f"{source} (sheet {sheet.title!r})")


def _choose_sheet(book: Any, request: Request, source: str) -> tuple[Any, TableStructure]:
    """The sheet asked for, or else the only one that holds points."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if request.layer is not None:
        sheet = sheets[headers.find(request.layer, list(sheets), source, "sheet")]
        return sheet, _find_structure(sheet, request, source)
    tables = {}
    for title, sheet in sheets.items():
        if sheet.sheet_state == "visible":
            try:
                tables[title] = _find_structure(sheet, request, source)
            except DataError:
                continue
    if not tables:
        raise DataError(
            f"No sheet of {source} ({listed(sheets)}) has a row with two numbers for "
            "coordinates. If they are formulas, open and save the workbook to store the results."
        )
    with_points = [
        title
        for title, found in tables.items()
        if found.headerless or request.x or headers.coordinate_pairs(found.names)
    ]
    titles = with_points or list(tables)
    if len(titles) > 1:
        raise DataError(
            f"{source} has tables on the sheets {listed(titles)}. Choose one with layer=."
        )
    return sheets[titles[0]], tables[titles[0]]
