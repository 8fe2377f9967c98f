"""One run of the command: its events go to the log, and its results come back."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..errors import SETTINGS_PAGE, PluginError
from . import child_process
from .feedback import Feedback

EXPORT_PERCENT = 10.0
"""The progress once the layers are exported."""
_LAST_PERCENT = 95.0
# A fit is followed by work of about its own length. After any other stage little is left.
_SHARE_OF_FITTING = 0.5
_SHARE_OF_OTHERS = 0.9
_FITTING = "Fitting"  # The manual gives this name, and the command's tests hold it to that.
_UNANNOUNCED_TASKS = 4  # A stage's total grows, so the tasks that are known are never quite all.
_MISUSED = 2


def run(
    program: Sequence[str],
    arguments: Sequence[str],
    folder: Path,
    feedback: Feedback,
    reword: Callable[[str], str],
) -> dict[str, Any]:
    """Run ``program`` with ``arguments`` in ``folder``, and return what --json prints."""
    listener = _Listener(feedback, reword)
    line = [*program, *arguments, "--json", "--json-lines"]
    printed = folder / "results.json"
    try:
        with printed.open("wb") as stdout:
            status = child_process.run(
                line, listener.hear, feedback.isCanceled, folder=folder, stdout=stdout
            )
    except OSError as error:
        raise PluginError(
            f"{program[0]} does not start ({error.strerror}). Correct or clear the command under "
            f"{SETTINGS_PAGE}, or run “Set up geo_csrbf”."
        ) from error
    if listener.error is not None:
        raise PluginError(reword(listener.error))
    if status == _MISUSED or (not status and not printed.read_bytes().startswith(b"{")):
        raise PluginError(
            f"{program[0]} is not the geo-csrbf command of this plugin's version. Upgrade it, or "
            f"clear it under {SETTINGS_PAGE}."
        )
    if status:
        raise PluginError(
            f"geo-csrbf stopped unexpectedly, with the status {status}. If memory ran out, use "
            "larger cells or fewer points. Otherwise run “Set up geo_csrbf” again, and if that "
            "does not help, report it with this log."
        )
    return json.loads(printed.read_bytes())


class _Listener:
    def __init__(self, feedback: Feedback, reword: Callable[[str], str]) -> None:
        self.error: str | None = None
        self._feedback, self._reword = feedback, reword
        self._stage = ""
        self._start = self._end = self._percent = EXPORT_PERCENT

    def hear(self, line: str) -> None:
        try:
            event = json.loads(line)
            kind = event["event"]
        except (ValueError, TypeError, KeyError):
            self._feedback.pushConsoleInfo(line)
            return
        if kind == "progress":
            self._advance(event["stage"], event["done"] / (event["total"] + _UNANNOUNCED_TASKS))
        elif kind == "warning":
            self._feedback.pushWarning(self._reword(event["message"]))
        elif kind == "error":
            # A flag or a command that is unknown means another version, which `run` explains.
            self.error = None if event.get("kind") == "unknown" else event["message"]
        # The file that the command wrote is a temporary one, which the user never sees.
        elif kind == "info" and "file" not in event:
            self._feedback.pushInfo(self._reword(event["message"]))

    def _advance(self, stage: str, share_done: float) -> None:
        if stage != self._stage:
            share = _SHARE_OF_FITTING if stage == _FITTING else _SHARE_OF_OTHERS
            self._stage, self._start = stage, self._percent
            self._end = self._start + share * (_LAST_PERCENT - self._start)
            self._feedback.setProgressText(stage)
        self._percent = max(self._percent, self._start + share_done * (self._end - self._start))
        self._feedback.setProgress(self._percent)
