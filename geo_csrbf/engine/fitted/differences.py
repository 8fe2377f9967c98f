"""Derivatives by central differences, for solutions that have none of their own."""

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.scales import SPACINGS_PER_RADIUS
from geo_csrbf.engine.model.solution import Query

_STEP = 0.005
"""The step is this many point spacings. Rounding and the surface's bending then err alike."""
_FIRST = (1, 0), (-1, 0), (0, 1), (0, -1)
"""The offsets, in steps, that first derivatives need: east, west, north and south."""
_SECOND = (0, 0), (1, 1), (-1, -1)
"""Second derivatives also need the centre, the north-east and the south-west."""


def step_of(model: Description) -> float:
    if model.linework:
        return _STEP * model.linework.spacing
    assert model.process is not None
    return _STEP * model.process.radius / SPACINGS_PER_RADIUS


class Stencil:
    """Some targets, followed by the places around them, all on their own side of every line."""

    def __init__(self, model: Description, targets: Query, order: int) -> None:
        self._step, self._count = step_of(model), len(targets.xy)
        centres = (
            model.linework.off_lines(targets.xy, 2 * self._step) if model.linework else targets.xy
        )
        offsets = self._step * np.array(_FIRST + _SECOND * (order > 1))
        # The places around a target share its covariates and features, which thus stay constant.
        repeated = targets.take(np.tile(np.arange(self._count), 1 + len(offsets)))
        self.query = repeated._replace(xy=np.vstack([targets.xy, *(centres + offsets[:, None])]))
        self._rows = 1 + len(offsets)

    def jet(self, values: Array) -> Array:
        """From the values at all the places of ``query``."""
        value, east, west, north, south, *more = values.reshape(self._rows, self._count)
        rows = [value, (east - west) / (2 * self._step), (north - south) / (2 * self._step)]
        if more:
            centre, north_east, south_west = more
            along_x, along_y = east + west - 2 * centre, north + south - 2 * centre
            mixed = (north_east + south_west - 2 * centre - along_x - along_y) / 2
            rows += [difference / self._step**2 for difference in (along_x, mixed, along_y)]
        return np.array(rows)
