"""A set-up that cannot succeed says what to do, and leaves nothing."""

import os
import socket
import sys
import zipfile

import pytest

from geo_csrbf_qgis.command import interpreters
from geo_csrbf_qgis.command.environment import Environment
from geo_csrbf_qgis.errors import Cancelled, PluginError


@pytest.fixture
def environment(tmp_path):
    """With a wheel that needs one library."""
    wheel, info = tmp_path / "geo_csrbf-1-py3-none-any.whl", "geo_csrbf-1.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        metadata = "Metadata-Version: 2.1\nName: geo-csrbf\nVersion: 1\nRequires-Dist: numba\n"
        archive.writestr(f"{info}/METADATA", metadata)
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr(f"{info}/RECORD", "")
    return Environment(tmp_path / "environment", wheel)


@pytest.mark.skipif(sys.platform == "win32", reason="needs shell scripts")
def test_each_unsuitable_python_is_named_with_its_fault(tmp_path, monkeypatch, feedback):
    def fake(name, change):
        program = tmp_path / name
        program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; {change}\n$2"\n')
        program.chmod(0o755)

    fake("python3", "sys.version_info = (3, 9, 2)")
    fake("python3.12", "sys.modules['ensurepip'] = None")
    fake("python", "sys.exit(1)")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "qgis"))
    monkeypatch.setattr(interpreters, "_usual_folders", list)
    faults = (
        r"3\.12 has no module ensurepip; .*3 is Python 3\.9; .*n does not start\. Install Python"
    )
    with pytest.raises(PluginError, match=faults):
        interpreters.find_python("", feedback)
    fake("py", "pass")
    assert interpreters.find_python("", feedback) == str(tmp_path / "py")


def test_without_a_network_it_says_so_and_leaves_nothing(environment, feedback, monkeypatch):
    for name in [name for name in os.environ if name.startswith("PIP_") or "PROXY" in name.upper()]:
        monkeypatch.delenv(name)
    with socket.socket() as index:
        index.bind(("127.0.0.1", 0))  # It never listens, so it refuses pip at once.
        monkeypatch.setenv("PIP_INDEX_URL", f"http://127.0.0.1:{index.getsockname()[1]}/")
        monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
        monkeypatch.setenv("PIP_RETRIES", "0")
        with pytest.raises(PluginError, match=r"could not be downloaded\. Check the connection"):
            environment.set_up(sys.executable, feedback)
    assert not environment.folder.exists() and not environment.is_set_up()


def test_a_cancelled_set_up_leaves_nothing(environment, feedback):
    feedback.isCanceled = environment.folder.exists
    with pytest.raises(Cancelled):
        environment.set_up(sys.executable, feedback)
    assert not environment.folder.exists()


def test_an_upgrade_whose_python_does_not_start_says_what_to_do(environment, feedback):
    for name in ("bin/python", "Scripts/python.exe", "installed-wheel.sha256"):
        (environment.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (environment.folder / name).write_text("damaged")
    with pytest.raises(PluginError, match=r"does not start \(.*Run “Set up geo_csrbf” again"):
        environment.command(feedback)
