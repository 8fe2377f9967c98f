"""The keys of a model's lines, and of the mesh along them.

A file of version 3 has no slits, cuts or mesh. All its breaklines are creases, and their heights
are among its points.
"""

from dataclasses import replace
from typing import Any

from geo_csrbf import engine
from geo_csrbf.core.points import Array
from geo_csrbf.lines import Cuts, Linework
from geo_csrbf.surface.file_schema.keys import Keys, Parts

_SEGMENTS = Keys("barriers", breaklines="creases", breakline_numbers="crease_numbers")
_CREASE = Keys("crease_width crease_slope")
_CUTS = Keys("segments kinds faces")
_VERTICES = Keys(
    "xy inner node heights reach kinks sags is_tied in_corridor offsets "
    "covariates covariate_offsets"
)
_CORRIDORS = Keys("triangles widths twists")


def pack(linework: Any, mesh: engine.LineMesh | None) -> Parts:
    attributes = _CREASE.of(linework) | {"spacing": linework.spacing}
    arrays = _SEGMENTS.of(linework, "lines_") | {"lines_slits": linework.slits}
    if linework.cuts is not None:
        attributes["frame"] = list(linework.cuts.frame)
        arrays |= _CUTS.of(linework.cuts, "cut_")
    if mesh is not None:
        arrays |= _VERTICES.of(mesh.vertices, "vertex_") | {"ribbon": mesh.ribbon}
        if mesh.corridors is not None:
            arrays |= _CORRIDORS.of(mesh.corridors, "corridor_")
    return attributes, arrays


def unpack(
    attributes: dict[str, Any], arrays: dict[str, Array]
) -> tuple[Linework, engine.LineMesh | None]:
    """The regions and the faces are found again from the segments."""
    linework = Linework.of_segments(
        **_SEGMENTS.read(arrays, "lines_"), spacing=attributes["spacing"]
    )
    slits = arrays.get("lines_slits", linework.slits)
    linework = replace(linework, slits=slits, **_CREASE.read(attributes))
    if "frame" in attributes:
        cuts = Cuts.of(**_CUTS.read(arrays, "cut_"), frame=tuple(attributes["frame"]))
        linework = linework.with_cuts(cuts)
    if "ribbon" not in arrays:
        return linework, None
    corridors = None
    if "corridor_triangles" in arrays:
        corridors = engine.Corridors(**_CORRIDORS.read(arrays, "corridor_"))
    vertices = engine.Vertices(**_VERTICES.read(arrays, "vertex_"))
    return linework, engine.LineMesh(vertices, arrays["ribbon"], corridors)
