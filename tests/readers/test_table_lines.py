"""Lines from a table of their vertices: where they end, their heights and their CRS."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

from geo_csrbf import CRSError, CsrbfWarning, DataError, read_points
from geo_csrbf.ingest.observations import observe
from geo_csrbf.ingest.source import Selection
from geo_csrbf.io.linework import prepare_lines
from geo_csrbf.io.readers.linework import read_lines

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

ZMAP = """@FAULTS, FALT, 80, 1
X, 1, 1, 1, 1, 10, , -99.0, NULL, , 1, 0
Y, 2, 2, 1, 11, 20, , -99.0, NULL, , 1, 0
{}@
"""
SEGMENT_FIELD = "SEG, 3, 35, 1, 21, 30, , -99.0, NULL, , 0, 0\n"
TWO_LINES = ["LINESTRING (1 1, 5 2)", "LINESTRING (11 1, 15 3)"]


@pytest.fixture
def written(tmp_path):
    def write(text):
        (path := tmp_path / "a.dat").write_text(text)
        return path

    return write


@pytest.mark.parametrize("null", ["-99.0", "1.0E+30", "NULL"])
@pytest.mark.parametrize("has_segments", [False, True])
def test_a_row_of_nulls_ends_a_zmap_line(written, null, has_segments):
    rows = ["1 1 7", "5 2 7", f"{null} {null} {null}", "11 1 7", "", "! A comment.", "15 3 7"]
    body = [row if "!" in row else " ".join(row.split()[: 2 + has_segments]) for row in rows]
    path = written(ZMAP.format(SEGMENT_FIELD * has_segments) + "\n".join(body))
    assert list(read_lines(path).geometry.to_wkt()) == TWO_LINES
    points = read_points(path, src_crs="planar")
    assert list(points.geometry.x.dropna()) == [1, 5, 11, 15]


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1,1\n\n5,2\nNaN,NaN\n11,1\n# A comment.\n15,3\n",
        "line,x,y\nA,1,1\nA,5,2\nNaN,NaN,NaN\nA,11,1\n,,\nA,15,3\n",
        "line,x,y\nA,1,1\n,5,2\nB,11,1\n,15,3\n",
        "/ x y\nLine 1\n1 1\n\n5 2\nLine 2\n11 1\n15 3\n",
        "1 1 7 0\n5 2 7 0\n999 999 999 0\n11 1 7 1\n15 3 7 1\n999 999 999 1\n",
        "line,x,y,z\nA,1,1,7\nA,5,2,7\nA,999,999,999\nB,11,1,7\nB,15,3,7\n",
        "x;y;z\n1,0;1,0;7,5\n5,0;2,0;7,5\nn/a;n/a;n/a\n11,0;1,0;7,5\n15,0;3,0;n/a\n",
        "1.0 1.0 7\n5.0 2.0 7\nNaN NaN NaN\n11.0 1.0 7\n15.0 3.0 7\n",
        "1 1 7\n5 2 7\n9999900 9999900 9999900\n11 1 7\n15 3 7\n",
        "Float a\n1 1 7 0\n5 2 7 0\nUNDEF UNDEF UNDEF UNDEF\n11 1 7 0\n15 3 7 0\n",
        "BEGIN HEADER\nX\nY\nZ\nEND HEADER\n1 1 7\n5 2 7\n-999 -999 -999\n11 1 7\n\n15 3 7\n",
    ],
    ids=[
        "nan",
        "nan in a label",
        "labelled once",
        "geosoft",
        "numbered 999",
        "labelled 999",
        "decimal commas",
        "no header",
        "irap",
        "rms",
        "petrel",
    ],
)
def test_where_the_lines_of_a_plain_table_end(written, text):
    assert list(read_lines(written(text)).geometry.force_2d().to_wkt()) == TWO_LINES


def drawings(*columns, barriers=None, breaklines=None, crs=None):
    x, y = np.random.default_rng(0).uniform(0, 20, (2, 30))
    points = gpd.GeoDataFrame(dict.fromkeys(columns, x), geometry=shapely.points(x, y), crs=crs)
    return prepare_lines(barriers, breaklines, observe(points, Selection(columns), None), None)


def heights(path, *columns):
    return [
        shapely.get_coordinates(drawing.breaklines, include_z=True)[:, 2].tolist()
        for drawing in drawings(*columns, breaklines=path).values()
    ]


@pytest.mark.parametrize(
    ("names", "fitted"),
    [
        ("top,z", "top"),
        ("ELEV (m),z", "elev"),
        ("z,elev", "top"),
        ("Elevation,speed", "z"),
        ("Depth_m,elev", "depth"),
        ("Height_m,depth", "top"),
    ],
)
def test_the_column_that_gives_a_breakline_its_heights(written, names, fitted):
    path = written(f"line,x,y,{names}\nA,1,1,7,1\nA,5,2,8,2\n")
    assert heights(path, fitted) == [[7, 8]]


def test_each_variable_takes_its_own_column(written):
    path = written("line,x,y,z,top,base\nA,1,1,1,7,3\nA,5,2,2,8,4\n")
    with pytest.warns(CsrbfWarning, match="no heights for 'other'"):
        found = heights(path, "top", "base", "other")
    np.testing.assert_equal(found, [[7, 8], [3, 4], [np.nan, np.nan]])


def test_heights_are_not_guessed_or_dropped_in_silence(written):
    with pytest.raises(DataError, match="could be any of 'elev', 'level'"):
        heights(written("line,x,y,elev,level\nA,1,1,7,1\nA,5,2,8,2\n"), "top")
    assert drawings("top", barriers=written("line,x,y,elev,level\nA,1,1,7,1\nA,5,2,8,2\n"))
    with pytest.warns(CsrbfWarning, match="no heights for 'top'.*'RL'"):
        heights(written("line,x,y,RL\nA,1,1,7\nA,5,2,8\n"), "top")
    with pytest.warns(CsrbfWarning, match="no heights for 'elev'.*'depth'"):
        heights(written("line,x,y,depth\nA,1,1,7\nA,5,2,8\n"), "elev")
    assert np.isnan(heights(written("line,x,y,note\n1,1,1,kerb\n1,5,2,kerb\n"), "top")).all()


def test_degrees_are_on_the_datum_of_the_points(written):
    # The line is in Europe, where this datum is some 100 m from WGS 84.
    path, line = written("line,lon,lat\nA,9,45\nA,5,47\n"), shapely.LineString([(9, 45), (5, 47)])
    found, expected = (drawings("z", barriers=given, crs=4230)["z"] for given in (path, line))
    assert found.barriers == expected.barriers


def test_the_unit_of_the_coordinates_must_be_that_of_the_points(written):
    with pytest.raises(CRSError, match="another unit"):
        drawings("z", barriers=written("line,X (ft),Y (ft)\nA,1,1\nA,5,2\n"), crs=32633)
