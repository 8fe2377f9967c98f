"""The plugin's dialogs against the command, and its code against QGIS's oldest Python."""

import ast
import re
import sys
from pathlib import Path

import pytest

import geo_csrbf_qgis
from geo_csrbf.cli import reading_flags
from geo_csrbf.cli.commands import program
from geo_csrbf.core.kernels import KERNELS
from geo_csrbf.geo.derivatives import DERIVATIVES
from geo_csrbf.geo.transforms import TRANSFORMS
from geo_csrbf.options import METHODS, FitOptions
from geo_csrbf_qgis.options import OPTIONS, Kind
from geo_csrbf_qgis.wording import Wording
from qgis_plugin.build_zip import command_help

# QGIS has read the layers, and the plugin passes on one field of a vector layer.
READING = {flag.opts[0] for flag in reading_flags.READING + reading_flags.PLACES}
READING |= {"--stack", "--keep-observed"}
SET_BY_THE_PLUGIN = {"--id", "--json", "--json-lines", "--quiet", "--progress", "--overwrite"}
SET_BY_THE_PLUGIN |= {"--made-with"}
# QGIS draws the pictures and converts the formats. Clusters and saved surfaces need a shell.
LEFT_TO_THE_SHELL = {"--preview", "--diagnostics", "--cog", "--chunks", "--scheduler", "--save"}
REFUSED = {"zonal": {"--method", "--order", "--df", "--merge"}}


def flags_of(command):
    return {
        flag.opts[0]: flag for flag in program.commands[command].params if flag.opts[0][0] == "-"
    }


@pytest.mark.parametrize("command", OPTIONS)
def test_every_flag_is_offered_or_is_left_out_for_a_reason(command):
    offered, flags = {option.flag for option in OPTIONS[command]}, flags_of(command).keys()
    assert offered <= flags
    left_out = READING | SET_BY_THE_PLUGIN | LEFT_TO_THE_SHELL | REFUSED.get(command, set())
    assert not flags - offered - left_out, "Add these to qgis_plugin/geo_csrbf_qgis/options.py."


@pytest.mark.parametrize("command", OPTIONS)
def test_each_widget_suits_its_flag_and_has_its_help(command):
    flags, wording = flags_of(command), Wording(OPTIONS[command])
    assert len({option.name for option in OPTIONS[command]}) == len(OPTIONS[command])
    for option in OPTIONS[command]:
        flag = flags[option.flag]
        assert flag.is_flag == (option.kind is Kind.SWITCH)
        assert flag.type.name.startswith("integer") == (option.kind is Kind.INTEGER)
        assert (flag.type.name == "float") == (option.kind is Kind.NUMBER)
        assert command_help()[command]["flags"][option.flag] == flag.help
        assert not re.search(r"--|\[", wording.help(flag.help))


def test_the_choices_are_the_librarys_with_its_default_first():
    choices = {option.flag: option.choices for option in OPTIONS["grid"]}
    assert choices["--method"] == METHODS and METHODS[0] == FitOptions.method
    assert choices["--transform"] == ("none", *TRANSFORMS)
    assert set(choices["--derivatives"]) == set(DERIVATIVES)
    assert set(choices["--kernel"][1:]) == set(KERNELS) - {"wendland"}
    assert choices["--kernel"][0] == "automatic" and FitOptions.kernel is None


def test_the_plugin_is_python_3_9_and_imports_only_what_qgis_ships():
    imported = set()
    for path in Path(geo_csrbf_qgis.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"), feature_version=(3, 9))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    assert imported - sys.stdlib_module_names == {"osgeo", "processing", "qgis"}
