"""The private Python environment that holds the command and its libraries."""

from __future__ import annotations

import hashlib
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..errors import SETTINGS_PAGE, Cancelled, PluginError
from . import child_process, interpreters
from .feedback import Feedback

# Compiling a library would need tools that few users have, so only built ones are taken.
_PIP_INSTALL = (
    *("-m", "pip", "install", "--no-input", "--no-user", "--disable-pip-version-check"),
    *("--only-binary", ":all:", "--progress-bar", "off"),
)
_EXTRAS = "[plot]"  # Reports are drawn with matplotlib.
_EXPECTED_LINES = 150  # About what pip prints in a first installation. It has no other progress.
_NO_NETWORK = re.compile("Retrying|ConnectionError|ProxyError|SSLError|timed out|versions: none")
_LOCK_POLL_SECONDS = 0.1  # Cancel then feels immediate.

# Algorithms run in threads, and two of them must not upgrade the environment at once.
_lock = threading.Lock()


class Environment:
    def __init__(self, folder: Path, wheel: Path) -> None:
        self.folder = folder
        self._wheel = wheel
        self._python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
        # It holds the wheel's digest only once an installation is complete.
        self._stamp = folder / "installed-wheel.sha256"

    def is_set_up(self) -> bool:
        """Whether it was installed, by this version of the plugin or another."""
        return self._stamp.exists() and self._python.exists()

    def command(self, feedback: Feedback) -> list[str]:
        """The start of a command line, after an upgrade if the plugin carries another wheel."""
        with _exclusively(feedback):
            if not self.is_set_up():
                raise PluginError(
                    "geo_csrbf is not set up yet. Run “Set up geo_csrbf” in the Processing "
                    "Toolbox, once."
                )
            if self._stamp.read_text("ascii") != self._digest():
                feedback.setProgressText("Upgrading geo_csrbf to the version in this plugin")
                self._install(feedback)
        return [str(self._python), "-m", "geo_csrbf"]

    def set_up(self, chosen_python: str, feedback: Feedback) -> None:
        """Make the environment, or mend the one that there is. A new one that fails is removed."""
        with _exclusively(feedback):
            if self.is_set_up() and interpreters.is_suitable(self._python, feedback):
                self._install(feedback)
                return
            feedback.setProgressText("Looking for Python")
            python = interpreters.find_python(chosen_python, feedback)
            feedback.setProgressText(f"Making the environment with {python}")
            try:
                self._step([python, "-m", "venv", "--clear", self.folder], feedback, 0, 10)
                self._install(feedback)
            except BaseException:
                shutil.rmtree(self.folder, ignore_errors=True)
                raise

    def _digest(self) -> str:
        return hashlib.sha256(self._wheel.read_bytes()).hexdigest()

    def _install(self, feedback: Feedback) -> None:
        pip: list[str | Path] = [self._python, *_PIP_INSTALL]
        if self.is_set_up():
            # Marks the upgrade as unfinished, so that the next job retries.
            self._stamp.write_text("unfinished", "ascii")
        # Two wheels may have one version number, and pip would then keep the older.
        self._step([*pip, "--force-reinstall", "--no-deps", self._wheel], feedback, 10, 15)
        feedback.setProgressText("Downloading and installing the libraries")
        self._step([*pip, f"{self._wheel}{_EXTRAS}"], feedback, 15, 90)
        feedback.setProgressText("Checking the installation")
        self._step([self._python, "-c", "import geo_csrbf.cli.jobs"], feedback, 90, 100)
        self._stamp.write_text(self._digest(), "ascii")

    def _step(
        self, arguments: Sequence[str | Path], feedback: Feedback, start: float, end: float
    ) -> None:
        """Run one program, while the progress goes from ``start`` to ``end`` percent."""
        said: list[str] = []

        def show(line: str) -> None:
            said.append(line)
            feedback.pushConsoleInfo(line)
            feedback.setProgress(start + (end - start) * min(len(said) / _EXPECTED_LINES, 0.9))

        with tempfile.TemporaryDirectory() as scratch:
            try:
                status = child_process.run(
                    arguments, show, feedback.isCanceled, folder=Path(scratch)
                )
            except OSError as error:
                raise PluginError(
                    f"{arguments[0]} does not start ({error.strerror}). Run “Set up geo_csrbf” "
                    "again, which makes a new environment."
                ) from error
        if status:
            raise PluginError(self._explained("\n".join(said)))
        feedback.setProgress(end)

    def _explained(self, output: str) -> str:
        if "No space left" in output:
            return (
                f"The disk is full. geo_csrbf needs about 1 GB in {self.folder}. Free some space."
            )
        if _NO_NETWORK.search(output):
            return (
                "The libraries that geo_csrbf needs could not be downloaded. Check the connection "
                "to the internet, and try again. Behind a proxy, set HTTPS_PROXY under Settings > "
                "Options > System > Environment, and restart QGIS. If the connection works, this "
                f"Python may be too new for them: name Python 3.13 under {SETTINGS_PAGE}. Without "
                "a network, name a geo-csrbf command that is already installed there instead."
            )
        return (
            f"Setting up geo_csrbf failed, as the lines above show. Remove {self.folder} if it is "
            f"there, name another Python under {SETTINGS_PAGE}, and run “Set up geo_csrbf” again."
        )


@contextmanager
def _exclusively(feedback: Feedback) -> Iterator[None]:
    while not _lock.acquire(timeout=_LOCK_POLL_SECONDS):
        if feedback.isCanceled():
            raise Cancelled
    try:
        yield
    finally:
        _lock.release()
