"""Where this plugin's files, settings and environment are, in the user's profile."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication
from qgis.PyQt.QtGui import QIcon

from .command.environment import Environment
from .command.feedback import Feedback

NAME = "geo_csrbf"
COMMAND, PYTHON = "GEO_CSRBF_COMMAND", "GEO_CSRBF_PYTHON"

_FOLDER = Path(__file__).parent
_SETTINGS = {
    COMMAND: "An existing geo-csrbf command, in place of the plugin's own",
    PYTHON: "Python to set up with (3.11 or later; found if empty)",
}


def icon() -> QIcon:
    return QIcon(str(_FOLDER / "icon.svg"))


def help_of(command: str) -> dict[str, Any]:
    """The ``summary`` of a command and the help of its ``flags``, as the build recorded them."""
    return json.loads((_FOLDER / "help.json").read_text("utf-8"))[command]


def add_settings() -> None:
    ProcessingConfig.settingIcons[NAME] = icon()
    for name, label in _SETTINGS.items():
        ProcessingConfig.addSetting(Setting(NAME, name, label, "", valuetype=Setting.FILE))
    ProcessingConfig.readSettings()


def remove_settings() -> None:
    for name in _SETTINGS:
        ProcessingConfig.settings.pop(name, None)


def setting(name: str) -> str:
    return str(ProcessingConfig.getSetting(name) or "").strip()


def environment() -> Environment:
    """It is outside the plugin's own folder, which QGIS removes in an upgrade."""
    (wheel,) = _FOLDER.glob("*.whl")
    return Environment(Path(QgsApplication.qgisSettingsDirPath(), NAME, "environment"), wheel)


def is_ready() -> bool:
    return bool(setting(COMMAND)) or environment().is_set_up()


def program(feedback: Feedback) -> list[str]:
    """The start of a command line that runs geo-csrbf."""
    return [setting(COMMAND)] if setting(COMMAND) else environment().command(feedback)
