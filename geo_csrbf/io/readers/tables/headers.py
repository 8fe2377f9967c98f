"""Finding columns by name, whatever their letter case, punctuation and units."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from geo_csrbf.errors import DataError, listed

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_UNITS = r"(?:m|km|ft|usft|feet|met(?:er|re)s?)"
_DEGREES = (
    r"(?:dd?|degs?|degrees?|grad|grados|graus|dms|ddm|nmea|dec|decimal|wgs(?:19)?84|nad83|gps"
    r"|e|n|w|s|east|north|west|south)*"
)
_UTM = r"(?:utm(?:\d\d?[ns]?)?)"
_OWNER = r"(?:decimal|gps|site|station|point|geo|wgs84|dec|deg|degrees)?"


def _planar(words: str) -> re.Pattern[str]:
    extra = f"(?:{_UTM}|coord|coordinate|koordinate|point|pos|position|loc|location|grid|map|proj)?"
    return re.compile(f"{extra}(?:{words}){extra}{_UNITS}?")


def _angular(words: str) -> re.Pattern[str]:
    return re.compile(f"{_OWNER}(?:{words}){_DEGREES}")


_AXES = {
    "easting": (
        _planar("eastings?|east|rechtswert|ostwert|este"),
        _planar("northings?|north|hochwert|nordwert|norte"),
    ),
    "x": (_planar("x"), _planar("y")),
    "e": (re.compile(f"{_UTM}?e{_UNITS}?"), re.compile(f"{_UTM}?n{_UNITS}?")),
    "lon": (
        _angular("longitude|longitud|longitudine|long|lon|lng|lae?nge|lae?ngengrad"),
        _angular("latitude|latitud|latitudine|lat|breite|breitengrad"),
    ),
}
_HEIGHT = re.compile(
    f"(?:z|h|elev|elevation|height|alt|altitude|depth|level|contour|hoe?he){_UNITS}?"
)
_GEOMETRY = frozenset({"wkt", "geometry", "geom", "thegeom", "wktgeom", "shape"})
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
# The words x, y, east and north are left out: with another word they are as often a component.
_AXIS_WORDS = {
    **dict.fromkeys(["longitude", "long", "lon", "lng"], ("lon", 0)),
    **dict.fromkeys(["latitude", "lat"], ("lon", 1)),
    "easting": ("easting", 0),
    "northing": ("easting", 1),
}
_NOT_A_PLACE = re.compile(
    r"d|delta|diff|err|errors?|sd|std|stdev|sig|sigma|var|rms|unc|uncertainty|acc|accel|accuracy"
    r"|vel|velocity|speed|rate|offset|shift|res|residual|index|qc|flag|min|max|sec|rad|radians"
)


MAX_NAME_LENGTH = 80
"""No name of a coordinate is longer, and the patterns above are slow on long text."""


class Axis(NamedTuple):
    is_angle: bool
    number: int
    """0 for x, or 1 for y."""


class QualifiedAxis(NamedTuple):
    family: str
    axis: int
    """0 for x, or 1 for y."""
    qualifier: tuple[str, ...]
    """The other words of the name."""


def tidy(name: object) -> str:
    """A name without stray spaces or line breaks."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def key(name: str) -> str:
    """What is left of a name without case, accents, punctuation and bracketed units."""
    return _letters(_BRACKETS.sub("", name))


def unit(name: str) -> str:
    """The unit in "Easting (km)" or "easting_km", in lower case; empty if there is none."""
    bracketed = _BRACKETS.search(name)
    words = re.split(r"[\s_°]+", name.strip())
    return _letters(bracketed[1] if bracketed else words[-1] if len(words) > 1 else "")


def bracketed(name: str) -> str:
    """The "dbar" of "Pressure [dbar]", as it is written; empty if there are no brackets."""
    found = _BRACKETS.search(name)
    return found[1].strip() if found else ""


def matches(wanted: str, names: Sequence[str]) -> list[str]:
    """The names that ``wanted`` stands for, under the strictest comparison that finds any."""
    for form in (str, lambda name: tidy(name).casefold()):
        if found := [name for name in names if form(name) == form(wanted)]:
            return found
    # A unit that the user wrote must be the header's; one left out may be any.
    letters = _letters(wanted)
    return [name for name in names if letters and letters in (key(name), _letters(name))]


def find(wanted: str, names: Sequence[str], source: str, kind: str = "column") -> str:
    found = matches(wanted, names)
    if not found:
        raise DataError(f"{source} has no {kind} {wanted!r}. It has {listed(names)}.")
    if len(found) > 1:
        raise DataError(
            f"{wanted!r} could be any of {listed(found)} in {source}. Give the name in full."
        )
    return found[0]


def coordinate_pairs(names: Sequence[str]) -> dict[str, tuple[list[str], list[str]]]:
    """Candidates for (x, y) in each family of names that has both; "lon" is the geographic one."""
    keys = [(name, key(name)) for name in names if len(name) < MAX_NAME_LENGTH]
    pairs = {}
    for family, patterns in _AXES.items():
        xs, ys = ([name for name, k in keys if pattern.fullmatch(k)] for pattern in patterns)
        if xs and ys:
            pairs[family] = xs, ys
    return pairs or ({} if geometry_column(names) else _qualified_pairs(names))


def _qualified_pairs(names: Sequence[str]) -> dict[str, tuple[list[str], list[str]]]:
    """Names such as BEAM_LONGITUDE and BEAM_LATITUDE, which differ in that word alone."""
    found = {name: axis for name in names if (axis := qualified_axis(name))}
    pairs: dict[str, tuple[list[str], list[str]]] = {}
    for name, own in found.items():
        if own._replace(axis=1 - own.axis) in found.values():
            pairs.setdefault(own.family, ([], []))[own.axis].append(name)
    return pairs


def qualified_axis(name: str) -> QualifiedAxis | None:
    """The coordinate that one word of a name gives, unless it is an error or a rate of it."""
    words = [word.lower() for word in _WORD.findall(_BRACKETS.sub("", name[:MAX_NAME_LENGTH]))]
    axes = [word for word in words if word in _AXIS_WORDS]
    others = tuple(word for word in words if word not in _AXIS_WORDS)
    if len(axes) != 1 or any(map(_NOT_A_PLACE.fullmatch, others)):
        return None
    return QualifiedAxis(*_AXIS_WORDS[axes[0]], others)


def axis_of(name: str) -> Axis | None:
    """The coordinate that a column holds, if it has one of the usual names for it."""
    for family, patterns in _AXES.items():
        for axis, pattern in enumerate(patterns):
            if pattern.fullmatch(key(name)[:MAX_NAME_LENGTH]):
                return Axis(family == "lon", axis)
    return None


def is_height(name: str) -> bool:
    return bool(_HEIGHT.fullmatch(key(name)))


def geometry_column(names: Sequence[str]) -> str | None:
    return next((name for name in names if key(name) in _GEOMETRY), None)
