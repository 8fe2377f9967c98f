"""The findings of a fit as a layer of points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qgis import core

from .. import layer_files
from ..errors import PluginError
from ..fields import new_fields
from ..request import Request
from . import loading, vector_styles

FINDINGS = "FINDINGS"

_FIELDS = {"kind": str, "feature_id": int, "remedy": str, "message": str}


def declare(algorithm: core.QgsProcessingAlgorithm) -> None:
    points = core.QgsProcessing.SourceType.TypeVectorPoint
    algorithm.addOutput(core.QgsProcessingOutputVectorLayer(FINDINGS, "Findings", points))


def deliver(request: Request, findings: Sequence[dict[str, Any]], output: str) -> dict[str, str]:
    """A point for each feature that a finding names, or else one at its place, if it has one.

    The layer is written even if it is empty, for models. It is loaded only if it is not.
    """
    path = loading.temporary_file("findings.gpkg")
    point, crs = core.QgsWkbTypes.Type.Point, request.points.sourceCrs()
    with layer_files.writing(path, new_fields(_FIELDS), point, crs, request.context) as writer:
        for finding in findings:
            remedy = request.wording.remedy(finding["remedy"])
            message = request.wording.message(finding["message"])
            for feature_id, place in _places(request, finding).items():
                feature = core.QgsFeature()
                feature.setGeometry(place)
                feature.setAttributes([finding["kind"], feature_id, remedy, message])
                if not writer.addFeature(feature):
                    raise PluginError(
                        f"Cannot write the findings to {path}: {writer.errorMessage()} Free some "
                        "space. The log has them all."
                    )
    if findings:
        loading.load_beside(request, output, str(path), "findings", vector_styles.mark_findings)
    return {FINDINGS: str(path)}


def _places(request: Request, finding: dict[str, Any]) -> dict[int | None, core.QgsGeometry]:
    stated = core.QgsGeometry()
    if finding["x"] is not None:
        stated = core.QgsGeometry.fromPointXY(core.QgsPointXY(finding["x"], finding["y"]))
    if not finding["rows"]:
        return {None: stated}
    wanted = core.QgsFeatureRequest().setFilterFids(list(set(finding["rows"])))
    places: dict[int | None, core.QgsGeometry] = {}
    for feature in request.points.getFeatures(wanted):
        # Of a line or several points, the vertex that is nearest to where the finding is worst.
        shape = feature.geometry()
        near = shape.boundingBox().center() if stated.isNull() else stated.asPoint()
        places[feature.id()] = core.QgsGeometry.fromPointXY(shape.closestVertex(near)[0])
    return places
