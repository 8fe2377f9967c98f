"""However a write ends early, the earlier output is intact and nothing looks finished."""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from geo_csrbf.errors import FileError
from geo_csrbf.io.atomic import replacing
from geo_csrbf.io.model_file import write_model
from geo_csrbf.io.writers.formats import write_raster

resource = pytest.importorskip("resource", reason="these faults are staged with POSIX calls")

FORMATS = [("out.tif", False), ("out.tif", True), ("out.nc", False), ("out.zarr", False)]

STALLING_WRITE = """
import signal, sys, time
import dask, dask.array as da, numpy as np, xarray as xr
from geo_csrbf.io.writers.geotiff import write_geotiff

signal.signal(signal.SIGINT, signal.default_int_handler)

def chunk(block_id):
    if block_id == (0, 20):
        print("part written", flush=True)
    time.sleep(0.05 * (block_id[1] > 0))
    return np.ones((256, 256))

cells = da.map_blocks(chunk, chunks=((256,), (256,) * 21), meta=np.empty((0, 0)))
cells = da.concatenate([cells, cells.map_blocks(lambda v: time.sleep(0.3) or v, meta=cells._meta)])
grid = xr.DataArray(cells, coords={"y": np.arange(512), "x": np.arange(256 * 21)})
with dask.config.set(num_workers=2):
    write_geotiff(grid, sys.argv[1])
"""


def contents(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


@contextmanager
def disk_full_after(size):
    """Writes past ``size`` bytes of any file fail, as they do on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("share", [0.0005, 0.5, 0.9999])
@pytest.mark.parametrize(("name", "cog"), FORMATS)
def test_full_disk(make_grid, tmp_path, capfd, name, cog, share):
    grid = make_grid(260, 520).chunk(256)
    write_raster(grid, tmp_path / name, cog=cog)
    before = contents(tmp_path)
    largest = max(len(data) for data in before.values() if data)
    with pytest.raises(FileError, match="Free some space"), disk_full_after(int(share * largest)):
        write_raster(grid, tmp_path / name, cog=cog)
    assert contents(tmp_path) == before


def test_full_disk_while_saving_a_surface(tmp_path):
    write_model(tmp_path / "fit.nc", {}, {"c": np.ones(3)})
    before = contents(tmp_path)
    with pytest.raises(FileError, match="Free some space"), disk_full_after(50_000):
        write_model(tmp_path / "fit.nc", {}, {"c": np.ones(10_000)})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize(("name", "cog"), FORMATS)
def test_a_chunk_that_fails(make_grid, tmp_path, name, cog, fault):
    def chunk(values, block_id):
        if block_id == (0, 1):
            raise fault
        return values

    write_raster(make_grid(), tmp_path / name, cog=cog)
    before = contents(tmp_path)
    cells = make_grid(10, 700).elev.chunk(256)
    failing = cells.copy(data=cells.data.map_blocks(chunk, meta=np.empty((0, 0))))
    with pytest.raises(fault):
        write_raster(failing, tmp_path / name, cog=cog)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_signal_in_mid_write(make_grid, tmp_path, name):
    stop = getattr(signal, name)
    path = write_raster(make_grid(), tmp_path / "out.tif")
    before = contents(tmp_path)
    command = [sys.executable, "-c", STALLING_WRITE, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as writer:
        assert writer.stdout.readline() == b"part written\n"
        writer.send_signal(stop)
    assert writer.returncode == -stop
    assert path.read_bytes() == before[path]
    if stop == signal.SIGKILL:
        left = set(contents(tmp_path)) - {path}
        assert left
        assert all(file.relative_to(tmp_path).parts[0].startswith(".") for file in left)
        assert {file.suffix for file in left} == {"", ".partial"}
        write_raster(make_grid(), path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_in_progress_is_not_cleared_away_by_another(tmp_path):
    path = tmp_path / "out.txt"
    with replacing(path) as slow:
        slow.write_text("slow")
        with replacing(path) as quick:
            quick.write_text("quick")
    assert path.read_text() == "slow"


@contextmanager
def not_root():
    """Permissions do not bind root."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


def test_unwritable_folder(make_grid):
    with tempfile.TemporaryDirectory() as name:
        folder, grid = Path(name), make_grid()
        path = write_raster(grid, folder / "out.tif")
        before = contents(folder)
        folder.chmod(0o555)
        with pytest.raises(FileError, match="Permission denied"), not_root():
            write_raster(grid + 1, path)
        assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "message"), [("missing/out.tif", "no folder"), ("folder.tif", "not a regular file")]
)
def test_an_impossible_target(make_grid, tmp_path, name, message):
    (tmp_path / "folder.tif").mkdir()
    with pytest.raises(FileError, match=message):
        write_raster(make_grid(), tmp_path / name)


def test_a_link_and_the_files_mode_survive(tmp_path):
    real, link = tmp_path / "real.txt", tmp_path / "link.txt"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o640)
