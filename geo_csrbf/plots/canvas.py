"""Figures, map axes and labels, the same in every picture."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.errors import OptionError
from geo_csrbf.extras import require
from geo_csrbf.geo.crs import is_geographic, unit_name
from geo_csrbf.io.atomic import check_writable, replacing

_FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_DPI = 130  # Makes a preview about 1,000 pixels wide.


def new_figure() -> Any:
    """A figure that pyplot shows."""
    return require("matplotlib.pyplot", "plot").figure(layout="compressed")


def check_destination(destination: Any) -> None:
    """Raise now what would otherwise be raised after the long work. It is a path or a Figure."""
    if isinstance(destination, require("matplotlib.figure", "plot").Figure):
        return
    is_path = isinstance(destination, str | os.PathLike)
    if not is_path or Path(destination).suffix.lower() not in _FORMATS:
        raise OptionError(
            f"A picture cannot be saved as {destination!r}. Give a name that ends in "
            f"{', '.join(_FORMATS)}."
        )
    check_writable(destination)


@contextmanager
def saved_figure(path: Any) -> Iterator[Any]:
    """A figure that needs no screen, saved atomically at the end of the block.

    A Figure in place of the path is drawn on as it is.
    """
    check_destination(path)
    if not isinstance(path, str | os.PathLike):
        yield path
        return
    figure = require("matplotlib.figure", "plot").Figure(layout="compressed")
    yield figure
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:], dpi=_DPI, bbox_inches="tight")


def literal(text: Any) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def label_of(name: Any, attributes: dict[str, Any]) -> str:
    units = attributes.get("units")
    return literal(f"{name} ({units})" if units else name)


def as_map(axes: Any, crs: CRS | None, is_section: bool = False) -> None:
    """Name the axes, and give them true proportions unless they are in different units."""
    if is_geographic(crs):
        latitude = np.clip(np.mean(axes.get_ylim()), -80, 80)
        axes.set(xlabel="longitude", ylabel="latitude", aspect=1 / np.cos(np.radians(latitude)))
    else:
        unit = {"units": unit_name(crs)}
        axes.set(xlabel=label_of("x", unit), ylabel=label_of("y", unit))
        axes.set_aspect("auto" if is_section else "equal")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=4)


def symmetric_colours(values: Array) -> dict[str, Any]:
    """White at zero, on a scale that a few extreme values do not set."""
    sizes = np.abs(values[np.isfinite(values)])
    limit = (np.quantile(sizes, 0.99) or sizes.max()) if sizes.size else 0.0
    return {"cmap": "RdBu_r", "vmin": -(limit or 1.0), "vmax": limit or 1.0}


def marker_area(count: int, ink: float) -> float:
    """In square points: ``ink`` shared among ``count`` markers, within what can be seen."""
    return float(np.clip(ink / max(count, 1), ink / 20_000, ink / 250))
