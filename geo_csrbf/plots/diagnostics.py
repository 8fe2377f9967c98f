"""Pictures of how a fit went: its search for the smoothing, its residuals and its tiles."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Points
from geo_csrbf.extras import require
from geo_csrbf.geo.crs import is_geographic
from geo_csrbf.mosaic import Mosaic, axes_of
from geo_csrbf.plots import canvas
from geo_csrbf.plots.subject import Drawable

_MOST_POINTS = 50_000  # More overlap in a panel of this size.
_CRITERIA = {"reml": "REML", "cp": "Mallows' Cp"}


def plot_diagnostics(
    surface: Drawable, column: Hashable | None = None, *, time: Any = None, figure: Any = None
) -> Any:
    """Draw the criterion against λ, a map of leave-one-out residuals, and each tile's λ.

    Residuals are on the scale of the fit. Patches of one colour among them mean that the surface
    misses something there. Returns the matplotlib Figure.
    """
    require("matplotlib", "plot")
    one = surface.plot_subject(column, time=time)
    figure = figure or canvas.new_figure()
    figure.set_size_inches(14, 4.4)
    figure.set_layout_engine("constrained")
    curve, residuals, tiles = figure.subplots(1, 3)
    criterion = _CRITERIA.get(one.settings["smoothing"], "GCV")
    _draw_criterion(curve, one.model, criterion)
    _draw_residuals(residuals, one.model, one.observed.gather().variable(one.position), one.crs)
    _draw_tiles(tiles, one.model, one.crs)
    tiles.set(xlim=residuals.get_xlim(), ylim=residuals.get_ylim())
    figure.suptitle(canvas.literal(one.name))
    return figure


def _draw_criterion(ax: Any, model: Model, criterion: str) -> None:
    curve, summary = model.criterion_curve(), model.summary()
    ax.set(title="Choice of smoothing", xlabel="smoothing λ", ylabel=criterion)
    usable = np.isfinite(curve["score"]) & (curve["smoothing"] > 0)
    if not usable.any():
        _say(ax, "The smoothing was not searched for.")
        return
    order = np.argsort(curve["smoothing"][usable])
    smoothing, score = curve["smoothing"][usable][order], curve["score"][usable][order]
    ax.semilogx(smoothing, score, marker="." if len(score) < 40 else None)
    # The ends of the curve can be a thousand times its minimum, which would flatten the rest.
    if 0 < 5 * score.min() < score.max():
        ax.set_yscale("log")
    if summary["smoothing"] and np.isfinite(summary["smoothing"]):
        label = f"λ = {summary['smoothing']:.3g}" + ", at a bound" * bool(
            summary["smoothing_at_bound"]
        )
        ax.axvline(summary["smoothing"], color="black", linestyle=":", label=label)
        ax.legend()


def _draw_residuals(ax: Any, model: Model, points: Points, crs: CRS | None) -> None:
    found = model.at_points(points)
    residual = found["loo_residual"]
    shown = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    shown = shown[np.argsort(np.abs(residual[shown]))]  # the largest on top
    area = canvas.marker_area(len(shown), ink=12_000)
    dots = ax.scatter(
        *points.xy[shown].T,
        c=residual[shown],
        s=area,
        linewidths=0,
        rasterized=True,
        **canvas.symmetric_colours(residual),
    )
    if "outlier" in found and found["outlier"].any():
        flagged = points.xy[found["outlier"]][:_MOST_POINTS]
        label = f"{np.count_nonzero(found['outlier']):,} flagged"
        ax.scatter(*flagged.T, s=area + 15, fc="none", ec="black", linewidths=0.5, label=label)
        ax.legend(loc="upper right")
    sample = f" ({len(shown):,} of {len(points):,})" * (len(shown) < len(points))
    ax.set(title=f"Leave-one-out residuals{sample}", facecolor="0.85")
    ax.figure.colorbar(dots, ax=ax, extend="both", label="observed − predicted")
    canvas.as_map(ax, crs, bool(axes_of(model)))


def _draw_tiles(ax: Any, model: Model, crs: CRS | None) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import LogNorm

    tiles = model.tiles()
    smoothing = tiles["smoothing"]
    ax.set_title(f"Smoothing of {len(smoothing):,} tile" + "s" * (len(smoothing) != 1))
    usable = smoothing[np.isfinite(smoothing) & (smoothing > 0)]
    if not usable.size:
        _say(ax, "No tile has a finite, positive λ.")
        return
    # At least a decade, so that slight differences look slight.
    middle = np.sqrt(usable.min() * usable.max())
    norm = LogNorm(min(usable.min(), middle / 3.2), max(usable.max(), middle * 3.2))
    if isinstance(model, Mosaic) and is_geographic(crs):
        lon, lat = np.meshgrid(np.arange(-179.5, 180), np.arange(-89.5, 90))
        cells = _smoothing_at(model, np.column_stack([lon.ravel(), lat.ravel()]))
        # A turn to each side serves every convention for longitude.
        cells = np.tile(cells.reshape(lon.shape), 3)
        shapes = ax.imshow(cells, extent=(-540, 540, -90, 90), origin="lower", norm=norm)
    else:
        edge = 0.4 if len(smoothing) < 1000 else 0.0
        shapes = PolyCollection(
            list(tiles["corners"]), array=smoothing, norm=norm, edgecolors="white", linewidths=edge
        )
        ax.add_collection(shapes)
    ax.figure.colorbar(shapes, ax=ax, label="λ")
    canvas.as_map(ax, crs, bool(axes_of(model)))


def _smoothing_at(model: Mosaic, lonlat: Array) -> Array:
    """Of the tile under each place, on the chart that counts most there: tiles are curved here."""
    found = np.full(len(lonlat), np.nan)
    owner = np.argmax([part.weight.jet(lonlat, 0)[0] for part in model.parts], axis=0)
    for k, part in enumerate(model.parts):
        assert part.chart is not None
        rows, tiles = np.flatnonzero(owner == k), part.model.tiles()
        tree = shapely.STRtree(shapely.points(part.chart.jet(lonlat[rows], 0)[0]))
        tile, place = tree.query(shapely.polygons(tiles["corners"]), "intersects")
        found[rows[place]] = tiles["smoothing"][tile]
    return found


def _say(ax: Any, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
