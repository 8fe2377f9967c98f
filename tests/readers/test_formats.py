"""The same points through every format, and what is particular to each."""

import sys
import zipfile

import dask
import dask_geopandas
import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

from geo_csrbf.errors import CRSError, CsrbfWarning, DataError, FileError, MissingExtraError
from geo_csrbf.io.readers import parquet, read_points

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

RNG = np.random.default_rng(0)
XY = (RNG.uniform(0, 1000, (60, 2)) + np.array([500_000, 5_200_000])).round(2)
XYZ = np.column_stack([XY, (np.sin(XY[:, 0] / 300) * 50 + RNG.normal(size=60)).round(2)])
TABLE = pd.DataFrame(XYZ, columns=["x", "y", "z"])
POINTS = gpd.GeoDataFrame(TABLE[["z"]], geometry=shapely.points(XY), crs=32633)


def write_lidar(path, classes=2, withheld=False):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.01] * 3, [500_000, 5_200_000, 0]
    header.add_crs(pyproj.CRS(32633))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = XYZ.T
    cloud.classification = np.broadcast_to(classes, len(XYZ))
    cloud.withheld = np.broadcast_to(withheld, len(XYZ))
    cloud.write(path)


def write_netcdf(path):
    mapping = xr.Variable((), 0, pyproj.CRS(32633).to_cf())
    TABLE.to_xarray().assign(crs=mapping).to_netcdf(path)


def write_zipped_shapefile(path):
    POINTS.to_file(path.with_name("inner.shp"))
    with zipfile.ZipFile(path, "w") as archive:
        for part in path.parent.glob("inner.*"):
            archive.write(part, part.name)


def write_folder(path, frame=POINTS):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for start in (0, 20, 40):
        frame.iloc[start : start + 20].to_parquet(path / f"{start:02}.parquet", row_group_size=5)


WITHOUT_CRS = {
    "a.csv": lambda path: TABLE.to_csv(path, index=False),
    "a.tsv.gz": lambda path: TABLE.to_csv(path, sep="\t", index=False),
    "a.xyz": lambda path: np.savetxt(path, XYZ),
    "a.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "a.parquet": TABLE.to_parquet,
    "tables": lambda path: write_folder(path, TABLE),
}
WITH_CRS = {
    **dict.fromkeys(["a.gpkg", "a.shp", "a.geojson"], POINTS.to_file),
    "a.fgb": lambda path: POINTS.to_file(path, spatial_index=False),
    "a.zip": write_zipped_shapefile,
    "a.geoparquet": POINTS.to_parquet,
    "arrow.parquet": lambda path: POINTS.to_parquet(path, geometry_encoding="geoarrow"),
    "a.nc": write_netcdf,
    "a.las": write_lidar,
    "a.laz": write_lidar,
    "points": write_folder,
}
WRITERS = WITHOUT_CRS | WITH_CRS


def through(folder, name, column="z"):
    WRITERS[name](folder / name)
    return read_points(folder / name, column, crs=32633 if name in WITHOUT_CRS else None)


def xyz(points):
    return np.column_stack([points.geometry.x, points.geometry.y, points["z"]])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("column", ["z", None])
def test_every_format_gives_the_same_points(tmp_path, name, column):
    (points,) = dask.compute(through(tmp_path, name, column))
    np.testing.assert_allclose(xyz(points), XYZ, rtol=0, atol=1e-8)
    assert points.crs == 32633
    assert list(points.index) == list(range(60)) or "." not in name


def test_every_format_gives_the_same_raster(tmp_path):
    expected = POINTS.csrbf.smooth("z", resolution=100)["z"].values
    for name in WRITERS:
        grid = through(tmp_path, name).csrbf.smooth("z", resolution=100)
        np.testing.assert_allclose(grid["z"], expected, rtol=0, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("suffix", ["xlsx", "gpkg", "geojson", "parquet", "nc", "las", "laz"])
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    WRITERS[path.name](path)
    path.write_bytes(path.read_bytes()[: -300 if suffix != "gpkg" else 5000])
    with pytest.raises(FileError, match=path.name):
        read_points(path)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "python_calamine", "excel"),
        ("a.laz", "laspy", "lidar"),
        ("a.nc", "netCDF4", "netcdf"),
        ("a.parquet", "pyarrow.parquet", "parquet"),
    ],
)
def test_a_missing_reader_names_its_install_command(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf"\[{extra}\].*pip install"):
        read_points(tmp_path / name)


def test_vertices_are_points_with_their_features_values(tmp_path):
    shapes = ["LINESTRING Z (0 0 5, 1 1 6)", None, "MULTIPOINT Z (2 2 7, 3 3 8)"]
    contours = gpd.GeoDataFrame({"level": [1, 2, 3]}, geometry=shapely.from_wkt(shapes), crs=2154)
    contours.to_file(tmp_path / "a.gpkg")
    points = read_points(tmp_path / "a.gpkg")
    assert list(points["level"]) == [1, 1, 2, 3, 3]
    np.testing.assert_array_equal(points["z"], [5, 6, np.nan, 7, 8])
    np.testing.assert_array_equal(points.geometry.x, [0, 1, np.nan, 2, 3])


def test_layers(tmp_path):
    path = tmp_path / "a.gpkg"
    POINTS.buffer(1).to_file(path, layer="plots")
    POINTS.to_file(path, layer="wells")
    assert len(read_points(path)) == 60
    POINTS.iloc[:7].to_file(path, layer="springs")
    assert len(read_points(path, layer="Springs")) == 7
    for layer, message in [(None, "layer="), ("plots", "1 is a polygon"), ("b", "It has 'plots'")]:
        with pytest.raises(DataError, match=message):
            read_points(path, layer=layer)


def test_lidar_classes(tmp_path):
    path, classes = tmp_path / "a.laz", np.tile([2, 5, 7], 20)
    write_lidar(path, classes, withheld=np.arange(60) == 0)
    np.testing.assert_allclose(xyz(read_points(path, classes="ground")), XYZ[3::3])
    assert len(read_points(path, classes=[2, 5])) == 39
    with pytest.warns(CsrbfWarning, match="20 points .* noise"):
        read_points(path)
    with pytest.raises(DataError, match=r"class 9\. Its classes are 2 \(19 points\), 5"):
        read_points(path, classes=9)


def test_stations_with_times_become_rows(tmp_path):
    days = pd.date_range("2024-01-01", periods=3)
    xr.Dataset(
        {"rain": (("time", "station"), np.arange(6.0).reshape(3, 2)), "h": ("station", [7, 8])},
        {
            "time": days,
            "a": ("station", [10.0, 11.0], {"units": "degrees_east"}),
            "b": ("station", [50.0, 51.0], {"units": "degrees_north"}),
        },
    ).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(CsrbfWarning, match="taken as WGS 84"):
        points = read_points(tmp_path / "a.nc").sort_values("rain")
    assert list(points.geometry.x) == [10, 11] * 3
    assert list(points["h"]) == [7, 8] * 3
    assert list(points["time"]) == list(days.repeat(2))
    assert len(read_points(tmp_path / "a.nc", "h", crs=4326)) == 2


def test_a_folder_is_read_lazily_in_bounded_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_PARTITION_ROWS", 10)
    gappy = POINTS.assign(z=[1] * 59 + [-9999], unused="a")
    write_folder(tmp_path / "points", gappy)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        points = read_points(tmp_path / "points", "Z", nodata=-9999)
    assert isinstance(points, dask_geopandas.GeoDataFrame)
    assert (points.npartitions, points.crs, list(points.columns)) == (6, 32633, ["Z", "geometry"])
    np.testing.assert_array_equal(points["Z"].compute(), [1] * 59 + [np.nan])


def test_a_folder_must_hold_one_kind_of_table(tmp_path):
    with pytest.raises(FileError, match="without Parquet"):
        read_points(tmp_path)
    POINTS.to_parquet(tmp_path / "a.parquet")
    POINTS.to_crs(4326).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(CRSError, match="different coordinate"):
        read_points(tmp_path)
    POINTS.rename(columns={"z": "h"}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(DataError, match="differ in the columns 'h', 'z'"):
        read_points(tmp_path)


@pytest.mark.parametrize("name", ["a!b.gpkg", "what?.shp", "a;b.geojson"])
def test_a_vector_file_may_have_any_name(name, tmp_path):
    points = gpd.GeoDataFrame(
        {"h": [1.5, 2.5]}, geometry=gpd.points_from_xy([9, 10], [46, 47]), crs=4326
    )
    stem, suffix = name.rsplit(".", 1)
    points.to_file(tmp_path / f"plain.{suffix}")
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem(stem))
    assert read_points(tmp_path / name).h.tolist() == [1.5, 2.5]
