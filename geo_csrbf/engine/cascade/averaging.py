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
    """Return, for each stage and each block of ``sites``, the task that gives the points' weights.

    ``boxes`` are those of the blocks. ``stages`` run from coarse to fine, and each comes with the
    boxes of its chunks. In place of a task, None says that the points keep their own weights.

    They do so in the two finest stages. Each coarser stage takes the weights of the stage below,
    and multiplies them by the rim weights of that stage's cells.
    """
    fine_to_coarse: list[list[Any]] = [[None] * len(sites)] * min(len(stages), 2)
    for stage_below, chunk_boxes in reversed(stages[1:-1]):
        weights_below = fine_to_coarse[-1]
        if stage_below.without_gaps:
            fine_to_coarse.append(weights_below)
            continue
        builder = SiteBuilder(stage_below)
        factors = []
        for chunk_box in chunk_boxes:
            cut = graph.task(builder.cut, chunk_box)
            cuts = [cut(sites[k], weights_below[k]) for k in builder.blocks_near(boxes, chunk_box)]
            factors.append(graph.task(builder.weigh, chunk_box, smoothing)(cuts))
        factors_near_block = [
            [factors[k] for k in touching(chunk_boxes, block_box, stage_below.cell)]
            for block_box in boxes
        ]
        reweigh = graph.task(builder.reweigh)
        fine_to_coarse.append(list(map(reweigh, factors_near_block, sites, weights_below)))
    return fine_to_coarse[::-1]
