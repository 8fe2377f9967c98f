"""GeoPackage, Shapefile, GeoJSON and FlatGeobuf, through GDAL."""

from pathlib import Path

import geopandas as gpd
import pandas as pd

from geo_csrbf.errors import DataError
from geo_csrbf.ingest.source import listed
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers


def read_vector(path: Path, request: Request) -> Table:
    location = path.absolute()
    layer = _choose_layer(gpd.list_layers(location), request, path.name)
    encoding = {"encoding": request.encoding} if request.encoding else {}
    features = gpd.read_file(location, layer=layer, **encoding)
    frame = pd.DataFrame(features).set_axis(pd.RangeIndex(1, len(features) + 1))
    if not isinstance(features, gpd.GeoDataFrame):
        return Table(frame, path.name, "feature")
    crs = features.crs
    # GeoPackage has placeholder systems for layers without one.
    if crs is not None and crs.name.lower().startswith("undefined"):
        crs = None
    return Table(frame, path.name, "feature", crs, geometry=features.geometry.name)


def _choose_layer(layers: pd.DataFrame, request: Request, source: str) -> str:
    names = list(layers["name"])
    if request.layer is not None:
        return headers.find(request.layer, names, source, "layer")
    kinds = layers["geometry_type"].fillna("Polygon")
    usable = list(layers["name"][~kinds.str.contains("Polygon")]) or names
    if not usable:
        raise DataError(f"{source} has no layers.")
    if len(usable) > 1:
        raise DataError(f"{source} has the layers {listed(usable)}. Choose one with layer=.")
    return str(usable[0])
