"""Layers as files that the command can read.

A vector layer is always copied, even if it is a file already. Only then does the command see what
the user sees: the selection, filter, unsaved edits, joined fields and the CRS given in QGIS.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from qgis import core
from qgis.PyQt import sip

from .command.job import EXPORT_PERCENT
from .errors import Cancelled, PluginError
from .fields import new_fields

FEATURE_ID = "qgis_feature_id"
"""The column of a copy that holds each feature's id in its layer."""

# The usual names, fid and geom, are often those of the user's own fields.
_KEY, _SHAPE = "qgis_row", "qgis_shape"
_FEATURES_PER_REPORT = 1000  # Reporting each feature would take longer than copying it.


def column_name(field: str, all_fields: Sequence[str]) -> str:
    """The name of a field in a copy: its own, unless the copy or the command has a use for that."""
    # A GeoPackage ignores the case of a name, and the command does not.
    is_free = field.lower() not in (FEATURE_ID, _KEY, _SHAPE)
    if is_free and field not in ("x", "y", "geometry", "spatial_ref"):
        return field
    taken, name = {other.lower() for other in all_fields}, f"{field}_field"
    while name.lower() in taken:
        name += "_"
    return name


def export(
    source: core.QgsProcessingFeatureSource,
    columns: Mapping[str, str],
    path: Path,
    context: core.QgsProcessingContext,
    feedback: core.QgsProcessingFeedback,
    *,
    keep_z: bool = False,
) -> list[int]:
    """Copy the geometries and some fields to a GeoPackage, and return the features' ids.

    ``columns`` has, for each of those fields, its name in the copy.
    """
    positions = [source.fields().indexOf(name) for name in columns]
    fields = new_fields({FEATURE_ID: int})
    for position, name in zip(positions, columns.values()):
        field = core.QgsField(source.fields().at(position))
        field.setName(name)
        fields.append(field)
    kind = core.QgsWkbTypes.dropM(core.QgsWkbTypes.linearType(source.wkbType()))
    kind = kind if keep_z else core.QgsWkbTypes.dropZ(kind)
    request = core.QgsFeatureRequest().setSubsetOfAttributes(positions)
    ids: list[int] = []
    count = max(source.featureCount(), 1)  # It is -1 if the provider does not know.
    with writing(path, fields, kind, source.sourceCrs(), context) as writer:
        for feature in source.getFeatures(request):
            if len(ids) % _FEATURES_PER_REPORT == 0:
                if feedback.isCanceled():
                    raise Cancelled
                percent = EXPORT_PERCENT * min(len(ids) / count, 1)
                feedback.setProgress(max(percent, feedback.progress()))
            values = feature.attributes()
            copy = core.QgsFeature()
            copy.setAttributes([feature.id(), *(values[position] for position in positions)])
            copy.setGeometry(_plain(feature.geometry(), kind, keep_z))
            if not writer.addFeature(copy):
                raise PluginError(
                    f"Feature {feature.id()} of “{source.sourceName()}” cannot be copied to "
                    f"{path.parent}: {writer.errorMessage()} Mend the feature, or free some space."
                )
            ids.append(feature.id())
    if not ids:
        raise PluginError(
            f"“{source.sourceName()}” has no features to use. Check its filter and its selection."
        )
    return ids


def _plain(
    geometry: core.QgsGeometry, kind: core.QgsWkbTypes.Type, keep_z: bool
) -> core.QgsGeometry:
    """Without curves and measures, which the command does not read."""
    if geometry.isNull() or geometry.wkbType() == kind:
        return geometry
    shape = geometry.constGet().segmentize()
    shape.dropMValue()
    if not keep_z:
        shape.dropZValue()
    return core.QgsGeometry(shape)


@contextmanager
def writing(
    path: Path,
    fields: core.QgsFields,
    kind: core.QgsWkbTypes.Type,
    crs: core.QgsCoordinateReferenceSystem,
    context: core.QgsProcessingContext,
) -> Iterator[core.QgsVectorFileWriter]:
    """A writer of a GeoPackage, which is complete and closed after the block."""
    options = core.QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "GPKG"
    options.fileEncoding = "UTF-8"
    options.layerOptions = [f"FID={_KEY}", f"GEOMETRY_NAME={_SHAPE}", "SPATIAL_INDEX=NO"]
    writer = core.QgsVectorFileWriter.create(
        str(path), fields, kind, crs, context.transformContext(), options
    )
    try:
        if writer.hasError() != core.QgsVectorFileWriter.WriterError.NoError:
            raise PluginError(
                f"Cannot write {path}: {writer.errorMessage()} Check Processing's temporary folder."
            )
        yield writer
    finally:
        sip.delete(writer)  # Nothing else closes the file.


def raster_file(layer: core.QgsRasterLayer) -> str:
    """The layer's file, once it is certain that the file alone says what QGIS shows."""
    provider = layer.dataProvider()
    if layer.providerType() != "gdal" or not os.path.exists(layer.source()):
        problem = "is not a file on this computer"
    elif layer.crs() != provider.crs():
        problem = "has a CRS in QGIS that its file does not have"
    elif provider.userNoDataValues(1):
        problem = "has no-data values in QGIS that its file does not have"
    else:
        return os.path.abspath(layer.source())
    raise PluginError(
        f"The raster “{layer.name()}” {problem}. Save it as a GeoTIFF with Export > Save As, and "
        "use that."
    )
