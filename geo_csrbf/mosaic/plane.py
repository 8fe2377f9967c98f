"""A fit in the plane, which is first rescaled if its axes are in different units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.model import Model, Settings
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.engine import PointBlocks, fit_splines
from geo_csrbf.lines import Drawing
from geo_csrbf.mosaic.axes import SectionChart, find_axes
from geo_csrbf.mosaic.blend import Mosaic, Part

_LENGTHS = ("radius", "spacing")
"""These figures of a summary are lengths on the chart."""


@dataclass(frozen=True)
class _Everywhere:
    """A `Weight` of 1."""

    def jet(self, xy: Array, order: int) -> Array:
        weight = np.zeros((jets.LENGTHS[order], len(xy)))
        weight[jets.VALUE] = 1
        return weight

    def touches(self, bounds: Bounds) -> bool:
        return True


def fit_plane(
    blocks: PointBlocks,
    settings: Settings,
    *,
    stack: bool = False,
    drawing: Drawing | None = None,
    names: Sequence[str] = (),
) -> list[Model | None]:
    """As `engine.fit_splines`, for lines as they were drawn."""
    if settings.anisotropy != "axes":
        lines = drawing.for_engine(blocks) if drawing else None
        return list(fit_splines(blocks, settings, stack=stack, lines=lines, names=names))
    axes = find_axes(blocks, settings, drawing)
    if settings.radius:
        # A radius is given in the unit of y, and any message about it must be too.
        axes = replace(axes, unit=1.0)
    models = fit_plane(
        axes.blocks(blocks),
        replace(settings, anisotropy=None),
        stack=stack,
        drawing=drawing and axes.drawing(drawing),
        names=names,
    )
    return [model and on_axes(model, axes) for model in models]


def on_axes(model: Model, axes: SectionChart) -> Mosaic:
    """A model that was fitted on this chart, as one of x and y. Its lengths are in y's unit."""
    summary = model.summary()
    lengths = {key: summary[key] * axes.unit for key in _LENGTHS if summary.get(key)}
    figures = lengths | {"axes_ratio": axes.ratio, "axes_dip": axes.dip}
    if scales := summary.get("covariate_scales"):
        figures["covariate_scales"] = [scale and scale * axes.unit for scale in scales]
    return Mosaic((Part(model, _Everywhere(), axes),), figures)
