"""The plane in which a surface is fitted, or else the sphere.

The choice rests on which half-degree cells hold a point. That set does not depend on the order of
the rows or on how they are partitioned, so every route to the same points gives the same CRS.
"""

import numpy as np
from pyproj import CRS, Proj
from pyproj.crs import GeographicCRS, ProjectedCRS
from pyproj.crs.coordinate_operation import (
    PolarStereographicAConversion,
    StereographicConversion,
    UTMConversion,
)
from pyproj.exceptions import ProjError

from geo_csrbf.core.boxes import format_bounds
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.errors import CRSError, warn
from geo_csrbf.geo.crs import (
    describe,
    full_turn,
    is_west_positive,
    other_body_radius,
    reproject,
    same_crs,
    unit_name,
    unit_size,
    wrap,
)
from geo_csrbf.mosaic.charts import directions

MAX_DISTORTION = 0.2
"""The most by which the scale of a projection chosen here may vary across the points."""

_CELL = 0.5  # degrees; far finer than a UTM zone, yet the globe fits a small table
_ROWS, _COLUMNS = 360, 720
_UTM_HALF_WIDTH = 4.5  # degrees from the central meridian; the scale error stays under 0.3%
_FALSE_ORIGIN = 6e6  # keeps coordinates positive, and so unlike degrees


def occupied_cells(xy: Array, crs: CRS) -> Array:
    """Sorted numbers of the half-degree cells that hold geographic coordinates ``xy``."""
    lon, lat = reproject(xy, crs, _base(crs)).T
    rows = np.clip(((lat + 90) / _CELL).astype(np.intp), 0, _ROWS - 1)
    columns = np.floor((lon + 180) / _CELL).astype(np.intp) % _COLUMNS
    occupied = np.zeros(_ROWS * _COLUMNS, bool)
    occupied[rows * _COLUMNS + columns] = True
    return np.flatnonzero(occupied)


def check_degrees(bounds: Bounds, crs: CRS | None) -> None:
    """Refuse coordinates that a geographic CRS cannot hold."""
    if crs is None or not crs.is_geographic:
        return
    turn = full_turn(crs)
    x, y = np.abs(bounds[0::2]).max(), np.abs(bounds[1::2]).max()
    if x <= 1.5 * turn and y <= turn / 4:
        return
    if x <= turn / 4 and y <= turn:
        remedy = "Longitude and latitude may be swapped: x must be the longitude."
    else:
        remedy = (
            "They look like metres or feet labelled as degrees: declare their real CRS, as in "
            "gdf.set_crs(32633, allow_override=True)."
        )
    raise CRSError(
        f"The coordinates span {format_bounds(bounds)}, which is impossible in "
        f"{unit_name(crs)}s of {describe(crs)}. {remedy}"
    )


def choose_crs(
    source: CRS | None, wanted: CRS | str | None, bounds: Bounds, cells: Array
) -> CRS | None:
    """The CRS to fit in, for points within ``bounds`` of ``source`` that occupy ``cells``.

    A geographic one means the sphere, which is also the only text that may be ``wanted``.
    """
    if isinstance(wanted, str):
        if source is None or source.geodetic_crs is None:
            raise CRSError(
                f'crs="{wanted}" needs to know where on the globe the points are, but their CRS is '
                f"{describe(source)}. Declare it with src_crs=, which is 4326 for lon/lat."
            )
        return _base(source if source.is_geographic else source.geodetic_crs.to_2d())
    if source is None:
        if wanted is not None:
            raise CRSError(
                f"The points have no CRS, so they cannot be moved to {describe(wanted)}. "
                "Say which CRS their coordinates are in with src_crs=."
            )
        return None
    if source.is_projected:
        _warn_if_degrees(bounds, source)
    if wanted is not None and not wanted.is_geographic:
        if source.is_geographic:
            _warn_if_torn(cells, _base(source), wanted)
        return wanted
    return _local_projection(cells, _base(source)) if source.is_geographic else source


def gnomonic(lonlat: Array, base: CRS) -> CRS:
    """The projection about the middle of some places in which great circles are straight."""
    lon, lat = _middle(directions(lonlat))
    return CRS(proj="gnom", lon_0=lon, lat_0=lat, R=_radius(base))


def scale_error(crs: CRS, bounds_crs: CRS, bounds: Bounds) -> float:
    """How far distances in ``crs`` are from true, as a fraction, in the middle of a box."""
    if not crs.is_projected:
        return 0.0
    try:
        projection = Proj(crs)
    except ProjError:  # PROJ has no formulas for a few west-oriented projections.
        return 0.0
    middle = reproject(np.reshape(bounds, (2, 2)).mean(axis=0, keepdims=True), bounds_crs, crs)
    centre = projection(middle[0, 0], middle[0, 1], inverse=True)
    factors = projection.get_factors(*centre)
    error = max(abs(factors.tissot_semimajor - 1), abs(factors.tissot_semiminor - 1))
    return float(error) if np.isfinite(error) else 0.0


def _warn_if_degrees(bounds: Bounds, crs: CRS) -> None:
    xmin, ymin, xmax, ymax = bounds
    possible = xmin >= -180 and xmax <= 360 and ymin >= -90 and ymax <= 90
    # A small site on a local grid starts near the origin; a patch of the globe seldom does.
    offset = max(xmin, -xmax, ymin, -ymax) > max(xmax - xmin, ymax - ymin)
    if possible and offset:
        warn(
            f"The coordinates span {format_bounds(bounds)}, which looks like degrees, but their "
            f"CRS is {describe(crs)}. If they are longitudes and latitudes, declare that with "
            "gdf.set_crs(4326, allow_override=True)."
        )


def _warn_if_torn(cells: Array, base: CRS, crs: CRS) -> None:
    centres = _cell_centres(cells)
    image = reproject(centres, base, crs)
    if not np.isfinite(image).all():
        return
    on_map = np.ptp(image, axis=0).max() * unit_size(crs)
    on_ground = np.linalg.norm(np.ptp(directions(centres), axis=0)) * _radius(base)
    if on_map > 4 * on_ground:
        warn(
            f"{describe(crs)} spreads the points over {on_map / 1000:,.0f} km, though they span "
            f"about {on_ground / 1000:,.0f} km: it cuts through them or stretches them. Leave "
            "crs= unset, or fit first and give it to Surface.grid."
        )
    elif _local_projection(cells, base).is_geographic:
        warn(
            f"The points are too widely spread for one projection, so a fit in {describe(crs)} is "
            "distorted, and does not join up at the map's edges. Leave crs= unset to fit on the "
            "sphere, and give it to Surface.grid."
        )


def _cell_centres(cells: Array) -> Array:
    rows, columns = np.divmod(cells, _COLUMNS)
    return (np.column_stack([columns, rows]) + 0.5) * _CELL - (180, 90)


def _radius(crs: CRS) -> float:
    assert crs.ellipsoid is not None
    return crs.ellipsoid.semi_major_metre


def _base(crs: CRS) -> CRS:
    """True latitudes and eastward longitudes in degrees, on the same datum where possible."""
    plain = unit_size(crs) == 1 and not crs.is_derived and not crs.is_bound
    greenwich = crs.prime_meridian is None or crs.prime_meridian.longitude == 0
    if plain and greenwich and not is_west_positive(crs):
        return crs
    if other_body_radius(crs) is None:
        return CRS(4326)
    return CRS(GeographicCRS(crs.datum.name, crs.datum).to_wkt())  # type: ignore[union-attr]


def _local_projection(cells: Array, base: CRS) -> CRS:
    """A UTM zone if one holds the points, else a stereographic projection centred on them.

    Both are conformal, so a circle on the ground stays a circle, as an isotropic kernel assumes.
    If the points are too widely spread for either, it is ``base`` itself.
    """
    centres = _cell_centres(cells)
    (lon, lat), vectors = centres.T, directions(centres)
    lon0, lat0 = _middle(vectors)

    zone = int((lon0 + 180) // 6) % 60 + 1
    narrow = np.abs(wrap(lon - (zone * 6 - 183), 0.0)).max() <= _UTM_HALF_WIDTH
    # PROJ has no UTM on a sphere.
    flattened = base.ellipsoid is not None and base.ellipsoid.inverse_flattening > 0
    if narrow and flattened and lat.min() > -80 and lat.max() < 84:
        return _utm(zone, "N" if lat0 >= 0 else "S", base)

    lon0, lat0 = (0.0, np.copysign(90.0, lat0)) if abs(lat0) > 85 else np.round([lon0, lat0]) + 0.0
    reach = np.arccos(np.clip((vectors @ directions(np.array([lon0, lat0]))).min(), -1, 1))
    distortion = np.tan(reach / 2) ** 2
    if distortion > MAX_DISTORTION:
        return base
    scale = round(1 / (1 + distortion / 2), 4)  # shares the error between the centre and the rim
    polar = abs(lat0) == 90
    method = PolarStereographicAConversion if polar else StereographicConversion
    conversion = method(float(lat0), float(lon0), _FALSE_ORIGIN, _FALSE_ORIGIN, float(scale))
    name = f"{base.name} / Stereographic at lon {lon0:g}, lat {lat0:g}"
    return CRS(ProjectedCRS(conversion, name, geodetic_crs=base).to_wkt())


def _utm(zone: int, hemisphere: str, base: CRS) -> CRS:
    if same_crs(base, CRS(4326)):
        return CRS((32600 if hemisphere == "N" else 32700) + zone)
    name = f"{base.name} / UTM zone {zone}{hemisphere}"
    crs = CRS(ProjectedCRS(UTMConversion(str(zone), hemisphere), name, geodetic_crs=base).to_wkt())
    code = crs.to_epsg(min_confidence=90)
    return crs if code is None else CRS(code)


def _middle(vectors: Array) -> Array:
    """Longitude and latitude near the centre of the smallest ball around unit vectors."""
    centre = vectors[0].copy()
    for step in range(2, 200):  # Each is towards the farthest one.
        centre += (vectors[np.argmin(vectors @ centre)] - centre) / step
    x, y, z = centre
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
