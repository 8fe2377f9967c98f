"""The command's rows as features of an output, in whatever format the user chose for it."""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from qgis import core
from qgis.PyQt import sip

from ..errors import PluginError
from ..fields import new_fields
from ..layer_files import FEATURE_ID
from ..request import Request

FILE = "rows.csv"
"""Where the command is to write the rows that `join` reads."""


def join(
    request: Request,
    source_name: str,
    columns: Sequence[str],
    parameter: str,
    single_parts: bool = False,
) -> str:
    """Write the features of a parameter with the command's ``columns`` after their own fields.

    With ``single_parts``, the command has given a row to each part of a feature.
    """
    source = request.source(source_name)
    originals = {feature.id(): feature for feature in source.getFeatures()}
    fields = core.QgsProcessingUtils.combineFields(
        source.fields(), new_fields(dict.fromkeys(columns, float))
    )
    with (request.folder / FILE).open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    id_column = header.index(FEATURE_ID)
    parts_seen: Counter[int] = Counter()
    joined = []
    for row in rows:
        original = originals[int(row[id_column])]
        geometry = original.geometry()
        if single_parts and geometry.isMultipart() and not geometry.isEmpty():
            geometry = geometry.asGeometryCollection()[parts_seen[original.id()]]
            parts_seen[original.id()] += 1
        added = [float(cell) if cell else None for cell in row[-len(columns) :]]
        feature = core.QgsFeature()
        feature.setGeometry(geometry)
        feature.setAttributes([*original.attributes(), *added])
        joined.append(feature)
    kind = core.QgsWkbTypes.singleType(source.wkbType()) if single_parts else source.wkbType()
    return write(request, parameter, fields, kind, source.sourceCrs(), joined)


def copy(request: Request, file: Path, parameter: str) -> str:
    """Write the features of one of the command's GeoPackages, without its key."""
    layer = core.QgsVectorLayer(str(file), file.stem, "ogr")
    try:
        fields, features = layer.fields(), list(layer.getFeatures())
        fields.remove(0)
        for feature in features:
            feature.deleteAttribute(0)
        return write(request, parameter, fields, layer.wkbType(), layer.crs(), features)
    finally:
        sip.delete(layer)  # Windows cannot remove a file that is open.


def write(
    request: Request,
    parameter: str,
    fields: core.QgsFields,
    kind: core.QgsWkbTypes.Type,
    crs: core.QgsCoordinateReferenceSystem,
    features: Iterable[core.QgsFeature],
) -> str:
    """Fill the sink of ``parameter``, and return its destination.

    Cancel is not heeded from here on, since it would leave a part of the features.
    """
    algorithm, values = request.algorithm, request.values
    new_keys = core.QgsFeatureSink.SinkFlag.RegeneratePrimaryKey
    sink, destination = algorithm.parameterAsSink(
        values, parameter, request.context, fields, kind, crs, new_keys
    )
    if sink is None:
        raise PluginError(algorithm.invalidSinkError(values, parameter))
    for feature in features:
        if not sink.addFeature(feature, core.QgsFeatureSink.Flag.FastInsert):
            raise PluginError(
                f"Cannot write to {destination}: {sink.lastError()} Try a GeoPackage instead."
            )
    return destination
