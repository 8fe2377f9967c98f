"""What the readers of lines, masks and zones need to know of the points that those are for."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
from pyproj import CRS

from geo_csrbf.errors import warn
from geo_csrbf.geo.crs import describe, horizontal
from geo_csrbf.ingest.observations import Observations
from geo_csrbf.ingest.source import ORIGIN_PREFIX
from geo_csrbf.io.readers.coordinates import same_horizontal_crs
from geo_csrbf.io.readers.request import Request

SURFACE_ATTRIBUTE = "landxml_surface"
"""The attribute of z that names its surface, so that a fit can take that surface's own lines."""

_FILE, _STATED, _GIVEN = (ORIGIN_PREFIX + name for name in ("file", "stated_crs", "src_crs"))


@dataclass(frozen=True)
class Correction:
    """A file named one CRS, and src_crs= put its points in another."""

    file_name: str
    stated: CRS
    given: CRS | None
    """None for "planar"."""

    @classmethod
    def of(cls, file: Path, stated: CRS | None, request: Request) -> Correction | None:
        if stated is None:
            return None
        differs = request.crs is not None and not same_horizontal_crs(request.crs, stated)
        return cls(file.name, stated, request.crs) if differs or request.planar else None

    @classmethod
    def from_attributes(cls, attrs: dict[str, str]) -> Correction | None:
        if _FILE not in attrs:
            return None
        return cls(attrs[_FILE], CRS(attrs[_STATED]), CRS(attrs[_GIVEN]) if attrs[_GIVEN] else None)

    def as_attributes(self) -> dict[str, str]:
        """In this form it goes with the points into a fit, and into a saved surface."""
        given = "" if self.given is None else self.given.to_wkt()
        return {_FILE: self.file_name, _STATED: self.stated.to_wkt(), _GIVEN: given}


@dataclass(frozen=True)
class FittedPoints:
    """The defaults stand for points of which nothing is known."""

    crs: CRS | None = None
    """That of the input, without its vertical axis."""
    variables: tuple[str, ...] = ()
    surface: str | None = None
    """The name of the LandXML surface that they were read from."""
    correction: Correction | None = None

    @classmethod
    def of(cls, observations: Observations) -> FittedPoints:
        attrs: dict[str, str] = {}
        for observed in observations.variables.values():
            attrs = observed.variable.attrs | attrs
        return cls(
            horizontal(observations.source_crs),
            tuple(observations.variables),
            attrs.get(SURFACE_ATTRIBUTE),
            Correction.from_attributes(attrs),
        )

    def corrected_crs(self, file: Path, stated: CRS | None) -> CRS | None:
        """The CRS of a file's shapes: the one that it states, unless src_crs= corrected that."""
        correction = self.correction
        if not (correction and stated and same_horizontal_crs(stated, correction.stated)):
            return stated
        if file.name == correction.file_name:
            return correction.given
        warn(
            f"{file.name} says that it is in {describe(stated)}, as {correction.file_name} did "
            "before src_crs= relabelled its points. It was taken at its word. If it is wrong too, "
            "correct the CRS in the file."
        )
        return stated

    def relabelled(self, features: gpd.GeoDataFrame, file: Path) -> gpd.GeoDataFrame:
        """The features of a file, with `corrected_crs` in place of their own."""
        return features.set_crs(self.corrected_crs(file, features.crs), allow_override=True)


UNKNOWN_POINTS = FittedPoints()
