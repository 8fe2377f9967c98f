"""A solved cascade. Its chunks stay where they were solved, and work goes to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from dask.delayed import Delayed

from geo_csrbf.core.boxes import corners
from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.evaluation.jets import pulled_back_linearly
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade import uncertainty
from geo_csrbf.engine.cascade.local_stages import LocalStages
from geo_csrbf.engine.cascade.parameters import CascadeParameters
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk, SolvedStage
from geo_csrbf.engine.model.fixed_effects import FixedEffects
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.solution import Query, SiteFit
from geo_csrbf.engine.model.variance import LOCAL_REACH, Variances
from geo_csrbf.graph import Graph


@dataclass(frozen=True)
class Cascade:
    parameters: CascadeParameters
    stages: Sequence[SolvedStage]
    bounds: Array
    """The box around the points, in the model's frame."""

    @property
    def is_held(self) -> bool:
        """Whether dask holds its chunks, so that they have to be fetched."""
        return any(isinstance(solved.chunks[0], Delayed) for solved in self.stages)

    def pieces_near(self, box: Array, with_sites: bool) -> tuple[list[Any], list[Any]]:
        """The summands and the chunks of `LocalStages`. Only standard errors need the chunks."""
        summands = [solved.summands(box) for solved in self.stages]
        chunks = [
            solved.chunks_near(box, LOCAL_REACH * solved.stage.radius) if with_sites else []
            for solved in self.stages
        ]
        return summands, chunks

    def with_slopes(self, fixed: FixedEffects, slopes: Array) -> tuple[Cascade, FixedEffects]:
        """Every stage has solved for the covariates too, so other slopes need no new solve."""
        parameters = self.parameters
        change = np.append(0.0, fixed.slopes - slopes)
        trend = fixed.trend_coefficients - parameters.trend_mix[parameters.columns.trend] @ change
        parameters = replace(parameters, column_mix=parameters.column_mix + change)
        fixed = replace(fixed, slopes=slopes, trend_coefficients=trend)
        return replace(self, parameters=parameters), fixed

    def tiles(self, frame: Frame) -> dict[str, Array]:
        """As `core.model.Model.tiles`."""
        graph, chunks = Graph(), self.stages[-1].chunks if self.stages else []
        found = graph.compute(*map(graph.task(_boxes_and_smoothing), chunks))
        boxes = np.vstack([np.empty((0, 4)), *(boxes for boxes, _ in found)])
        boxes = np.clip(boxes, np.tile(self.bounds[:2], 2), np.tile(self.bounds[2:], 2))
        smoothing = np.concatenate([np.empty(0), *(smoothing for _, smoothing in found)])
        return {"corners": frame.backward(corners(boxes)), "smoothing": smoothing}


class _OwnSites(NamedTuple):
    """Sites of the finest stage, each as the tile whose box holds it has solved it."""

    xy: Array
    weight: Array
    smoothing: Array
    coefficients: Array
    """(sites, columns)"""


@dataclass(frozen=True)
class CascadeSolution:
    """A `Solution`."""

    levels: LocalStages

    def values(self, query: Query, order: int = 0) -> Array:
        mix, rows = self.levels.parameters.column_mix, jets.LENGTHS[order]
        jet = self.levels.sum_of_levels(self._targets(query), mix, rows)
        return pulled_back_linearly(jet, self.levels.model.frame.stretch)

    def variances(self, query: Query) -> Variances:
        return uncertainty.variances(self.levels, self._targets(query))

    def unexplained_covariates(self, query: Query) -> Array:
        levels, targets = self.levels, self._targets(query)
        columns = levels.parameters.columns
        mixes = np.eye(1 + columns.n_covariates)[columns.covariates]
        by_levels = np.vstack([levels.sum_of_levels(targets, mix) for mix in mixes])
        own_trends = -levels.parameters.trend_mix[columns.trend, columns.covariates].T
        centred = query.covariates - levels.model.fixed.covariate_means
        return centred.T - by_levels - own_trends @ levels.trend.basis(targets.xy)

    def at_sites(self, query: Query) -> SiteFit:
        levels, parameters = self.levels, self.levels.parameters
        sites = self._nearest_sites(levels.model.frame.forward(query.xy))
        precision, local, coefficient = uncertainty.site_precisions(levels, Targets(sites.xy))
        solved, smoothing = sites.coefficients.T, sites.smoothing
        if coefficient is None:
            # One stage carries the trend itself, and its coefficients are those of the model.
            of_trend = solved[parameters.columns.trend]
            precision = precision - ((parameters.trend_covariance @ of_trend) * of_trend).sum(
                axis=0
            )
            solved = parameters.trend_mix.T @ solved
            coefficient = parameters.column_mix @ solved
        else:
            smoothing = np.full(len(sites.xy), levels.process.smoothing)
        return SiteFit(
            weight=sites.weight,
            smoothing=smoothing,
            precision=precision,
            coefficient=coefficient,
            covariate_coefficients=solved[parameters.columns.covariates],
            local_variance=local,
            shared_error=np.zeros(len(sites.xy)),
        )

    def _targets(self, query: Query) -> Targets:
        return Targets(self.levels.model.frame.forward(query.xy))

    def _nearest_sites(self, xy: Array) -> _OwnSites:
        each = [_own_sites(chunk) for chunk in self.levels.chunks[-1]]
        sites = _OwnSites(*map(np.concatenate, zip(*each, strict=True)))
        rows = scipy.spatial.KDTree(sites.xy, balanced_tree=False).query(xy)[1]
        return _OwnSites(*(array[rows] for array in sites))


def _own_sites(chunk: SolvedChunk) -> _OwnSites:
    tile = np.repeat(np.arange(len(chunk.boxes)), np.diff(chunk.starts))
    entries = np.flatnonzero(chunk.owner[chunk.rows] == tile)
    rows = chunk.rows[entries]
    return _OwnSites(
        chunk.xy[rows],
        chunk.weight[rows],
        chunk.smoothing[tile[entries]],
        chunk.coefficients.T[entries],
    )


def _boxes_and_smoothing(chunk: SolvedChunk) -> tuple[Array, Array]:
    return chunk.boxes, chunk.smoothing
