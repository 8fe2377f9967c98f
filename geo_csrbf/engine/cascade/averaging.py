"""The tasks that weight each point in the cell means of every coarse stage."""

from collections.abc import Sequence
from typing import Any

from geo_csrbf.core.boxes import touching
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.chunk_sites import SiteBuilder
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.graph import Graph


def averaging_weights(
    graph: Graph,
    sites: Sequence[Any],
    boxes: Array,
    stages: Sequence[tuple[Stage, Array]],
    smoothing: float,
) -> list[list[Any]]:
    """For each stage and block of ``sites``, the weights; built from fine to coarse.

    ``boxes`` are the blocks', and each stage comes with those of its chunks.
    """
    weights: list[list[Any]] = [[None] * len(sites)] * min(len(stages), 2)
    for stage, chunks in stages[-2:0:-1]:
        if stage.without_gaps:
            weights.append(weights[-1])
            continue
        builder, factors = SiteBuilder(stage), []
        for box in chunks:
            cut = graph.task(builder.cut, box)
            cuts = [cut(sites[k], weights[-1][k]) for k in builder.blocks_near(boxes, box)]
            factors.append(graph.task(builder.weigh, box, smoothing)(cuts))
        near = [[factors[k] for k in touching(chunks, box, stage.cell)] for box in boxes]
        weights.append(list(map(graph.task(builder.reweigh), near, sites, weights[-1])))
    return weights[::-1]
