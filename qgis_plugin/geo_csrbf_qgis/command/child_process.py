"""Running a program apart from QGIS's own libraries, and stopping it on request."""

from __future__ import annotations

import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ..errors import Cancelled

# QGIS's launchers set these for its own Python, PROJ and GDAL, and they break any other copy.
_DROPPED_PREFIXES = ("PYTHON", "__PYVENV", "PROJ_", "GDAL_", "OGR_", "GEOTIFF_")
# These would make pip install outside the environment.
_DROPPED_NAMES = ("PIP_USER", "PIP_TARGET", "PIP_PREFIX", "PIP_ROOT", "PIP_PYTHON")
_SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH")
# Linux distributions install QGIS in these, among the system's other programs.
_SHARED_PREFIXES = (Path("/"), Path("/usr"), Path("/usr/local"))

_POLL_SECONDS = 0.1  # Cancel then feels immediate.
_GRACE_SECONDS = 2  # Compiled code does not see a signal, and the caller removes the files anyway.


def clean_variables(variables: Mapping[str, str]) -> dict[str, str]:
    """The environment variables without those that lead to QGIS's own libraries."""
    roots = [variables.get("OSGEO4W_ROOT"), variables.get("QGIS_PREFIX_PATH"), sys.prefix]
    own = {Path(root) for root in roots if root}.difference(_SHARED_PREFIXES)
    cleaned = {}
    for name, value in variables.items():
        if name.upper().startswith(_DROPPED_PREFIXES) or name.upper() in _DROPPED_NAMES:
            continue
        if name.upper() in _SEARCH_PATHS:
            folders = [folder for folder in value.split(os.pathsep) if folder]
            kept = [f for f in folders if own.isdisjoint([Path(f), *Path(f).parents])]
            value = os.pathsep.join(kept)
        cleaned[name] = value
    return cleaned


def run(
    arguments: Sequence[str | Path],
    on_line: Callable[[str], None],
    is_cancelled: Callable[[], bool],
    *,
    folder: Path | None = None,
    stdout: IO[bytes] | None = None,
) -> int:
    """Run a program to its end, and return its exit status.

    ``on_line`` gets each line of standard error, and of standard output unless that goes to
    ``stdout``. ``folder`` is the program's working folder, and holds its temporary files.
    If this is cancelled or interrupted, the program and its children are stopped.
    """
    variables = clean_variables(os.environ) | {"PYTHONIOENCODING": "utf-8"}
    if folder is not None:
        variables["TMPDIR"] = str(folder)
    process = subprocess.Popen(
        [str(argument) for argument in arguments],
        stdin=subprocess.DEVNULL,
        stdout=stdout or subprocess.PIPE,
        stderr=subprocess.PIPE if stdout else subprocess.STDOUT,
        cwd=folder,
        env=variables,
        **_detached(),
    )
    # Windows cannot poll a pipe, so a thread waits on it. None marks its end.
    lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    pipe = process.stderr if stdout else process.stdout
    threading.Thread(target=_read, args=(pipe, lines), daemon=True).start()
    try:
        while not is_cancelled():
            with suppress(queue.Empty):
                line = lines.get(timeout=_POLL_SECONDS)
                if line is None:
                    return process.wait()
                on_line(line)
        raise Cancelled
    finally:
        if process.returncode is None:
            _stop(process)


def _detached() -> dict[str, Any]:
    """Without a console window on Windows, and elsewhere as a group that can be stopped whole."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NO_WINDOW}
    return {"start_new_session": True}


def _read(pipe: IO[bytes], lines: queue.SimpleQueue[str | None]) -> None:
    with pipe:
        for line in pipe:
            if text := line.decode("utf-8", "replace").rstrip():
                lines.put(text)
    lines.put(None)


def _stop(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        # An environment's python.exe only starts the real one, which terminate() would leave.
        whole_tree = ["taskkill", "/PID", str(process.pid), "/T", "/F"]
        with suppress(OSError):
            subprocess.run(whole_tree, capture_output=True, check=False, **_detached())
        process.kill()
    else:
        # macOS answers with PermissionError for a group whose members have all ended.
        with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(_GRACE_SECONDS)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
