import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from geo_csrbf.cli import execute


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """survey.csv in the working folder: a noisy hill, and a plane that every fit reproduces."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 1000, (2, 120)).round(2)
    table = pd.DataFrame(
        {
            "x": 500_000 + east,
            "y": 5_200_000 + north,
            "elev": 100 + 20 * np.sin(east / 300) * np.cos(north / 400) + rng.normal(0, 0.3, 120),
            "plane": 3 + 0.03 * east - 0.04 * north,
        }
    )
    table.to_csv("survey.csv", index=False)
    return table


@pytest.fixture
def run(capsys):
    """Run a command line in this process, and check its exit status."""

    def run(line, status=0):
        found = execute(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err)

    return run
