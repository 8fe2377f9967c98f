"""The text formats of petroleum software, whose headers declare their columns and their nulls."""

from collections.abc import Callable

from geo_csrbf.geo import zmap
from geo_csrbf.io.readers.petroleum import irap, petrel, zmap_points
from geo_csrbf.io.readers.request import Request, Table

Reader = Callable[[bytes, Request, str], Table]
"""It takes the whole text, as UTF-8 with Unix line ends, and the file's name."""


def reader_for(text: bytes) -> Reader | None:
    """The reader of a file that begins so; None for an ordinary table."""
    head = text[: zmap.HEAD_BYTES]
    if zmap.kind_of(head):
        return zmap_points.read_points
    if petrel.HEADER.match(head):
        return petrel.read_points
    if irap.ATTRIBUTES.match(head):
        return irap.read_points_with_attributes
    return irap.read_grid if irap.GRID.match(head) else None
