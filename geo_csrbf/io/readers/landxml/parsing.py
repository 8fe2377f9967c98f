"""One pass over a LandXML file, for its units, CRS, surfaces and survey points."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, FileError, LimitError, listed
from geo_csrbf.io.readers.sidecar import sidecar_crs
from geo_csrbf.io.readers.xml_encoding import as_utf8

# The schema's names for the units of lengths and of elevations, and CF's names for the same.
_UNITS = {
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
    "kilometer": "km",
    "inch": "inch",
    "foot": "ft",
    "feet": "ft",
    "USSurveyFoot": "US_survey_foot",
    "mile": "mile",
    "miles": "mile",
}
_MAX_DEPTH = 100  # The schema nests about ten deep.


class Point(NamedTuple):
    x: float
    y: float
    z: float
    """NaN if it is not given."""
    name: str | None = None
    code: str | None = None


class Line(NamedTuple):
    name: str | None
    kind: str
    """Either "breakline" or "boundary"."""
    type: str | None
    """Such as "wall" for a breakline; "outer", "void" or "island" for a boundary."""
    vertices: Array


@dataclass
class Surface:
    name: str
    group: str | None
    """The name of the Surfaces element that holds it."""
    points: list[Point] = field(default_factory=list)
    """Those of its triangulation, each named by its id."""
    source_points: list[Point] = field(default_factory=list)
    """What it was built from, which stands in for a missing triangulation."""
    lines: list[Line] = field(default_factory=list)
    visible_faces: list[str] = field(default_factory=list)
    """The ids of each face's corners, with spaces between them."""
    invisible_faces: list[str] = field(default_factory=list)


@dataclass
class Contents:
    source: str
    surfaces: list[Surface] = field(default_factory=list)
    """No two have the same name."""
    survey_points: list[Point] = field(default_factory=list)
    crs: pyproj.CRS | None = None
    length_unit: str | None = None
    height_unit: str | None = None


def parse(path: Path) -> Contents:
    contents = Contents(path.name)
    parents: list[tuple[str, Any]] = []
    try:
        with as_utf8(path) as document, document.open("rb") as stream:
            for event, element in iterparse(stream, ("start", "end")):
                if event == "end":
                    tag, _ = parents.pop()
                    _take(contents, tag, element, dict(parents))
                    if parents:
                        # Dropping the finished children keeps a large file out of memory.
                        _, parent = parents[-1]
                        del parent[:]
                    continue
                tag = element.tag.rpartition("}")[2]
                if tag == "Surface":
                    group = dict(parents).get("Surfaces", {}).get("name")
                    contents.surfaces.append(Surface(element.get("name") or "Surface", group))
                parents.append((tag, element))
                if len(parents) > _MAX_DEPTH:
                    raise LimitError(
                        f"{path.name} nests more than {_MAX_DEPTH} elements. Export it again."
                    )
    except DefusedXmlException:
        raise LimitError(
            f"{path.name} defines XML entities, which can expand without limit. Export it again "
            "without a DOCTYPE."
        ) from None
    except ParseError as error:
        raise FileError(f"{path.name} is not well-formed XML ({error}). Export it again.") from None
    contents.crs = contents.crs or sidecar_crs(path)
    _name_apart(contents.surfaces)
    return contents


def _name_apart(surfaces: list[Surface]) -> None:
    """Surfaces that share a name become "design:Ground", by their group, or else "Ground:2"."""
    names = Counter(surface.name for surface in surfaces)
    in_groups = Counter((surface.group, surface.name) for surface in surfaces)
    seen: Counter[str] = Counter()
    for surface in surfaces:
        name = surface.name
        seen[name] += 1
        if names[name] > 1:
            by_group = surface.group and in_groups[surface.group, name] == 1
            surface.name = f"{surface.group}:{name}" if by_group else f"{name}:{seen[name]}"


def _take(contents: Contents, tag: str, element: Any, within: dict[str, Any]) -> None:
    """Add a finished element to the contents. ``within`` has its ancestors, by their tags."""
    source, text = contents.source, (element.text or "").strip()
    surface = contents.surfaces[-1] if "Surface" in within else None
    if tag in ("Metric", "Imperial"):
        contents.length_unit = _unit(element, "linearUnit", source)
        contents.height_unit = _unit(element, "elevationUnit", source)
        if (contents.length_unit, contents.height_unit) == ("US_survey_foot", "ft"):
            contents.height_unit = contents.length_unit  # The schema has one foot for elevations.
    elif tag == "CoordinateSystem":
        contents.crs = _crs(element)
    elif not text:
        return
    elif tag == "CgPoint":
        name, code = element.get("name") or element.get("id"), element.get("code")
        contents.survey_points.append(_point(text, name, code or element.get("desc"), source))
    elif surface is None:
        return
    elif tag == "P":
        surface.points.append(_point(text, element.get("id"), None, source))
    elif tag == "F":
        is_invisible = element.get("i", "").strip() in ("1", "true")
        (surface.invisible_faces if is_invisible else surface.visible_faces).append(text)
    elif tag in ("PntList2D", "PntList3D") and "Watershed" not in within:
        _take_point_list(surface, tag, text, within, source)


def _take_point_list(
    surface: Surface, tag: str, text: str, within: dict[str, Any], source: str
) -> None:
    kind = next((kind for kind in ("Breakline", "Boundary") if kind in within), None)
    name = within[kind].get("name") if kind else None
    what, size = f"{source}: the {tag} of {name or surface.name!r}", int(tag[-2])
    numbers = np.array(_numbers(text, None, what))
    if len(numbers) % size or not np.isfinite(numbers).all():
        raise DataError(f"{what} does not hold {size} numbers for each point. Correct it.")
    # The format puts northing first.
    vertices = numbers.reshape(-1, size)[:, [1, 0, 2][:size]]
    if "Contour" in within and size == 2:
        (level,) = _numbers(within["Contour"].get("elev", "nan"), (1,), f"{source}: a contour")
        vertices = np.column_stack([vertices, np.full(len(vertices), level)])
    if vertices.shape[1] == 3 and kind != "Boundary":
        surface.source_points += [Point(*vertex) for vertex in vertices.tolist()]
    if kind and len(vertices) > 1:
        own_type = within[kind].get("brkType") or within[kind].get("bndType")
        surface.lines.append(Line(name, kind.lower(), own_type, vertices))


def _point(text: str, name: str | None, code: str | None, source: str) -> Point:
    north, east, *height = _numbers(text, (2, 3), f"{source}: the point {name!r}")
    return Point(east, north, height[0] if height else np.nan, name, code)


def _numbers(text: str, counts: tuple[int, ...] | None, what: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.split()]
        if counts is None or len(numbers) in counts:
            return numbers
    except ValueError:
        pass
    raise DataError(f"{what} holds {text.strip()[:40]!r}, not coordinates. Correct it.")


def _unit(element: Any, attribute: str, source: str) -> str | None:
    stated = element.get(attribute, "").strip()
    spellings = {name.lower(): unit for name, unit in _UNITS.items()}
    spelling = stated.lower().replace("metre", "meter").replace("meters", "meter")
    if stated and spelling not in spellings:
        raise DataError(
            f"{source} gives its {attribute} as {stated[:40]!r}, which LandXML does not have. "
            f"Correct it to one of {listed(_UNITS)}."
        )
    return spellings.get(spelling)


def _crs(element: Any) -> pyproj.CRS | None:
    for described in filter(None, map(element.get, ("epsgCode", "ogcWktCode"))):
        try:
            return pyproj.CRS.from_user_input(described.strip())
        except pyproj.exceptions.CRSError:
            continue
    return None  # This is reported like any missing CRS.
