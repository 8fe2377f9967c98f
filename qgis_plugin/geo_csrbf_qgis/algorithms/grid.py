"""Grid points."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from qgis import core

from .. import options
from ..request import Request
from ..results import loading, raster_files, raster_styles
from .base import OUTPUT, FittingAlgorithm

_QUANTITIES = {
    "stderr": "standard error",
    "exceedance": "chance of exceeding",
    "slope": "slope",
    "aspect": "aspect",
    "hillshade": "hillshade",
    "curvature": "curvature",
    "dx": "gradient along x",
    "dy": "gradient along y",
}
"""The ending of each further variable that the command can write, and its name in the legend."""


class Grid(FittingAlgorithm):
    NAME = "grid"
    TITLE = "Grid points"
    SUBCOMMAND = "grid"
    ABOUT = (
        "Fits a smooth surface to the points, and writes it as a raster. The smoothing is chosen "
        "from the data. By default the standard error is written beside it, as a raster whose "
        "name ends in _stderr. Blunders and other doubts are listed in the log, and marked on the "
        "map."
    )

    def add_outputs(self) -> None:
        self.addParameter(core.QgsProcessingParameterRasterDestination(OUTPUT, "Surface"))
        for ending, title in _QUANTITIES.items():
            self.addOutput(core.QgsProcessingOutputRasterLayer(_output(ending), title.capitalize()))

    def produce(self, request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
        surface = self.parameterAsOutputLayer(request.values, OUTPUT, request.context)
        path, column = Path(surface), request.column
        beside = {end: raster_files.path_beside(path, end) for end in _asked(request)}
        arguments = request.arguments()
        raster_files.check_destinations(path, list(beside), request.rasters_read)
        printed = request.run([*arguments, "all.tif"])
        paths = {column: path, **{f"{column}_{end}": file for end, file in beside.items()}}
        raster_files.split(request.folder / "all.tif", paths, request.feedback)
        for ending in _QUANTITIES:
            if ending not in beside and raster_files.is_earlier_result(path, ending):
                request.feedback.pushWarning(
                    f"{raster_files.path_beside(path, ending)} is left from an earlier run, and "
                    f"is not the {_QUANTITIES[ending]} of this surface. Remove it."
                )
        shape = printed["grid"]
        sides = " x ".join(dict.fromkeys(f"{side:.6g}" for side in shape["resolution"]))
        request.feedback.pushInfo(
            f"Wrote {path}: {shape['width']:,} x {shape['height']:,} cells of {sides} map units."
        )
        style = partial(raster_styles.style_raster, time=request.time_dimension())
        loading.style_output(request, surface, "", style)
        for ending, file in beside.items():
            own = partial(style, quantity=ending)
            loading.load_beside(request, surface, str(file), _QUANTITIES[ending], own)
        return {OUTPUT: surface, **{_output(end): str(f) for end, f in beside.items()}}, printed


def _output(ending: str) -> str:
    return f"{OUTPUT}_{ending.upper()}"


def _asked(request: Request) -> list[str]:
    endings = ["stderr"] * request.is_ticked(options.STDERR)
    endings += ["exceedance"] * request.is_given(options.EXCEED)
    for name in request.chosen(options.DERIVATIVES):
        endings += ["dx", "dy"] if name == "gradient" else [name]
    return endings
