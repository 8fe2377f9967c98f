"""What GPX points hold beyond their place: their height, and the values in their extensions.

Sounders keep their depths there. GDAL gives an extension that has elements inside it as raw text,
as zeros or not at all, depending on its version, so the extensions are read here.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.sax import ContentHandler

import geopandas as gpd
import pandas as pd
from defusedxml import sax

from geo_csrbf.errors import DataError, warn

LAYERS = {"tracks": "track_points", "routes": "route_points"}
"""GPX gives each track twice: as a line, and as points, which alone have heights and times."""

_ELEMENTS = {"waypoints": "wpt", "route_points": "rtept", "track_points": "trkpt"}
_NO_READING = 1e24  # Garmin's instruments write 1e25 where the sounder had no echo.
# GPX 1.0 has no <extensions>: whatever else stands in a point is one.
_STANDARD = re.compile(
    "ele|time|course|speed|magvar|geoidheight|name|cmt|desc|src|url|urlname|link|sym|type|fix|sat|"
    "[hvp]dop|ageofdgpsdata|dgpsid"
)
_MAY_HAVE_EXTENSIONS = re.compile(rb"(?i)extensions|depth|<\w+:")


def with_values(features: gpd.GeoDataFrame, path: Path, layer: str) -> gpd.GeoDataFrame:
    """With z for the height, and a column for each innermost element of the extensions."""
    if layer not in _ELEMENTS:
        return features
    found = _Extensions(_ELEMENTS[layer])
    if _MAY_HAVE_EXTENSIONS.search(content := path.read_bytes()):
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


def warn_of_unused_depths(features: gpd.GeoDataFrame, source: str) -> None:
    """On a boat, ele is the height of the antenna, and a map of it looks like a flat bed."""
    depths = [name for name in features if "depth" in name.lower() and features[name].count()]
    if depths and "z" in features:
        warn(
            f"{source} has both 'ele' and {depths[0]!r}, and its z, which is fitted by default, is "
            f"'ele'. Choose with column={depths[0]!r} or column='ele'."
        )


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
        if self._point not in self._open:
            return False
        within = self._open[self._open.index(self._point) + 1 :]
        return within not in ([], ["extensions"]) and not _STANDARD.fullmatch(within[0])


def _numbers_if_all(texts: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    return numbers.where(numbers < _NO_READING) if numbers.count() == texts.count() else texts
