"""Windows: small groups of points, or of cell means, that are taken as independent of the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.covariance.averaging import variance_left
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.features import ARCH, CREASE, FACE, JUMP, parts_of
from geo_csrbf.core.kriging.tile import orthonormal_rows
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites

_NARROW_CELLS = 2
"""A level whose radius is under this many cells is partly averaged away in the cells' means."""
_SITES_FOR_A_PLANE = 6
"""A region has a plane of its own in a window if it has twice as many sites as the plane terms."""
_SPARE_SITES = 8
"""The lines' coordinates are left out of a basis unless this many sites are to spare. Three go to
the plane, and with next to none left nothing would show the variance."""
_ROUNDING = 1e-6
"""A coordinate that varies by less than this share of the window's width holds only rounding."""


@dataclass(frozen=True)
class Window:
    """Sites whose first column of values is the data, and whose others are covariates."""

    sites: Sites
    cell: float
    """The least distance between sites that their sampling aims at; 0 for the points themselves."""
    straddling: Array | None = None
    """Which sites are means that may reach across a line. They have next to no weight."""
    extra_df: float = 0.0
    extra_scatter: float = 0.0
    """Evidence about the noise, as if from replicates. It corrects that of censored sites."""

    def take(self, rows: Array) -> Window:
        straddling = None if self.straddling is None else self.straddling[rows]
        return replace(self, sites=self.sites.take(rows), straddling=straddling)

    def without_straddling(self) -> Window:
        """For a likelihood. Sites of no weight fit so well that they would argue against noise."""
        return self if self.straddling is None else self.take(np.flatnonzero(~self.straddling))

    def amplitudes(self, process: Process) -> dict[float, Array]:
        """As `Places.amplitudes`."""
        radii = {radius for term in process.terms for radius in term.levels.radii}
        narrow = (radius for radius in radii if radius < _NARROW_CELLS * self.cell)
        return {radius: np.sqrt(variance_left(self.sites, radius)) for radius in narrow}

    def local_basis(self) -> Array:
        """Orthonormal rows that span what a window cannot tell from wider effects.

        These are a plane in each region, the steps and creases at lines, and the covariates.
        """
        sites = self.sites
        xy = sites.xy - sites.xy.mean(axis=0)
        rows = [np.ones(len(sites)), *xy.T]
        if FACE not in sites.features:
            rows += _planes_of_parts(sites)
        return orthonormal_rows(np.vstack([*rows, line_terms(sites), *sites.values.T[1:]])).copy()


def line_terms(sites: Sites) -> Array:
    """(k, n): the planes of faces, and those coordinates of the lines that vary among the sites."""
    features = sites.features
    given = [features[name].T for name in (JUMP, CREASE) if name in features]
    if ARCH in features:
        parts = parts_of(features, len(sites))
        given += [features[ARCH] * (parts == part) for part in np.unique(parts[features[ARCH] > 0])]
    rows = np.vstack([np.empty((0, len(sites))), *given])
    # A straight line leaves nothing but rounding in half of its coordinates.
    rows = rows[np.ptp(rows, axis=1) > _ROUNDING * np.ptp(sites.xy, axis=0).max()]
    planes = np.vstack([rows[:0], *(_planes_of_parts(sites) if FACE in features else ())])
    rows = np.vstack([rows, planes])
    is_too_many = len(sites) - len(rows) < _SPARE_SITES and (
        len(sites) - len(orthonormal_rows(rows)) < _SPARE_SITES
    )
    return planes if is_too_many else rows


def _planes_of_parts(sites: Sites) -> list[Array]:
    """A constant for each region and face, and slopes for each that has enough sites."""
    xy, parts = sites.xy - sites.xy.mean(axis=0), parts_of(sites.features, len(sites))
    rows: list[Array] = []
    for part in labels if len(labels := np.unique(parts)) > 1 else ():
        inside = parts == part
        rows += [inside, *(inside * xy.T)] if inside.sum() >= _SITES_FOR_A_PLANE else [inside]
    return rows
