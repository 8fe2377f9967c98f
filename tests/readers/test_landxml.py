"""LandXML's units, faces and boundaries."""

import numpy as np
import pytest

from geo_csrbf import CsrbfWarning, DataError, read_points, smooth
from geo_csrbf.io.readers.linework import read_lines

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

METRES = {
    "millimeter": 0.001,
    "centimeter": 0.01,
    "meter": 1,
    "kilometer": 1000,
    "inch": 0.0254,
    "foot": 0.3048,
    "USSurveyFoot": 1200 / 3937,
    "mile": 1609.344,
}
ORIGIN = np.array([500_000, 5_200_000])


def listed(corners, metres=1):
    return " ".join(f"{y} {x}" for x, y in (ORIGIN + corners) / metres)


def boundary(kind, low, high):
    corners = listed([(low, low), (high, low), (high, high), (low, high)])
    return f'<Boundary bndType="{kind}"><PntList2D>{corners}</PntList2D></Boundary>'


def landxml(path, units='linearUnit="meter"', length=1, height=1, source="", invisible=()):
    """Four by four square faces of 100 m, on a plane that rises one in ten to the east."""
    points = "".join(
        f'<P id="{5 * j + i}">{listed([(100 * i, 100 * j)], length)} {10 * i / height}</P>'
        for j, i in np.ndindex(5, 5)
    )
    faces = "".join(
        f'<F i="{int((i, j) in invisible)}">{(n := 5 * j + i)} {n + 1} {n + 6} {n + 5}</F>'
        for j, i in np.ndindex(4, 4)
    )
    path.write_text(
        f'<LandXML version="1.2"><Units><Metric {units}/></Units><CoordinateSystem '
        f'epsgCode="32633"/><Surfaces><Surface name="A"><SourceData>{source}</SourceData>'
        f"<Definition><Pnts>{points}</Pnts><Faces>{faces}</Faces></Definition></Surface>"
        "</Surfaces></LandXML>"
    )
    return path


def slopes(path):
    grid = smooth(read_points(path), method="tps", derivatives="slope", resolution=100)
    return np.tan(np.radians(grid["z_slope"]))


def shown(path, *places):
    grid = smooth(read_points(path), method="tps", mask=path, resolution=10)["z"]
    return [bool(grid.sel(x=x, y=y, method="nearest").notnull()) for x, y in ORIGIN + places]


@pytest.mark.parametrize(("unit", "metres"), METRES.items())
def test_every_unit_of_length(tmp_path, unit, metres):
    kerb = f"<Breakline><PntList2D>{listed([(0, 0), (5, 9)], metres)}</PntList2D></Breakline>"
    path = landxml(tmp_path / "a.xml", f'linearUnit="{unit}"', metres, metres, kerb)
    np.testing.assert_allclose(read_points(path).total_bounds, [*ORIGIN, *ORIGIN + 400], atol=1e-6)
    np.testing.assert_allclose(read_lines(path).total_bounds[2:], np.add(ORIGIN, [5, 9]), atol=1e-6)
    np.testing.assert_allclose(slopes(path), 0.1, rtol=1e-5)


@pytest.mark.parametrize(
    ("unit", "metres"), [("meter", 1), ("kilometer", 1000), ("feet", 0.3048), ("miles", 1609.344)]
)
def test_every_unit_of_elevation(tmp_path, unit, metres):
    path = landxml(tmp_path / "a.xml", f'linearUnit="meter" elevationUnit="{unit}"', 1, metres)
    np.testing.assert_allclose(slopes(path), 0.1, rtol=1e-5)


def test_an_unknown_unit_is_refused(tmp_path):
    with pytest.raises(DataError, match="linearUnit as 'chain'"):
        read_points(landxml(tmp_path / "a.xml", 'linearUnit="chain"'))


def test_invisible_faces_are_not_part_of_the_surface(tmp_path):
    path = landxml(tmp_path / "a.xml", invisible=[(0, 0), (2, 2)])
    with pytest.warns(CsrbfWarning, match="belong only to invisible faces"):
        assert len(read_points(path)) == 24
        assert shown(path, (55, 55), (155, 55), (255, 255)) == [False, True, False]


@pytest.mark.parametrize(("outer", "at_the_rim"), [(boundary("outer", 20, 380), False), ("", True)])
def test_voids_and_islands(tmp_path, outer, at_the_rim):
    source = boundary("island", 150, 250) + boundary("void", 100, 300) + outer
    found = shown(
        landxml(tmp_path / "a.xml", source=source), (5, 5), (55, 55), (125, 125), (205, 205)
    )
    assert found == [at_the_rim, True, False, True]


def test_surfaces_of_one_name_in_one_group_are_numbered(tmp_path):
    text = landxml(path := tmp_path / "a.xml").read_text()
    second = '<Surface name="A"><Definition><Pnts><P id="1">1 2 3</P></Pnts></Definition></Surface>'
    path.write_text(text.replace("</Surfaces>", f"{second}</Surfaces>"))
    with pytest.raises(DataError, match="surfaces 'A:1', 'A:2'"):
        read_points(path)
    assert list(read_points(path, layer="A:2")["z"]) == [3]


def test_a_vertical_crs_gives_the_unit_that_the_file_leaves_out(tmp_path):
    text = landxml(path := tmp_path / "a.xml", height=1200 / 3937).read_text()
    path.write_text(text.replace('"32633"', '"EPSG:32633+6360"'))
    np.testing.assert_allclose(slopes(path), 0.1, rtol=1e-5)
