"""Build the plugin's zip: its code, the command's help, and a wheel of geo-csrbf.

Run it as ``make qgis-plugin``, or as ``python qgis_plugin/build_zip.py FOLDER`` with geo-csrbf
installed from this clone.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import click

import geo_csrbf
from geo_csrbf.cli.commands import program

ROOT = Path(__file__).resolve().parents[1]
PLUGIN = "geo_csrbf_qgis"

_PACKAGED = ("geo_csrbf", "geo_csrbf_cli")
_CACHES = shutil.ignore_patterns("__pycache__", ".*")
# The plugin upgrades its environment when the wheel's bytes change, so the same source must give
# the same bytes. This is 1980, the earliest date that a zip can hold.
_WHEEL_DATE = {"SOURCE_DATE_EPOCH": "315532800"}


def command_help() -> dict[str, Any]:
    """For each command, its summary and the help of each of its flags."""
    return {
        name: {
            "summary": str(command.help).splitlines()[0],
            "flags": {p.opts[0]: p.help for p in command.params if isinstance(p, click.Option)},
        }
        for name, command in program.commands.items()
    }


def build(folder: Path) -> Path:
    with tempfile.TemporaryDirectory() as scratch:
        plugin = Path(scratch, PLUGIN)
        shutil.copytree(ROOT / "qgis_plugin" / PLUGIN, plugin, ignore=_CACHES)
        metadata = plugin / "metadata.txt"
        metadata.write_text(
            metadata.read_text("utf-8").format(version=geo_csrbf.__version__), "utf-8"
        )
        (plugin / "help.json").write_text(json.dumps(command_help(), indent=1), "utf-8")
        _build_wheel(Path(scratch, "source"), plugin)
        return Path(shutil.make_archive(str(folder.resolve() / PLUGIN), "zip", scratch, PLUGIN))


def _build_wheel(source: Path, destination: Path) -> None:
    """From a copy, since setuptools would pack whatever an earlier build left in the clone."""
    for package in _PACKAGED:
        shutil.copytree(ROOT / package, source / package, ignore=_CACHES)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--disable-pip-version-check"]
    options = ["--no-deps", "--wheel-dir", str(destination), str(source)]
    subprocess.run([*pip, *options], check=True, env=os.environ | _WHEEL_DATE)


if __name__ == "__main__":
    print(f"Wrote {build(Path(sys.argv[1]))}. In QGIS, use Plugins > Install from ZIP.")
