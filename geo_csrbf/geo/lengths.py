"""Lengths given as numbers in the units of a CRS, or as text such as "2 km"."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pyproj import CRS

from geo_csrbf.errors import OptionError
from geo_csrbf.geo.crs import other_body_radius, unit_size

_METRES = {
    name: size
    for names, size in {
        "mm": 0.001,
        "cm": 0.01,
        "m metre metres meter meters": 1.0,
        "km kilometre kilometres kilometer kilometers": 1000.0,
        "ft foot feet international-foot international-feet": 0.3048,
        "us-ft usft ftus foot-us us-foot us-feet us-survey-foot us-survey-feet": 1200 / 3937,
        "inch inches": 0.0254,
        "yd yard yards": 0.9144,
        "mi mile miles": 1609.344,
        "nmi": 1852.0,
    }.items()
    for name in names.split()
}
_DEGREES = {
    **dict.fromkeys(["deg", "degree", "degrees", "°"], 1.0),
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
}
_LENGTH = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)\s*", re.IGNORECASE)
_METRES_PER_DEGREE = 111_195.0  # On a sphere of the Earth's mean radius.


def is_number(value: Any) -> bool:
    """A finite real number, and not a flag."""
    real: Any = value if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    try:
        return math.isfinite(real)
    except OverflowError:
        return False


def metres_in(unit: Any) -> float | None:
    """The size of a named unit of length, or None if it is not one."""
    if not isinstance(unit, str):
        return None
    return _METRES.get(re.sub("[ _]", "-", unit.strip().lower()))


@dataclass(frozen=True)
class Length:
    """The value of one option. It becomes a number once the CRS is known."""

    option: str
    number: float
    unit: str = ""

    @classmethod
    def parse(cls, option: str, value: Any, *, allow_zero: bool = False) -> Length:
        if isinstance(value, Length):
            return value
        match = _LENGTH.fullmatch(value) if isinstance(value, str) else None
        if match:
            number, unit = float(match[1]), match[2].lower()
        elif is_number(value):
            number, unit = float(value), ""
        else:
            raise OptionError(
                f'{option}={value!r} is not a length. Give a number, or text such as "2 km".'
            )
        if unit and unit not in _METRES and unit not in _DEGREES:
            raise OptionError(
                f"{option}={value!r} has an unknown unit. Use m, km, cm, mm, ft, us-ft, yd, mi or "
                "nmi; or, for the cells of a geographic grid, deg, arcmin or arcsec."
            )
        if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
            raise OptionError(f"{option}={value!r} must be a positive, finite length.")
        return cls(option, number, unit)

    def __str__(self) -> str:
        text = f"{self.number:g}"
        return f'{self.option}="{text} {self.unit}"' if self.unit else f"{self.option}={text}"

    def in_fit(self, crs: CRS | None) -> float:
        """In the units of a fit in ``crs``, which on the sphere are metres along the ground."""
        if crs is None or not crs.is_geographic:
            return self.in_units_of(crs)
        return self._in_metres() if self.unit else self.number

    def in_units_of(self, crs: CRS | None) -> float:
        """In a geographic CRS, metres count along a meridian."""
        if not self.unit:
            return self.number
        if crs is None:
            raise OptionError(
                f"{self} has a unit, but the points have no CRS to convert it to. Give a plain "
                "number in the units of the coordinates, or declare their CRS with src_crs=."
            )
        if crs.is_geographic:
            radius = other_body_radius(crs)
            metres = _METRES_PER_DEGREE if radius is None else math.radians(radius)
            degrees = _DEGREES.get(self.unit) or _METRES[self.unit] / metres
            return self.number * degrees / unit_size(crs)
        return self._in_metres() / unit_size(crs)

    def _in_metres(self) -> float:
        if self.unit in _DEGREES:
            raise OptionError(
                f'{self} is an angle, where a distance such as "2 km" is needed. Only the '
                "resolution of a geographic grid (crs=4326) can be an angle."
            )
        return self.number * _METRES[self.unit]
