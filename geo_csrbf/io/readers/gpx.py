"""What GPX points hold beyond their place: their height, and the values in their extensions.

Sounders keep their depths there. GDAL gives an extension that has elements inside it as raw text,
as zeros or not at all, depending on its version, so the extensions are read here.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.sax import ContentHandler

import geopandas as gpd
import pandas as pd
from defusedxml import sax

from geo_csrbf.errors import DataError

LAYERS = {"tracks": "track_points", "routes": "route_points"}
"""GPX gives each track twice: as a line, and as points, which alone have heights and times."""

_ELEMENTS = {"waypoints": "wpt", "route_points": "rtept", "track_points": "trkpt"}
_NO_READING = 1e24  # Garmin's instruments write 1e25 where the sounder had no echo.


def with_values(features: gpd.GeoDataFrame, path: Path, layer: str) -> gpd.GeoDataFrame:
    """With z for the height, and a column for each innermost element of the extensions."""
    if layer not in _ELEMENTS:
        return features
    found = _Extensions(_ELEMENTS[layer])
    if b"extensions" in (content := path.read_bytes()).replace(b"\0", b""):
        sax.parseString(content, found)
    count = found.count
    if found.texts and count != len(features):
        raise DataError(
            f"Only {len(features):,} of the {count:,} points of {path.name} can be read, so their "
            "extensions cannot be matched to them. Export it again."
        )
    # GDAL names a field by the prefix and the name of its element.
    garbled = [name for name in features if name.partition("_")[2] in found.containers]
    features = features.drop(columns=garbled)
    for name, texts in found.texts.items():
        values = _numbers_if_all(pd.Series(texts).reindex(range(count)))
        is_gpx_own = name in ("ele", "time", "name", "geometry", "z")
        features[f"extension_{name}" if is_gpx_own else name] = values.to_numpy()
    return features.assign(z=features["ele"]) if "ele" in features else features


class _Extensions(ContentHandler):
    """Gathers the extensions of one kind of point.

    It ignores namespaces, since instruments often use prefixes that they have not declared.
    """

    def __init__(self, point: str) -> None:
        super().__init__()
        self.count = 0
        self.texts: dict[str, dict[int, str]] = defaultdict(dict)
        """For each innermost element, its text by the number of the point."""
        self.containers: set[str] = set()
        """The elements that hold others."""
        self._point = point
        self._open: list[str] = []
        self._text = ""
        self._spellings: dict[str, str] = {}

    def startElement(self, name: str, attrs: Any) -> None:
        if self._is_in_extension():
            self.containers.add(self._open[-1])
        self._open.append(name.rpartition(":")[2])
        self._text = ""

    def characters(self, content: str) -> None:
        self._text += content

    def endElement(self, name: str) -> None:
        own = self._open[-1]
        if self._is_in_extension() and (text := self._text.strip()):
            # Garmin's two extensions spell it Depth and depth, and a file may use both.
            self.texts[self._spellings.setdefault(own.lower(), own)].setdefault(self.count, text)
        self.count += own == self._point and "extensions" not in self._open
        self._open.pop()
        self._text = ""

    def _is_in_extension(self) -> bool:
        return self._point in self._open and "extensions" in self._open[:-1]


def _numbers_if_all(texts: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    return numbers.where(numbers < _NO_READING) if numbers.count() == texts.count() else texts
