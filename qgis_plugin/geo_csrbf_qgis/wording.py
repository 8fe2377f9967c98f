"""The command's messages and help in the words of a dialog. Nothing here imports QGIS."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from .options import Kind, Option

_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*"|“[^”]*”)"""
# From its root to its ending, which lets a path hold spaces, or else to the next space.
_PATH = r"(?<![\w/])(?:[A-Za-z]:)?[/\\](?=\S)(?:[^,;:\n]*?\.(?:tiff?|gpkg|nc|vrt|html)\b|\S+)"
_FLAG = r"--[a-z][a-z-]*[a-z]"
# A value ends before the punctuation of its sentence. Some flags have none, and the sentence goes
# on, as in "--tracks with the column" or "--bounds or --mask".
_VALUE = r"(?!(?:with|in|and|or|to|if|for)\b|--)\S*[^\s.,;]"
_ADVICE = rf"\b(?P<verb>[Pp]ass|[Aa]dd|and) (?P<advised>{_FLAG})(?: (?P<value>{_VALUE}))?"
_ROW = r"\b(?P<row>[Rr]ow)(?=s?\b)(?!s? (?:of cells|and columns?)\b)"
_ONLY_FOR_THE_SHELL = r"; repeat for several| Repeat for several\.| a surface kept with --save,"
_PHRASES = {
    # "--nodata -9999 --nodata -1"
    r"(?<=\d) --nodata (?=-?\d)": ";",
    # "To place the result on a map, give --src-crs; --src-crs planar says there is none."
    r"; --src-crs planar says there is none": "",
    r"give --src-crs": "set the layer's CRS in its properties",
    # "Declare it with --src-crs 4326."
    r"--src-crs(?: \d+| EPSG:\d+)?": "a CRS set in the layer's properties",
    # "Add one, or give its raster: --covariates elev=FILE.tif."
    r"(?:, as a path or an xarray object)?: --covariates .*\.tif": " under “Covariate rasters”",
    r" Or give a number in its place, to grid at that value\.": "",
    # The dialog takes a raster for a covariate, and not a number.
    r"pass --covariates (\w+)=0\b": (
        r"choose '\1' under “Covariate fields”, with a constant raster of 0 under "
        "“Covariate rasters”"
    ),
    # "If the lines have none, remove their z with .force_2d()."
    r"with \.force_2d\(\)": "with the algorithm “Drop M/Z values”",
    # These two are what the command makes of "use Surface.predict" and "surface.findings()".
    r"use the predict command": "use “Predict at points”",
    r"(?<![\w-])--json\b": "the layer of findings",
}


class ExportedFile(NamedTuple):
    """A layer as the command saw it."""

    file: str
    flag: str
    layer_name: str
    feature_ids: Sequence[int]
    """In the order of the file, whose features the command counts from 1."""
    is_zones: bool = False
    """Whether it has the polygons of totals, which the command counts from 0."""


class Wording:
    def __init__(self, options: Sequence[Option]) -> None:
        self.exported: list[ExportedFile] = []
        self._options: dict[str, Option] = {}
        for option in options:
            # Of two parameters for one flag, a remedy means the one that takes what it says.
            if option.flag not in self._options or option.kind is Kind.TEXT:
                self._options[option.flag] = option

    def note_given(self, option: Option) -> None:
        """From now on its flag means this parameter, and not another that shares the flag."""
        self._options[option.flag] = option

    def message(self, text: str) -> str:
        for exported in self.exported:
            text = _with_feature_ids(text, exported)
            if exported.is_zones:
                text = _with_polygon_ids(text, exported.feature_ids)
        for phrase, replacement in _PHRASES.items():
            text = re.sub(phrase, replacement, text)
        # Quoted text and paths come first, so that nothing within them is changed.
        words = rf"{_QUOTED}|{_PATH}|{_ADVICE}|(?<![\w-])(?P<flag>{_FLAG})|{_ROW}"
        return re.sub(words, self._reworded, text)

    def remedy(self, text: str) -> str:
        """A finding's remedy, which is either flags or words, as an instruction."""
        advice = self.message(f"pass {text}" if text.startswith("--") else text)
        return advice[:1].upper() + advice[1:]

    def help(self, text: str) -> str:
        """A flag's help, where the command puts the default in brackets."""
        text = re.sub(_ONLY_FOR_THE_SHELL, "", text)
        return self.message(re.sub(r"\[([^]]*)\]$", r"Default: \1.", text))

    def _reworded(self, match: re.Match[str]) -> str:
        if match["row"]:
            return "feature" if match["row"] == "row" else "Feature"
        option = self._options.get(match["advised"] or match["flag"])
        if option is None:
            return match[0]
        label = f"“{option.short_label}”"
        if match["flag"]:
            return label
        verb, value = match["verb"], match["value"]
        rest = f" {self.message(value)}" if value else ""
        is_switch = option.kind in (Kind.SWITCH, Kind.FILE_SWITCH)
        if verb == "and":
            if is_switch:
                return f"and tick {label}{rest}"
            return f"and {label} to {value}" if value else f"and {label}"
        label += " (under Advanced parameters)" * option.advanced
        if is_switch:
            advice = f"tick {label}{rest}"
        else:
            advice = f"set {label} to {value}" if value else f"fill in {label}"
        return advice[0].upper() + advice[1:] if verb[0].isupper() else advice


def _with_feature_ids(text: str, exported: ExportedFile) -> str:
    def renumbered(match: re.Match[str]) -> str:
        position = int(match[2]) - 1
        is_known = 0 <= position < len(exported.feature_ids)
        return f"{match[1]}{exported.feature_ids[position]}" if is_known else match[0]

    # The user's own files are named by their whole paths, which may end in the same letters.
    file = rf"(?<![\w/\\.-]){re.escape(exported.file)}"
    owner = "|".join(filter(None, [file, exported.flag]))
    text = re.sub(rf"({file}, feature )(\d+)", renumbered, text)
    text = re.sub(rf"(\b[Ff]eature )(\d+)(?= of (?:{owner}))", renumbered, text)
    return re.sub(file, lambda _: f"“{exported.layer_name}”", text)


def _with_polygon_ids(text: str, feature_ids: Sequence[int]) -> str:
    """Warnings about totals list polygons by their positions, from 0, as in "polygons ('0')"."""

    def renumbered(match: re.Match[str]) -> str:
        ids = [str(feature_ids[int(position)]) for position in re.findall(r"\d+", match[0])]
        return f"feature{'s' * (len(ids) > 1)} {', '.join(ids)}"

    return re.sub(r"(?<=polygons \()'\d+'(?:, '\d+')*", renumbered, text)
