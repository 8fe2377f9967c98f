"""Ocean Data View, GPX from sounders, SeaDataNet, and soundings whose names are in a comment."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr

from geo_csrbf import CRSError, DataError, read_points
from geo_csrbf.errors import CsrbfWarning
from geo_csrbf.geo import cf
from geo_csrbf.io.readers.tables import delimited

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

FILES = Path(__file__).parents[1] / "data" / "readers"
ODV = """//<MissingValueIndicators>-999 n.d.</MissingValueIndicators>
Cruise;Station;Longitude [degrees_east]:METAVAR:DOUBLE;Latitude [degrees_north];Bot. Depth [m];\
Depth [m]:PRIMARYVAR;Temperature [degC];Ship:METAVAR:TEXT:20
A;1;11.5;47.5;90;0;15.5;Gauss
;;;;;10;;
// The next station has no bottom depth, and the one after it no place.
A;2;12.5;48.5;;0;-999;Meteor
A;2;;;;10;13.5;
A;3;;;50;0;n.d.;Meteor
;;;;;10;11.5;
"""


@pytest.mark.parametrize(("title", "separator"), [("", "\t"), ("The cruise of May\n\n", ";")])
def test_a_compact_spreadsheet_repeats_only_the_cells_of_the_station(tmp_path, title, separator):
    (path := tmp_path / "a.txt").write_text(title + ODV.replace(";", separator))
    points, nan = read_points(path, src_crs=4326), np.nan
    np.testing.assert_equal(list(points.geometry.x), [11.5, 11.5, 12.5, 12.5, nan, nan])
    np.testing.assert_equal(list(points["Bot. Depth [m]"]), [90, 90, nan, nan, 50, 50])
    np.testing.assert_equal(list(points["Temperature [degC]"]), [15.5, nan, nan, 13.5, nan, 11.5])
    assert list(points["Ship"]) == ["Gauss"] * 2 + ["Meteor"] * 4


@pytest.mark.parametrize("more", ["Remark", "Type", "Bottom depth (m)"])
def test_cruises_and_stations_do_not_make_a_table_a_compact_spreadsheet(tmp_path, more):
    rows = "A,1,11,47,15,9\nA,1,,,14,9\n,,,,13,9\nA,2,12,48,12,9\n"
    (path := tmp_path / "a.csv").write_text(f"Cruise,Station,Lon,Lat,Temp,{more}\n{rows}")
    points = read_points(path, src_crs=4326)
    np.testing.assert_equal(list(points.geometry.x), [11, np.nan, np.nan, 12])


@pytest.mark.parametrize(
    ("comment", "label"),
    [
        ("//<DataType>Profiles</DataType>\n", "A"),
        ("//SDN_parameter_mapping\n", "A"),
        ("", "mon/day/yr"),
        ("", "yyyy-mm-ddThh:mm:ss.sss"),
        ("", "Bot. Depth [m]"),
        ("", "QV:SEADATANET"),
        ("", "Ship:METAVAR:TEXT:20"),
    ],
)
def test_a_compact_spreadsheet_is_known_by_a_label_or_comment_of_its_own(tmp_path, comment, label):
    text = f"{comment}Cruise;Station;{label};Lon;Lat;Temp\nA;1;0;11;47;15\n;;;;;14\n"
    (path := tmp_path / "a.txt").write_text(text)
    assert list(read_points(path, "temp", src_crs=4326).geometry.x) == [11, 11]


@pytest.mark.parametrize(
    ("name", "date", "month"),
    [
        ("mon/day/yr", "01/02/2020", 1),
        ("Date (DD/MM/YYYY)", "01/02/2020", 2),
        ("mm.dd.yyyy", "01.02.2020", 1),
        ("Date", "01.02.2020", 2),
        ("mon/day/yr", "13/02/2020", 2),
    ],
)
def test_the_name_of_a_column_of_dates_may_give_their_order(tmp_path, name, date, month):
    (path := tmp_path / "a.txt").write_text(f"{name};Lon;Lat;Temp\n{date};11;47;15\n")
    assert read_points(path, "temp", time=name, src_crs=4326)[name][0].month == month


def test_a_long_compact_spreadsheet(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "PIECE_BYTES", 2000)
    lines = (FILES / "odv_compact.txt").read_text().splitlines(keepends=True)
    (path := tmp_path / "a.txt").write_text("".join(lines[:2] + lines[2:] * 40))
    points = read_points(path, "temperature", src_crs=4326)
    assert points.geometry.x.count() == 2400
    last = points[-60:-57]
    assert set(zip(last.geometry.x, last.geometry.y, strict=True)) == {(11.4025, 47.2778)}
    assert list(last["temperature"]) == [15.77, 14.77, 13.77]


@pytest.mark.parametrize(
    "extension",
    [
        "<gpxx:TrackPointExtension><gpxx:Depth>{}</gpxx:Depth></gpxx:TrackPointExtension>",
        "<t:Extension>\n<t:wtemp>9</t:wtemp><t:depth> {} </t:depth></t:Extension>",
        "<depth>{}</depth>",
    ],
)
@pytest.mark.parametrize(
    ("tag", "around"), [("wpt", "{}"), ("trkpt", "<trk><trkseg>{}</trkseg></trk>")]
)
def test_depths_in_gpx_extensions(tmp_path, extension, tag, around):
    inner = [""] * 300 + [f"<extensions>{extension.format(d)}</extensions>" for d in (4.5, 1e25, 6)]
    points = "".join(f'<{tag} lat="47" lon="{n / 99}">{e}</{tag}>\n' for n, e in enumerate(inner))
    (path := tmp_path / "a.gpx").write_text(f'<gpx version="1.1">{around.format(points)}</gpx>')
    assert read_points(path, "depth")["depth"].dropna().to_dict() == {300: 4.5, 302: 6}


def sounding(folder, inner):
    point = f'<wpt lat="47" lon="11"><ele>1.5</ele><name>A</name>{inner}</wpt>'
    (path := folder / "a.gpx").write_text(f'<gpx version="1.0">{point}</gpx>')
    return path


@pytest.mark.parametrize("inner", ["<depth>7</depth>", "<s:Echo><s:Depth>7</s:Depth></s:Echo>"])
def test_depths_of_gpx_1_0_stand_in_the_point(tmp_path, inner):
    points = read_points(sounding(tmp_path, inner), ["depth", "ele"])
    assert (points["depth"][0], points["ele"][0]) == (7, 1.5)


def test_the_height_of_a_boat_is_not_taken_for_its_soundings_in_silence(tmp_path):
    path = sounding(tmp_path, "<extensions><WaterDepth>7</WaterDepth></extensions>")
    with pytest.warns(CsrbfWarning, match="column='WaterDepth'"):
        assert read_points(path)["z"][0] == 1.5
    assert read_points(sounding(tmp_path, "<extensions><hr>70</hr></extensions>"))["z"][0] == 1.5


def located(mapping, declared=None):
    data = xr.Dataset({"crs": ((), 0, mapping)}, {"x": [1.0], "y": [2.0]})
    return cf.locate(data, crs=declared and pyproj.CRS(declared))[2]


def test_an_epsg_code_beside_a_grid_mapping_gives_the_datum():
    geographic = {"grid_mapping_name": "latitude_longitude"}
    assert located(geographic | {"epsg_code": "EPSG:4230"}).to_epsg() == 4230
    assert located({"epsg_code": np.int32(25832)}).to_epsg() == 25832
    unnamed = ("wkt", "datum", "crs_name")
    utm = {k: v for k, v in pyproj.CRS(25832).to_cf().items() if not any(u in k for u in unnamed)}
    assert located(utm | {"epsg_code": "EPSG:25832"}).to_epsg() == 25832
    assert located(utm | {"epsg_code": "EPSG:4258"}).is_projected


def test_src_crs_may_name_the_datum_of_a_bare_ellipsoid():
    mapping = {"grid_mapping_name": "latitude_longitude", "semi_major_axis": 6378137.0}
    mapping["inverse_flattening"] = 298.257223563
    assert located(mapping, 4326).to_epsg() == 4326
    for other in (4230, 32632):
        with pytest.raises(CRSError, match="the data say"):
            located(mapping, other)


NAMES, ROWS = (FILES / "comment_names.txt").read_text().split("\n", 1)


@pytest.mark.parametrize(
    "header",
    [
        f"{NAMES}\n# Made on board by us\n#\n# - s deg deg m",
        f"# Made on board by us\n{NAMES}\n" + "# A remark.\n" * 80,
        f"Survey of the lake\n{NAMES.replace('# ', '%')}",
        "# Columns: " + NAMES[2:].replace(" ", ","),
        "// Ping Seconds BeamLon BeamLat BeamDepth\n// The end",
    ],
)
@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_names_in_a_comment_anywhere_in_the_header(tmp_path, header, separator):
    (path := tmp_path / "a.txt").write_text(f"{header}\n{ROWS.replace(' ', separator)}")
    first = read_points(path, "beam_depth", src_crs=4326).iloc[0]
    assert (first.geometry.x, first.geometry.y, first["beam_depth"]) == (11.4025, 47.2778, 415.77)


def test_unfamiliar_names_in_a_comment_are_offered(tmp_path):
    (path := tmp_path / "a.txt").write_text(f"# SHOT TIME_S CDP_X CDP_Y TOP_M\n{ROWS}")
    with pytest.raises(DataError, match="It has 'SHOT', 'TIME_S', 'CDP_X'"):
        read_points(path)
    assert read_points(path, x="CDP_X", y="CDP_Y", src_crs=4326)["TOP_M"][0] == 415.77


@pytest.mark.parametrize("names", ["lon_err,lat_err,z", "ship_lon,beam_lat,z"])
def test_not_every_name_with_lon_in_it_is_a_longitude(tmp_path, names):
    (path := tmp_path / "a.csv").write_text(f"{names}\n1.5,2.5,3\n")
    with pytest.raises(DataError, match="named like coordinates"):
        read_points(path)
