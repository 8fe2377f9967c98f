"""Volumes in polygons."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis import core

from ..request import Request
from ..results import loading, tables, vector_styles
from .base import OUTPUT, FittingAlgorithm

POLYGONS = "POLYGONS"


class Volumes(FittingAlgorithm):
    NAME = "volumes"
    TITLE = "Volumes in polygons"
    SUBCOMMAND = "zonal"
    ABOUT = (
        "Fits a smooth surface to the points, and gives each polygon its area, its mean height "
        "over the base, its volume (the total), and the parts above and below the base, each with "
        "a standard error. For a stockpile, give the base as edge. The log has the units."
    )

    def add_inputs(self) -> None:
        polygons = [core.QgsProcessing.SourceType.TypeVectorPolygon]
        self.addParameter(core.QgsProcessingParameterFeatureSource(POLYGONS, "Polygons", polygons))

    def add_outputs(self) -> None:
        polygons = core.QgsProcessing.SourceType.TypeVectorPolygon
        self.addParameter(core.QgsProcessingParameterFeatureSink(OUTPUT, "Volumes", polygons))

    def produce(self, request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
        points, *flags = request.arguments()
        printed = request.run(
            [points, request.export(POLYGONS, is_zones=True), tables.FILE, *flags]
        )
        columns = printed["columns"]
        output = tables.join(request, POLYGONS, columns, OUTPUT)
        total = next(name for name in columns if name.endswith("_total"))
        style = partial(
            vector_styles.label_totals,
            from_end=len(columns) - columns.index(total),
            error_from_end=len(columns) - columns.index(f"{total}_stderr"),
        )
        loading.style_output(request, output, "volumes", style)
        return {OUTPUT: output}, printed
