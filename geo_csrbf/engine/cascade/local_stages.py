"""The solved levels of a cascade in one part of the plane, with their chunks at hand."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from geo_csrbf.core.boxes import EVERYWHERE
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.lattice import Lattice
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.parameters import CascadeParameters
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk
from geo_csrbf.engine.model.description import Description


@dataclass(frozen=True)
class LocalStages:
    """Its places are in the model's frame."""

    model: Description
    parameters: CascadeParameters
    summands: Sequence[Sequence[Expansion | Lattice]]
    """For each stage, what adds up to its value."""
    chunks: Sequence[Sequence[SolvedChunk]]
    """For each stage, the chunks within the reach of standard errors."""

    @property
    def process(self) -> Process:
        """Only a cascade that has stages has a process."""
        assert self.model.process is not None
        return self.model.process

    @cached_property
    def trend(self) -> Trend:
        return self.model.frame.trend(self.model.fixed.trend)

    @property
    def starts_with_one_tile(self) -> bool:
        """Whether the coarsest stage is a single tile that covers the plane."""
        return [chunk.boxes.tolist() for chunk in self.chunks[0]] == [[EVERYWHERE.tolist()]]

    def sum_of_levels(self, targets: Targets, mix: Array, rows: int = 1) -> Array:
        """A jet of the levels that were fitted to a mix of the observed columns."""
        packed, stages = targets.zeros(rows), self.parameters.stages
        for number, (stage, summands) in enumerate(zip(stages, self.summands, strict=True)):
            # Only the coarsest stage has solved for the trend, which must be cleared from it.
            own = mix if number else self.parameters.trend_mix @ mix
            for summand in summands:
                summand.add(own, stage.kept, stage.blend, targets, packed)
        return targets.unpack(packed)
