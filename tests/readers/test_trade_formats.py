"""Rasters, CAD and GPS files, workbooks and lidar keys, each written by another program."""

import gzip
import json
import re
import shutil
import struct
import subprocess
import time
import warnings
import zipfile
from pathlib import Path

import geopandas as gpd
import laspy
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import rasterio
import shapely

from geo_csrbf.errors import CRSError, CsrbfError, CsrbfWarning, DataError, FileError, LimitError
from geo_csrbf.geo.crs import height_unit
from geo_csrbf.io.readers import read_points
from geo_csrbf.io.readers.linework import read_lines

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

FILES = Path(__file__).parents[1] / "data" / "readers"
POINTS = [[500100.5, 5200200.25, 1234.5], [500300.0, 5200400.75, -12.25], [500500.5, 5200600, 7]]
CELLS = np.arange(12, dtype="float32").reshape(3, 4)
NORTH_UP = rasterio.Affine(10, 0, 500_000, 0, -10, 5_200_030)
LANDXML = """<?xml version="1.0"?><LandXML xmlns="http://www.landxml.org/schema/LandXML-1.2">
<Units><Metric linearUnit="meter"/></Units><CoordinateSystem epsgCode="32633"/>
<CgPoints><CgPoint name="A" code="CP">20 10 5</CgPoint><CgPoint pntRef="A"/></CgPoints>
<Surfaces><Surface name="Ground"><SourceData>
<Breaklines><Breakline name="kerb"><PntList3D>2 1 3 5 4 6</PntList3D></Breakline></Breaklines>
<Boundaries><Boundary bndType="outer"><PntList2D>0 0 0 9 7 9</PntList2D></Boundary></Boundaries>
</SourceData><Definition><Pnts><P id="1">8 7 9</P></Pnts></Definition></Surface></Surfaces>
</LandXML>"""
BLN = '2,1,"fault"\n0,0,5\n10,20,6\n\n4 0\n0 0\n5 0\n5 5\n0 0\n'


def xyz(points):
    return points.get_coordinates(include_z=True).to_numpy()


def write_raster(path, driver="GTiff", bands=(CELLS,), transform=NORTH_UP, **more):
    profile = {"width": 4, "height": 3, "count": len(bands), "dtype": "float32", "crs": 32633}
    with rasterio.open(path, "w", driver, transform=transform, **profile, **more) as file:
        file.write(np.array(bands))
    return path


def assert_cells(points, gaps=(), transform=NORTH_UP):
    x, y = rasterio.transform.xy(transform, *np.divmod(np.arange(12), 4))
    expected = np.delete(np.column_stack([x, y, CELLS.ravel()]), list(gaps), axis=0)
    np.testing.assert_allclose(xyz(points.sort_values("z")), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("driver", ["AAIGrid", "GSAG", "GSBG", "GS7BG", "HFA", "ENVI"])
def test_any_raster_is_known_by_its_content(tmp_path, driver):
    assert_cells(read_points(write_raster(tmp_path / "a!b?.dat", driver), src_crs=32633))


def test_a_geopackage_of_tiles(tmp_path):
    points = read_points(write_raster(tmp_path / "a.gpkg", "GPKG"))
    assert list(points.iloc[:, 0]) == list(range(12))


@pytest.mark.parametrize("terms", [(10, 0, 5e5, 0, 10, 5e6), (8, 6, 5e5, 6, -8, 5e6)])
def test_south_up_and_rotated_rasters(tmp_path, terms):
    transform = rasterio.Affine(*terms)
    assert_cells(read_points(write_raster(tmp_path / "a.tif", transform=transform)), (), transform)


def test_alpha_and_mask_bands_are_gaps(tmp_path):
    shown = np.where(CELLS == 5, 0, 255)
    path = write_raster(tmp_path / "alpha.tif", bands=(CELLS, shown), alpha="YES")
    assert_cells(read_points(path), [5])
    with rasterio.open(write_raster(tmp_path / "mask.tif", nodata=7), "r+") as file:
        file.write_mask(shown.astype("uint8"))
    assert_cells(read_points(tmp_path / "mask.tif"), [5, 7])


@pytest.mark.skipif(not shutil.which("gmt"), reason="needs GMT")
@pytest.mark.parametrize("kind", ["nf", "ns+s0.5", "cf"])
def test_gmt_grids(tmp_path, kind):
    x, y = rasterio.transform.xy(NORTH_UP, *np.divmod(np.arange(12), 4))
    np.savetxt(tmp_path / "a.xyz", np.delete(np.column_stack([x, y, CELLS.ravel()]), 5, axis=0))
    line = f"gmt xyz2grd a.xyz -R500000/500040/5200000/5200030 -I10 -r -Ga.grd={kind}"
    subprocess.run(line.split(), cwd=tmp_path, check=True)
    assert_cells(read_points(tmp_path / "a.grd", src_crs=32633).dropna(), [5])


def test_a_grid_that_claims_more_cells_than_it_has_bytes(tmp_path):
    header = "ncols 200000\nnrows 200000\nxllcorner 5\nyllcorner 5\ncellsize 1\n"
    (tmp_path / "a.asc").write_text(header + "1 2 3\n")
    with pytest.raises(FileError, match="too short"):
        read_points(tmp_path / "a.asc")


@pytest.mark.skipif(not shutil.which("ogr2ogr"), reason="needs GDAL's programs")
def test_a_layer_of_any_geometry_with_heights(tmp_path):
    source, path = FILES / "lines_and_one_polygon.gpkg", tmp_path / "a.gpkg"
    subprocess.run(["ogr2ogr", "-nlt", "GEOMETRYZ", path, source], check=True)
    with pytest.warns(CsrbfWarning, match="feature 5 is a polygon"):
        points = read_points(path)
    assert (points.crs, list(points["z"])) == (32633, list(np.repeat([400, 405, 410, 415], 6)))


def test_a_vector_file_with_marks_in_its_name(tmp_path):
    path = shutil.copy(FILES / "contours_z0.gpkg", tmp_path / "a!b?.gpkg")
    points = read_points(path)
    assert len(points) == 24
    assert not points.has_z.any()  # So that a fit asks for a column, and does not fit zeros.


def test_a_compressed_grid_is_not_taken_for_a_table(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress((FILES / "esri_grid.asc").read_bytes()))
    with pytest.raises(FileError, match="Unpack"):
        read_points(tmp_path / "a.gz")


def test_xls_ods_and_text_that_calls_itself_xls(tmp_path):
    table = pd.DataFrame(POINTS, columns=["x", "y", "z"])
    pyogrio.write_dataframe(table, tmp_path / "a.ods", driver="ODS")
    table.to_csv(tmp_path / "text.xls", sep="\t", index=False)
    for path in (tmp_path / "a.ods", tmp_path / "text.xls"):
        assert xyz(read_points(path, src_crs=32633)).tolist() == POINTS
    points = read_points(FILES / "survey.xls", src_crs=32633, time="day")
    assert xyz(points).tolist() == POINTS
    assert set(points["day"]) == {pd.Timestamp(2024, 1, 31)}


def dxf(*entities):
    codes = [
        0,
        "SECTION",
        2,
        "ENTITIES",
        *(code for e in entities for code in e),
        0,
        "ENDSEC",
        0,
        "EOF",
    ]
    return "".join(f"{code}\r\n" for code in codes)


DRAWING = dxf(
    (0, "POINT", 8, "SPOT", 10, 1, 20, 2, 30, 403),
    (0, "TEXT", 8, "SPOT", 10, 1.5, 20, 2, 30, 0, 40, 1, 1, "403"),
    (0, "LINE", 8, "EDGE", 10, 0, 20, 0, 30, 400, 11, 9, 21, 0, 31, 401),
    (0, "LINE", 8, "FRAME", 10, -5, 20, -5, 30, 0, 11, 20, 21, -5, 31, 0),
)


def test_dxf(tmp_path):
    (path := tmp_path / "a.dxf").write_text(DRAWING)
    with pytest.warns(CsrbfWarning, match="'FRAME', lie at height 0") as caught:
        read_points(path, src_crs=32633)
    layer = re.search("layer='(.*)'", str(caught[0].message))[1]
    points = read_points(path, layer=layer, src_crs=32633)
    assert xyz(points).tolist() == [[1, 2, 403], [0, 0, 400], [9, 0, 401]]
    assert list(read_lines(path)["Layer"]) == ["EDGE", "FRAME"]
    assert list(read_lines(path, layer="edge").geometry.to_wkt()) == [
        "LINESTRING Z (0 0 400, 9 0 401)"
    ]


def test_the_faces_of_a_triangulation_give_each_corner_once(tmp_path):
    faces = ["POLYGON Z ((0 0 1, 1 0 2, 0 1 3, 0 0 1))", "POLYGON Z ((1 1 4, 1 0 2, 0 1 3, 1 1 4))"]
    gpd.GeoSeries.from_wkt(faces, crs=2154).to_file(tmp_path / "a.gpkg")
    assert list(read_points(tmp_path / "a.gpkg", densify="auto")["z"]) == [1, 2, 3, 4]


def test_a_kmz_gives_all_its_folders(tmp_path):
    point = "<Point><coordinates>{}</coordinates></Point>"
    folder = "<Folder><name>{}</name><Placemark>" + point + "</Placemark></Folder>"
    body = folder.format("a", "11,47,400") + folder.format("b", "12,48,410")
    with zipfile.ZipFile(path := tmp_path / "a.kmz", "w") as archive:
        kml = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
        archive.writestr("doc.kml", kml)
        archive.writestr("files/icon.png", "")
    assert xyz(read_points(path)).tolist() == [[11, 47, 400], [12, 48, 410]]
    assert list(read_points(path, layer="b")["z"]) == [410]


def test_gpx_by_its_content(tmp_path):
    path = shutil.copy(FILES / "track.gpx", tmp_path / "track.xml")
    assert xyz(read_points(path))[0].tolist() == [11.4025, 47.2778, 415.77]
    assert shapely.get_num_coordinates(read_lines(path).geometry.iloc[0]) == 20


def test_landxml(tmp_path):
    (path := tmp_path / "a.xml").write_text(LANDXML, "utf-16")
    assert xyz(read_points(path)).tolist() == [[7, 8, 9]]
    assert xyz(read_points(path, layer="CgPoints")).tolist() == [[10, 20, 5]]
    lines = read_lines(path)
    assert list(lines.geometry.to_wkt()) == [
        "LINESTRING Z (1 2 3, 4 5 6)",
        "POLYGON ((0 0, 9 0, 9 7, 0 0))",
    ]
    assert (lines.crs, list(lines["kind"])) == (32633, ["breakline", "boundary"])
    assert list(read_lines(path, layer="breaklines")["name"]) == ["kerb"]
    path.write_text(LANDXML.replace('Metric linearUnit="meter"', 'Imperial linearUnit="foot"'))
    with pytest.raises(CRSError, match="another unit"):
        read_points(path)


def test_surfer_blanking_files(tmp_path):
    (path := tmp_path / "a.BLN").write_text(BLN)
    lines = read_lines(path)
    assert list(lines.geometry.to_wkt()) == [
        "LINESTRING Z (0 0 5, 10 20 6)",
        "POLYGON ((0 0, 5 0, 5 5, 0 0))",
    ]
    assert (list(lines["flag"]), lines["name"][1], lines.crs) == ([1, 0], "fault", None)
    path.write_text(BLN.replace("4 0", "5 0"))
    with pytest.raises(DataError, match="line 5"):
        read_lines(path)


def test_lines_of_a_gis_file(tmp_path):
    shapes = ["POINT (0 0)", "GEOMETRYCOLLECTION (POINT (1 1), LINESTRING (0 0, 1 1))", None]
    features = gpd.GeoDataFrame({"n": [1, 2, 3]}, geometry=shapely.from_wkt(shapes), crs=2154)
    features.iloc[:1].to_file(path := tmp_path / "a.gpkg", layer="wells")
    features.to_file(path, layer="faults")
    lines = read_lines(path)
    assert (lines.crs, lines.to_wkt().values.tolist()) == (2154, [[2, "LINESTRING (0 0, 1 1)"]])
    with pytest.raises(DataError, match="no lines or polygons in 'wells'"):
        read_lines(path, layer="wells")


def test_densifying_agrees_with_shapely(tmp_path):
    lines = gpd.GeoSeries.from_wkt(
        ["MULTILINESTRING Z ((0 0 0, 30 40 10, 30 41 0), (9 9 1, 9 0 2))"]
    )
    lines.set_crs(2154).to_file(path := tmp_path / "a.gpkg")
    points = read_points(path, densify="0.004 km")
    np.testing.assert_allclose(xyz(points)[:, :2], lines.segmentize(4).get_coordinates())
    np.testing.assert_allclose(points["z"][:14], np.linspace(0, 10, 14))
    assert len(read_points(path)) == 5
    with pytest.raises(LimitError, match="densify"):
        read_points(path, densify=1e-9)


def test_lines_that_are_dense_already_gain_no_points(tmp_path):
    x = np.arange(200.0)
    lines = [shapely.linestrings(x, 5 * n + np.sin(x / 9), n) for n in range(9)]
    gpd.GeoSeries(lines, crs=2154).to_file(tmp_path / "a.gpkg")
    assert len(read_points(tmp_path / "a.gpkg", densify="auto")) == 1800


@pytest.mark.parametrize(
    ("keys", "flat", "vertical", "metres"),
    [
        ({3072: 26995, 3076: 9003}, 2255, None, 1200 / 3937),
        ({3072: 2255, 4096: 5703, 4099: 9001}, 2255, 5703, 1),
        ({3072: 26915, 4096: 5703, 4099: 9003}, 26915, 6360, 1200 / 3937),
        ({3072: 26915, 4099: 9002}, 26915, None, 0.3048),
        ({3072: 26915, 4096: 5103, 4099: 9001}, 26915, None, 1),
    ],
)
def test_lidar_keys(tmp_path, keys, flat, vertical, metres):
    directory = [1, 1, 0, len(keys), *(n for key, v in keys.items() for n in (key, 0, 1, v))]
    cloud = laspy.create(point_format=1, file_version="1.2")
    cloud.vlrs.append(laspy.VLR("LASF_Projection", 34735, "", np.array(directory, "<u2").tobytes()))
    cloud.x, cloud.y, cloud.z = np.array(POINTS).T
    cloud.write(tmp_path / "a.las")
    for declared in (None, flat):
        crs = read_points(tmp_path / "a.las", src_crs=declared).crs
        assert crs.to_2d().to_epsg() == flat
        assert height_unit(crs) == pytest.approx(metres, rel=1e-9)
        assert vertical is None or crs.sub_crs_list[1].to_epsg() == vertical


def test_a_geoparquet_box_is_no_column(tmp_path):
    points = gpd.GeoDataFrame({"v": [1]}, geometry=[shapely.Point(1, 2)], crs=32633)
    points.to_parquet(tmp_path / "a.parquet", write_covering_bbox=True)
    assert list(read_points(tmp_path / "a.parquet").columns) == ["v", "geometry"]


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="pyarrow 21 added the type")
def test_parquets_own_geometry_type(tmp_path):
    class Wkb(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return json.dumps({"crs": pyproj.CRS(32633).to_json_dict()}).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, _):
            return cls(storage, "geoarrow.wkb")

    shapes = Wkb(pa.binary(), "geoarrow.wkb").wrap_array(
        pa.array(shapely.to_wkb(shapely.points(POINTS)))
    )
    pq.write_table(pa.table({"where": shapes}), tmp_path / "a.parquet", store_schema=False)
    points = read_points(tmp_path / "a.parquet")
    assert (points.crs, xyz(points).tolist()) == (32633, POINTS)


def kmz_of_spaces(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=4) as archive:
        archive.writestr("doc.kml", b"<kml>" + b" " * 70_000_000)


def landxml_with_entities(path):
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
    path.write_text(f'<!DOCTYPE LandXML [<!ENTITY e0 "1 ">{entities}]><LandXML>&e10;</LandXML>')


def xlsx_with_a_far_cell(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)


def xls_with_a_far_cell(path):
    stored = (FILES / "survey.xls").read_bytes()
    cell = stored.index(b"\xfd\x00\x0a\x00") + 4  # The row and column of the first text.
    path.write_bytes(stored[:cell] + struct.pack("<HH", 65535, 65535) + stored[cell + 4 :])


@pytest.mark.parametrize(
    "write", [kmz_of_spaces, landxml_with_entities, xlsx_with_a_far_cell, xls_with_a_far_cell]
)
def test_a_small_file_that_expands_absurdly_is_refused_quickly(tmp_path, write):
    write(path := tmp_path / f"a.{write.__name__.split('_')[0]}")
    start = time.monotonic()
    with pytest.raises(LimitError):
        read_points(path)
    assert time.monotonic() - start < 10


TABLES = [
    "geosoft_lines.xyz",
    "gslib.dat",
    "fixed_width_names.txt",
    "nmea_suffix.dat",
    "dms_split.csv",
    "pnezd_unsorted.csv",
]
OTHERS = ["esri_grid.asc", "las_user_defined.las", "ragged_timeseries.nc", "contours.kml"]
SAMPLES = {name: (FILES / name).read_bytes() for name in TABLES + OTHERS}
SAMPLES |= {"a.xml": LANDXML.encode(), "a.bln": BLN.encode(), "a.dxf": DRAWING.encode()}
PIECES = [b"", b" ", b"\n", b"/", b"-", b"9", b"0", b"1e999", b"nan", b'"', b"Line 3\n", b"O", b","]
READERS = {"a.bln": [read_lines], **{n: [read_points, read_lines] for n in ("a.xml", "a.dxf")}}
ROUNDS = 12


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_points_or_our_error(tmp_path, name):
    warnings.simplefilter("ignore")
    rng, path = np.random.default_rng(0), tmp_path / name
    for _ in range(ROUNDS):
        content = SAMPLES[name]
        for at in rng.integers(len(content), size=rng.integers(1, 4)):
            piece = PIECES[rng.integers(len(PIECES))]
            binary = name.endswith((".las", ".nc"))
            content = (
                content[:at] + piece + content[at + (len(piece) if binary else rng.integers(9)) :]
            )
        path.write_bytes(content)
        for read in READERS.get(name, [read_points]):
            try:
                assert len(read(path))
            except CsrbfError as error:
                # A failure inside our own parsers must not pass for a damaged file.
                ours = name in (*TABLES, "a.bln") or b"<LandXML " in content
                assert not (ours and "cannot be read as" in str(error)), content
