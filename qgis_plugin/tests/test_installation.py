"""Setting up, upgrading, and keeping the command apart from QGIS."""

import subprocess
import sys
import zipfile

import numpy as np
import pytest
from qgis import core
from running import Log, cells, centres, run
from surveys import plane


def test_a_job_asks_for_the_set_up_which_shows_its_progress(set_up, application):
    refusal, log, environment = set_up
    assert "Run “Set up geo_csrbf”" in refusal
    assert len(log.percents) > 20 and log.percents == sorted(log.percents)
    assert str(environment).startswith(application.qgisSettingsDirPath())


def test_none_of_the_commands_libraries_enters_qgis(survey):
    run("grid", INPUT=survey, FIELD="plane", RESOLUTION="100")
    assert not {"geo_csrbf", "click", "dask", "numba", "rasterio", "xarray"} & set(sys.modules)


@pytest.mark.parametrize("name", ["PYTHONHOME", "PYTHONPATH"])
def test_the_leaks_that_every_test_runs_with_would_break_the_command(command, leaked, survey, name):
    with pytest.raises(RuntimeError, match=r"encodings|numpy of QGIS"):
        command("info", survey, **{name: leaked[name]})


@pytest.fixture
def name_command():
    from processing.core.ProcessingConfig import ProcessingConfig

    yield lambda path: ProcessingConfig.setSettingValue("GEO_CSRBF_COMMAND", str(path))
    ProcessingConfig.setSettingValue("GEO_CSRBF_COMMAND", "")


def test_a_setting_names_another_command_which_sees_no_leak(
    name_command, set_up, leaked, survey, folder
):
    wrapper = folder / "own command"
    wrapper.write_text(f'#!/bin/sh\nenv > "$0.variables"\nexec "{set_up[2]}/bin/geo-csrbf" "$@"\n')
    wrapper.chmod(0o755)
    name_command(wrapper)
    surface = run("grid", INPUT=survey, FIELD="plane", RESOLUTION="100")["OUTPUT"]
    np.testing.assert_allclose(cells(surface), plane(*centres(surface)), atol=1e-4)
    lines = (folder / "own command.variables").read_text().splitlines()
    seen = {line.partition("=")[0] for line in lines}
    assert "PATH" in seen and not seen & set(leaked)

    wrapper.unlink()
    with pytest.raises(core.QgsProcessingException, match=r"does not start.*Correct or clear"):
        run("grid", INPUT=survey, FIELD="plane")


def test_a_new_wheel_is_installed_by_the_next_job(plugin_folder, set_up, survey):
    (wheel,) = plugin_folder.glob("*.whl")
    with zipfile.ZipFile(wheel, "a") as archive:
        archive.writestr("geo_csrbf/newer.py", "print('upgraded')")
    logs = Log(), Log()
    for log in logs:
        run("grid", log, INPUT=survey, FIELD="plane", RESOLUTION="100")
    assert [any("Upgrading" in stage for stage in log.stages) for log in logs] == [True, False]
    python = set_up[2] / "bin" / "python"
    assert subprocess.check_output([python, "-I", "-m", "geo_csrbf.newer"]) == b"upgraded\n"
