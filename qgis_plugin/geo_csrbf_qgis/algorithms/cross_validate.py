"""Cross-validate."""

from __future__ import annotations

from typing import Any

from qgis import core

from ..fields import new_fields
from ..request import Request
from ..results import tables
from .base import OUTPUT, FittingAlgorithm

_SCORES = {
    "rmse": "Root mean square error",
    "mae": "Mean absolute error",
    "bias": "Bias (predicted less observed)",
    "crps": "Continuous ranked probability score",
    "coverage": "Share of the values within their interval",
}


class CrossValidate(FittingAlgorithm):
    NAME = "crossvalidate"
    TITLE = "Cross-validate"
    SUBCOMMAND = "cross-validate"
    ABOUT = (
        "Says how well the surface predicts points that it has not seen, in the units of the "
        "values. Run it with different options to choose among them. The result is a table, with a "
        "row for each date if there are dates."
    )

    def add_outputs(self) -> None:
        table = core.QgsProcessing.SourceType.TypeVector
        self.addParameter(core.QgsProcessingParameterFeatureSink(OUTPUT, "Scores", table))
        for name, title in _SCORES.items():
            self.addOutput(core.QgsProcessingOutputNumber(name.upper(), title))

    def produce(self, request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
        printed = request.run(request.arguments())
        scores = printed["scores"]
        rows = []
        for fit, own in scores.items():
            row = core.QgsFeature()
            row.setAttributes([fit, int(own["n"]), *(own[name] for name in _SCORES)])
            rows.append(row)
            known = [f"{name} {own[name]:.4g}" for name in _SCORES if own[name] is not None]
            request.feedback.pushInfo(f"{fit}: {', '.join(known)}")
        fields = new_fields({"fit": str, "n": int, **dict.fromkeys(_SCORES, float)})
        no_geometry, no_crs = core.QgsWkbTypes.Type.NoGeometry, core.QgsCoordinateReferenceSystem()
        results = {OUTPUT: tables.write(request, OUTPUT, fields, no_geometry, no_crs, rows)}
        if len(scores) == 1:
            (only,) = scores.values()
            results |= {name.upper(): only[name] for name in _SCORES}
        return results, printed
