"""GMT, GDAL and netCDF4 find the place, the CRS and the values of what we write."""

import json
import re

import geopandas as gpd
import netCDF4
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from pyproj import CRS

from geo_csrbf import FileError
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.masks import Within
from geo_csrbf.geo.rasters import grid_of, open_raster
from geo_csrbf.io.writers.formats import write_raster
from geo_csrbf.io.writers.point_files import write_points

NAMES = ["out.tif", "out.nc", "out.zarr"]
CELLS = np.arange(12.0).reshape(3, 4) - 2
TRANSFORM = [500_003, 10, 0, 5_000_001, 0, -10]


def ours(crs=32633, source=None, **attrs):
    """Its edges are not multiples of the cell size, from which GMT would guess the registration."""
    grid = Grid(500_003, 5_000_001, 10, 10, 4, 3, CRS(crs))
    elev = xr.Variable(("y", "x"), CELLS, attrs, {"grid_mapping": "spatial_ref"})
    return xr.Dataset({"elev": elev}, grid.coordinates(source and CRS(source)))


def crs_of(info):
    return CRS(info["coordinateSystem"]["wkt"])


@pytest.mark.parametrize("origin", ["ours", "rioxarray"])
def test_gmt_reads_netcdf(tool, tmp_path, origin):
    grid = ours(units="µg/m³").assign_attrs(title="Åre")
    if origin == "rioxarray":
        grid.spatial_ref.attrs["crs_wkt"] = grid.spatial_ref.attrs["spatial_ref"] = CRS(
            32633
        ).to_wkt()
    write_raster(grid.assign(other=grid.elev * 2), tmp_path / "out.nc")
    info = [float(word) for word in tool("gmt", "grdinfo", "-C", "out.nc").split()[1:]]
    assert info[:11] == [500_003, 500_043, 4_999_971, 5_000_001, -2, 9, 10, 10, 4, 3, 1]
    x, y, z = np.loadtxt(tool("gmt", "grd2xyz", "out.nc?other").splitlines()).T
    np.testing.assert_array_equal([x[:4], y[:4]], [grid.x, [grid.y[0]] * 4])
    np.testing.assert_array_equal(z, 2 * CELLS.ravel())
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file.title, file["elev"].units) == ("Åre", "µg/m³")


def test_gmt_reads_what_xarray_writes_of_a_grid(tool, tmp_path):
    ours().to_netcdf(tmp_path / "out.nc")
    assert tool("gmt", "grdinfo", "-C", "out.nc").split()[9:11] == ["4", "3"]
    assert CRS(ours().spatial_ref.crs_wkt) == CRS(32633)


def test_actual_range_is_that_of_the_cells_written(make_grid, tmp_path):
    grid = make_grid(300, 600).chunk(256)
    grid.elev.attrs["actual_range"] = grid.x.attrs["actual_range"] = [-99.0, 99.0]
    packed = (grid.elev.fillna(-50) * 10).astype("i2").assign_attrs(_FillValue=-500, scale_factor=2)
    write_raster(grid.assign(empty=grid.elev * np.nan, packed=packed), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        for name in ("elev", "packed"):
            assert list(file[name].actual_range) == [file[name][:].min(), file[name][:].max()]
        assert "actual_range" not in file["empty"].ncattrs() + file["x"].ncattrs()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("crs", "source", "expected"),
    [
        (32633, None, 32633),
        (2255, None, 2255),
        (2053, None, 2053),
        (27572, None, 27572),
        (27700, 7405, 7405),
        (26915, "EPSG:4269+6360", "EPSG:26915+6360"),
    ],
)
def test_gdal_finds_the_place_and_the_crs(tool, tmp_path, name, crs, source, expected):
    write_raster(ours(crs, source), tmp_path / name)
    info = json.loads(tool("gdalinfo", "-json", "-mm", name))
    assert info["geoTransform"] == TRANSFORM
    assert crs_of(info).equals(CRS(expected))
    assert (info["bands"][0]["computedMin"], info["bands"][0]["computedMax"]) == (-2, 9)


@pytest.mark.parametrize("name", NAMES)
def test_stale_statistics_are_not_copied(tool, tmp_path, name):
    write_raster(ours(STATISTICS_MAXIMUM=777, survey="first"), tmp_path / name)
    info = tool("gdalinfo", name)
    assert "survey=first" in info
    # A GeoTIFF has statistics of its own, and these are its true maximum.
    expected = ["9.0"] if name.endswith(".tif") else []
    assert re.findall(r"STATISTICS_MAXIMUM=(.*)", info) == expected


@pytest.mark.parametrize("name", NAMES)
def test_our_own_file_of_several_variables_is_a_template_and_a_covariate(tmp_path, name):
    grid = ours(27700, 7405)
    stack = grid.elev.expand_dims(time=[1, 2])
    path = write_raster(grid.assign(twice=2 * grid.elev, rain=stack), tmp_path / name)
    found = grid_of(path, "like")
    assert (found.bounds, found.width, found.height) == (grid.rio.bounds(), 4, 3)
    assert found.crs.to_epsg() == 27700
    np.testing.assert_array_equal(open_raster(str(path), "twice").read(), 2 * CELLS)


def test_netcdf_that_is_no_grid_is_refused(tmp_path):
    xr.Dataset({name: (("a", "b"), CELLS) for name in "uv"}).to_netcdf(tmp_path / "table.nc")
    with pytest.raises(FileError, match=r"like: .* no x and y"):
        grid_of(tmp_path / "table.nc", "like")


@pytest.mark.parametrize(("suffix", "cog"), [(".tif", 0), (".tif", 1), (".nc", 0), (".zarr", 0)])
@pytest.mark.parametrize("name", ["new!/a!b", "why?/a?b=c", "#1 [é]/50%;x", "a::b/c"])
def test_paths_may_hold_what_urls_reserve(tmp_path, monkeypatch, name, suffix, cog):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / f"{name}{suffix}"
    path.parent.mkdir()
    write_raster(ours(), f"{name}{suffix}", cog=cog)
    assert list(tmp_path.glob("*/*")) == [path]
    np.testing.assert_array_equal(open_raster(f"{name}{suffix}", "elev").read(), CELLS)


@pytest.mark.parametrize("name", ["new!/a", "new/a!b;c?"])
def test_so_may_those_of_masks_and_points(tool, tmp_path, name):
    folder, stem = (tmp_path / name).parent, (tmp_path / name).name
    folder.mkdir()
    gpd.GeoSeries([shapely.box(0, 0, 2, 3)], crs=32634).to_file(tmp_path / "plain.shp")
    for part in list(tmp_path.glob("plain.*")):
        part.rename(folder / f"{stem}{part.suffix}")
    mask = Within.polygons(folder / f"{stem}.shp", CRS(32633))
    assert (mask.shape.area, mask.crs.to_epsg()) == (6, 32634)
    points = gpd.GeoDataFrame({"z": [7.5]}, geometry=[shapely.Point(1, 2)], crs=32633)
    write_points(points, folder / f"{stem}.fgb")
    assert "POINT (1 2)" in tool("ogrinfo", "-al", f"{name}.fgb")


def test_a_failure_that_gdal_tidied_up_is_not_blamed_on_rights(tmp_path, monkeypatch):
    def copy(*_, **__):
        raise rasterio.errors.RasterioIOError("TIFFAppendToStrip:Write error at scanline 0")

    monkeypatch.setattr(rasterio.shutil, "copy", copy)
    with pytest.raises(FileError, match="Free some space") as caught:
        write_raster(ours(), tmp_path / "out.tif", cog=True)
    assert "its rights" not in str(caught.value)
