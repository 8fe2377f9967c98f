"""Masks and zones from files whose areas keep or blank their inside."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

from geo_csrbf import DataError, read_points
from geo_csrbf.surface import zones_in_file

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")


@pytest.fixture(scope="module")
def level():
    """A surface of height 2 over the square from 0 to 100."""
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 30))
    return gpd.GeoDataFrame({"z": np.full(30, 2.0)}, geometry=shapely.points(x, y)).csrbf.fit("z")


def corners(box):
    return shapely.get_coordinates(shapely.box(*box))


def blanking_file(folder, areas):
    objects = (
        f'5,{flag},"area {number}"\n' + "".join(f"{x},{y}\n" for x, y in corners(box))
        for number, (flag, box) in enumerate(areas, 1)
    )
    (path := folder / "a.bln").write_text("".join(objects))
    return path


def landxml_file(folder, areas):
    boundaries = "".join(
        f'<Boundary bndType="{kind}"><PntList2D>{" ".join(f"{y} {x}" for x, y in corners(box))}'
        "</PntList2D></Boundary>"
        for kind, box in areas
    )
    (path := folder / "a.xml").write_text(
        f'<LandXML version="1.2"><Surfaces><Surface name="A"><SourceData>{boundaries}</SourceData>'
        "</Surface></Surfaces></LandXML>"
    )
    return path


def kept_area(surface, path):
    return 100 * int(surface.grid(mask=path, bounds=(0, 0, 100, 100), resolution=10)["z"].count())


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("areas", "kept", "zones"),
    [
        ([(0, (10, 10, 50, 50)), (1, (20, 0, 100, 100))], 400, [400]),
        ([(0, (10, 10, 50, 50)), (1, (30, 10, 70, 50))], 800, [800]),
        ([(0, (10, 10, 50, 50)), (1, (40, 40, 60, 60))], 1500, [1500]),
        ([(1, (10, 10, 50, 50)), (1, (30, 30, 70, 70))], 7200, [1600, 1600]),
        ([(1, (0, 0, 60, 60)), (0, (10, 10, 50, 50)), (1, (30, 0, 100, 100))], 2000, [2000, 7000]),
        ([(1, (0, 0, 80, 80)), (0, (0, 0, 60, 60)), (1, (20, 20, 30, 30))], 7100, [100, 2800]),
    ],
    ids=["larger", "as large", "smaller", "two voids", "across an island", "within an island"],
)
def test_a_blanking_area_blanks_whatever_it_overlaps(level, tmp_path, areas, kept, zones, order):
    path = blanking_file(tmp_path, areas[::order])
    assert kept_area(level, path) == kept
    assert sorted(level.zonal(path, draws=2)["area"]) == pytest.approx(zones)


@pytest.mark.parametrize(
    ("areas", "kept"),
    [
        ([("outer", (10, 10, 50, 50)), ("void", (20, 0, 100, 100))], 400),
        (
            [("outer", (0, 0, 90, 90)), ("void", (10, 10, 60, 60)), ("island", (40, 40, 70, 70))],
            6000,
        ),
    ],
    ids=["a void larger than the outline", "an island across the edge of its void"],
)
def test_landxml_boundaries_that_overlap(level, tmp_path, areas, kept):
    path = landxml_file(tmp_path, areas)
    assert kept_area(level, path) == kept
    assert list(level.zonal(path, draws=2)["z_total"]) == pytest.approx([2 * kept])


def test_a_mask_that_blanks_all_that_it_keeps_is_refused(level, tmp_path):
    path = blanking_file(tmp_path, [(0, (10, 10, 50, 50)), (1, (10, 10, 50, 50))])
    with pytest.raises(DataError, match="blanks all that it keeps"):
        kept_area(level, path)


def test_the_zones_of_a_file_have_their_names(level, tmp_path):
    path = blanking_file(tmp_path, [(0, (0, 0, 10, 10)), (0, (20, 20, 40, 40))])
    table = zones_in_file(level, path)[["name"]].join(level.zonal(str(path), draws=2))
    assert table.set_index("name")["z_total"].to_dict() == pytest.approx(
        {"area 1": 200, "area 2": 800}
    )


def test_irap_polygons_as_zones(level, tmp_path):
    rings = (corners((0, 0, side, side)) for side in (10, 20))
    text = "".join("".join(f"{x} {y} 0\n" for x, y in ring) + "999 999 999\n" for ring in rings)
    (path := tmp_path / "a.pol").write_text(text)
    assert level.zonal(path, draws=2)["area"].to_dict() == pytest.approx({1: 100, 2: 400})


def test_the_blank_value_of_surfer_is_no_height(tmp_path):
    (path := tmp_path / "a.bln").write_text("3,1\n0,0,5\n1,2,1.70141e+38\n3,5,6\n")
    np.testing.assert_equal(list(read_points(path, src_crs="planar")["z"]), [5, np.nan, 6])


@pytest.mark.filterwarnings("error")
def test_a_blanking_file_in_degrees_is_read_as_points_without_a_warning(tmp_path):
    path = blanking_file(tmp_path, [(0, (10, 10, 50, 50))])
    path.with_suffix(".prj").write_text("EPSG:4326")
    assert list(read_points(path).total_bounds) == [10, 10, 50, 50]
