"""Text formats that are a table with something more: Geosoft XYZ and GSLIB.

Each is rewritten as a plain table, line for line, so that messages keep the file's line numbers.
"""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from geo_csrbf.io.readers.tables import structure

LINE_COLUMN = "line"

_RECORD = re.compile(
    rb"^[ \t]*(line|tie|trend|base|test|random)[ \t]+([a-z]{0,2}\d[\w.:-]*)[ \t,]*$",
    re.IGNORECASE | re.MULTILINE,
)
_SLASH = re.compile(rb"^[ \t]*/(?!/)", re.MULTILINE)
_PREFIXES = {b"line": "L", b"tie": "T"}  # As Geosoft's own programs name them.
_GSLIB_COUNT = re.compile(r"\s*(\d{1,4})(?:\s+[-+\d.eE]+)*\s*")


@dataclass(frozen=True)
class Records:
    """Geosoft's Line and Tie records: each one's line in the file, and its name."""

    numbers: list[int]
    labels: list[str]

    def added_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not self.labels:
            return frame
        labels = np.array([None, *self.labels])[np.searchsorted(self.numbers, frame.index)]
        labels[frame.isna().all(axis=1).to_numpy()] = None
        taken = LINE_COLUMN in map(str.lower, frame.columns)
        return frame.assign(**{f"{LINE_COLUMN}_record" if taken else LINE_COLUMN: labels})


def without_geosoft_marks(text: bytes, head: list[str], first_line: int) -> tuple[bytes, Records]:
    """Comments that begin with / get ##, and Line and Tie records become blank lines."""
    # A table of file paths has slashes too, but only on lines that hold points.
    if any(re.match(r"\s*/(?!/)", line) and not _holds_numbers(line) for line in head):
        text = _SLASH.sub(b"## ", text)
    live = [line for line in head if line.strip() and line.lstrip()[0] not in "/#"]
    records = Records([], [])
    pairs = pairwise(live)
    if not any(_RECORD.match(line.encode()) and _holds_numbers(below) for line, below in pairs):
        return text, records
    at, number = 0, first_line
    for match in _RECORD.finditer(text):
        number, at = number + text.count(b"\n", at, match.start()), match.start()
        kind, name = match[1].lower(), match[2].decode()
        prefix = _PREFIXES.get(kind, kind.decode().title())
        records.numbers.append(number)
        records.labels.append(name if name[0].isalpha() else prefix + name)
    return _RECORD.sub(b"", text), records


def with_gslib_header(text: bytes, head: list[str]) -> bytes:
    """A title, the number of columns and a line for each one's name become one line of names."""
    counted = _GSLIB_COUNT.fullmatch(head[1]) if len(head) > 1 else None
    count = int(counted[1]) if counted else 0
    names = [" ".join(line.replace('"', "").split()) for line in head[2 : 2 + count]]
    first = next((line for line in head[2 + count :] if line.strip()), "")
    if count < 2 or len(first.split()) != count or not _holds_numbers(first):
        return text
    if not all(name and not structure.is_number(name.split()[0]) for name in names):
        return text
    # A note or the limits of the values may follow a name, after a colon or a run of spaces.
    short = [re.split(r"\s{2,}|\t|\s*:\s", line.strip())[0] for line in head[2 : 2 + count]]
    if len(set(short)) == count:
        names = [name.replace('"', "") for name in short]
    header = " ".join(f'"{name}"' for name in names).encode()
    return b"\n" * (count + 1) + header + b"\n" + text.split(b"\n", count + 2)[-1]


def _holds_numbers(line: str) -> bool:
    return structure.is_data(re.split(r"[\s,;]+", line.strip()))
