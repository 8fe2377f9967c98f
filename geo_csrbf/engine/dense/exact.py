"""The exact solver: one dense system of all the points, with every term of the model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.boxes import EVERYWHERE, bounds_of
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.dense.residual_sites import residual_sites, sides_of
from geo_csrbf.engine.dense.solution import DenseSolution, Domain, Information, with_faces
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.solution import Part, Query, Solution
from geo_csrbf.engine.model.terms import has_lines


@dataclass(frozen=True)
class Exact:
    """The points of an exact solve.

    Their factor is not kept, since it is quick to make and a thousand times larger.
    """

    points: Points
    """They include any heights on breaklines."""

    def solution(self, model: Description) -> DenseSolution:
        sites, process = residual_sites(model, [self.points], EVERYWHERE), model.process
        assert sites is not None and process is not None
        box = bounds_of(sites.xy)
        sides = sides_of(model.linework if has_lines(process) else None, box, sites.xy)
        domain = with_faces(Domain(box, lambda xy, _: sides(xy), model.fixed.basis), sites)
        sites = sites.with_features(domain.local_features(sites.xy, sites.features))
        return DenseSolution(model, process, sites, domain)

    def information(self, model: Description) -> Information:
        solution = self.solution(model)
        return solution.information(np.ones(len(solution.sites), bool))

    def parts(self, model: Description, query: Query, cascade: Solution | None) -> Iterator[Part]:
        """As `LocalPatches.parts`."""
        yield Part(self.solution(model), np.arange(len(query.xy)), np.ones(len(query.xy)))

    def boxes(self) -> Array:
        """The box of its one solve."""
        return np.array([bounds_of(self.points.xy)])
