"""Contours from points."""

from __future__ import annotations

from typing import Any

from qgis import core

from ..request import Request
from ..results import loading, tables, vector_styles
from .base import OUTPUT, FittingAlgorithm


class Contours(FittingAlgorithm):
    NAME = "contours"
    TITLE = "Contours from points"
    SUBCOMMAND = "contours"
    ABOUT = (
        "Fits a smooth surface to the points, and traces its contours. Lines have the field level, "
        "and filled bands have lower and upper."
    )

    def add_outputs(self) -> None:
        self.addParameter(core.QgsProcessingParameterFeatureSink(OUTPUT, "Contours"))

    def produce(self, request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
        printed = request.run([*request.arguments(), "contours.gpkg"])
        output = tables.copy(request, request.folder / "contours.gpkg", OUTPUT)
        filled = printed["contours"]["filled"]
        style = vector_styles.colour_bands if filled else vector_styles.label_contours
        loading.style_output(request, output, "contours", style)
        return {OUTPUT: output}, printed
