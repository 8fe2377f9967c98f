"""Starting and stopping a program, and what the user is told when it fails."""

import os
import select
import sys

import pytest

from geo_csrbf_qgis.command import child_process, job
from geo_csrbf_qgis.errors import Cancelled, PluginError


def test_qgiss_variables_and_folders_are_dropped_and_the_users_kept():
    def joined(*folders):
        return os.pathsep.join(folders)

    given = {
        "OSGEO4W_ROOT": "/opt/osgeo",
        "QGIS_PREFIX_PATH": "/usr",
        "PATH": joined("/opt/osgeo/apps/bin", "/usr/bin", "/opt/osgeo2"),
        "LD_LIBRARY_PATH": joined("/opt/osgeo", "/own/lib"),
        "HTTPS_PROXY": "kept",
        "PIP_CERT": "kept",
    }
    leaks = ["PYTHONHOME", "PYTHONPATH", "PROJ_LIB", "GDAL_DATA", "PIP_USER", "PIP_TARGET"]
    cleaned = child_process.clean_variables(given | dict.fromkeys(leaks, "1"))
    assert cleaned == given | {
        "PATH": joined("/usr/bin", "/opt/osgeo2"),
        "LD_LIBRARY_PATH": "/own/lib",
    }


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and named pipes")
def test_cancel_ends_a_program_that_ignores_signals_and_its_child(tmp_path, monkeypatch):
    monkeypatch.setattr(child_process, "_GRACE_SECONDS", 0)
    os.mkfifo(pipe := tmp_path / "pipe")
    stubborn = (
        "import os, signal, sys, time; signal.signal(signal.SIGTERM, signal.SIG_IGN); "
        "held = open(sys.argv[1], 'w'); os.fork(); os.write(1, b'running\\n'); time.sleep(120)"
    )
    said = []
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as reader:
        with pytest.raises(Cancelled):
            child_process.run(
                [sys.executable, "-c", stubborn, pipe], said.append, lambda: len(said) == 2
            )
        # A pipe ends when the last process that holds it has ended.
        assert select.select([reader], [], [], 60)[0] and reader.read() == b""


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("import os; os._exit(137)", "stopped unexpectedly, with the status 137"),
        ("import sys; sys.exit(2)", "is not the geo-csrbf command of this plugin's version"),
        ("print('Something else.')", "is not the geo-csrbf command"),
    ],
)
def test_a_program_that_fails_without_an_event_is_explained(tmp_path, feedback, script, message):
    with pytest.raises(PluginError, match=message):
        job.run([sys.executable, "-c", script], [], tmp_path, feedback, str)


def test_lines_that_are_not_events_are_logged_as_they_are(tmp_path, feedback):
    lines = ["Warning 1: from GDAL", "42", '{"event": "new"}', '{"event": "info", "message": "a"}']
    script = "import sys; print(*sys.argv[1:5], sep='\\n', file=sys.stderr); print('{\"n\": 1}')"
    assert job.run([sys.executable, "-c", script], lines, tmp_path, feedback, str.upper) == {"n": 1}
    assert feedback.lines == ["Warning 1: from GDAL", "42", "A"]


@pytest.mark.parametrize(
    ("kind", "message"), [("unknown", "of this plugin's version"), ("usage", "^Nicht so$")]
)
def test_another_version_is_known_by_the_kind_of_its_error(tmp_path, feedback, kind, message):
    event = f'{{"event": "error", "message": "Nicht so", "status": 2, "kind": "{kind}"}}'
    script = "import sys; print(sys.argv[1], file=sys.stderr); sys.exit(2)"
    with pytest.raises(PluginError, match=message):
        job.run([sys.executable, "-c", script], [event], tmp_path, feedback, str)
