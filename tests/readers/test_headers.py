"""Names never shift, labels are never coordinates, and angles and dates in their many forms."""

import bz2
import gzip
import re

import numpy as np
import pandas as pd
import pyproj
import pytest

from geo_csrbf.errors import CRSError, CsrbfWarning, DataError, OptionError
from geo_csrbf.io.readers import read_points

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

RNG = np.random.default_rng(0)
POINTS = (RNG.uniform(0, 900, (8, 3)) + np.array([500_000, 5_200_000, 0])).round(2)
NAMES = ["Adorf", "Bad Bdorf", "Cdorf (Ost)", "Au", "St. Anna am Aigen", "Ried", "Ort", "Zell"]


def rows(layout, numbers=range(1, 9)):
    cells = zip(numbers, NAMES, POINTS, strict=True)
    return "".join(layout.format(*xyz, n=n, name=name) + "\n" for n, name, xyz in cells)


@pytest.fixture
def read(tmp_path):
    def read(content, column="z", name="points.txt", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_points(path, column, **{"src_crs": 32633, **options})

    return read


def xyz(points):
    return np.column_stack([points.geometry.x, points.geometry.y, points["z"]])


NUMBERED, NORTH_FIRST = rows("{n} {0} {1} {2} 7"), rows("{1} {0} {2}")
UNDERSTOOD = {
    **{f"mark {mark}": f"{mark} Line X Y Z Mag\n{NUMBERED}" for mark in [*"/#;*%!'$", "//", "REM"]},
    "mark attached": "/Line X Y Z Mag\n" + NUMBERED,
    "name with a space": "Point ID X Y Z Mag\n" + NUMBERED,
    "several such": "Station No. UTM Easting UTM Northing Z Total Field\n" + NUMBERED,
    "such in a comment": "# Point ID X Y Z Mag\n" + NUMBERED,
    "wide gaps": "Bore hole   X   Y   Z   Soil moisture\n" + NUMBERED,
    "tabs in the header": "Bore hole\tX\tY\tZ\tSoil moisture\n" + NUMBERED,
    "bare units": "Y m X m Z\n" + NORTH_FIRST,
    "hash as a name": "# X Y Z Mag\n" + NUMBERED,
    "ruler": "Y X Z\n----- ----- ---\n" + NORTH_FIRST,
    "no remarks": "Y X Z Comment\n" + NORTH_FIRST,
    "spaces above commas": "# y x z\n" + NORTH_FIRST.replace(" ", ","),
    "slash above commas": "/ Y,X,Z\n" + NORTH_FIRST.replace(" ", ","),
    "one to a line": "# Survey\n# northing\n# easting\n# z\n" + NORTH_FIRST,
    "numbered list": "# Column 1: northing (m)\n# Column 2: easting\n# Column 3: z\n#\n"
    + NORTH_FIRST,
    "gslib": "Site 3, 2024\n3\nY location\nX location\nz\n" + NORTH_FIRST,
    "gslib with notes": "Site\n3 1 1 1\nY   metres\nX   metres\nz : height\n" + NORTH_FIRST,
    "fixed, name first": "Name X Y Z\n" + rows("{name:<18}{0:11.2f}{1:12.2f}{2:8.2f}"),
    "fixed, name last": "X Y Z Name Id\n" + rows("{0:9.2f}{1:12.2f}{2:8.2f} {name:<18}{n}"),
    "fixed, spaced names": "Station name  X  Y  Z\n" + rows("{name:>18}{0:11.2f}{1:12.2f}{2:8.2f}"),
    "fixed, a gap": "X Y T Z\n" + rows("{0:9.2f}{1:12.2f}{n:>4}{2:8.2f}", ["", *"1234567"]),
    "fixed, under a ruler": "X Y Z Name\n--------- ---------- ------ ----------\n"
    + rows("{0:9.2f} {1:10.2f} {2:6.2f} Bad Dorf  "),
    "names over their columns": "Bore hole         X          Y      Z Wet mass\n"
    + rows("{n:9} {0:9.2f} {1:10.2f} {2:6.2f} {n:8}"),
    "paths as labels": "file,x,y,z\n" + rows("/photos/{n}.jpg,{0},{1},{2}"),
    **{f"bzip2 -{n}": bz2.compress(("y x z\n" + NORTH_FIRST).encode(), n) for n in (1, 5)},
}


@pytest.mark.parametrize("content", UNDERSTOOD.values(), ids=UNDERSTOOD)
def test_a_header_is_fitted_to_its_rows(read, content):
    np.testing.assert_array_equal(xyz(read(content)), POINTS)


@pytest.mark.parametrize(
    "content",
    [
        "Bore hole X Y Z Mag\n" + NUMBERED,
        "Bore hole X Y Z Mag Code\n" + NUMBERED,
        "Name, first,X,Y,Z\n" + rows("{n},{0},{1},{2}"),
        "X Y Z\n" + rows("{n} {0} {1} {2}"),
    ],
)
def test_a_header_that_cannot_be_fitted_is_refused(read, content):
    with pytest.raises(DataError, match="names="):
        read(content)


@pytest.mark.parametrize("numbers", [range(8), [9, 3, 700, 4, 12, 1, 88, 5], [10] * 4 + [20] * 4])
@pytest.mark.parametrize(
    "layout",
    ["{n},{1},{0},{2},GND", "{n} {0} {1} {2}", "P{n}\t{1}\t{0}\t{2}", "{n} {1} {0} {2} {name}"],
)
def test_the_remedy_for_point_numbers_works(read, layout, numbers):
    with pytest.raises(DataError, match="point number") as refusal:
        read(rows(layout, numbers))
    names = re.search(r"names='(\w+)'", str(refusal.value))[1]
    np.testing.assert_array_equal(xyz(read(rows(layout, numbers), names=names)), POINTS)


@pytest.mark.parametrize("layout", ["{n} {0} {1}", "{0} {1} {n} {2}", "{n} {0:.0f} {1:.0f} {2}"])
def test_point_numbers_elsewhere_are_refused(read, layout):
    with pytest.raises(DataError, match="point number"):
        read(rows(layout, [3, 1, 2, 8, 7, 4, 5, 6]))


def test_names_may_cover_only_the_first_columns(read):
    points = read("a b c d Mag\n" + NUMBERED, None, names="id,x,y,z")
    assert list(points.columns) == ["id", "z", "Mag", "geometry"]
    np.testing.assert_array_equal(xyz(read(NUMBERED, names="PENZ")), POINTS)
    with pytest.raises(DataError, match="line 3 has more cells"):
        read("1,2,3\n4,5,6\n7,8,9,5\n", names="x,y,z")


def test_geosoft_records_become_a_column(read):
    lines = rows("{0} {1} {2}").splitlines(keepends=True)
    parts = ["/ Xm Ym Z\n/=== === ===\nLine 10\n", *lines[:5], "/Flight 2 3\nTIE  10\n", *lines[5:]]
    points = read("".join(parts), None).rename(columns={"Z": "z"})
    np.testing.assert_array_equal(xyz(points), POINTS)
    assert list(points["line"]) == ["L10"] * 5 + ["T10"] * 3


@pytest.mark.parametrize(
    "content",
    [
        "lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec,z\n-45,30,36,-0,15,0,1\n",
        "LatD LatM LatS NS LonD LonM LonS EW z\n45 30 36 S 000 15 00 W 1\n",
        "lat,min,sec,,lon,min,sec,,z\n45,30,36,S,0,15,0,W,1\n",
        "Lat (deg);Lat (min);Lon (deg);Lon (min);z\n-45;30,6;0;-15;1\n",
        "lat_hem,lat_deg,lat_min,lon_hem,lon_deg,lon_min,z\nSouth,45,30.6,West,0,15,1\n",
        "latitude,lat_arcmin,longitude,lon_arcmin,z\n-45,30.6,-0,15,1\n",
        "deg_lat,min_lat,deg_lon,min_lon,z\n-45,30.6,-0,15,1\n",
        "Lat Degrees,Lat Minutes,Long Degrees,Long Minutes,z\n-45,30.6,-0,15,1\n",
        "4530.600S 00015.000W 1\n",
        "lat,lon,z\n45 30 36 s,0 15 0 w,1\n",
        "lat,lon,z\n45-30-36S,000-15-00W,1\n",
        "lat,lon,z\n45d30m36sS,0d15mW,1\n",
        "latitud,longitud,z\n45°30'36\"S,0°15'O,1\n",
        "latitud,ns,longitud,eo,z\n45.51,S,0.25,O,1\n",
        "lat,lon,z\n4530.600S,00015.000W,1\n",
        "lat,ns,lon,ew,z\n4530.6,S,00015.0,W,1\n",
        "lat,lon,z\n453036S,0001500W,1\n",
        "lat,lat_min,lat_max,lon,z\n-45.51,-46,-45,-0.25,1\n",
    ],
)
def test_angles(read, content):
    np.testing.assert_allclose(xyz(read(content, src_crs=4326)), [[-0.25, -45.51, 1]])


def test_doubtful_angles_are_announced_or_refused(read):
    assert xyz(read("lat,lon,min,z\n47,11,30,1\n", src_crs=4326))[0, 0] == 11
    assert xyz(read("Breite,Länge,z\n47°N,11°30'O,1\n", src_crs=4326))[0, 0] == 11.5
    with pytest.warns(CsrbfWarning, match="read as west"):
        assert xyz(read("lat,lon,z\n47°N,11°30'O,1\n", src_crs=4326))[0, 0] == -11.5
    with pytest.warns(CsrbfWarning, match="NMEA"):
        assert xyz(read("lat,lon,z\n4730.0,-1115.0,1\n", src_crs=4326))[0, 0] == -11.25
    with pytest.raises(CRSError, match="cannot be a latitude"):
        read("lat,lon,z\n47.1,11,1\n47.2,11,1\n4730,11,1\n", src_crs=4326)
    with pytest.raises(DataError, match="75 in column 'lat_min' cannot be minutes"):
        read("lat_deg,lat_min,lon,z\n47,75,11,1\n", src_crs=4326)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("20240131", "2024-01-31"),
        ("2024013118", "2024-01-31 18:00"),
        ("202401", "2024-01-01"),
        ("45322.75", "2024-01-31 18:00"),
        ("2024", 2024),
        ("1706659200", 1706659200),
    ],
)
def test_numbers_as_dates(read, cell, expected):
    found = read(f"x,y,z,date\n1,2,3,{cell}\n", time="date")["date"][0]
    assert found == (pd.Timestamp(expected) if isinstance(expected, str) else expected)


def test_a_compact_date_that_does_not_exist(read):
    with pytest.raises(DataError, match="line 3: 20240230"):
        read("x,y,z,date\n1,2,3,20240131\n1,2,3,20240230\n", time="date")


def test_a_well_named_max_is_a_point_and_a_maximum_is_not(read):
    table = "name,x,y,z\n" + rows("{name},{0},{1},{2}")
    assert len(read(table + "Max,500400,5200300,5\n")) == 9
    figures = {"Max": POINTS.max(axis=0), "Mean": POINTS.mean(axis=0).round(), "Count": [8] * 3}
    for label, row in figures.items():
        with pytest.warns(CsrbfWarning, match=f"'{label}' below the table"):
            points = read(table + ",".join(map(str, [label, *row])))
        np.testing.assert_array_equal(xyz(points), POINTS)


@pytest.mark.parametrize("sidecar", ["a.prj", "a.csv.prj"])
def test_a_prj_beside_a_compressed_table(read, tmp_path, sidecar):
    (tmp_path / sidecar).write_text(pyproj.CRS(25832).to_wkt())
    assert read(gzip.compress(b"x,y,z\n1,2,3\n"), name="a.csv.gz", src_crs=None).crs == 25832


def test_crs_is_another_name_for_src_crs(read):
    assert read("x,y,z\n1,2,3\n", src_crs=None, crs=2154).crs == 2154
    with pytest.raises(OptionError, match="Give only src_crs="):
        read("x,y,z\n1,2,3\n", crs=4326)
