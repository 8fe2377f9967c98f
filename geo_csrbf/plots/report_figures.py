"""The pictures of a report. They need no screen, and are embedded in its page."""

from __future__ import annotations

import base64
import io
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pyproj import CRS

from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array
from geo_csrbf.extras import require
from geo_csrbf.ingest.sampling import sample_rows
from geo_csrbf.plots import canvas
from geo_csrbf.plots.maps import draw_with_points

_DPI = 160  # Sharp on paper at the width of a page.
_MAP_INCHES, _CHART_INCHES = (7.0, 5.0), (7.0, 2.9)
_MOST_DOTS = 5000  # More overlap in a panel of this size.
_ENCODINGS: list[tuple[str, dict[str, Any]]] = [
    ("png", {"optimize": True}),
    *(("jpeg", {"quality": quality}) for quality in (90, 70, 40, 15)),
]
"""From the best to the smallest. At the last, even a map of pure noise takes under 100 kB."""


class Key(NamedTuple):
    """What the values are."""

    name: str
    units: str

    def label(self, quantity: str | None = None) -> str:
        return canvas.label_of(quantity or self.name, {"units": self.units})


class Overlay(NamedTuple):
    """The points, in the CRS of the fit, and the model whose lines are drawn with them."""

    xy: Array
    model: Model
    crs: CRS | None


def surface_map(cells: xr.DataArray, overlay: Overlay, key: Key, ends: Array, is_log: bool) -> Any:
    """The colours span the map, but no more than ``ends``, which are those of the measurements."""
    lowest, highest = float(cells.min()), float(cells.max())
    low, high = np.clip(ends, lowest, highest)
    scale = (low, high) if low < high else (lowest, highest)
    return _map(cells, overlay, key.label(), "viridis", scale, is_log)


def stderr_map(cells: xr.DataArray, overlay: Overlay, key: Key, is_log: bool) -> Any:
    # The corners beyond the points would otherwise take up most of the scale.
    scale = float(cells.min()) if is_log else 0.0, float(cells.quantile(0.99))
    return _map(cells, overlay, key.label("standard error"), "YlOrRd", scale, is_log)


def points_map(xy: Array, values: Array, crs: CRS | None, key: Key) -> Any:
    ax = _figure(_MAP_INCHES).add_subplot()
    dots = ax.scatter(*xy.T, c=values, s=canvas.marker_area(len(xy), ink=12_000), linewidths=0)
    ax.figure.colorbar(dots, label=key.label())
    canvas.as_map(ax, crs)
    return ax.figure


def held_out(observed: Array, predicted: Array, key: Key, is_log: bool) -> Any:
    figure = _figure(_CHART_INCHES)
    agreement, spread = figure.subplots(1, 2, width_ratios=[1, 1.3])
    pairs, errors = np.column_stack([observed, predicted]), predicted - observed
    # The worst predictions are always among the dots.
    shown = np.union1d(sample_rows(pairs, _MOST_DOTS), np.argsort(np.abs(errors))[-50:])
    area = canvas.marker_area(len(shown), ink=4000)
    agreement.scatter(*pairs[shown].T, s=max(area, 2), linewidths=0, color="#27587d", alpha=0.7)
    ends = [pairs.min(), pairs.max()]
    agreement.plot(ends, ends, color="#b45f06", linewidth=0.8)
    agreement.set(xlabel=key.label("measured"), ylabel=key.label("predicted"), box_aspect=1)
    bins = int(np.clip(np.sqrt(len(errors)), 5, 40)) * 2 + 1
    # A few gross errors would squeeze all the others into one bar, so they go in the end bars.
    reach = min(np.abs(errors).max(), 2 * np.quantile(np.abs(errors), 0.98)) or 1.0
    spread.hist(errors.clip(-reach, reach), bins, range=(-reach, reach), color="#27587d")
    spread.axvline(0, color="#b45f06", linewidth=0.8)
    spread.set(xlabel=key.label("predicted − measured"), ylabel="measurements")
    spread.locator_params(nbins=5)
    spread.locator_params("y", integer=True)
    if is_log and ends[0] > 0:
        agreement.set(xscale="log", yscale="log")
        for axis in (agreement.xaxis, agreement.yaxis):
            _plain_log_ticks(axis, *ends)
    else:
        agreement.locator_params(nbins=4)
        agreement.ticklabel_format(useOffset=False)
    return figure


def as_data_url(figure: Any, most_bytes: int) -> str:
    """In the best encoding that takes no more than ``most_bytes``."""
    for kind, settings in _ENCODINGS:
        file = io.BytesIO()
        # matplotlib would otherwise write its own web address into a PNG.
        more = {"metadata": {"Software": None}} if kind == "png" else {}
        figure.savefig(
            file, format=kind, dpi=_DPI, bbox_inches="tight", pil_kwargs=dict(settings), **more
        )
        if file.tell() <= most_bytes:
            break
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def _figure(inches: tuple[float, float]) -> Any:
    return require("matplotlib.figure", "plot").Figure(inches, layout="compressed")


def _map(
    cells: xr.DataArray,
    overlay: Overlay,
    label: str,
    cmap: str,
    scale: tuple[float, float],
    is_log: bool,
) -> Any:
    ax, (low, high) = _figure(_MAP_INCHES).add_subplot(), scale
    norm = "log" if is_log and low > 0 else "linear"
    image = draw_with_points(ax, cells, *overlay, cmap=cmap, vmin=low, vmax=high, norm=norm)
    below, above = bool(cells.min() < low), bool(cells.max() > high)
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    bar = ax.figure.colorbar(image, label=label, extend=extend)
    if norm == "linear":
        bar.formatter.set_useOffset(False)
    else:
        _plain_log_ticks(bar.ax.yaxis, low, high)
    return ax.figure


def _plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """0.2 and not 2 × 10⁻¹, and few enough that they do not overlap."""
    from matplotlib import ticker

    decades = np.log10(high / low)
    if decades < 1:
        axis.set_major_locator(ticker.MaxNLocator(4))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2 else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
