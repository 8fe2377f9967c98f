"""The CRS that GeoTIFF keys describe, as LAS files before version 1.4 hold them."""

import re
import struct
import warnings
from typing import NamedTuple

import numpy as np
import pyproj
from pyproj.crs import CompoundCRS
from pyproj.database import get_units_map

from geo_csrbf.geo.crs import height_unit

DIRECTORY, DOUBLES, TEXTS = 34735, 34736, 34737
"""The TIFF tags, which are also the numbers of the LAS records."""

# These are the numbers of the keys in the GeoTIFF standard.
_MODEL = 1024
_GEOGRAPHIC = 2048
_PROJECTED = 3072
_METHOD = 3075
_VERTICAL = 4096
_VERTICAL_UNIT = 4099
_MODEL_PROJECTED = 1
_MODEL_GEOGRAPHIC = 2
# EPSG ends the name of a vertical CRS in this way for the metre, the foot and the US survey foot.
_UNIT_SUFFIXES = {9001: "", 9002: " (ft)", 9003: " (ftUS)"}
_ASCII, _SHORT, _DOUBLE = 2, 3, 12  # TIFF's field types.
_ITEM_BYTES = {_ASCII: 1, _SHORT: 2, _DOUBLE: 8}


class _Key(NamedTuple):
    """An entry of the directory, after its number."""

    tag: int
    """The tag that holds its values, or 0 if ``value`` is the value itself."""
    length: int
    value: int


_ABSENT = _Key(tag=0, length=0, value=0)


def crs_from_keys(records: dict[int, bytes]) -> pyproj.CRS | None:
    """``records`` holds the bytes of each tag that the file has."""
    directory = records.get(DIRECTORY, b"")
    # Each entry is four 16-bit numbers, and the first entry is the directory's own header.
    entries = np.frombuffer(directory[: len(directory) // 8 * 8], "<u2").reshape(-1, 4)[1:]
    # Writers pad the directory with empty keys, leave it unsorted, or omit the kind of model.
    keys = {int(key): _Key(*map(int, rest)) for key, *rest in entries if key}
    projected = _METHOD in keys or keys.get(_PROJECTED, _ABSENT).value
    if not projected and _GEOGRAPHIC not in keys:
        return None
    keys.setdefault(
        _MODEL, _Key(tag=0, length=1, value=_MODEL_PROJECTED if projected else _MODEL_GEOGRAPHIC)
    )
    flat = _read_by_gdal({key: keys[key] for key in sorted(keys) if key < _VERTICAL}, records)
    if flat is None or not (flat.is_projected or flat.is_geographic):
        return None
    code, unit = (keys.get(key, _ABSENT).value for key in (_VERTICAL, _VERTICAL_UNIT))
    vertical = _vertical(code, unit, height_unit(flat))
    if vertical is None:
        return flat
    return pyproj.CRS(CompoundCRS(f"{flat.name} + {vertical.name}", [flat, vertical]).to_wkt())


def _read_by_gdal(keys: dict[int, _Key], records: dict[int, bytes]) -> pyproj.CRS | None:
    """GDAL interprets keys only in an image, so they are put into a TIFF of one pixel."""
    import rasterio

    directory = [1, 1, 0, len(keys), *(n for key, rest in keys.items() for n in (key, *rest))]
    doubles = records.get(DOUBLES, b"")
    image = _one_pixel_tiff(
        {
            DIRECTORY: (_SHORT, struct.pack(f"<{len(directory)}H", *directory)),
            DOUBLES: (_DOUBLE, doubles[: len(doubles) // 8 * 8]),
            TEXTS: (_ASCII, records.get(TEXTS, b"").rstrip(b"\0").replace(b"\0", b"|") + b"\0"),
        }
    )
    with warnings.catch_warnings(), rasterio.MemoryFile(image) as memory:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open() as file:
            if not file.crs:
                return None
            described = pyproj.CRS(file.crs.to_wkt(version="WKT2_2019")).to_json_dict()
    # Where another unit overrides that of an EPSG code, the code no longer describes the CRS.
    stated = described.pop("id", None)
    crs = pyproj.CRS.from_json_dict(described)
    if stated and stated["authority"] == "EPSG":
        registered = pyproj.CRS.from_epsg(stated["code"])
        if registered.equals(crs, ignore_axis_order=True):
            return registered
    described["name"] = "unknown"
    if code := pyproj.CRS.from_json_dict(described).to_epsg():
        return pyproj.CRS.from_epsg(code)
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else "Geographic"
    named = crs.name if crs.name.lower() not in ("unknown", "unnamed", "") else method
    described["name"] = f"{named} ({crs.axis_info[0].unit_name})"
    return pyproj.CRS.from_json_dict(described)


def _vertical(code: int, unit_code: int, implied_metres: float) -> pyproj.CRS | None:
    """The vertical CRS in the stated unit; None if the keys add nothing to the horizontal one."""
    units = get_units_map("EPSG", "linear").values()
    unit = next((unit for unit in units if unit.code == str(unit_code)), None)
    try:
        known = pyproj.CRS.from_epsg(code)
    except pyproj.exceptions.CRSError:
        known = None
    if known is not None and (not known.is_vertical or known.is_compound):
        known = None
    metres = known.axis_info[0].unit_conversion_factor if known else implied_metres
    if unit is None or np.isclose(unit.conv_factor, metres, rtol=1e-9):
        return known
    datum = known.datum.name if known and known.datum else "unknown"
    axis = known.axis_info[0].name if known else "Gravity-related height"
    direction = known.axis_info[0].direction if known else "up"
    # Named as EPSG would, so that PROJ finds the code if there is one.
    base = re.sub(r" \((ftUS|ft|m)\)$", "", known.name) if known else "Height"
    name = base + _UNIT_SUFFIXES.get(unit_code, f" ({unit.name})")
    made = pyproj.CRS(
        f'VERTCRS["{name}",VDATUM["{datum}"],'
        f'CS[vertical,1],AXIS["{axis}",{direction},'
        f'LENGTHUNIT["{unit.name}",{unit.conv_factor!r}]]]'
    )
    same = made.to_epsg() if known else None
    return pyproj.CRS.from_epsg(same) if same else made


def _one_pixel_tiff(more: dict[int, tuple[int, bytes]]) -> bytes:
    """The smallest TIFF that carries these tags, each given with its type and its bytes."""
    # Width, height, bits, photometric interpretation, and the pixel's offset and size.
    shorts = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}
    tags = {tag: (_SHORT, struct.pack("<H", value)) for tag, value in shorts.items()}
    tags |= {tag: field for tag, field in more.items() if field[1]}
    start = 10  # After the header and the pixel.
    heap_start = start + 2 + 12 * len(tags) + 4
    entries, heap = b"", b""
    for tag, (kind, data) in tags.items():
        inline = len(data) <= 4
        value = data if inline else struct.pack("<I", heap_start + len(heap))
        entries += struct.pack("<HHI4s", tag, kind, len(data) // _ITEM_BYTES[kind], value)
        heap += b"" if inline else data
    return struct.pack("<2sHIHH", b"II", 42, start, 0, len(tags)) + entries + bytes(4) + heap
