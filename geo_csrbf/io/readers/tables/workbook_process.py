"""Prints the cells of a workbook as a pickle. It is run as a script, in a process of its own.

calamine lays a sheet out as a full rectangle, and ends the process if that cannot be allocated.
A few hundred bytes can ask for terabytes, so it runs here, under a limit on memory.
"""

import contextlib
import datetime
import pickle
import sys
from typing import Any

TOO_LARGE = 3
"""The exit status when the limit is reached, if the allocator does not abort first."""

_CELL_BYTES = 64  # This holds calamine's cell and Python's reference to it, with room for a copy.


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, str):
        return value.strip() or None
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value


def _rows(sheet: Any, memory: int) -> list[tuple[Any, ...]]:
    """From the sheet's first row and column, each up to its last value."""
    top, left = sheet.start or (0, 0)
    if (top + sheet.height) * (left + sheet.width) * _CELL_BYTES > memory:
        raise MemoryError
    rows: list[tuple[Any, ...]] = [()] * top
    for row in sheet.to_python():
        if row.count("") == len(row):
            row = []
        while row and row[-1] == "":
            row.pop()
        rows.append((*[None] * left, *map(_cell, row)) if row else ())
    return rows


def _main(path: str, memory: int) -> None:
    import python_calamine

    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    try:
        try:
            with open(path, "rb") as stream:
                book = python_calamine.CalamineWorkbook.from_filelike(stream)
        except python_calamine.CalamineError:
            # Only when the extension picks the format does calamine say what is wrong.
            book = python_calamine.CalamineWorkbook.from_path(path)
        sheets = {
            entry.name: (
                entry.visible == python_calamine.SheetVisibleEnum.Visible,
                _rows(book.get_sheet_by_name(entry.name), memory),
            )
            for entry in book.sheets_metadata
            if entry.typ == python_calamine.SheetTypeEnum.WorkSheet
        }
        pickle.dump(sheets, sys.stdout.buffer)
    except MemoryError:
        sys.exit(TOO_LARGE)


if __name__ == "__main__":
    _main(sys.argv[1], int(sys.argv[2]))
