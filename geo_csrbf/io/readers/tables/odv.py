"""Ocean Data View's spreadsheets, which SeaDataNet and the World Ocean Database also give out."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric

_LABELS = re.compile(rb"(?:[ \t]*(?://.*)?\n)*+(.*)")
_ROLE = re.compile(
    r":(?:METAVAR|PRIMARYVAR|(?:INDEXED_)?TEXT(?::\d+)?|DOUBLE|FLOAT|INTEGER|SHORT|BYTE)\b"
)
_MISSING = re.compile(rb"^//\s*<MissingValueIndicators>(.*?)</", re.MULTILINE)
_STATION_NAMES = ("cruise", "station")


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

    def completed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With NaN for the markers, and with its station's cells in every row."""
        if self.markers:
            frame = frame.apply(self._without_markers)
        names = list(frame.columns)
        place = [axis[0] for axis in headers.coordinate_pairs(names).get("lon", ())]
        if not place:
            return frame
        # In the compact form, only a station's first row has its name, date and place.
        filled = frame.notna()
        further = filled.any(axis=1) & ~filled[place].any(axis=1)
        first = pd.Series(
            np.where(further | ~filled.any(axis=1), 0, np.arange(len(frame)))
        ).cummax()
        identity = [name for name in names if headers.key(name) in _STATION_NAMES]
        for name in identity:
            further &= ~filled[name] | (frame[name].to_numpy() == frame[name].to_numpy()[first])
        if not further.any():
            return frame
        # A station that has a name but no place must lend its own cells, and not those above it.
        starts = filled.any(axis=1) & ~further
        first = pd.Series(np.where(starts, np.arange(len(frame)), 0)).cummax()
        rows = np.where(further, first, np.arange(len(frame)))
        repeated = {
            name: frame[name].where(filled[name], frame[name].iloc[rows].set_axis(frame.index))
            for name in self._of_the_station(names, filled[further].any(), [*identity, *place])
        }
        return frame.assign(**repeated)

    def _of_the_station(self, names: list[str], sampled: pd.Series, known: list[str]) -> list[str]:
        """The columns that are marked so, and those that come before the first of the samples."""
        last_known = max(map(names.index, known))
        later = range(last_known + 1, len(names))
        first_sampled = next((at for at in later if sampled[names[at]]), last_known + 1)
        labels = self.labels.decode()
        labels_apart = labels.split(max("\t;,", key=labels.count))
        marked = [n for n, label in zip(names, labels_apart, strict=False) if ":METAVAR" in label]
        return list(dict.fromkeys([*names[:first_sampled], *marked]))

    def _without_markers(self, column: pd.Series) -> pd.Series:
        numbers = pd.to_numeric(pd.Series(self.markers), errors="coerce").dropna()
        values = column if is_numeric(column) else pd.to_numeric(column, errors="coerce")
        marked = values.isin(numbers) | column.isin(self.markers)
        return column.mask(marked) if marked.any() else column


def spreadsheet_of(head: bytes) -> Spreadsheet | None:
    """None for any other table. ODV's has the columns Cruise and Station."""
    found = _LABELS.match(head)
    assert found is not None
    labels = re.split("[\t;,]", _ROLE.sub("", found[1].decode(errors="replace")))
    if not set(_STATION_NAMES) <= set(map(headers.key, labels)):
        return None
    markers = b" ".join(_MISSING.findall(found[0])).decode()
    return Spreadsheet(found[1], markers.split())
