"""Predict at points."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis import core

from .. import options
from ..request import Request
from ..results import loading, tables, vector_styles
from .base import OUTPUT, FittingAlgorithm

PLACES = "PLACES"


class Predict(FittingAlgorithm):
    NAME = "predict"
    TITLE = "Predict at points"
    SUBCOMMAND = "predict"
    ABOUT = (
        "Fits a smooth surface to the points, and gives its value and standard error at other "
        "places. The result has the fields of those places, and then the predictions. After a fit "
        "over space and time, the places need a field of times of the same name."
    )

    def add_inputs(self) -> None:
        points = [core.QgsProcessing.SourceType.TypeVectorPoint]
        self.addParameter(
            core.QgsProcessingParameterFeatureSource(PLACES, "Places to predict at", points)
        )

    def add_outputs(self) -> None:
        points = core.QgsProcessing.SourceType.TypeVectorPoint
        self.addParameter(core.QgsProcessingParameterFeatureSink(OUTPUT, "Predictions", points))

    def produce(self, request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
        points, *flags = request.arguments()
        by_row = (options.COVARIATES, options.WEIGHTS, options.SPACETIME)
        needed = [field for option in by_row for field in request.fields(option)]
        printed = request.run([points, request.export(PLACES, needed), tables.FILE, *flags])
        output = tables.join(request, PLACES, printed["columns"], OUTPUT, single_parts=True)
        style = partial(vector_styles.colour_by_field, from_end=len(printed["columns"]))
        loading.style_output(request, output, "predictions", style)
        return {OUTPUT: output}, printed
