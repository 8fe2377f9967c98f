"""Rows of cells between spaces, under names that a header has declared."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from geo_csrbf.errors import DataError
from geo_csrbf.io.readers.request import WHITESPACE, Request, Table
from geo_csrbf.io.readers.tables import structure
from geo_csrbf.io.readers.tables.cells import is_numeric, mostly_numbers, to_numbers
from geo_csrbf.io.readers.tables.parsing import parse, split

_SAMPLE_ROWS = 100  # These are enough to tell text from numbers.
_COMMENT_LINE = re.compile(rb"^[ \t]*[#!].*", re.MULTILINE)


def read_columns(
    body: bytes,
    names: Sequence[str],
    first_line: int,
    request: Request,
    source: str,
    separator: str = WHITESPACE,
) -> Table:
    """A table indexed by line number, without blank lines. Columns of numbers are converted."""
    if b"#" in body or b"!" in body:
        body = _COMMENT_LINE.sub(b"", body)
    lines = body.lstrip(b" \n").split(b"\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
    sample = [split(line.decode(), separator) for line in lines if line.strip()]
    if not sample:
        raise DataError(f"{source} has no points below its header. Export it again.")
    found = structure.TableStructure(structure.distinct(names), 0, headerless=False)
    table = parse(body, found, sample, separator, request, first_line, source)
    table = replace(table, frame=table.frame.dropna(how="all"))
    return replace(table, frame=table.frame.apply(_numbers_if_any, args=(table, request)))


def _numbers_if_any(column: pd.Series, table: Table, request: Request) -> pd.Series:
    """The markers of missing values are numbers, so they cannot be found in a column of text."""
    if is_numeric(column) or not mostly_numbers(column):
        return column
    # These programs write a decimal point, whatever the user's language.
    return to_numbers(table, str(column.name), replace(request, decimal=request.decimal or "."))
