"""The grid that the options and the points call for."""

import math
from functools import partial

import numpy as np
from pyproj import CRS

from geo_csrbf.core import boxes
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.errors import CRSError, LimitError, OptionError, warn
from geo_csrbf.geo.crs import (
    describe,
    full_turn,
    horizontal,
    is_geographic,
    reproject,
    reproject_bounds,
    same_crs,
    unit_name,
)
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.lengths import Length
from geo_csrbf.geo.masks import Within, surroundings
from geo_csrbf.geo.rasters import grid_of, placed
from geo_csrbf.geo.sphere import metres_per_degree
from geo_csrbf.mosaic import at_one_time
from geo_csrbf.options import GridOptions
from geo_csrbf.surface.fit_result import FitResult
from geo_csrbf.surface.grid_extent import ALL_ROUND, is_given_eastward, whole_turn, widened
from geo_csrbf.surface.section_cells import wanted_cell

MAX_CELLS = 10**10
MAX_SIDE = 10**7

_ALWAYS_ALLOWED_CELLS = 10**9
_ALLOWED_CELLS_PER_POINT = 1000
_CELLS_PER_SPACING = 2
_FEWEST_CELLS = 200**2
_MOST_CELLS = 2000**2
_MOST_CELLS_PER_POINT = 16
_FEWEST_A_SIDE = 10
"""A section with fewer cells along one axis, and this many times more along the other, shows no
shape. Its square cells were most likely meant for one axis alone."""
_TOO_COARSE = 20  # spacings
_POLAR = 1 / 6
"""In turns: points that go all round and lie beyond 60° are taken to reach a pole."""


def choose_grid(fitted: FitResult, options: GridOptions, mask: Within | None) -> Grid:
    """``mask`` holds the polygons of that option, if it gave any."""
    if fitted.is_section and isinstance(options.mask, Length):
        raise OptionError(
            'mask= cannot be a distance with anisotropy="axes", since x and y are in different '
            'units. Give mask="hull", or polygons such as the outline of the section.'
        )
    if options.like is not None:
        grid = placed(grid_of(options.like, "like"), fitted.source_crs, "like")
        if options.crs is not None and not same_crs(horizontal(options.crs), grid.crs):
            raise OptionError(
                "like= already sets the CRS of the grid. Give like= or crs=, not both."
            )
    else:
        grid = _new_grid(fitted, options, mask)
    if options.like is not None or options.bounds is not None:
        _warn_if_elsewhere(grid, fitted)
    return grid


def _new_grid(fitted: FitResult, options: GridOptions, mask: Within | None) -> Grid:
    own = fitted.observations.source_grid
    crs = horizontal(options.crs or fitted.requested_crs) or (own.crs if own else fitted.crs)
    if crs is not None and fitted.crs is None:
        raise CRSError(
            f"The points had no CRS, so the surface cannot be gridded in {describe(crs)}. "
            "Fit it again with src_crs=."
        )
    if own is not None and not same_crs(own.crs, crs):
        own = None
    if own is not None and options.bounds is None and options.resolution is None:
        return own

    if options.bounds is not None:
        bounds = _given_bounds(options.bounds, crs, fitted)
    else:
        bounds = own.bounds if own else widened(_extent(fitted, crs), crs, fitted, mask)
    if options.resolution is not None:
        across, down = options.resolution
        resolution = across.in_units_of(crs), down.in_units_of(crs)
    elif own is not None:
        resolution = own.dx, own.dy
    elif fitted.is_section and same_crs(crs, fitted.crs):
        resolution = _default_cell_of_section(fitted, bounds)
    else:
        resolution = (_default_resolution(fitted, crs, bounds),) * 2
    converted = options.bounds is not None and _are_degrees(options.bounds, crs, fitted)
    snap = converted or (options.bounds is None and own is None)
    _check_size(bounds, resolution, crs, fitted)
    grid = Grid.covering(bounds, resolution, crs, snap=snap)
    if options.resolution is not None and grid.width == grid.height == 1:
        hint = ' A plain number is in degrees here; "100 m" also works.' * is_geographic(crs)
        warn(
            f"{options.resolution[0]} leaves a single cell for {boxes.format_bounds(bounds)}. "
            f"Give a finer one.{hint}"
        )
    elif fitted.is_section and grid.dx == grid.dy and options.resolution is not None:
        _warn_if_one_size_does_not_suit(grid, fitted)
    return grid


def crs_of_heights(fitted: FitResult, options: GridOptions) -> CRS | None:
    """Whose vertical part the grid takes: that of the points, or else one given with ``crs``."""
    source = fitted.observations.source_crs
    given = (crs for crs in (options.crs, fitted.requested_crs) if crs and crs.is_compound)
    asked = next(given, None)
    if asked is None:
        return source
    if source is None or len(source.axis_info) < 3:
        return asked
    vertical = asked.sub_crs_list[1]
    if not (source.is_compound and same_crs(source.sub_crs_list[1], vertical)):
        warn(
            f"crs= asks for {vertical.name}, but the points are in {source.name}, and heights are "
            "never transformed: the grid keeps theirs. Convert the heights before the fit."
        )
    return source


def _check_size(
    bounds: Bounds, resolution: tuple[float, float], crs: CRS | None, fitted: FitResult
) -> None:
    count = max(observed.count for observed in fitted.observations.variables.values())
    limit = min(max(_ALWAYS_ALLOWED_CELLS, _ALLOWED_CELLS_PER_POINT * count), MAX_CELLS)
    spans = bounds[2] - bounds[0], bounds[3] - bounds[1]
    width, height = (max(span / step, 1) for span, step in zip(spans, resolution, strict=True))
    if width * height <= limit and max(width, height) <= MAX_SIDE:
        return
    size = f"{resolution[0]:g} {unit_name(crs)}".strip()
    coarser = f"{max(spans) / 2000:.2g}"
    if fitted.is_section:
        coarser = f"({spans[0] / 2000:.2g}, {spans[1] / 2000:.2g})"
    maybe_degrees = is_geographic(fitted.source_crs) and not is_geographic(crs)
    raise LimitError(
        f"A resolution of {size} over {boxes.format_bounds(bounds)} makes a grid of {width:,.0f} "
        f"x {height:,.0f} cells; the limit for {count:,} points is {limit:,} cells, and "
        f"{MAX_SIDE:,} a side. Give a coarser resolution= (such as {coarser}) or "
        "smaller bounds=." + " For cells measured in degrees, add crs=4326." * maybe_degrees
    )


def _are_degrees(bounds: Bounds, crs: CRS | None, fitted: FitResult) -> bool:
    """Nobody can give bounds in a projection they have not seen, so degrees are accepted there.

    The false origins of the projections that we choose keep their coordinates out of this range.
    """
    chosen_for_them = is_geographic(fitted.source_crs) and fitted.requested_crs is None
    small = np.abs(bounds[0::2]).max() <= 540 and np.abs(bounds[1::2]).max() <= 90
    return bool(chosen_for_them and not fitted.on_sphere and same_crs(crs, fitted.crs) and small)


def _given_bounds(bounds: Bounds, crs: CRS | None, fitted: FitResult) -> Bounds:
    given_in = fitted.source_crs if _are_degrees(bounds, crs, fitted) else crs
    xmin, ymin, xmax, ymax = bounds
    if given_in is not None and given_in.is_geographic:
        turn = full_turn(given_in)
        xmax += turn * (xmax < xmin)
        if max(-ymin, ymax) > turn / 4 or not 0 < xmax - xmin <= turn:
            raise OptionError(
                f"bounds={boxes.format_bounds(bounds)} are not degrees, but the grid is in "
                f"{describe(given_in)}. Give (west, south, east, north)."
            )
    if xmax < xmin:
        raise OptionError(
            f"bounds={boxes.format_bounds(bounds)} has xmin above xmax. "
            "The order is (xmin, ymin, xmax, ymax)."
        )
    if given_in is crs:
        return xmin, ymin, xmax, ymax
    steps = np.linspace((xmin, ymin), (xmax, ymax), 65)
    lattice = np.stack(np.meshgrid(*steps.T), axis=-1).reshape(-1, 2)
    return _image_bounds(given_in, crs, lattice)[0]


def _extent(fitted: FitResult, crs: CRS | None) -> Bounds:
    """The box around the points, in ``crs``."""
    observations = fitted.observations
    if crs is None or (same_crs(crs, fitted.crs) and not fitted.on_sphere):
        return observations.bounds
    boxes_by_block = observations.map(partial(_image_bounds, fitted.crs, crs))
    usual, eastward = map(boxes.union, zip(*boxes_by_block, strict=True))
    if not crs.is_geographic:
        return usual

    # The narrower of -180..180 and 0..360; the input's own convention if it hardly matters.
    turn = full_turn(crs)
    saving = (usual[2] - usual[0]) - (eastward[2] - eastward[0])
    given_eastward = is_given_eastward(fitted, turn)
    is_eastward = saving > turn / 20 or (given_eastward and saving > -turn / 20)
    west, south, east, north = eastward if is_eastward else usual
    if fitted.on_sphere:
        if east - west > ALL_ROUND * turn:
            west, east = whole_turn(fitted, turn)
            south = -turn / 4 if south < -_POLAR * turn else south
            north = turn / 4 if north > _POLAR * turn else north
    elif east - west > turn / 2:
        poles = np.array([[0, -turn / 4], [0, turn / 4]])
        around = boxes.inside(reproject(poles, crs, fitted.crs), observations.bounds)
        if around.any():
            south, north = np.where(around, poles[:, 1], (south, north))
            west, east = whole_turn(fitted, turn)
    return west, south, east, north


def _image_bounds(source: CRS | None, target: CRS | None, xy: Array) -> tuple[Bounds, Bounds]:
    """The box around ``xy`` in ``target``; and the same with any longitudes in 0..360."""
    image = reproject(xy, source, target)
    if not np.isfinite(image).all():
        raise CRSError(
            f"{describe(target)} does not cover the area to grid. Give bounds= within it, or "
            "another crs=."
        )
    box = boxes.bounds_of(image)
    if target is None or not target.is_geographic:
        return box, box
    eastward = image[:, 0] % full_turn(target)
    return box, (eastward.min(initial=math.inf), box[1], eastward.max(initial=-math.inf), box[3])


def _default_resolution(fitted: FitResult, crs: CRS | None, bounds: Bounds) -> float:
    """A round number near half the spacing, within limits on the number of cells."""
    variables = fitted.observations.variables.values()
    scale = 1.0 if same_crs(crs, fitted.crs) else _units_per_fit_unit(fitted, crs)
    fullest = max(variables, key=lambda observed: observed.count)
    count: float = fullest.count
    if fullest.blocks.has_times:
        # A map shows one time, and has no more detail than the places that are seen then.
        count, sparser = at_one_time(fullest.blocks)
        scale *= sparser
    size = scale * min(observed.blocks.spacing for observed in variables) / _CELLS_PER_SPACING
    width, height = bounds[2] - bounds[0], bounds[3] - bounds[1]
    area = max(width * height, max(width, height) ** 2 / 100)
    if not area:
        return 1.0
    most = max(_MOST_CELLS, _MOST_CELLS_PER_POINT * count)
    size = min(max(size, math.sqrt(area / most)), math.sqrt(area / _FEWEST_CELLS))
    resolution = _round_number_near(size)
    local = scale * max(observed.blocks.median_spacing for observed in variables)
    if resolution > _TOO_COARSE * local:
        warn(
            f"The points fill little of {boxes.format_bounds(bounds)}: most are {local:.3g} apart, "
            f"and the default cells are {resolution:g} wide. Look for stray points, such as one "
            "at (0, 0), or give bounds= or resolution=."
        )
    return resolution


def _default_cell_of_section(fitted: FitResult, bounds: Bounds) -> tuple[float, float]:
    """The same for each axis by itself."""
    variables = fitted.observations.variables.values()
    sizes = np.min([wanted_cell(own.blocks, _CELLS_PER_SPACING) for own in variables], axis=0)
    spans = np.ptp(np.reshape(bounds, (2, 2)), axis=0)
    most = max(_MOST_CELLS, _MOST_CELLS_PER_POINT * max(own.count for own in variables))
    sizes = np.clip(sizes, spans / math.sqrt(most), spans / math.sqrt(_FEWEST_CELLS))
    width, height = (_round_number_near(size) if size else 1.0 for size in sizes)
    return width, height


def _round_number_near(size: float) -> float:
    power = math.floor(math.log10(size))
    rounded = [float(f"{digits}e{power}") for digits in (1, 2, 2.5, 5, 10)]
    return min(rounded, key=lambda candidate: abs(math.log(candidate / size)))


def _warn_if_one_size_does_not_suit(grid: Grid, fitted: FitResult) -> None:
    fewer, more = sorted((grid.width, grid.height))
    if fewer < _FEWEST_A_SIDE and more > _FEWEST_A_SIDE * fewer:
        width, height = _default_cell_of_section(fitted, grid.bounds)
        warn(
            f"resolution={grid.dx:g} is taken for both axes, though their units differ, and makes "
            f"a grid of {grid.width:,} x {grid.height:,} cells. Give a width and a height, such as "
            f"resolution=({width:g}, {height:g})."
        )


def _units_per_fit_unit(fitted: FitResult, crs: CRS | None) -> float:
    if fitted.crs is not None and fitted.on_sphere:
        return Length("resolution", metres_per_degree(fitted.crs), "m").in_units_of(crs)
    middle = np.reshape(fitted.observations.bounds, (2, 2)).mean(axis=0)
    centre, east, north = reproject(middle + np.array([[0, 0], [1, 0], [0, 1]]), fitted.crs, crs)
    # The rate of y alone: a degree of longitude has no fixed length.
    return math.hypot(east[1] - centre[1], north[1] - centre[1])


def _warn_if_elsewhere(grid: Grid, fitted: FitResult) -> None:
    covered = reproject_bounds(grid.bounds, grid.crs, fitted.crs)
    if covered is not None and not len(
        boxes.touching(np.array(surroundings(covered, 0.0, fitted.crs)), fitted.observations.bounds)
    ):
        warn(
            f"The grid, {boxes.format_bounds(grid.bounds)} in {describe(grid.crs)}, holds none of "
            "the points, so every cell is extrapolated. Check the order and the CRS of its bounds."
        )
