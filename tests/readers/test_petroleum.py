"""ZMAP+, Irap and Petrel files."""

import codecs
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from geo_csrbf import CRSError, CsrbfWarning, DataError, read_points, smooth
from geo_csrbf.io.readers.linework import read_lines

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

FILES = Path(__file__).parents[1] / "data" / "readers"
GRID = "@a, GRID, 4\n{}\n3, 2, 100, 110, 200, 240\n0.0, 0.0, 0.0\n@\n{}\n"
NODES = [[100, 240, 1.5], [110, 240, 4], [100, 220, 2], [100, 200, -3], [110, 200, 6]]
FAULTS = [
    "LINESTRING Z (500500 5199900 415, 500500 5201100 415)",
    "LINESTRING Z (500100 5200100 415, 500200 5200300 415)",
]
PETREL = (FILES / "petrel_points.txt").read_text()


@pytest.fixture
def written(tmp_path):
    def write(text):
        (path := tmp_path / "a.dat").write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


def xyz(path, column="z", **options):
    points = read_points(path, src_crs=32633, **options)
    return np.column_stack([points.get_coordinates(), points[column]]).tolist()


@pytest.mark.parametrize("as_nodes", [True, False])
def test_a_zmap_grid_that_gdal_wrote(tmp_path, as_nodes):
    cells = np.random.default_rng(0).uniform(-9, 9, (7, 5)).round(3)
    cells[2, 3] = -9999
    transform = rasterio.Affine(20, 0, 500_000, 0, -20, 5_200_000)
    profile = {"width": 5, "height": 7, "count": 1, "dtype": "float64", "nodata": -9999}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", transform=transform, **profile) as file:
        file.write(cells, 1)
    with rasterio.Env(ZMAP_PIXEL_IS_POINT=as_nodes):
        rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.dat", driver="ZMap")
    if as_nodes:
        found = xyz(tmp_path / "a.dat")
    else:
        with pytest.warns(CsrbfWarning, match="edges of its cells"):
            found = xyz(tmp_path / "a.dat")
    np.testing.assert_allclose(found, xyz(tmp_path / "a.tif"), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        GRID.format("15, -99.0, , 4, 1", "1.5 2 -3\n4 -99 6"),
        GRID.format("15, 0.1000000E+31, , 7, 1", "+ Grid data starts\n.15D+01 2. -3. 4. 1E+30 6."),
        GRID.format("8, , NULL, 2, 1", "1.5 2.0 -3.0\n4.0 NULL 6.0"),
        GRID.format("4, -9.9, , 1, 3", "c1 1.5 2.0-3.0\nc2 4.0-9.9 6.0"),
        "! A long comment.\n\n" * 200 + GRID.format("15, -99.0, , 4, 1", "1.5 2 -3 4 -99 6\n\x1a"),
        GRID.format("15, -99.0, , 4, 1", "1.5 2 -3\n4 -99 6")
        .replace("\n", " \r\n")
        .encode("utf-16"),
        codecs.BOM_UTF8 + GRID.format("15, -99.0, , 4, 1", "1.5 2 -3\n4 -99 6").encode(),
    ],
    ids=["brief", "fortran", "null text", "touching", "comments", "utf-16", "bom"],
)
def test_the_forms_of_a_zmap_grid(written, text):
    assert xyz(written(text)) == NODES


def test_implied_decimals(written):
    with pytest.warns(CsrbfWarning, match="implied decimals"):
        assert xyz(written(GRID.format("6, -9999, , 2, 1", "150 200 -300 400 -9999 600"))) == NODES


def test_a_zmap_grid_that_is_cut_short(written):
    with pytest.raises(DataError, match="5 values, but its header gives 3 rows and 2 columns"):
        xyz(written(GRID.format("15, -99.0, , 4, 1", "1.5 2 -3\n4 -99")))


WELLS = """@WELLS, DATA, 80, 1
NORTH, 1, 2, 1, 1, 8, , 1.0E+30, , , 2, 0
EAST, 2, 1, 1, 9, 16, , 1.0E+30, , , 2, 0
WELL, 3, 20, 1, 17, 24, , , , , 0, 0
TOP, 4, 3, {}, , -999.25, , , 2, 0
@
"""


@pytest.mark.parametrize(
    ("place", "rows"),
    [
        ("1, 25, 32", "   20.00   10.00 A 1        5.50\n40000.0030000.00 B       -999.25\n"),
        ("1, 25, 32", "   20.00   10.00            5.50\n40000.00 30000.0 B\n"),
        ("1, 25, 32", "20 10 A 5.5\n! A comment.\n\n40000 30000 B 1e30\n"),
        ("2, 1, 8", "   20.00   10.00 A 1\n    5.50\n40000.0030000.00 B\n -999.25\n"),
    ],
    ids=["touching", "blank cells", "spaces", "two lines"],
)
def test_the_fields_of_zmap_points(written, place, rows):
    found = xyz(written(WELLS.format(place) + rows), "TOP")
    np.testing.assert_equal(found, [[10, 20, 5.5], [30000, 40000, np.nan]])


@pytest.mark.parametrize(
    "text",
    [
        (FILES / "zmap_faults.zmap").read_text(),
        (FILES / "zmap_faults.zmap").read_text().replace("DATA", "FALT").replace("SEG I.D.", "N"),
        (FILES / "irap_faults.xyz").read_text(),
        (FILES / "irap_faults.xyz").read_text().replace("999 999 999", "999.00 999.00 999.00", 1),
        (FILES / "irap_faults.xyz").read_text().removesuffix("999 999 999\n"),
        "500500 5199900 415 0\n500500 5201100 415 0\n500100 5200100 415 1\n500200 5200300 415 1",
        "BEGIN HEADER\nX\nY\nZ\nINT,Poly\nEND HEADER\n500500 5199900 415 7\n500500 5201100 415 7\n"
        "500100 5200100 415 3\n500200 5200300 415 3",
    ],
)
def test_two_faults(written, text):
    assert list(read_lines(written(text)).geometry.to_wkt()) == FAULTS


def test_a_table_of_points_is_not_joined_into_a_line(written):
    with pytest.raises(DataError, match="where one line ends"):
        read_lines(written("1 2 3\n4 5 6\n7 8 8\n"))


@pytest.mark.parametrize("decimals", ["", ".000000"])
def test_the_markers_of_irap_are_not_points(written, decimals):
    rows = [[10, 20, 999], [999, 999, 999], [30, 40, 9999900], [999, 999, 7]]
    text = "\n".join(" ".join(f"{cell}{decimals}" for cell in row) for row in rows)
    np.testing.assert_equal(xyz(written(text)), [[10, 20, 999], [30, 40, np.nan], [999, 999, 7]])


def test_rms_points_with_attributes(written):
    path = written("Discrete Block\nString Tag\nFloat Sep\n1.5 2 3 6 UNDEF UNDEF\n4 5 6 7 F1 0.5\n")
    np.testing.assert_equal(xyz(path, "Sep"), [[1.5, 2, np.nan], [4, 5, 0.5]])


def test_a_rotated_irap_grid(written):
    text = "-996 2 10.0 20.0\n100 120 200 220\n3 90.0 100 200\n0 0 0 0 0 0 0\n1 2 3 4 9999900.0 6"
    expected = [[100, 200, 1], [100, 210, 2], [100, 220, 3], [80, 200, 4], [80, 220, 6]]
    np.testing.assert_allclose(xyz(written(text)), expected)


def test_petrel_names_its_columns_and_marks_gaps(written):
    text = PETREL.replace('"Well 2" -999', '"Well 2" 1500.5').replace("417.96", "-999.00")
    points = read_points(written(text), src_crs=32633)
    assert list(points.columns) == ["Z", "Well", "TWT auto", "geometry"]
    assert (points["Well"][0], points["TWT auto"].dropna().to_dict()) == ("Well 1", {1: 1500.5})
    assert list(points.index[points["Z"].isna()]) == [2]


def test_a_petrel_horizon_may_pass_through_its_marker(written):
    path = written("BEGIN HEADER\nX\nY\nZ\nEND HEADER\n1 2 -990.5\n3 4 -999.0\n5 6 -1010.0\n")
    with pytest.warns(CsrbfWarning, match="line 7"):
        assert xyz(path, "Z")[1] == [3, 4, -999]


def test_the_units_of_petrel(written):
    points = read_points(written(PETREL.replace("depth: m", "depth: ft")), "z", src_crs=32633)
    grid = smooth(points, "z", method="tps", df=4, derivatives="slope", resolution=200)
    slope = np.degrees(np.arctan(0.3048 * np.hypot(0.01, 0.005)))
    np.testing.assert_allclose(grid["z_slope"], slope, atol=0.005)
    with pytest.raises(CRSError, match="another unit"):
        read_points(written(PETREL.replace("direction: m", "direction: ftUS")), src_crs=32633)


def test_a_petrel_file_can_still_be_read_as_a_plain_table(written):
    for options in ({"skip_rows": 11}, {}):
        found = xyz(written(PETREL), "top", names="x,y,top,well,twt", **options)
        assert found[0] == [500644, 5200444.48, 415.77]


@pytest.mark.parametrize(
    ("declared", "name"),
    [
        ('FLOAT  "Stacking velocity"', "Stacking velocity"),
        ('FLOAT, "Porosity (%)"', "Porosity (%)"),
        ("REAL Measured depth", "Measured depth"),
        ("Date picked", "Date picked"),
        ("INTERVAL VELOCITY", "INTERVAL VELOCITY"),
    ],
)
def test_a_petrel_type_need_not_end_with_a_comma(tmp_path, declared, name):
    header = f"VERSION 1\nBEGIN HEADER\nREAL X\nREAL Y\n{declared}\nEND HEADER\n"
    (path := tmp_path / "tops").write_text(header + "10 20 1500\n")
    point = read_points(path, src_crs="planar").iloc[0]
    assert (point.geometry.x, point.geometry.y, point[name]) == (10, 20, 1500)


@pytest.mark.parametrize(("names", "number"), [(None, ""), ("x,y,z", ""), ("x,y,z", " 1")])
@pytest.mark.parametrize("undefined", ["9999900.0", "UNDEF"])
def test_irap_markers_hold_with_names_and_with_a_fourth_column(tmp_path, names, number, undefined):
    rows = [f"10.5 20.5 7.5{number}", f"30.5 25.5 {undefined}{number}", f"15.5 40.5 8.5{number}"]
    rows.append("999 999 999" + " 999" * bool(number))
    (path := tmp_path / "a.xyz").write_text("\n".join(rows))
    for column in (None, "z"):
        points = read_points(path, column, names=names, src_crs="planar")
        np.testing.assert_equal(list(points["z"]), [7.5, np.nan, 8.5])


@pytest.mark.parametrize("width", [2, 3, 4])
def test_a_row_of_999_ends_a_line_in_a_table_of_any_width(tmp_path, width):
    rows = ["1 1 7 1", "5 2 7 1", "999 999 999 999", "11 1 8 2", "15 3 8 2", "999 999 999 999"]
    (path := tmp_path / "a.pol").write_text("\n".join(" ".join(r.split()[:width]) for r in rows))
    assert read_lines(path).bounds.to_numpy().tolist() == [[1, 1, 5, 2], [11, 1, 15, 3]]


@pytest.mark.parametrize("names", ["x,y,top", "e,n,depth", "y,x,top,well"])
@pytest.mark.parametrize("undefined", ["9999900.0", "UNDEF"])
def test_the_undefined_value_of_irap_holds_under_any_name(written, names, undefined):
    column, more = names.split(",")[2], " 1" * (names.count(",") - 2)
    path = written(f"10.5 20.5 7.5{more}\n30.5 25.5 {undefined}{more}\n15.5 40.5 8.5{more}\n")
    for asked in (None, column):
        points = read_points(path, asked, names=names, src_crs="planar")
        np.testing.assert_equal(list(points[column]), [7.5, np.nan, 8.5])


@pytest.mark.parametrize(
    ("header", "names"), [("", None), ("", "x,y,z,a"), ("Float a\n", None), ("Float a\n", "x,y,z")]
)
def test_the_undefined_value_of_irap_is_a_northing_near_the_equator(written, header, names):
    warnings.filterwarnings("ignore", ".*has no header")
    path = written(f"{header}500000.5 9999900 7.5 9999900\n500010.5 9999800 8.5 1.5\n")
    points = read_points(path, names=names, src_crs=32733)
    assert list(points.geometry.y) == [9999900, 9999800]
    np.testing.assert_equal(list(points.iloc[:, 1]), [np.nan, 1.5])


def test_an_irap_grid_whose_rows_run_south(written):
    text = "-996 2 10.0 -20.0\n100 110 200 180\n2 0.0 100 200\n0 0 0 0 0 0 0\n1 2 3 4"
    assert xyz(written(text)) == [[100, 200, 1], [110, 200, 2], [100, 180, 3], [110, 180, 4]]
