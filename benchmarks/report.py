"""Printing results as Markdown, ready for the documentation."""

from __future__ import annotations

import math
import os
import platform
from collections.abc import Mapping, Sequence
from typing import Any


def machine() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def figure(value: Any) -> str:
    """Three significant digits, without an exponent for large numbers."""
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def print_header(columns: Sequence[str]) -> None:
    print("", "| " + " | ".join(columns) + " |", "|---" * len(columns) + "|", sep="\n", flush=True)


def print_row(columns: Sequence[str], row: Mapping[str, Any]) -> None:
    print("| " + " | ".join(figure(row.get(column)) for column in columns) + " |", flush=True)


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    print_header(columns)
    for row in rows:
        print_row(columns, row)
