"""Whole lines and valid polygons from pieces that share their vertices exactly."""

import numpy as np
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.geo.cell_parts import polygons_in


def joined(pieces: Array, filled: bool) -> Array:
    """The pieces belong to one level or one band. Lines keep their direction."""
    if len(pieces) < 2:
        return pieces
    if filled:
        return polygons_in(shapely.union_all(pieces))
    return np.asarray(
        shapely.get_parts(shapely.line_merge(shapely.multilinestrings(pieces), directed=True))
    )


def valid(polygons: Array) -> Array:
    """A ring touches itself where two empty cells meet at a corner, and is parted there."""
    is_valid = shapely.is_valid(polygons)
    return np.concatenate(
        [polygons[is_valid], polygons_in(shapely.make_valid(polygons[~is_valid]))]
    )
