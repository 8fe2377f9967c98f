"""Ocean Data View's spreadsheets, which SeaDataNet and the World Ocean Database also give out."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric
from geo_csrbf.io.readers.tables.structure import HEAD_ROWS

_ROLE = re.compile(
    r":(?:METAVAR|PRIMARYVAR|(?:INDEXED_)?TEXT(?::\d+)?|DOUBLE|FLOAT|INTEGER|SHORT|BYTE)\b"
)
_MISSING = re.compile(rb"<MissingValueIndicators>(.*?)</")
_STATION_NAMES = ("cruise", "station")
# Any cruise's table may name its cruises and stations, but only this format has these.
_OWN_LABEL = re.compile(
    r"QV:\w|yyyy-mm-ddThh:mm|mon/day/yr|Bot\. ?Depth ?\[m\]|\[degrees_east\]", re.IGNORECASE
)
_OWN_COMMENT = re.compile(rb"^//[ \t]*(?:<\w+>|SDN_)", re.MULTILINE)


@dataclass(frozen=True)
class Spreadsheet:
    """What the head of such a file says."""

    labels: bytes
    """The line of column labels, as it is written."""
    markers: list[str]
    """The texts that stand for a missing value."""

    def with_plain_labels(self, text: bytes) -> bytes:
        """Labels such as "Depth [m]:PRIMARYVAR:DOUBLE" lose their role and type."""
        return text.replace(self.labels, _ROLE.sub("", self.labels.decode()).encode(), 1)

    def is_complete(self, frame: pd.DataFrame) -> bool:
        """Whether there is nothing to add: no marker is declared, and every row has a place."""
        return not self.markers and bool(frame[_place(frame)].notna().all(axis=None))

    def completed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With NaN for the markers, and with its station's cells in every row."""
        if self.markers:
            frame = frame.apply(self._without_markers)
        names, place = list(frame.columns), _place(frame)
        if not place:
            return frame
        # In the compact form, only a station's first row has its name, date and place.
        filled = frame.notna()
        continues = filled.any(axis=1) & ~filled[place].any(axis=1)
        identity = [name for name in names if headers.key(name) in _STATION_NAMES]
        for name in identity:
            # A row that names another station begins it, even if it gives no place.
            codes = pd.Series(pd.factorize(frame[name])[0], frame.index).where(filled[name])
            continues &= codes.isna() | (codes == codes.ffill().shift())
        if not continues.any():
            return frame
        positions = np.arange(len(frame))
        latest_start = np.maximum.accumulate(
            np.where(filled.any(axis=1) & ~continues, positions, 0)
        )
        rows = np.where(continues, latest_start, positions)
        repeated = {
            name: frame[name].where(filled[name], frame[name].iloc[rows].set_axis(frame.index))
            for name in self._of_the_station(names, filled[continues].any(), [*identity, *place])
        }
        return frame.assign(**repeated)

    def _of_the_station(self, names: list[str], sampled: pd.Series, known: list[str]) -> list[str]:
        """The columns that are marked so, and those that come before the first of the samples."""
        last_known = max(map(names.index, known))
        later = range(last_known + 1, len(names))
        first_sampled = next((at for at in later if sampled[names[at]]), last_known + 1)
        labels = self.labels.decode()
        labels_apart = labels.split(max("\t;,|", key=labels.count))
        marked = [n for n, label in zip(names, labels_apart, strict=False) if ":METAVAR" in label]
        return list(dict.fromkeys([*names[:first_sampled], *marked]))

    def _without_markers(self, column: pd.Series) -> pd.Series:
        numbers = pd.to_numeric(pd.Series(self.markers), errors="coerce").dropna()
        values = column if is_numeric(column) else pd.to_numeric(column, errors="coerce")
        marked = values.isin(numbers) | column.isin(self.markers)
        return column.mask(marked) if marked.any() else column


def _place(frame: pd.DataFrame) -> list[str]:
    """The names of the longitude and the latitude, or none."""
    return [axis[0] for axis in headers.coordinate_pairs(list(frame.columns)).get("lon", ())]


def spreadsheet_of(head: bytes) -> Spreadsheet | None:
    """None for any other table, in which a blank position is unknown rather than repeated.

    ODV's has the columns Cruise and Station, and a label or a comment of the format's own.
    """
    if b"cruise" not in head.lower():
        return None
    for line in head.split(b"\n", HEAD_ROWS)[:HEAD_ROWS]:
        text = line.decode(errors="replace")
        keys = set(map(headers.key, re.split("[\t;,|]", _ROLE.sub("", text))))
        if text.startswith("//") or not keys.issuperset(_STATION_NAMES):
            continue
        comments = head[: head.index(line)]
        if _ROLE.search(text) or _OWN_LABEL.search(text) or _OWN_COMMENT.search(comments):
            return Spreadsheet(line, b" ".join(_MISSING.findall(comments)).decode().split())
    return None
