"""Running one contestant in a process of its own, with a time limit and its peak memory."""

from __future__ import annotations

import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

Result = dict[str, Any]
"""``seconds``, ``process seconds``, ``peak GB`` and what the contestant adds; or just ``note``."""

# A child's peak memory starts at its parent's, so a bare interpreter stands between them.
_LAUNCHER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:])
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
print("\\n" + json.dumps({"process seconds": time.perf_counter() - start, "peak GB": peak / 1e9}))
sys.exit(code)
"""


def run_command(
    command: Sequence[str], folder: Path, limit: float, environment: Mapping[str, str] = {}
) -> Result:
    """Run ``command`` in ``folder``. Lines of JSON that it prints are added to the result."""
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    with subprocess.Popen(
        [sys.executable, "-S", "-c", _LAUNCHER, *command],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            out, errors = process.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            return {"note": f"stopped after {limit:g} s"}
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        reason = (errors.strip().splitlines() or [f"exit code {process.returncode}"])[-1]
        return {"note": f"failed: {reason}"}
    result: Result = {}
    for line in out.splitlines():
        if line.startswith("{"):
            result |= json.loads(line)
    return {"seconds": result["process seconds"]} | result


def run_function(
    function: Callable[..., Result],
    folder: Path,
    limit: float,
    environment: Mapping[str, str] = {},
    **arguments: Any,
) -> Result:
    """Call a module-level function with JSON arguments, in a new interpreter in ``folder``."""
    target = [function.__module__, function.__name__, json.dumps(arguments)]
    return run_command([sys.executable, "-m", __name__, *target], folder, limit, environment)


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="geo-csrbf-benchmark-")


if __name__ == "__main__":
    module, name, arguments = sys.argv[1:]
    print(json.dumps(getattr(importlib.import_module(module), name)(**json.loads(arguments))))
