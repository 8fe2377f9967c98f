"""Finding a Python that can run the command."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from ..errors import SETTINGS_PAGE, PluginError
from . import child_process
from .feedback import Feedback

# The newest Python often has no numba yet, so versions that are known to have one come first.
_NAMES = ("python3.13", "python3.12", "python3.11", "python3.14", "python3", "python", "py")
_SUITABLE = "suitable"
# Any version of Python must be able to run this. It prints what is wrong.
_PROBE = f"""
import sys
def problem():
    if sys.version_info < (3, 11):
        return "is Python %d.%d" % sys.version_info[:2]
    if sys.maxsize < 2 ** 32:
        return "is a 32-bit Python"
    for module in ("venv", "ensurepip", "ssl"):
        try:
            __import__(module)
        except ImportError:
            return "has no module " + module
print(problem() or "{_SUITABLE}")
"""
_REMEDY = (
    "Install Python 3.13 from python.org, or on Debian and Ubuntu the package python3-venv, and "
    f"try again. If it is somewhere unusual, name it under {SETTINGS_PAGE}."
)


def find_python(chosen: str, feedback: Feedback) -> str:
    """``chosen`` if that is given, and otherwise the first suitable one on this computer."""
    rejected = []
    for candidate in [chosen] if chosen else dict.fromkeys(_candidates()):
        verdict = _verdict_on(candidate, feedback)
        if verdict == _SUITABLE:
            return candidate
        rejected.append(f"{candidate} {verdict}")
    found = f" {'; '.join(rejected)}." if rejected else ""
    raise PluginError(f"geo_csrbf needs Python 3.11 or later, and found none.{found} {_REMEDY}")


def is_suitable(python: str | Path, feedback: Feedback) -> bool:
    return _verdict_on(python, feedback) == _SUITABLE


def _verdict_on(python: str | Path, feedback: Feedback) -> str:
    said: list[str] = []
    try:
        status = child_process.run([python, "-c", _PROBE], said.append, feedback.isCanceled)
    except OSError:
        return "does not start"
    return said[-1] if said and not status else "does not start"


def _candidates() -> Iterator[str]:
    path = child_process.clean_variables(os.environ).get("PATH", "")
    # QGIS's own comes last, since an upgrade of QGIS would take it from under the environment.
    own = os.pathsep.join([sys.prefix, os.path.join(sys.prefix, "bin")])
    for folders in (os.pathsep.join([path, *map(str, _usual_folders())]), own):
        for name in _NAMES:
            if found := shutil.which(name, path=folders):
                yield found


def _usual_folders() -> list[Path]:
    """Where installers put Python. A program started with the mouse may not have them on PATH."""
    if sys.platform == "win32":
        parents = [
            Path(os.environ.get("LOCALAPPDATA", ""), "Programs", "Python"),
            Path(os.environ.get("PROGRAMFILES", "")),
        ]
        return [folder for parent in parents for folder in sorted(parent.glob("Python3*"))]
    if sys.platform == "darwin":
        frameworks = Path("/Library/Frameworks/Python.framework/Versions").glob("3.*/bin")
        return [*frameworks, Path("/opt/homebrew/bin"), Path("/usr/local/bin")]
    return []
