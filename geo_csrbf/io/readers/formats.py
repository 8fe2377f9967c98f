"""Which kind of file this is: by its content, and by its extension only where that says nothing."""

import re
from enum import Enum, auto
from pathlib import Path

from geo_csrbf.errors import FileError
from geo_csrbf.geo import zmap
from geo_csrbf.geo.local_paths import for_pyogrio
from geo_csrbf.io.readers import archives, raster
from geo_csrbf.io.readers.failures import reading
from geo_csrbf.io.readers.tables.decoding import wide_encoding
from geo_csrbf.io.readers.xml_encoding import HEAD_BYTES, refuse_entities


class Format(Enum):
    TABLE = auto()
    WORKBOOK = auto()
    VECTOR = auto()
    LANDXML = auto()
    PARQUET = auto()
    LIDAR = auto()
    NETCDF = auto()
    ZARR = auto()
    RASTER = auto()


ARRAYS = (Format.NETCDF, Format.ZARR, Format.RASTER)

_SIGNATURES = {
    rb"LASF": Format.LIDAR,
    rb"PAR1": Format.PARQUET,
    rb"CDF[\x01\x02\x05]|\x89HDF": Format.NETCDF,
    rb"\xd0\xcf\x11\xe0": Format.WORKBOOK,
    rb"II[*+]\0|MM\0[*+]|DSAA\s|DSBB|DSRB|\s*(?i:ncols|nrows)\s+\d": Format.RASTER,
    # Shapefile, FlatGeobuf, JSON, and DXF in its two forms.
    rb"\0\0\x27\x0a|fgb\x03|[\s\x1e]*\{\s*\"": Format.VECTOR,
    rb"AutoCAD Binary DXF|(?:\s*999\s*\n[^\n]*\n)*+\s*0\s*\n\s*SECTION\s": Format.VECTOR,
}
_XML_ROOT = re.compile(
    rb"(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)*+<(?:[\w.-]+:)?(\w+)(?:\s+[\w:]+\s*=|\s*>\s*<)",
    re.DOTALL,
)
_XML_FORMATS = {b"LandXML": Format.LANDXML, b"VRTDataset": Format.RASTER}
_SUFFIXES = {
    **dict.fromkeys([".mif", ".gmt", ".dgn", ".dxf", ".e00", ".json", ".geojson"], Format.VECTOR),
    # No table goes by these names, so the format's own library says what is wrong.
    **dict.fromkeys([".gpkg", ".shp", ".fgb"], Format.VECTOR),
    **dict.fromkeys([".nc", ".nc4", ".cdf"], Format.NETCDF),
    **dict.fromkeys([".tif", ".tiff"], Format.RASTER),
    ".parquet": Format.PARQUET,
    ".laz": Format.LIDAR,
}
_SIDECARS = (".dbf", ".shx", ".prj")


def identify(path: Path) -> Format:
    with reading(path):
        if path.is_dir():
            return _of_folder(path)
        if not path.is_file():
            return Format.TABLE  # A pipe can be read only once.
        if path.suffix.lower() in _SIDECARS:
            raise FileError(f"{path.name} is part of another file. Name the .shp that it is for.")
        with path.open("rb") as stream:
            head = stream.read(HEAD_BYTES)
        if archives.is_packed(head):
            return _of_archive(path, head)
        return _by_signature(head, path) or _by_trial(path, head)


def _of_folder(folder: Path) -> Format:
    if folder.suffix.lower() == ".zarr" or any(
        (folder / name).exists() for name in ("zarr.json", ".zgroup")
    ):
        return Format.ZARR
    if (folder / "hdr.adf").exists():
        return Format.RASTER
    return Format.VECTOR if folder.suffix.lower() == ".gdb" else Format.PARQUET


def _of_archive(path: Path, head: bytes) -> Format:
    if head.startswith(archives.ZIP):
        members = [name.lower() for name in archives.zip_members(path)]
        if any(name == "content.xml" or name.startswith("xl/") for name in members):
            return Format.WORKBOOK
        if any(name.endswith((".shp", ".kml", ".gdbtable")) for name in members):
            return Format.VECTOR
    with archives.unpacked(path) as stream:
        inner = stream.read(HEAD_BYTES)
    if _by_signature(inner, path) or inner.startswith((archives.ZIP, b"SQLite format")):
        raise FileError(f"Only text tables are read compressed. Unpack {path.name} first.")
    return Format.TABLE


def _by_signature(head: bytes, path: Path) -> Format | None:
    if head.startswith(b"\x89HDF") and path.suffix.lower() == ".bag":
        return Format.RASTER
    if zmap.kind_of(head) == "GRID":
        return Format.RASTER
    if encoding := wide_encoding(head):
        texts = [head, head.decode(encoding, "ignore").encode()]
    else:
        texts = [head.removeprefix(b"\xef\xbb\xbf")]
    for text in texts:
        for signature, found in _SIGNATURES.items():
            if re.match(signature, text):
                return found
        refuse_entities(text, path.name)
        if root := _XML_ROOT.match(text):
            return _XML_FORMATS.get(root[1], Format.VECTOR)
    return None


def _by_trial(path: Path, head: bytes) -> Format:
    is_text = b"\0" not in head[:1024] or wide_encoding(head) is not None
    if head.startswith(b"SQLite format"):
        # A GeoPackage may hold features, tiles or both.
        import pyogrio

        if not raster.opens(path, is_text=False):
            return Format.VECTOR
        try:
            with for_pyogrio(path) as plain:
                return Format.VECTOR if len(pyogrio.list_layers(plain)) else Format.RASTER
        except pyogrio.errors.DataSourceError:
            return Format.RASTER
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".tsv", ".xyz") and raster.opens(path, is_text=is_text):
        return Format.RASTER
    # MapInfo shares the extension .tab with tab-separated tables.
    is_mapinfo = head.lower().startswith(b"!table")
    return Format.VECTOR if is_mapinfo else _SUFFIXES.get(suffix, Format.TABLE)
