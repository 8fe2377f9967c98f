"""The work of one task of a lazy grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from geo_csrbf.core.boxes import inside
from geo_csrbf.core.features import CENSORED, TIME
from geo_csrbf.core.model import Evaluator
from geo_csrbf.core.points import Array, Bounds, Points
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import reproject
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.masks import Within, near_points
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.quantities import Evaluation, Places


class Run(NamedTuple):
    """The part of a grid's leading axis that one task evaluates."""

    slices: slice
    times: Array | None = None
    """For a fit over space and time, which has one slice."""

    @property
    def length(self) -> int:
        return self.slices.stop - self.slices.start if self.times is None else len(self.times)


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
        run: Run,
        evaluators: Sequence[Evaluator | None],
        rasters: Sequence[Raster],
        blocks: Sequence[Points],
        limits: Limits | None,
    ) -> Array:
        """(suffixes or draws, run, rows, columns). ``blocks`` hold the points near the window."""
        window = self.window
        places, cells = self._places(evaluation, rasters, blocks)
        # Times that are close share their solves, if they are evaluated in one call.
        places = places if run.times is None else places.at_each(run.times)
        result = evaluation(evaluators, places, limits)
        result = result.reshape(len(result), run.length, len(cells))
        if len(cells) < window.width * window.height:
            found = result
            result = np.full((*found.shape[:2], window.width * window.height), np.nan)
            result[..., cells] = found
        result = result.reshape(*result.shape[:2], window.height, window.width)
        if self.keep_observed:
            for block in blocks:
                self._restore(result[: evaluation.n_surfaces], block, run, evaluation)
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

    def _restore(self, values: Array, block: Points, run: Run, evaluation: Evaluation) -> None:
        """Put observed cells back, except where they are masked or hold only a limit."""
        window = self.window
        block = block.take(inside(block.xy, self.reach))
        if CENSORED in block.features:
            block = replace(block, values=np.where(block.features[CENSORED], np.nan, block.values))
        position = window.position(reproject(block.xy, evaluation.fit_crs, window.crs))
        rows, columns = np.floor(position).astype(np.intp)
        own = (rows >= 0) & (rows < window.height) & (columns >= 0) & (columns < window.width)
        if run.times is None:
            layers, observed = np.arange(run.length)[:, None], block.values[own, run.slices].T
        else:
            layers = pd.Index(run.times).get_indexer(pd.Index(block.features[TIME]))
            own &= layers >= 0
            layers, observed = layers[own], block.values[own, 0]
        cells = (slice(None), layers, rows[own], columns[own])
        observed, smoothed = transforms.back(evaluation.transform, observed), values[cells]
        values[cells] = np.where(np.isnan(observed + smoothed), smoothed, observed)
