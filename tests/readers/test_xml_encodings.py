"""GPX, KML and LandXML in the encodings that instruments and national programs write."""

import pytest

from geo_csrbf import FileError, LimitError, read_points

BODIES = {
    "a.gpx": '<gpx version="1.1"><wpt lat="47" lon="11"><name>{}</name>'
    "<extensions><z_m>5</z_m></extensions></wpt></gpx>",
    "a.kml": '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Placemark><name>{}</name>'
    "<Point><coordinates>11,47,5</coordinates></Point></Placemark></Document></kml>",
    "a.xml": '<LandXML><CgPoints><CgPoint name="{}">47 11 5</CgPoint></CgPoints></LandXML>',
}
DECLARATION = '<?xml version="1.0" encoding="{}"?>\n'


@pytest.mark.parametrize("file", BODIES)
@pytest.mark.parametrize(
    ("declared", "real", "name"),
    [
        ("UTF-16", "utf-16", "Köln"),
        ("UTF-16", "utf-16-be", "Köln"),
        ("UTF-8", "utf-16", "Köln"),
        ("utf-16", "utf-8", "Köln"),
        ("ISO-8859-1", "latin-1", "Köln"),
        ("ISO-8859-1", "utf-8-sig", "Köln"),
        ("windows-1251", "cp1251", "озеро"),
        ("Shift_JIS", "cp932", "地形①"),
        ("GB2312", "gbk", "地面"),
    ],
)
def test_names_and_values_survive(tmp_path, file, declared, real, name):
    text = DECLARATION.format(declared) + BODIES[file].format(name)
    (path := tmp_path / file).write_bytes(text.encode(real))
    point = read_points(path, src_crs=4326).rename(columns={"Name": "name", "z_m": "z"}).iloc[0]
    assert (point.geometry.x, point.geometry.y, point["z"], point["name"]) == (11, 47, 5, name)


@pytest.mark.parametrize("file", BODIES)
@pytest.mark.parametrize("declared", ["klingon", "hex"])
def test_an_unknown_encoding_is_named(tmp_path, file, declared):
    (path := tmp_path / file).write_text(DECLARATION.format(declared) + BODIES[file])
    with pytest.raises(FileError, match=f"declares the encoding '{declared}'"):
        read_points(path)


def test_an_encoding_cannot_hide_entities(tmp_path):
    hidden = '<!DOCTYPE gpx [+ADw-!ENTITY a "b"+AD4-]>'
    (path := tmp_path / "a.gpx").write_text(DECLARATION.format("utf-7") + hidden + BODIES["a.gpx"])
    with pytest.raises(LimitError, match="entities"):
        read_points(path)
