"""A fit in the plane."""

from collections.abc import Sequence

from geo_csrbf.core.model import Model, Settings
from geo_csrbf.engine import PointBlocks, fit_splines
from geo_csrbf.lines import Drawing


def fit_plane(
    blocks: PointBlocks,
    settings: Settings,
    *,
    stack: bool = False,
    drawing: Drawing | None = None,
    names: Sequence[str] = (),
) -> list[Model | None]:
    """As `engine.fit_splines`, for lines as they were drawn."""
    lines = drawing.for_engine(blocks) if drawing else None
    return list(fit_splines(blocks, settings, stack=stack, lines=lines, names=names))
