"""Any vector file that GDAL reads."""

import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape, quoteattr

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from geo_csrbf.errors import DataError, FileError, listed, warn
from geo_csrbf.geo.local_paths import for_pyogrio
from geo_csrbf.io.readers import archives, gpx
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.sidecar import sidecar_crs
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.xml_encoding import as_utf8

# GDAL adds these fields to say how a feature is drawn.
_KML_STYLE = ["altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon"]
_DXF_STYLE = ["PaperSpace", "SubClasses", "Linetype", "EntityHandle", "Text"]
_DXF_ANNOTATION = "AcDb(?:M?Text|Attribute|.*Dimension|M?Leader|Hatch)"
_GPX_OR_KML = re.compile(rb"[\s\x80-\xff]*(?:<[?!][^>]*>\s*)*+<(?:gpx|kml)[\s>]")
_HEAD_BYTES = 4096  # This is room for the root element of an XML file, with its namespaces.


class _Layer(NamedTuple):
    file: Path
    name: str
    geometry_type: str | None


def read_vector(path: Path, request: Request) -> Table:
    features = read_features(path, request.layer, request.encoding, unwanted="Polygon")
    frame = pd.DataFrame(features)
    if not isinstance(features, gpd.GeoDataFrame):
        return Table(frame, path.name, "feature")
    if features.attrs.get("driver") == "DXF":
        _warn_of_flat_entities(features, path.name)
    if features.attrs.get("driver") == "GPX" and not request.columns:
        gpx.warn_of_unused_depths(features, path.name)
    return Table(frame, path.name, "feature", features.crs, geometry=features.geometry.name)


def read_features(
    path: Path, layer: str | None, encoding: str | None = None, *, unwanted: str
) -> pd.DataFrame:
    """The features, numbered from 1. Layers of the ``unwanted`` geometry are the last resort.

    The folders of KML and the layers of DXF are parts of one drawing, so all are read by default.
    """
    options = {"encoding": encoding} if encoding else {}
    if b"opengis.net/gml" in _head(path):
        # Reading must neither write beside the file nor fetch anything.
        options |= {"WRITE_GFS": "NO", "DOWNLOAD_SCHEMA": "NO"}
    with (
        for_pyogrio(path) as plain,
        _documents(plain) as stored,
        _decoded(stored) as decoded,
        _of_known_types(decoded, path.name) as documents,
    ):
        layers = [_Layer(file, *entry) for file in documents for entry in pyogrio.list_layers(file)]
        if not layers:
            raise DataError(f"{path.name} has no layers. Export it again.")
        driver = pyogrio.read_info(layers[0].file, layer=0, **options)["driver"]
        if driver in ("KML", "LIBKML"):
            features = _read_kml(layers, layer, path.name)
        elif driver == "DXF":
            features = _read_dxf(documents[0], layer, options, path.name)
        else:
            kinds = {one.name: one.geometry_type for one in layers}
            if driver == "GPX" and unwanted != "Point":
                layer = gpx.LAYERS.get(layer or "", layer)
                kinds = {name: kind for name, kind in kinds.items() if name not in gpx.LAYERS}
            name = _choose_layer(documents[0], kinds, layer, unwanted, options)
            with warnings.catch_warnings():
                if driver == "GPX":  # GDAL warns of each extension, but they are read apart.
                    warnings.filterwarnings("ignore", "(?s)Value '<.*parsed incompletely")
                features = gpd.read_file(documents[0], layer=name, **options)
            if driver == "GPX":
                features = gpx.with_values(_without_empty_fields(features), decoded[0], name)
    if isinstance(features, gpd.GeoDataFrame):
        # GeoPackage has placeholder systems for layers without one.
        if features.crs is not None and features.crs.name.lower().startswith("undefined"):
            features = features.set_crs(None, allow_override=True)
        if features.crs is None and driver == "DXF":
            features = features.set_crs(sidecar_crs(path))
    features = features.set_axis(pd.RangeIndex(1, len(features) + 1))
    features.attrs["driver"] = driver
    return features


def _named_layers(wanted: str, names: list[str], source: str) -> list[str]:
    """The layers that ``wanted`` names: one, or several with commas between them."""
    parts = [wanted] if headers.matches(wanted, names) else wanted.split(",")
    return [headers.find(part, names, source, "layer") for part in parts]


@contextmanager
def _documents(path: Path) -> Iterator[list[Path]]:
    """The file, or the KML in a KMZ, which not every build of GDAL can unpack."""
    members = archives.zip_members(path) if _head(path).startswith(archives.ZIP) else []
    inner = [name for name in members if name.lower().endswith(".kml")]
    if not inner and ("!" not in str(path.absolute()) or path.is_dir()):
        yield [path.absolute()]
        return
    with tempfile.TemporaryDirectory() as folder:
        if inner:
            with zipfile.ZipFile(path) as archive:
                yield [Path(archive.extract(name, folder)) for name in inner]
            return
        # pyogrio takes ! for the border between an archive and its member.
        for part in path.parent.iterdir():
            if part.stem == path.stem and part.is_file():
                shutil.copy(part, Path(folder, part.name.replace("!", "_")))
        yield [Path(folder, path.name.replace("!", "_"))]


@contextmanager
def _decoded(documents: list[Path]) -> Iterator[list[Path]]:
    """GDAL reads GPX and KML in few encodings. Other XML stays with the schema beside it."""
    with ExitStack() as copies:
        yield [
            copies.enter_context(as_utf8(file))
            if _GPX_OR_KML.match(_head(file).replace(b"\0", b""))
            else file
            for file in documents
        ]


@contextmanager
def _of_known_types(documents: list[Path], source: str) -> Iterator[list[Path]]:
    """pyogrio refuses a layer of "any geometry, with Z", so a VRT declares it as "any geometry"."""
    file = documents[0]
    try:
        pyogrio.list_layers(file)
    except pyogrio.errors.GeometryError:
        pass
    else:
        yield documents
        return
    names = [file.stem]
    if _head(file).startswith(b"SQLite"):
        query = "SELECT table_name FROM gpkg_geometry_columns"
        names = list(pyogrio.read_dataframe(file, sql=query)["table_name"])
    layers = "".join(
        f"<OGRVRTLayer name={quoteattr(name)}><SrcDataSource>{escape(str(file))}</SrcDataSource>"
        "<GeometryType>wkbUnknown</GeometryType></OGRVRTLayer>"
        for name in names
    )
    with tempfile.TemporaryDirectory() as folder:
        view = Path(folder, f"{file.stem}.vrt")
        view.write_text(f"<OGRVRTDataSource>{layers}</OGRVRTDataSource>", "utf-8")
        try:
            yield [view]
        except pyogrio.errors.DataLayerError:
            raise FileError(
                f"{source} has a layer of mixed geometries that cannot be read as it is. Convert "
                f'it: ogr2ogr -nlt GEOMETRY converted.gpkg "{source}"'
            ) from None


def _head(path: Path) -> bytes:
    if path.is_dir():
        return b""
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES)


def _choose_layer(
    path: Path, kinds: dict[str, Any], wanted: str | None, unwanted: str, options: dict[str, str]
) -> str:
    names = list(kinds)
    if wanted is not None:
        return headers.find(wanted, names, path.name, "layer")
    usable = [name for name in names if unwanted not in (kinds[name] or unwanted)] or names
    if len(usable) > 1:
        first = {"max_features": 1, **options}
        filled = [n for n in usable if len(gpd.read_file(path.absolute(), layer=n, **first))]
        usable = filled or usable[:1]
    if len(usable) > 1:
        raise DataError(
            f"{path.name} has the layers {listed(usable)}. Choose one with layer={usable[0]!r} "
            "or the like."
        )
    return usable[0]


def _read_kml(layers: list[_Layer], wanted: str | None, source: str) -> gpd.GeoDataFrame:
    names = list(dict.fromkeys(layer.name for layer in layers))
    chosen = names if wanted is None else _named_layers(wanted, names, source)
    folders = [
        (layer.name, gpd.read_file(layer.file, layer=layer.name))
        for layer in layers
        if layer.name in chosen
    ]
    filled = [(name, part) for name, part in folders if len(part)]
    if not filled:
        raise DataError(f"{source} has no placemarks. Export it again with its features.")
    if len(filled) > 1:
        filled = [(name, part.assign(folder=name)) for name, part in filled]
    features = pd.concat([_without_empty_fields(part) for _, part in filled], ignore_index=True)
    return features.drop(columns=_KML_STYLE, errors="ignore")


def _read_dxf(
    path: Path, wanted: str | None, options: dict[str, str], source: str
) -> gpd.GeoDataFrame:
    features = gpd.read_file(path, **options)
    # A label's anchor is not a surveyed point, and the sheet's frame is not on the ground.
    drawn = features["Text"].notna() | features["PaperSpace"].eq(True).fillna(False)
    drawn |= features["SubClasses"].astype(str).str.contains(_DXF_ANNOTATION)
    features = features[~drawn].drop(columns=_DXF_STYLE, errors="ignore")
    if wanted is None or wanted == "entities":
        return features
    names = list(features["Layer"].dropna().unique())
    return features[features["Layer"].isin(_named_layers(wanted, names, source))]


def _without_empty_fields(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    fields = features.drop(columns=features.geometry.name)
    empty = (fields.isna() | fields.astype(object).eq("")).all()
    return features.drop(columns=fields.columns[empty])


def _warn_of_flat_entities(features: gpd.GeoDataFrame, source: str) -> None:
    """CAD programs put whatever was drawn in plan at height 0."""
    xyz, owners = shapely.get_coordinates(features.geometry, include_z=True, return_index=True)
    heights = np.nan_to_num(xyz[:, 2])
    raised = np.bincount(owners, heights != 0, len(features)) > 0
    flat = np.bincount(owners, xyz[:, 2] == 0, len(features)).astype(bool) & ~raised
    others = heights[raised[owners]]
    # Among contours that reach the sea, 0 is a height like any other.
    if flat.any() and len(others) and np.abs(others).min() > np.ptp(others) / 2:
        layers = ",".join(features["Layer"][raised].astype(str).unique())
        warn(
            f"{flat.sum():,} entities of {source}, on the layers "
            f"{listed(features['Layer'][flat].unique())}, lie at height 0, far from the rest. If "
            f"they were drawn in plan, leave them out with nodata=0 or layer={layers!r}."
        )
