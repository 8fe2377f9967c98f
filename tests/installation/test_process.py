"""The command's shortcuts through private names, and a temporary disk with no room."""

import subprocess
import sys

import pytest


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


@pytest.mark.parametrize("removal", ["pass", "del atexit._run_exitfuncs"])
def test_exit_handlers_run_with_or_without_the_private_name(removal):
    code = f"""
import atexit; {removal}
from geo_csrbf.cli import process
atexit.register(print, "handled")
process.leave(0)
"""
    assert python(code) == "handled"


@pytest.mark.parametrize("change", ["del utils._derived_from", "utils._derived_from = lambda a: a"])
def test_a_dask_whose_private_function_has_changed_is_left_alone(change):
    code = f"""
from dask import utils; {change}
from geo_csrbf.cli import process
before = dict(vars(utils))
process.take_over()
with process.importing():
    print(vars(utils) == before)
"""
    assert python(code) == "True"


def test_a_full_temporary_disk_leaves_arrays_in_memory_and_says_nothing_at_exit():
    pytest.importorskip("resource")
    code = """
import resource, numpy
from geo_csrbf.ingest.spilling import moved_to_disk
first = moved_to_disk(numpy.arange(100.0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
second = numpy.arange(200.0)
print(first.sum(), moved_to_disk(second) is second)
"""
    assert python(code) == "4950.0 True"
