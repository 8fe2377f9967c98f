"""The radius of the finest level."""

from collections.abc import Sequence

import numpy as np

from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.errors import OptionError

_NEIGHBOURS = 40
"""The default radius takes in this many points. With fewer, accuracy is lost."""
_DENSER_PART = 0.4
"""They are counted at this quantile of the spacing, where points are a little denser than usual."""


def dense_spacing(blocks: PointBlocks) -> float:
    """The spacing in the denser part of the points: the finest level has to resolve that."""
    return max(float(np.quantile(blocks.spacings, _DENSER_PART)), blocks.extent * 1e-7)


def default_radius(blocks: PointBlocks) -> float:
    return float(f"{dense_spacing(blocks) * np.sqrt(_NEIGHBOURS / np.pi):.3g}")


def check_radii(blocks: PointBlocks, radii: Sequence[float]) -> None:
    if not radii:
        return
    spacing = dense_spacing(blocks)
    if (radius := min(radii)) < spacing:
        raise OptionError(
            f"radius={radius:g} is smaller than the typical point spacing ({spacing:.3g}), so the "
            "surface would be a flat trend with a spike at each point. Leave radius unset to "
            "choose it from the data."
        )
    if (radius := max(radii)) > 1e3 * blocks.extent:
        raise OptionError(
            f"radius={radius:g} is over a thousand times the extent of the points "
            f"({blocks.extent:.3g}), so the kernel would be flat across them. Check the units of "
            "the coordinates, or leave radius unset to choose it from the data."
        )
