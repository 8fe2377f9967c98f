"""LandXML: the points of its surfaces, its survey points, and its breaklines and boundaries."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, FileError, LimitError
from geo_csrbf.ingest.source import listed
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.sidecar import sidecar_crs
from geo_csrbf.io.readers.tables import headers

_SURVEY_POINTS = "CgPoints"
_UNITS = {"meter": "m", "kilometer": "km", "millimeter": "mm", "foot": "ft", "USSurveyFoot": "usft"}
_LINE_LAYERS = {"Breakline": "breaklines", "Boundary": "boundaries"}
_MAX_DEPTH = 100  # The schema nests about ten deep.


@dataclass
class _Contents:
    """Coordinates are (x, y, z), with NaN for a height that is not given."""

    points: dict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))
    """For each surface, and for the survey points: x, y, z, name and code."""
    source_points: dict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))
    """What each surface was built from, which stands in for a missing triangulation."""
    lines: list[dict[str, Any]] = field(default_factory=list)
    crs: pyproj.CRS | None = None
    unit: str | None = None


def read_landxml(path: Path, request: Request) -> Table:
    contents = _parse(path)
    layers = {**contents.source_points, **contents.points}
    if not layers:
        raise DataError(f"{path.name} has neither a surface nor CgPoints. Export it with one.")
    usable = [name for name in layers if name != _SURVEY_POINTS] or [_SURVEY_POINTS]
    if request.layer is not None:
        usable = [headers.find(request.layer, list(layers), path.name, "layer")]
    if len(usable) > 1:
        raise DataError(
            f"{path.name} has the surfaces {listed(usable)}. Choose one with "
            f"layer={usable[0]!r} or the like."
        )
    # With the unit in their names, the coordinates are checked against the CRS.
    x, y = (f"{axis} ({contents.unit})" if contents.unit else axis for axis in "xy")
    frame = pd.DataFrame(layers[usable[0]], columns=[x, y, "z", "name", "code"])
    frame = frame.drop(columns=[name for name in ("name", "code") if frame[name].isna().all()])
    frame.index += 1
    return Table(frame, path.name, "point", contents.crs, xy=(x, y))


def read_landxml_lines(path: Path, layer: str | None) -> gpd.GeoDataFrame:
    """``layer`` is a surface's name, "breaklines" or "boundaries"."""
    contents = _parse(path)
    columns = ["name", "kind", "type", "surface", "geometry"]
    lines = gpd.GeoDataFrame(pd.DataFrame(contents.lines, columns=columns), crs=contents.crs)
    surfaces = list(lines["surface"].unique())
    if layer is not None:
        name = headers.find(layer, [*surfaces, *_LINE_LAYERS.values()], path.name, "layer")
        lines = lines[(lines["surface"] == name) | (lines["kind"].map(_LINE_LAYERS) == name)]
    elif len(surfaces) > 1:
        raise DataError(
            f"{path.name} has lines for the surfaces {listed(surfaces)}. Export only one of "
            f"them, or read it with layer={surfaces[0]!r} or the like."
        )
    return lines.assign(kind=[kind.lower() for kind in lines["kind"]])


def _parse(path: Path) -> _Contents:
    contents = _Contents()
    parents: list[tuple[str, Any]] = []
    try:
        with path.open("rb") as stream:
            for event, element in iterparse(stream, ("start", "end")):
                if event == "start":
                    parents.append((element.tag.rpartition("}")[2], element))
                    if len(parents) > _MAX_DEPTH:
                        raise LimitError(
                            f"{path.name} nests more than {_MAX_DEPTH} elements. Export it again."
                        )
                    continue
                tag, _ = parents.pop()
                if tag != "F":  # Faces are most of a file, and are not needed.
                    _take(contents, tag, element, dict(parents), path.name)
                if parents:
                    del parents[-1][1][:]
    except DefusedXmlException:
        raise LimitError(
            f"{path.name} defines XML entities, which can expand without limit. Export it again "
            "without a DOCTYPE."
        ) from None
    except ParseError as error:
        raise FileError(f"{path.name} is not well-formed XML ({error}). Export it again.") from None
    contents.crs = contents.crs or sidecar_crs(path)
    return contents


def _take(contents: _Contents, tag: str, element: Any, within: dict[str, Any], source: str) -> None:
    surface = within["Surface"].get("name") or "Surface" if "Surface" in within else ""
    text = element.text or ""
    if tag in ("Metric", "Imperial"):
        contents.unit = _UNITS.get(element.get("linearUnit"))
    elif tag == "CoordinateSystem":
        contents.crs = _crs(element)
    elif ((tag == "P" and surface) or tag == "CgPoint") and text.strip():
        label = element.get("name") or element.get("id")
        north, east, *height = _numbers(text, (2, 3), f"{source}: the point {label!r}")
        named = (label, element.get("code") or element.get("desc")) if tag != "P" else (None, None)
        layer = surface if tag == "P" else _SURVEY_POINTS
        contents.points[layer].append((east, north, height[0] if height else np.nan, *named))
    elif tag in ("PntList2D", "PntList3D") and surface:
        kind = next((kind for kind in _LINE_LAYERS if kind in within), None)
        label = within[kind].get("name") if kind else None
        xyz = _point_list(text, int(tag[-2]), f"{source}: the {tag} of {label or surface!r}")
        if "Contour" in within and xyz.shape[1] == 2:
            (level,) = _numbers(within["Contour"].get("elev", "nan"), (1,), f"{source}: a contour")
            xyz = np.column_stack([xyz, np.full(len(xyz), level)])
        if xyz.shape[1] == 3 and kind != "Boundary":
            contents.source_points[surface] += [(*point, None, None) for point in xyz.tolist()]
        if kind and len(xyz) > 1:
            closed = kind == "Boundary" and len(np.unique(xyz[:, :2], axis=0)) > 2
            contents.lines.append(
                {
                    "name": label,
                    "kind": kind,
                    "type": within[kind].get("brkType") or within[kind].get("bndType"),
                    "surface": surface,
                    "geometry": shapely.Polygon(xyz) if closed else shapely.LineString(xyz),
                }
            )


def _numbers(text: str, counts: tuple[int, ...] | None, what: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.split()]
        if counts is None or len(numbers) in counts:
            return numbers
    except ValueError:
        pass
    raise DataError(f"{what} holds {text.strip()[:40]!r}, not coordinates. Correct it.")


def _point_list(text: str, size: int, what: str) -> Array:
    numbers = np.array(_numbers(text, None, what))
    if len(numbers) % size or not np.isfinite(numbers).all():
        raise DataError(f"{what} does not hold {size} numbers for each point. Correct it.")
    # The format puts northing first.
    return numbers.reshape(-1, size)[:, [1, 0, 2][:size]]


def _crs(element: Any) -> pyproj.CRS | None:
    for described in filter(None, map(element.get, ("epsgCode", "ogcWktCode"))):
        try:
            return pyproj.CRS.from_user_input(described.strip())
        except pyproj.exceptions.CRSError:
            continue
    return None  # Reported like any missing CRS.
