"""Text tables and workbooks, as people save them."""

import bz2
import datetime
import gzip
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest

from geo_csrbf.errors import CRSError, CsrbfWarning, DataError, FileError, LimitError, OptionError
from geo_csrbf.io.readers import read_points

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

POINTS = [[500100.5, 5200200.25, 1234.5], [500300.0, 5200400.75, -12.25], [500500.5, 5200600, 7]]
BODY = "500100.5,5200200.25,1234.5\n500300,5200400.75,-12.25\n500500.5,5200600,7\n"
CLEAN = "x,y,z\n" + BODY
SPACED = BODY.replace(",", " ")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, column="z", name="points.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_points(path, column, **{"crs": 32633, **options})

    return read


def xyz(points, column="z"):
    return np.column_stack([points.geometry.x, points.geometry.y, points[column]]).tolist()


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separator": "x,y,z\n" + BODY.replace("\n", ",\n"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands points": GERMAN.replace("500", "500.", 1).replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("5200200", "5\u202f200\u00a0200").replace("1234", "1 234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "apostrophes": CLEAN.replace("1234", "1'234"),
    "typographic minus": CLEAN.replace("-", "−"),
    "accountant's minus": CLEAN.replace("-12.25", "(12.25)"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
    "titles": "Survey of 2024\nOrigin,500000,5200000\n\n" + CLEAN + "\nSource: our own\n",
    "comments": "# x and y, in metres\n" + CLEAN.replace("\n500300", "\n# day 2\n500300"),
    "units row": "x,y,z\nm,m,m\n" + BODY,
    "units in names": "Easting (m),NORTHING [m], Z (m)\n" + BODY,
    "gis names": "POINT_X,POINT_Y,Z\n" + BODY,
    "one quoted cell a line": "".join(f'"{line}";\n' for line in CLEAN.splitlines()),
    "xyz": SPACED,
    "xyz aligned": "  " + SPACED.replace(" ", " \t  ").replace("\n", " \n  "),
    "xyz with commas": BODY,
    "xyz with decimal commas": SPACED.replace(".", ","),
    "xyz under a title and a count": "Site B\n3\n" + SPACED,
    "xyz with segment marks": "> line 1\n" + SPACED.replace("\n500300", "\n> line 2\n500300"),
    "xyz with units in names": "Easting (m) Northing (m) z (m)\n" + SPACED,
    "xyz with trailing commas": SPACED.replace("\n", ",\n"),
    "cloudcompare": "//X,Y,Z\n" + BODY,
    "wkt": "WKT,z\n" + "".join(f"POINT ({x} {y}),{z}\n" for x, y, z in POINTS),
    "northing first": "N,E,z\n" + "".join(f"{y},{x},{z}\n" for x, y, z in POINTS),
    "wrapped header": '"Northing\n(m)","Easting\n(m)",z\n'
    + "".join(f"{y},{x},{z}\n" for x, y, z in POINTS),
    "commented header": "# columns: y x z\n" + "".join(f"{y} {x} {z}\n" for x, y, z in POINTS),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
@pytest.mark.parametrize("named", [True, False])
def test_variants_give_the_clean_points(read, content, named):
    points = read(content, "z" if named else None)
    (column,) = points.columns.drop("geometry")
    assert xyz(points, column) == POINTS
    assert points.crs == 32633


REFUSED = {
    "text": (CLEAN.replace("-12.25", "~0.5"), r"line 3: '~0.5' in column 'z' is not a number"),
    "text below a long cell": ('x,y,z,note\n1,2,3,"a\nb"\n\n4,5,six,c\n', "line 5: 'six'"),
    "text in the first point": ("one 2 3\n4 5 6\n7 8 9\n", "line 1: 'one'"),
    "point or thousands": ("x;y;z\n1;2;1.234\n3;4;2.345\n", "1.234 or 1234.*decimal="),
    "comma or thousands": ('x,y,z\n1,2,"1,234"\n3,4,5\n', "decimal="),
    "pasted coordinates": ("x;y;z\n1.25;2.5;1,234\n3.5;4.5;2,345\n", "decimal="),
    "two marks": ("x;y;z\n1;2;1.5\n3;4;2,5\n5;6;3.5\n", "line 3.*decimal comma"),
    "one slip": ("x;y;z\n1;2;1.234\n3;4;2,5\n5;6;3.456\n", "line 2.*decimal="),
    "commas for both": ("x,y,z\n1,5,2,5,3,5\n", "line 2 has more cells"),
    "late long line": (CLEAN + BODY * 50 + "1,2,3,4,5,6\n" + BODY, "line 155 has more cells"),
    "short xyz line": ("1 2 3\n4 5\n6 7 8\n", "line 2 has 2 of the table's 3"),
    "short first xyz line": ("1 2\n3 4 5\n6 7 8\n", "line 1 has 2"),
    "open quote": ('n,x,y,z\na,1,2,3\n"b,4,5,6\nc,7,8,9\n', "line 3 opens a quotation"),
    "two open quotes": ('n,x,y,z\n"a,1,2,3\nb,4,5,6\n"c,7,8,9\n', "line 2 opens a quotation"),
    "point numbers": ("1 5200200 500100 9\n2 5200400 500300 8\n", "names='id,y,x,z'"),
    "order in prose": ("# northing, easting and height\n1 2 3\n", "names y before x"),
    "unknown names": ("a,b,z\n1,2,3\n", "'a', 'b', 'z'. Choose two with x= and y="),
    "twin columns": ("x,y,z,z\n1,2,3,4\n", "could be any of"),
    "two pairs": ("x,y,easting,northing,z\n1,2,3,4,5\n", "could be any of"),
    "no such column": ("x,y,elev\n1,2,3\n", "no column 'z'. It has 'x', 'y', 'elev'"),
    "no values": ("x,y,z\n1,2,\n3,4,NA\n", "has no values"),
    "header alone": ("x,y,z\n", "no row with two numbers"),
    "empty": ("", "is empty"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_doubtful_tables_are_refused_with_the_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x;y;z\n1;2;1.234\n", {"decimal": "."}, [1, 2, 1.234]),
        ("x;y;z\n1;2;1.234\n", {"decimal": ","}, [1, 2, 1234]),
        ('x,y,z\n1,2,"1,234"\n', {"decimal": "comma"}, [1, 2, 1.234]),
        ('x,y,z\n1.5,2,"1,234"\n', {}, [1.5, 2, 1234]),
        ("x;y;z\n1,5;2;1,234\n", {}, [1.5, 2, 1.234]),
        ("x;y;z\n1.000,5;2;1.234\n", {}, [1000.5, 2, 1234]),
        ("7 20 10 9\n", {"names": "id,y,x,z"}, [10, 20, 9]),
        ("a,b,z\n1,2,3\n", {"x": "B", "y": "a"}, [2, 1, 3]),
        ("x:y:z\n1:2:3\n", {"separator": ":"}, [1, 2, 3]),
        ("9 9 9\n1 2 3\n", {"skip_rows": 1}, [1, 2, 3]),
        ("n,x,y,z\n#1,1,2,3\n", {}, [1, 2, 3]),
        ("#,x,y,z\n1,4,5,6\n", {}, [4, 5, 6]),
        ("x,y,z\n1,2,0012\n", {}, [1, 2, 12]),
        ("x,y,z,2001,2002\n1,2,3,4,5\n", {}, [1, 2, 3]),
    ],
)
def test_options_and_other_cells_settle_a_doubt(read, content, options, expected):
    assert xyz(read(content, **options)) == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,15601201,1229.25\n", "'Total' below the table"),
        (("x,y,z,é\n" + BODY.replace("\n", ",ü\n")).encode("cp1252"), "Windows-1252"),
        (CLEAN.replace("\n500300", "\n#1,2,3\n500300"), "line 3: left out as a comment"),
        (CLEAN + "4;5;6\n", "'4;5;6' at the end"),
        ("4;5;6\n" + SPACED, "'4;5;6' above the table"),
        (SPACED.replace("\n", " 255\n"), "first three of its 4 columns"),
    ],
)
def test_a_likely_reading_is_announced(read, content, message):
    with pytest.warns(CsrbfWarning, match=message):
        assert xyz(read(content)) == POINTS


def test_an_unlabelled_total_is_left_out(read):
    with pytest.warns(CsrbfWarning, match="line 8 holds the columns' totals"):
        assert xyz(read(CLEAN + BODY + "3001802,31202402,2458.5\n")) == POINTS * 2


@pytest.mark.parametrize("word", ["NA", "n/a", "N/a ", "", "#DIV/0!", "null", "-9999", "bdl"])
def test_missing_values(read, word):
    points = read(CLEAN.replace("-12.25", word), nodata=[-9999, "BDL"])
    np.testing.assert_array_equal(points["z"], [1234.5, np.nan, 7])
    np.testing.assert_array_equal(points.geometry.z, points["z"])


def test_a_sentinel_removes_only_coordinates_that_stand_apart(read):
    assert read(CLEAN + "0,0,5\n", nodata=0).geometry.isna().tolist() == [False] * 3 + [True]
    assert read("x,y,z\n-1,1,1\n0,0,2\n1,-1,3\n", nodata=0).geometry.notna().all()
    with pytest.warns(CsrbfWarning, match="line 8.*nodata=-9999"):
        read(CLEAN + BODY + "-9999,-9999,5\n")


def test_other_columns_keep_their_text(read):
    content = "id,land,x,y,a,b\n007,NA,1,2,1,1\n012,Türkiye ,3,4,2,2\n013,=A1,5,6,3,oops\n"
    with pytest.warns(CsrbfWarning, match="line 4: 'oops' in column 'b'.*kept as text"):
        points = read(content.encode("cp1254"), None, encoding="cp1254")
    assert points.drop(columns="geometry").to_dict("list") == {
        "id": ["007", "012", "013"],
        "land": ["NA", "Türkiye", "=A1"],
        "a": [1, 2, 3],
        "b": ["1", "2", "oops"],
    }


def test_a_long_contour_in_wkt(read):
    vertices = ", ".join(f"{n} {n}" for n in range(20_000))
    assert xyz(read(f'WKT,z\n"LINESTRING ({vertices})",5\n'))[-1] == [19_999, 19_999, 5]


def test_a_change_far_down_a_long_file_is_seen(read):
    content = "x,y,z\n" + "1.5,2,3\n" * 300_000 + '4,5,"1,234.5"\n'
    assert read(content)["z"].iloc[[0, -1]].tolist() == [3, 1234.5]


@pytest.mark.parametrize(
    "content",
    [
        "Lat,LONG,z\n-45.5,-7.25,1\n",
        "Latitude (°S);Longitude (°W);z\n45,5;7,25;1\n",
        "lat,lon,z\n45°30'00\"S,7°15'W,1\n",
        "lat,lon,z\nS 45 30.0,-7:15:00,1\n",
        "lat,ns,lon,ew,z\n45.5,S,7.25,W,1\n",
        "lat,lon,z\ndegrees_south,degrees_west,m\n45.5,7.25,1\n",
        "x,y,lat_dd,lon_dd,z\n5,6,45.5S,7.25W,1\n",
    ],
)
def test_latitude_and_longitude(read, content):
    assert xyz(read(content, crs=4326)) == [[-7.25, -45.5, 1]]


def test_a_crs_is_never_guessed_in_silence(read, tmp_path):
    with pytest.warns(CsrbfWarning, match="taken as WGS 84"):
        assert read("lon,lat,z\n1,2,3\n", crs=None).crs == 4326
    with pytest.warns(CsrbfWarning, match="look like degrees"):
        assert read("x,y,z\n1,2,3\n", crs=None).crs is None
    with pytest.warns(CsrbfWarning, match="first column was taken as longitude"):
        read("45 7 3\n", crs=4326)
    assert read(CLEAN, crs="planar").crs is None
    (tmp_path / "points.prj").write_text(pyproj.CRS(25832).to_wkt())
    assert read(CLEAN, crs=None).crs == 25832
    with pytest.warns(CsrbfWarning, match="relabels"):
        assert read(CLEAN).crs == 32633


@pytest.mark.parametrize(
    ("content", "crs", "message"),
    [
        ("lon,lat,z\n1,2,3\n", 32633, "are degrees"),
        ("40 -105 3\n", 4326, "If latitude comes first"),
        (CLEAN, 4326, "line 2: 5200200.25 in column 'y' cannot be a latitude"),
        ("x (km),y (km),z\n500,5200,3\n", 32633, "another unit"),
    ],
)
def test_a_crs_that_contradicts_the_table(read, content, crs, message):
    with pytest.raises(CRSError, match=message):
        read(content, crs=crs)


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-01-02", "2024-01-31T00:00:00Z"),
        ("02/01/2024", "31/01/2024"),
        ("1/2/2024", "1/31/2024"),
        ("02.01.2024", "31 Jan 2024"),
    ],
)
def test_dates(read, dates):
    points = read("x,y,z,Day\n1,2,3,{}\n1,2,4,{}\n".format(*dates), time="day")
    assert list(points["day"]) == [pd.Timestamp(2024, 1, 2), pd.Timestamp(2024, 1, 31)]


@pytest.mark.parametrize("date", ["01/02/2024", "1/2/24", "Tuesday", "2024-13-45"])
def test_doubtful_dates(read, date):
    with pytest.raises(DataError, match=r"line 2.*Write dates as"):
        read(f"x,y,z,day\n1,2,3,{date}\n", time="day")


def test_files_that_are_no_tables(read, tmp_path):
    with pytest.raises(LimitError, match="line of more than 1,048,576"):
        read(gzip.compress(b"1," * 10**7, 1))
    with pytest.raises(FileError, match="incomplete archive"):
        read(gzip.compress(CLEAN.encode())[:-12])
    with pytest.raises(FileError, match="not a text table"):
        read(bytes(range(1, 128)) * 9)
    with pytest.raises(FileError, match="no file"):
        read_points(tmp_path / "absent.csv")
    with pytest.raises(OptionError, match="classes= has no meaning"):
        read(CLEAN, classes=2)


def test_a_zipped_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
        archive.writestr("__MACOSX/._a.csv", "")
    assert xyz(read_points(tmp_path / "a.zip", crs=32633)) == POINTS


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_as_people_lay_it_out(tmp_path):
    rows = [["Survey", 2024], [], [None, "Easting (m)", "Northing (m)", " Z"], [None, *"mmm"]]
    rows += [[None, 500100.5, "5200200,25", "1.234,5"], [], *([None, *p] for p in POINTS[1:])]
    path = workbook(tmp_path / "a.XLSX", notes=[["Read me"]], data=[*rows, ["Mean", 1, 2, 3]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        points = read_points(path, crs=32633)
    assert [str(warning.message)[:14] for warning in caught] == ["The row 'Mean'"]
    assert list(points.columns) == ["Z", "geometry"]
    assert xyz(points, "Z") == POINTS


def test_sheets_are_chosen_and_rows_reported(tmp_path):
    header = ["x", "y", "z"]
    spoilt = [header, [1, 2, 3], [], [4, 5, datetime.date(2024, 5, 1)]]
    path = workbook(tmp_path / "a.xlsx", May=spoilt, June=[header, *POINTS])
    with pytest.raises(DataError, match=r"'May', 'June'\. Choose one with layer="):
        read_points(path)
    assert xyz(read_points(path, layer="june", crs=32633)) == POINTS
    with pytest.raises(DataError, match=r"sheet 'May'\), row 4: '2024-05-01"):
        read_points(path, "z", layer="May")
