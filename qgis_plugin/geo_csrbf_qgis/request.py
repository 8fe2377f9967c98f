"""One run of an algorithm: from the values in its dialog to a command line, and its results."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qgis import core

from . import layer_files, options
from .command import job
from .errors import PluginError
from .options import Kind, Option
from .parameters import POINTS
from .wording import ExportedFile, Wording

# The names that the command takes for z, whatever their case, punctuation and unit.
_LIKE_Z = re.compile(r"[\W_]*z[\W_]*(?:[(\[{].*)?", re.IGNORECASE)
_MADE_APART = ("--column", "--covariates", "--limits")
"""The flags that are not made from one parameter alone."""
_HAS_STRINGS = hasattr(core.QgsProcessingAlgorithm, "parameterAsStrings")  # From QGIS 3.32.


class Request:
    """``folder`` takes the files that pass to and from the command, and is removed afterwards."""

    def __init__(
        self,
        algorithm: core.QgsProcessingAlgorithm,
        command: str,
        values: dict[str, Any],
        context: core.QgsProcessingContext,
        feedback: core.QgsProcessingFeedback,
        program: Sequence[str],
        folder: Path,
    ) -> None:
        self.algorithm, self.values, self.context = algorithm, values, context
        self.feedback, self.folder = feedback, folder
        self.wording = Wording(options.OPTIONS[command])
        self.points = self.source(POINTS)
        self.rasters_read: list[str] = []
        self._program, self._command = program, command
        self._options = options.OPTIONS[command]
        (self.field,) = self.fields(options.FIELD) or ["z"]
        """The name by which the user knows the values."""
        self.column = self._column(self.field)
        """The name by which the command knows the values, and which its results bear."""

    def source(self, name: str) -> core.QgsProcessingFeatureSource:
        source = self.algorithm.parameterAsSource(self.values, name, self.context)
        if source is None:
            raise PluginError(self.algorithm.invalidSourceError(self.values, name))
        return source

    def fields(self, option: Option) -> list[str]:
        """The fields of the points that an option names."""
        if option.kind is Kind.FIELD:
            names = [self._read("String", option)]
        else:
            names = self._read("Strings" if _HAS_STRINGS else "Fields", option)
        for name in filter(None, names):
            if not self._has_field(name):
                raise PluginError(
                    f"“{self.points.sourceName()}” has no field “{name}”. Choose one of "
                    f"{', '.join(self.points.fields().names())}."
                )
        return [name for name in names if name]

    def time_dimension(self) -> str:
        """The name that the command gives to the times of a raster."""
        return next(map(self._column, self.fields(options.SPACETIME)), "time")

    def is_given(self, option: Option) -> bool:
        if option.kind in (Kind.LINES, Kind.POLYGONS):  # Making its flag would copy the layer.
            return not self._is_blank(option)
        return bool(self._flags(option))

    def is_ticked(self, option: Option) -> bool:
        return self._read("Boolean", option)

    def chosen(self, option: Option) -> list[str]:
        if self._is_blank(option):  # QGIS would give the first choice.
            return []
        return [option.choices[position] for position in self._read("Enums", option)]

    def chosen_folder(self, option: Option) -> Path:
        folder = Path(self._read("File", option))
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise PluginError(f"Cannot write in {folder}. Choose another “{option.label}”.")
        return folder

    def export(
        self,
        name: str,
        field_names: Sequence[str] = (),
        flag: str = "",
        *,
        keep_z: bool = False,
        is_zones: bool = False,
    ) -> str:
        """Copy the layer of a parameter, with those of these fields that it has, to a file."""
        source, file = self.source(name), f"{name.lower()}.gpkg"
        present = {
            one: self._column(one) for one in field_names if source.fields().indexOf(one) >= 0
        }
        ids = layer_files.export(
            source, present, self.folder / file, self.context, self.feedback, keep_z=keep_z
        )
        self.wording.exported.append(ExportedFile(file, flag, source.sourceName(), ids, is_zones))
        return file

    def arguments(self) -> list[str]:
        """The file of the points, and then the flags."""
        given: dict[str, Option] = {}
        flags = [f"--column={self.column}", f"--id={layer_files.FEATURE_ID}"]
        flags += [f"--covariates={covariate}" for covariate in self._covariates()]
        flags += self._limits()
        for option in self._options:
            if option.flag in _MADE_APART or not (found := self._flags(option)):
                continue
            if option.flag in given:
                raise PluginError(
                    f"Give “{given[option.flag].label}” or “{option.label}”, not both."
                )
            given[option.flag] = option
            self.wording.note_given(option)
            flags += found
        if options.REPORT.flag in given:
            flags.append(f"--made-with={self._description(list(given.values()))}")
        return [self._export_points(), *flags]

    def run(self, arguments: Sequence[str]) -> dict[str, Any]:
        """Run the command, and return what it prints under --json."""
        line = [self._command, *arguments]
        return job.run(self._program, line, self.folder, self.feedback, self.wording.message)

    def _description(self, given: Sequence[Option]) -> str:
        """The run as the dialog shows it, since the command line names only temporary copies."""
        lines = [f"“{self.algorithm.displayName()}” in QGIS {core.Qgis.QGIS_VERSION}"]
        for parameter in self.algorithm.parameterDefinitions():
            name = parameter.name()
            is_layer = isinstance(parameter, core.QgsProcessingParameterFeatureSource)
            if (
                is_layer
                and self.algorithm.parameterAsSource(self.values, name, self.context) is not None
            ):
                lines.append(f"{parameter.description().partition(' (')[0]}: {self._layer(name)}")
        for option in self._options:
            is_apart = option.flag in _MADE_APART and not self._is_blank(option)
            if (is_apart or option in given) and (shown := self._shown(option)):
                lines.append(f"{option.short_label}: {', '.join(shown)}")
        return "\n".join(lines)

    def _layer(self, name: str) -> str:
        is_selection = getattr(self.values.get(name), "selectedFeaturesOnly", False)
        return self.source(name).sourceName() + " (selected features)" * is_selection

    def _shown(self, option: Option) -> list[str]:
        """The values of an option, unless it is a vector layer or the report's own folder."""
        if option.kind in (Kind.LINES, Kind.POLYGONS, Kind.FOLDER):
            return []
        if option.kind in (Kind.SWITCH, Kind.FILE_SWITCH):
            return ["yes"]
        if option.kind in (Kind.FIELD, Kind.FIELDS):
            return self.fields(option)
        if option.kind is Kind.RASTER:
            return [self._read("RasterLayer", option).name()]
        if option.kind is Kind.RASTERS:
            return [layer.name() for layer in self._read("LayerList", option)]
        return self._texts(option)

    def _read(self, kind: str, option: Option) -> Any:
        read = getattr(self.algorithm, f"parameterAs{kind}")
        return read(self.values, option.name, self.context)

    def _column(self, field: str) -> str:
        return layer_files.column_name(field, self.points.fields().names())

    def _has_field(self, name: str) -> bool:
        return self.points.fields().indexOf(name) >= 0

    def _is_blank(self, option: Option) -> bool:
        value = self.values.get(option.name)
        if isinstance(value, core.QgsProperty):
            value = value.value(self.context.expressionContext())[0]
        return value is None or value == core.NULL or value == ""

    def _export_points(self) -> str:
        by_field = [one for one in self._options if one.kind in (Kind.FIELD, Kind.FIELDS)]
        names = [name for option in by_field for name in self.fields(option)]
        uses_z = not self.fields(options.FIELD)
        if uses_z and not core.QgsWkbTypes.hasZ(self.points.wkbType()):
            raise PluginError(
                f"“{self.points.sourceName()}” has no Z values. Choose the field to fit."
            )
        if uses_z and (clash := next(filter(_LIKE_Z.fullmatch, names), None)):
            raise PluginError(f"The field “{clash}” would be taken for the Z values. Rename it.")
        return self.export(POINTS, names, keep_z=uses_z)

    def _covariates(self) -> list[str]:
        """Fields and rasters pair up in order. A raster without a field is sampled."""
        names = [self._column(field) for field in self.fields(options.COVARIATES)]
        if odd := [name for name in names if "=" in name or name != name.strip()]:
            raise PluginError(
                "The name of a covariate cannot hold =, or begin or end with a space. Rename "
                f"“{odd[0]}”."
            )
        layers = self._read("LayerList", options.COVARIATE_RASTERS)
        for position in range(len(names), len(layers)):
            name = f"raster {position + 1}"
            # The command would take a field of a like name for the raster's values at the points.
            while any(_bare(one).startswith(_bare(name)) for one in self.points.fields().names()):
                name += "b"
            names.append(name)
        paired = [f"{name}={self._raster(layer)}" for name, layer in zip(names, layers)]
        return paired + names[len(layers) :]

    def _limits(self) -> list[str]:
        """Each end comes from the text or from a raster."""
        rasters = [None if self._is_blank(one) else one for one in options.LIMIT_RASTERS]
        if not any(rasters):
            return self._flags(options.LIMITS)
        text = "" if self._is_blank(options.LIMITS) else self._texts(options.LIMITS)[0]
        ends = [end.strip() for end in (text or ",").split(",")]
        for position, raster in enumerate(rasters):
            if raster is None:
                continue
            if len(ends) != 2 or ends[position].lower() not in ("", "none"):
                raise PluginError(
                    f"“{options.LIMITS.short_label}” and “{raster.label}” both set that limit. "
                    f"Clear the first, or give it only the other end, as in "
                    f"{'0,none' if position else 'none,100'}."
                )
            (ends[position],) = self._texts(raster)
        return [f"{options.LIMITS.flag}={','.join(ends)}"]

    def _raster(self, layer: core.QgsRasterLayer) -> str:
        self.rasters_read.append(layer_files.raster_file(layer))
        return self.rasters_read[-1]

    def _flags(self, option: Option) -> list[str]:
        if option.kind is Kind.SWITCH:
            return [option.flag] * self.is_ticked(option)
        if self._is_blank(option):
            return []
        # With "=", a value that begins with a dash is not taken for a flag.
        return [f"{option.flag}={text}" for text in self._texts(option) if text]

    def _texts(self, option: Option) -> list[str]:
        """The values of an option's flag, as they would be typed."""
        kind = option.kind
        if kind is Kind.TEXT:
            return [self._read("String", option).strip()]
        if kind is Kind.TEXTS:
            return [part.strip() for part in self._read("String", option).split(";")]
        if kind is Kind.NUMBER:
            return [repr(self._read("Double", option))]
        if kind is Kind.INTEGER:
            return [str(self._read("Int", option))]
        if kind is Kind.CHOICE:
            position = self._read("Enum", option)
            return [option.choices[position]] if position else []
        if kind is Kind.CHOICES:
            return [",".join(self.chosen(option))]
        if kind is Kind.FIELD:
            return [self._column(field) for field in self.fields(option)]
        if kind is Kind.FILE_SWITCH:
            return [option.file] * self.is_ticked(option)
        if kind is Kind.FOLDER:
            self.chosen_folder(option)  # A bad one should fail before the fit.
            return [option.file]
        if kind is Kind.RASTER:
            layer = self._read("RasterLayer", option)
            if layer is None:
                raise PluginError(self.algorithm.invalidRasterError(self.values, option.name))
            return [self._raster(layer)]
        if kind is Kind.CRS:
            return [_crs_text(self._read("Crs", option))]
        if kind is Kind.EXTENT:
            return [self._extent(option)]
        # Only LINES and POLYGONS remain, whose layer is copied.
        # Breaklines take their heights from Z, or from a field of the fitted name.
        has_heights = option.flag == options.BREAKLINES.flag
        names = self.fields(options.FIELD) * has_heights
        return [self.export(option.name, names, option.flag, keep_z=has_heights)]

    def _extent(self, option: Option) -> str:
        """In the grid's CRS. The command takes degrees where it chooses the projection itself."""
        crs = self._read("Crs", options.CRS)
        crs = crs if crs.isValid() else self.points.sourceCrs()
        box = self.algorithm.parameterAsExtent(self.values, option.name, self.context, crs)
        if box.isNull():
            return ""
        return ",".join(map(repr, (box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum())))


def _bare(name: str) -> str:
    """Without case or punctuation, which the command ignores when it looks for a column."""
    return re.sub(r"[\W_]", "", name).lower()


def _crs_text(crs: core.QgsCoordinateReferenceSystem) -> str:
    if crs.authid().startswith("EPSG:"):
        return crs.authid()
    return crs.toWkt(core.QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)
