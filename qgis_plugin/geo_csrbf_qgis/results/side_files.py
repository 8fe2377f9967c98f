"""The residuals and the report, which every algorithm that keeps its fit can give."""

from __future__ import annotations

import itertools
import shutil

from qgis import core

from .. import options
from ..errors import PluginError
from ..request import Request
from . import loading, vector_styles

OUTPUT_RESIDUALS = "OUTPUT_RESIDUALS"
OUTPUT_REPORT = "OUTPUT_REPORT"


def declare(algorithm: core.QgsProcessingAlgorithm) -> None:
    points = core.QgsProcessing.SourceType.TypeVectorPoint
    algorithm.addOutput(core.QgsProcessingOutputVectorLayer(OUTPUT_RESIDUALS, "Residuals", points))
    # Not an HTML output, which QGIS announces after every run, even one that wrote no report.
    algorithm.addOutput(core.QgsProcessingOutputFile(OUTPUT_REPORT, "Report"))


def deliver(request: Request, output: str) -> dict[str, str]:
    results = {}
    if request.is_given(options.RESIDUALS):
        name = options.RESIDUALS.file
        file = str(shutil.move(request.folder / name, loading.temporary_file(name)))
        loading.load_beside(request, output, file, "residuals", vector_styles.colour_residuals)
        results[OUTPUT_RESIDUALS] = file
    if request.is_given(options.REPORT):
        results[OUTPUT_REPORT] = _keep_report(request)
        request.feedback.pushInfo(f"Wrote the report {results[OUTPUT_REPORT]}.")
    return results


def _keep_report(request: Request) -> str:
    """Under a new name, since the user chose only the folder."""
    folder = request.chosen_folder(options.REPORT)
    names = (f"report{f'-{n}' if n > 1 else ''}.html" for n in itertools.count(1))
    path = next(path for path in map(folder.joinpath, names) if not path.exists())
    try:
        shutil.copyfile(request.folder / options.REPORT.file, path)
    except OSError as error:
        path.unlink(missing_ok=True)
        raise PluginError(
            f"Cannot write {path}: {error.strerror}. Choose another folder."
        ) from error
    return str(path)
