"""The Processing parameter for each kind of option."""

from __future__ import annotations

import html

from qgis import core

from .options import Kind, Option

POINTS = "INPUT"
"""The parameter that holds the layer to fit."""

_Source = core.QgsProcessing.SourceType
_GEOMETRIES = {
    Kind.LINES: [_Source.TypeVectorLine, _Source.TypeVectorPolygon],
    Kind.POLYGONS: [_Source.TypeVectorPolygon],
}
_NUMBERS = {
    Kind.NUMBER: core.QgsProcessingParameterNumber.Type.Double,
    Kind.INTEGER: core.QgsProcessingParameterNumber.Type.Integer,
}
_PLAIN = {
    Kind.TEXT: core.QgsProcessingParameterString,
    Kind.TEXTS: core.QgsProcessingParameterString,
    Kind.RASTER: core.QgsProcessingParameterRasterLayer,
    Kind.CRS: core.QgsProcessingParameterCrs,
    Kind.EXTENT: core.QgsProcessingParameterExtent,
}


def parameter_for(option: Option, help_text: str) -> core.QgsProcessingParameterDefinition:
    """Each may be left as it is, and the command then chooses."""
    parameter = _bare(option)
    parameter.setHelp(html.escape(help_text, quote=False))
    if option.advanced:
        advanced = core.QgsProcessingParameterDefinition.Flag.FlagAdvanced
        parameter.setFlags(parameter.flags() | advanced)
    return parameter


def _bare(option: Option) -> core.QgsProcessingParameterDefinition:
    kind, name, label = option.kind, option.name, option.label
    if kind in (Kind.SWITCH, Kind.FILE_SWITCH):
        return core.QgsProcessingParameterBoolean(name, label, defaultValue=option.ticked)
    if kind is Kind.CHOICE:
        return core.QgsProcessingParameterEnum(name, label, option.choices, defaultValue=0)
    if kind is Kind.CHOICES:
        return core.QgsProcessingParameterEnum(
            name, label, option.choices, allowMultiple=True, optional=True
        )
    if kind in (Kind.FIELD, Kind.FIELDS):
        # Text is allowed, since one "n/a" makes a column of a CSV file text.
        return core.QgsProcessingParameterField(
            name,
            label,
            parentLayerParameterName=POINTS,
            allowMultiple=kind is Kind.FIELDS,
            optional=True,
        )
    if kind is Kind.RASTERS:
        return core.QgsProcessingParameterMultipleLayers(
            name, label, _Source.TypeRaster, optional=True
        )
    if kind is Kind.FOLDER:
        folder = core.QgsProcessingParameterFile.Behavior.Folder
        return core.QgsProcessingParameterFile(name, label, folder, optional=True)
    if kind in _GEOMETRIES:
        return core.QgsProcessingParameterFeatureSource(
            name, label, _GEOMETRIES[kind], optional=True
        )
    if kind in _NUMBERS:
        return core.QgsProcessingParameterNumber(
            name, label, _NUMBERS[kind], optional=True, minValue=0
        )
    return _PLAIN[kind](name, label, optional=True)
