"""The sites that dense solves start from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geo_csrbf.core.boxes import Box, inside
from geo_csrbf.core.features import Features, parts_of
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, place_order
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.lines import Linework, Sides


def residual_sites(model: Description, blocks: Sequence[Points], box: Box) -> Sites | None:
    """As `FixedEffects.residual_sites`, for the points within ``box``; None if there are none.

    They keep their own coordinates, since those are the coordinates of the lines.
    """
    parts = [
        own for block in blocks if len(own := block.take(np.flatnonzero(inside(block.xy, box))))
    ]
    if not parts:
        return None
    points = Points.concatenate(parts)
    sites = model.fixed.residual_sites(points.take(place_order(points.xy)))
    sites = sites.with_features(model.covariate_coordinates(sites.values[:, 1:]))
    return replace(sites, xy=sites.xy + model.fixed.origin)


def sides_of(lines: Linework | None, box: Box, sites: Array, site_spacing: float = 0.0) -> Sides:
    """As `Linework.sides`, which gives no features if there are no lines."""
    if lines is None:
        return _no_features
    return lines.sides(box, sites, max(lines.spacing, site_spacing))


def part_constants(parts: Array, xy: Array, features: Features) -> Array:
    """(parts, n): a constant for each of these regions and faces; see `parts_of`."""
    return 1.0 * (parts[:, None] == parts_of(features, len(xy)))


def _no_features(xy: Array) -> Features:
    return {}
