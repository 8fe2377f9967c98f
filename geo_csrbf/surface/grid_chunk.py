"""The work of one task of a lazy grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.boxes import inside
from geo_csrbf.core.model import Evaluator
from geo_csrbf.core.points import Array, Bounds, Points
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import reproject
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.masks import Within, near_points
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.quantities import Evaluation, Places


@dataclass(frozen=True)
class Chunk:
    window: Grid
    reach: Bounds
    """The part of the plane of the fit that the window covers."""
    within: Within | None
    distance: float | None
    """In the coordinates of the fit: on the sphere, degrees of arc."""
    keep_observed: bool

    def evaluate(
        self,
        evaluation: Evaluation,
        slices: slice,
        evaluators: Sequence[Evaluator | None],
        rasters: Sequence[Raster],
        blocks: Sequence[Points],
        limits: Limits | None,
    ) -> Array:
        """(suffixes, slices, rows, columns). ``blocks`` hold the points near the window."""
        window = self.window
        places, cells = self._places(evaluation, rasters, blocks)
        result = evaluation(evaluators, places, limits)
        if len(cells) < window.width * window.height:
            found = result
            result = np.full((*found.shape[:2], window.width * window.height), np.nan)
            result[..., cells] = found
        result = result.reshape(*result.shape[:2], window.height, window.width)
        if self.keep_observed:
            for block in blocks:
                self._restore(result[0], block, slices, evaluation)
        return result

    def _places(
        self, evaluation: Evaluation, rasters: Sequence[Raster], blocks: Sequence[Points]
    ) -> tuple[Places, Array]:
        """The cells that get a value, and their numbers."""
        crs = self.window.crs
        xy = self.window.centres()
        planar = reproject(xy, crs, evaluation.fit_crs)
        keep = np.ones(len(xy), bool) if planar is xy else inside(planar, self.reach)
        if self.within is not None:
            keep[keep] = self.within.keeps(xy[keep], crs)
        if self.distance is not None and keep.any():
            points = (block.xy for block in blocks)
            keep[keep] = near_points(planar[keep], points, self.distance, evaluation.fit_crs)
        covariates = None
        if rasters:
            covariates = np.full((len(xy), len(rasters)), np.nan)
            for column, raster in zip(covariates.T, rasters, strict=True):
                column[keep] = raster.sample(xy[keep], crs)
                keep &= ~np.isnan(column)
        places, cells = Places(xy, planar, covariates), np.flatnonzero(keep)
        return (places if keep.all() else places.take(cells)), cells

    def _restore(self, values: Array, block: Points, slices: slice, evaluation: Evaluation) -> None:
        """Put observed cells back, except where they are masked."""
        window = self.window
        block = block.take(inside(block.xy, self.reach))
        position = window.position(reproject(block.xy, evaluation.fit_crs, window.crs))
        rows, columns = np.floor(position).astype(np.intp)
        own = (rows >= 0) & (rows < window.height) & (columns >= 0) & (columns < window.width)
        rows, columns = rows[own], columns[own]
        observed = transforms.back(evaluation.transform, block.values[own, slices].T)
        smoothed = values[:, rows, columns]
        values[:, rows, columns] = np.where(np.isnan(observed + smoothed), smoothed, observed)
