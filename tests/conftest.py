import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which is not part of the repository."""
    folder = os.environ.get("GEO_CSRBF_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set GEO_CSRBF_DATA to the folder of public data sets")
    return Path(folder)


@pytest.fixture
def tool(tmp_path):
    """Runs an independent reader such as gmt or gdalinfo, which must not complain."""

    def run(program, *arguments):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
        done = subprocess.run([program, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run
