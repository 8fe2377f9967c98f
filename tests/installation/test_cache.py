"""Whatever is wrong with the cache of compiled code costs only time."""

import sys

import pytest

COMPILING, NOT_KEPT = "is compiling", "cannot keep its compiled code"

# Permissions would not stop the administrator, as whom tests often run.
READ_ONLY = """
import errno, os, sys
def refuse(event, arguments):
    writes = event == "os.mkdir" or event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes and str(arguments[0]).startswith(os.environ["NUMBA_CACHE_DIR"]):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(refuse)
"""
# As on a full disk, a file can be made, and writing to it fails part of the way.
FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"


def truncated(content):
    return content[: len(content) // 2]


def with_one_bit_wrong(content):
    middle = len(content) // 4
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damaged", [truncated, with_one_bit_wrong])
def test_a_damaged_file_is_replaced(jobs, damaged):
    jobs.run()
    for file in jobs.files():
        file.write_bytes(damaged(file.read_bytes()))
    assert COMPILING in jobs.run()
    assert COMPILING not in jobs.run()


def test_a_read_only_cache_is_still_read(jobs):
    assert jobs.run(READ_ONLY).count(NOT_KEPT) == 1
    assert not jobs.files()
    jobs.run()
    assert COMPILING not in jobs.run(READ_ONLY)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of files")
def test_a_full_cache_keeps_no_unfinished_file(jobs):
    assert "NUMBA_CACHE_DIR" in jobs.run(FULL)
    assert not jobs.files()


def test_four_processes_can_start_at_once(jobs):
    for process in [jobs.start() for _ in range(4)]:
        assert NOT_KEPT not in jobs.finish(process)
    assert COMPILING not in jobs.run()


def test_a_disabled_compiler_gives_our_own_error(jobs):
    _, err = jobs.start(NUMBA_DISABLE_JIT="1").communicate()
    assert err.splitlines()[-1].startswith("geo_csrbf.errors.OptionError: NUMBA_DISABLE_JIT")


@pytest.mark.parametrize(
    "removal",
    [
        "from numba.core.compiler import CompileResult; del CompileResult._reduce",
        "from numba.core.compiler import CompileResult; del CompileResult._rebuild",
    ],
)
def test_a_numba_without_its_private_methods_compiles_every_time(jobs, removal):
    jobs.run(removal)
    assert COMPILING in jobs.run(removal)


def test_a_dispatcher_without_a_private_cache_is_left_alone():
    from geo_csrbf.core.jit_cache import attach_cache

    class Dispatcher:
        pass

    attach_cache(dispatcher := Dispatcher())
    assert not vars(dispatcher)
