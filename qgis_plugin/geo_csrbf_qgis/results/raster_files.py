"""The command's GeoTIFF as a file for each variable, since QGIS draws one band of a layer."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

from osgeo import gdal
from qgis.core import QgsProcessingFeedback

from ..errors import Cancelled, PluginError

# As the command writes them.
_LAYOUT = ["TILED=YES", "INTERLEAVE=BAND", "COMPRESS=DEFLATE", "PREDICTOR=3", "ZLEVEL=1"]
_SIDECARS = (".aux.xml", ".ovr", ".msk")


def path_beside(surface: Path, ending: str) -> Path:
    return surface.with_name(f"{surface.stem}_{ending}{surface.suffix}")


def is_earlier_result(surface: Path, ending: str) -> bool:
    """Whether the file beside ``surface`` is one that a run wrote, and not a namesake."""
    path = path_beside(surface, ending)
    if not path.is_file():
        return False
    gdal.PushErrorHandler("CPLQuietErrorHandler")
    try:
        tags = band_tags(str(path))
    except (AttributeError, RuntimeError):  # It is no raster, without or with GDAL's exceptions.
        return False
    finally:
        gdal.PopErrorHandler()
    return bool(tags) and tags[0].get("variable", "").endswith(f"_{ending}")


def check_destinations(surface: Path, endings: Sequence[str], inputs: Sequence[str]) -> None:
    """Raise now what would otherwise be raised after the long work, or do harm."""
    if surface.suffix.lower() not in (".tif", ".tiff"):
        raise PluginError(f"The surface is written as a GeoTIFF. End {surface} in .tif.")
    if not (surface.parent.is_dir() and os.access(surface.parent, os.W_OK)):
        raise PluginError(f"Cannot write in the folder {surface.parent}. Choose another.")
    beside = {ending: path_beside(surface, ending) for ending in endings}
    for path in filter(Path.exists, [surface, *beside.values()]):
        if any(path.samefile(source) for source in inputs):
            raise PluginError(f"{path} is an input. Give the surface another name.")
    for ending, path in beside.items():
        # Agreeing to replace a surface covers what was written with it, and no other file.
        if path.exists() and not (surface.exists() and is_earlier_result(surface, ending)):
            raise PluginError(
                f"{path} would be replaced. Remove it, or name the surface otherwise."
            )


def split(source: Path, paths: Mapping[str, Path], feedback: QgsProcessingFeedback) -> None:
    """Write each variable's bands to its path. No path is replaced until all are complete."""
    variables = [tags["variable"] for tags in band_tags(str(source))]
    (folder,) = {path.parent for path in paths.values()}
    # Not mkdtemp: on Windows, a file keeps that folder's owner-only rights when it moves out.
    unfinished = folder / f".geo_csrbf.{uuid.uuid4().hex}.partial"
    try:
        unfinished.mkdir()
        for variable, path in paths.items():
            bands = [n for n, name in enumerate(variables, 1) if name == variable]
            _copy_bands(source, bands, unfinished / path.name, feedback)
        for path in paths.values():
            # A GIS would lay the earlier raster's statistics and overviews over the new one.
            for sidecar in _SIDECARS:
                Path(f"{path}{sidecar}").unlink(missing_ok=True)
        for file in list(unfinished.iterdir()):
            os.replace(file, folder / file.name)
    except OSError as error:
        raise PluginError(
            f"Cannot write the rasters in {folder}: {error.strerror or error}. If an earlier one "
            "is open, remove it from the project. Otherwise free some space, or write elsewhere."
        ) from error
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)


def band_tags(file: str) -> list[dict[str, str]]:
    """Each band's tags, among which are its ``variable`` and, in a stack, its ``time``."""
    dataset = gdal.Open(file)
    return [dataset.GetRasterBand(n + 1).GetMetadata() for n in range(dataset.RasterCount)]


def _copy_bands(
    source: Path, bands: list[int], target: Path, feedback: QgsProcessingFeedback
) -> None:
    gdal.ErrorReset()
    try:
        # The result is dropped at once, which closes the file.
        gdal.Translate(
            str(target),
            str(source),
            format="GTiff",
            bandList=bands,
            creationOptions=[*_LAYOUT, "BIGTIFF=IF_SAFER"],
            callback=lambda *_: not feedback.isCanceled(),
        )
        failed = gdal.GetLastErrorType() >= gdal.CE_Failure
    except RuntimeError:  # Any plugin may have turned on GDAL's exceptions.
        failed = True
    if feedback.isCanceled():
        raise Cancelled
    if failed or not target.exists():
        raise OSError(gdal.GetLastErrorMsg())
