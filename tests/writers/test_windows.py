"""What Windows does differently, as far as it can be staged on any system."""

import errno
import os
import runpy
import signal
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

from geo_csrbf import FileError
from geo_csrbf.io.atomic import replacing
from geo_csrbf.io.writers.formats import write_raster


@pytest.fixture
def hold_open(monkeypatch):
    """Windows refuses to move or replace what another program has open."""

    def hold(path):
        def guarded(move):
            def attempt(source, target):
                if path in (Path(source), Path(target)):
                    raise PermissionError(errno.EACCES, "Access is denied")
                move(source, target)

            return attempt

        monkeypatch.setattr(os, "replace", guarded(os.replace))
        monkeypatch.setattr(os, "rename", guarded(os.rename))

    return hold


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr"])
def test_the_finished_raster_is_kept_when_the_target_is_open(
    make_grid, tmp_path, hold_open, suffix
):
    grid = make_grid()
    hold_open(write_raster(grid, tmp_path / f"out{suffix}"))
    for step, kept in ((1, f"out.new{suffix}"), (2, f"out.new2{suffix}")):
        with pytest.raises(FileError, match=f"finished result is in .*{kept}"):
            write_raster(grid + step, tmp_path / f"out{suffix}")
    files = [tmp_path / f"{stem}{suffix}" for stem in ("out", "out.new", "out.new2")]
    assert set(tmp_path.iterdir()) == set(files)
    for step, file in enumerate(files):
        with xr.open_dataset(file, engine="rasterio" if suffix == ".tif" else None) as back:
            cells = back.band_data[0] if suffix == ".tif" else back.elev
            np.testing.assert_array_equal(cells, grid.elev + step)


def test_a_kept_raster_keeps_the_crs_beside_it(make_grid, tmp_path, hold_open):
    rotated = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229"
    hold_open(tmp_path / "out.tif")
    with pytest.raises(FileError, match="hold it open"):
        write_raster(make_grid().rio.write_crs(rotated), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.new.tif") as file:
        assert "ob_tran" in file.crs.to_proj4()


def test_the_temporary_folder_is_an_ordinary_one_with_an_ascii_name(tmp_path):
    (tmp_path / "ordinary").mkdir()
    with replacing(tmp_path / "höjd 標高.nc") as temporary:
        assert str(temporary.relative_to(tmp_path)).isascii()
        assert temporary.parent.stat().st_mode == (tmp_path / "ordinary").stat().st_mode
        temporary.touch()


def test_the_tests_import_without_sigkill(monkeypatch):
    monkeypatch.delattr(signal, "SIGKILL", raising=False)
    for file in Path(__file__).parents[1].rglob("test_*.py"):
        if "SIGKILL" in file.read_text("utf-8"):
            assert any(name.startswith("test_") for name in runpy.run_path(str(file)))
