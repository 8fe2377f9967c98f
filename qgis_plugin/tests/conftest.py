"""Real QGIS without a window, with the built zip installed in a clean profile and set up.

Every path has a space and an accent in it, and every test runs with the variables that QGIS's
launchers leak on Windows and macOS.
"""

import gc
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import qgis.utils
from offline_profile import make_profile
from qgis import core
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QCoreApplication, QSettings
from running import Log, run
from surveys import write_survey

ZIP = Path(__file__).parents[2] / "dist" / "geo_csrbf_qgis.zip"
PLUGIN = "geo_csrbf_qgis"
MOST_SECONDS = 1800  # A hang ends the run. A slow set-up and all the compiling take far less.


def free_layers():
    """A layer that outlives QGIS crashes Python when it is freed.

    QGIS never frees an exception of an algorithm in Python, nor therefore the callers' variables.
    """
    gc.collect()
    for kind in (core.QgsProcessingContext, core.QgsMapLayer):
        for held in gc.get_objects():
            if issubclass(type(held), kind) and not sip.isdeleted(held) and sip.ispyowned(held):
                sip.delete(held)


@pytest.fixture(scope="session")
def application():
    signal.alarm(MOST_SECONDS)
    # Not under pytest's own folder, which is kept, since the environment takes most of a gigabyte.
    with tempfile.TemporaryDirectory(prefix="profil é ") as root:
        profile = make_profile(Path(root))
        os.environ.update(QT_QPA_PLATFORM="offscreen", QGIS_CUSTOM_CONFIG_PATH=root)
        QCoreApplication.setOrganizationName("QGIS")
        QCoreApplication.setApplicationName("QGIS3")
        QSettings.setDefaultFormat(QSettings.Format.IniFormat)
        QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, str(profile))
        started = core.QgsApplication([], True, str(profile))
        started.initQgis()
        sys.path.append(str(Path(started.pkgDataPath(), "python", "plugins")))
        from processing.core.Processing import Processing

        Processing.initialize()
        assert Path(started.qgisSettingsDirPath()) == profile
        yield started
        core.QgsProject.instance().clear()
        free_layers()
        started.exitQgis()


@pytest.fixture(scope="session")
def plugin_folder(application):
    """Unpacked and started as QGIS's own installer does it, which itself needs a window."""
    plugins = Path(application.qgisSettingsDirPath(), "python", "plugins")
    shutil.unpack_archive(ZIP, plugins)
    sys.path.insert(0, str(plugins))
    qgis.utils.plugin_paths = [str(plugins)]
    qgis.utils.updateAvailablePlugins()
    assert qgis.utils.loadPlugin(PLUGIN) and qgis.utils.startProcessingPlugin(PLUGIN)
    assert Path(sys.modules[PLUGIN].__file__).parent == plugins / PLUGIN
    return plugins / PLUGIN


@pytest.fixture(scope="session")
def leaked(plugin_folder, tmp_path_factory):
    """Set for the whole session. The command must see none of them."""
    shadows = tmp_path_factory.mktemp("shadows")
    (shadows / "numpy.py").write_text("raise ImportError('This is the numpy of QGIS.')")
    own_proj = next(p for p in core.QgsProjUtils.searchPaths() if Path(p, "proj.db").exists())
    variables = {
        "PYTHONHOME": str(shadows),
        "PYTHONPATH": str(shadows),
        "PROJ_LIB": own_proj,
        "PROJ_DATA": own_proj,
        "PIP_TARGET": str(shadows / "target"),
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        yield variables


@pytest.fixture(scope="session")
def set_up(leaked, tmp_path_factory):
    """What a first job said before the set-up, the set-up's log, and the environment's folder."""
    survey = write_survey(tmp_path_factory.mktemp("first") / "survey.gpkg")
    with pytest.raises(core.QgsProcessingException) as refusal:
        run("grid", INPUT=survey, FIELD="elev")
    log = Log()
    return str(refusal.value), log, Path(run("setup", log)["FOLDER"])


@pytest.fixture(autouse=True)
def empty_project(set_up):
    yield
    core.QgsProject.instance().clear()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "données d'été").mkdir()
    return tmp_path / "données d'été"


@pytest.fixture
def survey(folder):
    return write_survey(folder / "levé 1.gpkg")


@pytest.fixture
def command(set_up, leaked, folder):
    """Runs geo-csrbf as from a shell, with none of the plugin's code, and returns its output."""

    def run_command(*arguments, **variables):
        clean = {name: value for name, value in os.environ.items() if name not in leaked}
        line = [set_up[2] / "bin" / "geo-csrbf", *map(str, arguments)]
        done = subprocess.run(
            line, cwd=folder, env=clean | variables, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        return done.stdout

    return run_command
