import sys
import time

import dask
import pytest

from geo_csrbf import progress
from geo_csrbf.progress import progress_bar


@pytest.fixture
def terminal(capsys, monkeypatch):
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda self: True, raising=False)


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)


def work():
    dask.compute([dask.delayed(time.sleep)(0.06) for _ in range(3)], scheduler="sync")


def test_nothing_is_printed_into_a_pipe(capsys):
    with progress_bar("Fitting"):
        work()
    assert capsys.readouterr() == ("", "")


def test_a_terminal_sees_one_bar_across_computations(capsys, terminal):
    with progress_bar("Fitting"):
        work()
        with progress_bar("Inner", True):
            work()
    out, err = capsys.readouterr()
    assert "Fitting" in err and "/6" in err
    assert "Inner" not in err and not out


def test_switching_it_off_silences_the_steps_inside(capsys, terminal):
    with progress_bar("Fitting", False), progress_bar("Inner"):
        work()
    assert capsys.readouterr() == ("", "")


def test_an_error_leaves_no_callback_behind():
    with pytest.raises(ZeroDivisionError), progress_bar("Fitting", True):
        dask.delayed(divmod)(1, 0).compute()
    assert not dask.callbacks.Callback.active
