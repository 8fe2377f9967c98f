"""Hillshaded maps of surfaces and grids."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.errors import OptionError
from geo_csrbf.extras import require
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import full_turn, is_geographic, reproject, wrap
from geo_csrbf.geo.fitted_lines import Kind, all_round, reprojected, segments_of
from geo_csrbf.io.atomic import PathLike
from geo_csrbf.io.writers.georeference import NorthUpGrid
from geo_csrbf.mosaic import axes_of
from geo_csrbf.plots import canvas
from geo_csrbf.plots.subject import Drawable, Subject

_CELLS_A_SIDE = 700  # About the pixels across a figure of the default size.
_MOST_CELLS_A_SIDE = 1500  # About the pixels across a screen.
_UNCLUTTERED_POINTS = 10_000  # More markers hide the surface.
_MOST_POINTS = 200_000  # More take seconds to draw, and overlap.
_LINE_WIDTHS: dict[Kind, float] = {"barriers": 1.2, "breaklines": 0.4}


def plot_surface(
    surface: Drawable,
    column: Hashable | None = None,
    *,
    time: Any = None,
    ax: Any = None,
    points: bool | None = None,
    hillshade: bool = True,
    cmap: Any = "viridis",
    vmin: float | None = None,
    vmax: float | None = None,
    label: str | None = None,
    **options: Any,
) -> Any:
    """Draw one column at one time as a map, and return its matplotlib Axes.

    Parameters
    ----------
    points
        Mark the points. By default they are marked if there are at most 10,000. After
        ``spacetime=``, the marks are the places of all times.
    hillshade
        Shade the relief, exaggerated or flattened so that it shows whatever the units.
    vmin, vmax
        Ends of the colour scale. By default it spans the surface, short of wild extrapolation.
    label
        Of the colour bar. By default it is the column's name, with its units if they are known.
    **options
        Any option of `Surface.grid`, such as ``bounds`` or ``mask``.
    """
    require("matplotlib", "plot")
    one = surface.plot_subject(column, time=time)
    picture = _Picture.of(_cells(one, options))
    ax = ax or canvas.new_figure().add_subplot()
    low, high = _colour_range(picture.values, one)
    scale = {"vmin": low if vmin is None else vmin, "vmax": high if vmax is None else vmax}
    _add_key(ax, picture.draw(ax, hillshade=hillshade, cmap=cmap, **scale), one, label)
    picture.trace(ax, one.model, one.crs)
    if (axis := one.observed.variable.time) is not None:
        ax.set_title(canvas.literal(axis.decode(axis.encode(time)).astype(str)[0]))
    # The points of a station repeat in time, so it is the places that are counted.
    if points or (points is None and (axis or one.observed.count <= _UNCLUTTERED_POINTS)):
        places = _places(one)
        if points or len(places) <= _UNCLUTTERED_POINTS:
            picture.mark(ax, places, one.crs)
    return ax


def plot_comparison(surfaces: Mapping[str, Drawable], *, figure: Any = None, **options: Any) -> Any:
    """Draw two named surfaces on one grid and colour scale, and their difference.

    ``options`` are those of `Surface.grid`, with ``mask="hull"`` by default: outside the points,
    differences in extrapolation would hide all others. Returns the matplotlib Figure.
    """
    if len(surfaces) != 2:
        raise OptionError('Give two surfaces with their names: {"csrbf": one, "tps": other}.')
    (first_name, first), (second_name, second) = surfaces.items()
    one, options = first.plot_subject(), {"mask": "hull", **options}
    cells = _cells(one, options)
    shared = {name: options[name] for name in options.keys() & {"mask", "covariates", "progress"}}
    other = _cells(second.plot_subject(), {**shared, "like": cells})
    pictures = [_Picture.of(cells), _Picture.of(other)]
    difference = _Picture(
        pictures[0].values - pictures[1].values, pictures[0].north_up, pictures[0].is_section
    )

    figure = figure or canvas.new_figure()
    figure.set_size_inches(13, 4.6)
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    low, high = _colour_range(np.array([picture.values for picture in pictures]), one)
    relief = pictures[0].relief(low, high)
    for ax, picture, name in zip(axes, pictures, surfaces, strict=False):
        image = picture.draw(ax, relief=relief, vmin=low, vmax=high)
        ax.set_title(canvas.literal(name))
    _add_key(axes[1], image, one)
    colours = canvas.symmetric_colours(difference.values)
    figure.colorbar(difference.draw(axes[2], hillshade=False, **colours), extend="both")
    axes[2].set_title(canvas.literal(f"{first_name} − {second_name}"))
    if one.observed.count <= _UNCLUTTERED_POINTS:
        difference.mark(axes[2], _places(one), one.crs)
    for ax in axes[1:]:
        ax.set_ylabel("")
    return figure


def write_preview(dataset: xr.Dataset | xr.DataArray, path: PathLike) -> None:
    """Save a hillshaded picture of a grid's first variable, at its first time."""
    with canvas.saved_figure(path) as figure:
        north_up = NorthUpGrid.of(dataset)
        variable = north_up.dataset[north_up.variables[0]]
        stacked = variable.dims[:-2]
        figure.set_size_inches(8, 7)
        ax = figure.add_subplot()
        image = _Picture.of(variable.isel(dict.fromkeys(stacked, 0))).draw(ax)
        figure.colorbar(image, label=canvas.label_of(variable.name, variable.attrs))
        times = [variable[name].to_index().astype(str)[0] for name in stacked]
        ax.set_title(canvas.literal(", ".join(times)))


def draw_with_points(
    ax: Any, cells: xr.DataArray, xy: Array, model: Any, crs: CRS | None, **colours: Any
) -> Any:
    """Draw cells without shading, under a fit's lines and its points. Returns the image."""
    picture = _Picture.of(cells)
    picture.is_section = bool(axes_of(model))
    image = picture.draw(ax, hillshade=False, **colours)
    picture.trace(ax, model, crs)
    picture.mark(ax, xy, crs)
    return image


class _Picture:
    """North-up cells in memory, no more of them than a screen shows."""

    def __init__(self, values: Array, north_up: NorthUpGrid, is_section: bool) -> None:
        self.values, self.north_up, self.is_section = values, north_up, is_section
        rows, columns = north_up.dataset[north_up.variables[0]].shape
        step = north_up.transform
        self.extent = step.c, step.c + columns * step.a, step.f + rows * step.e, step.f

    @classmethod
    def of(cls, cells: xr.DataArray) -> _Picture:
        north_up, is_section = NorthUpGrid.of(cells), "axes_ratio" in cells.attrs
        cells = north_up.dataset[north_up.variables[0]]
        stride = math.ceil(max(cells.shape) / _MOST_CELLS_A_SIDE)
        return cls(cells[::stride, ::stride].to_numpy().astype(float), north_up, is_section)

    def relief(self, low: float, high: float) -> float:
        """The rise from cell to cell to draw as a slope of one, judged on cells in this range."""
        rises = np.hypot(*self._rises())
        rises = rises[np.isfinite(rises) & (low <= self.values) & (self.values <= high)]
        return 1.5 * float(np.quantile(rises, 0.9)) if rises.size else 0.0

    def draw(
        self, ax: Any, *, hillshade: bool = True, relief: float | None = None, **colours: Any
    ) -> Any:
        image = ax.imshow(self.values, extent=self.extent, **colours)
        relief = (relief or self.relief(*image.get_clim())) if hillshade else 0.0
        # Below this the rises are rounding error.
        if relief and relief > 1e-12 * np.nanmax(np.abs(self.values)):
            east, south = (np.nan_to_num(rise / relief) for rise in self._rises())
            # Light from the north-west, 45° up. A black veil only: a switch to white on the
            # lit side would draw creases that the surface does not have.
            light = (1 + (east + south) / math.sqrt(2)) / np.sqrt(2 * (1 + east**2 + south**2))
            veil = np.zeros((*light.shape, 4))
            veil[..., 3] = np.clip(0.65 * (1 - light), 0, 0.8) * np.isfinite(self.values)
            ax.imshow(veil, extent=self.extent)
        canvas.as_map(ax, self.north_up.crs, self.is_section)
        return image

    def mark(self, ax: Any, xy: Array, crs: CRS | None) -> None:
        own = self.north_up.crs
        x, y = reproject(xy, crs, own).T
        if own is not None and is_geographic(own):
            x = wrap(x, (self.extent[0] + self.extent[1]) / 2, full_turn(own))
        area = canvas.marker_area(len(x), ink=2500)
        ax.scatter(x, y, s=area, color="black", linewidths=0, rasterized=True)
        ax.set(xlim=self.extent[:2], ylim=self.extent[2:])

    def trace(self, ax: Any, model: Any, crs: CRS | None) -> None:
        """Draw the model's barriers thick and its breaklines thin, if it has any."""
        from matplotlib.collections import LineCollection

        own, middle = self.north_up.crs, (self.extent[0] + self.extent[1]) / 2
        for kind, width in _LINE_WIDTHS.items():
            segments = all_round(reprojected(segments_of(model, kind), crs, own), own, middle)
            # Of the copies a turn apart, most are off the map.
            x = segments[:, ::2]
            segments = segments[
                (x.max(axis=1) >= self.extent[0]) & (x.min(axis=1) <= self.extent[1])
            ]
            if len(segments):
                pairs = list(segments.reshape(-1, 2, 2))
                lines = LineCollection(pairs, colors="black", linewidths=width)
                ax.add_collection(lines, autolim=False)

    def _rises(self) -> tuple[Array, Array]:
        """Per cell, eastward and southward."""
        if min(self.values.shape) < 2:
            return np.zeros_like(self.values), np.zeros_like(self.values)
        south, east = np.gradient(self.values)
        return east, south


def _cells(one: Subject, options: dict[str, Any]) -> xr.DataArray:
    """The slice on a lazy grid: one that suits a figure, unless the options say which."""
    grid = one.grid(**options)
    if not options.keys() & {"resolution", "like", "keep_observed"}:
        step = NorthUpGrid.of(grid).transform
        sizes = grid.sizes["x"] * step.a / _CELLS_A_SIDE, grid.sizes["y"] * -step.e / _CELLS_A_SIDE
        grid = one.grid(resolution=sizes if axes_of(one.model) else max(sizes), **options)
    cells = grid[one.observed.variable.name]
    return cells if cells.ndim == 2 else cells[one.position]


def _colour_range(values: Array, one: Subject) -> tuple[float, float]:
    """The range of ``values``, to at most a quarter beyond that of the points at either end."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
    if one.observed.in_memory:
        scaled = one.observed.gather().values[:, one.position]
        ends = np.array([np.nanmin(scaled), np.nanmax(scaled)])
        ends = transforms.back(one.settings["transform"], ends)
        ends = np.clip(ends + np.ptp(ends) * np.array([-0.25, 0.25]), low, high)
        if ends[0] < ends[1]:
            low, high = ends
    return float(low), float(high)


def _add_key(ax: Any, image: Any, one: Subject, label: str | None = None) -> None:
    (low, high), values = image.get_clim(), image.get_array().compressed()
    below, above = bool((values < low).any()), bool((values > high).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    if label is None:
        label = canvas.label_of(one.name, one.observed.variable.attrs)
    ax.figure.colorbar(image, ax=ax, label=label, extend=extend)


def _places(one: Subject) -> Array:
    observed = one.observed
    if observed.variable.time is not None:
        places = np.concatenate(observed.map(partial(np.unique, axis=0)))
        return places[:: math.ceil(len(places) / _MOST_POINTS)]
    stride = math.ceil(observed.count / _MOST_POINTS)
    if observed.in_memory:
        return observed.gather().variable(one.position).xy[::stride]
    return np.concatenate(observed.map(partial(_every, stride)))


def _every(stride: int, xy: Array) -> Array:
    return xy[::stride].copy()
