"""Jobs whose lines, masks, units or CRS come from the trades' files."""

import json
import re
import zipfile
from html import unescape
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import geo_csrbf

FILES = Path(__file__).parents[1] / "data" / "readers"
PLANE = f"grid {FILES}/surface.xml o.tif --src-crs 32633 --method tps -r 20"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sampled(*places, band=1):
    with rasterio.open("o.tif") as file:
        return np.array([value[0] for value in file.sample(places, band)])


def shown(*places):
    return list(np.isfinite(sampled(*((500_000 + x, 5_200_000 + y) for x, y in places))))


@pytest.mark.parametrize(
    ("name", "layer", "height"),
    [
        ("other_surface", "EG", 412.61),
        ("other_surface", "FG", 416.61),
        ("two_line_sets", "EG", 412.61),
        ("two_line_sets", "FG", 416.61),
        ("boundary_z0", "EG", 412.61),
    ],
)
def test_a_landxml_surface_takes_only_its_own_breaklines(run, name, layer, height):
    file = FILES / f"landxml_{name}.xml"
    said = run(f"grid {file} o.tif --layer {layer} --breaklines {file}").err
    assert sampled((500_300, 5_200_500)) == pytest.approx(height, abs=0.05)
    assert ("has no breaklines" in said) == ((name, layer) == ("other_surface", "EG"))


def test_points_read_in_python_remember_their_surface():
    file = FILES / "landxml_two_line_sets.xml"
    points = geo_csrbf.read_points(file, layer="FG")
    grid = geo_csrbf.smooth(points, breaklines=file, mask=file, resolution=10)
    assert grid["z"].interp(x=500_300, y=5_200_500) == pytest.approx(416.61, abs=0.05)
    points.attrs.clear()
    with pytest.raises(geo_csrbf.DataError, match="lines for the surfaces 'EG', 'FG'"):
        geo_csrbf.fit(points, breaklines=file)


def test_slopes_allow_for_the_unit_of_elevations(run):
    run(f"grid {FILES}/landxml_elevation_unit.xml o.tif --derivatives slope --method tps")
    assert sampled((2_100_500, 1_200_500), band=2) == pytest.approx(2.10, abs=0.01)


def test_a_landxml_boundary_is_a_mask(run):
    file = FILES / "landxml_boundary_z0.xml"
    run(f"grid {file} o.tif --mask {file} --method tps -r 20")
    assert shown((500, 500), (130, 870), (70, 500), (930, 500)) == [True, True, False, False]


@pytest.mark.parametrize("in_prj", [False, True])
def test_a_wkt_that_leaves_out_its_scale(run, in_prj):
    file = FILES / "landxml_gauss_kruger.xml"
    if in_prj:
        Path("a.prj").write_text(unescape(re.search('ogcWktCode="(.*?)"', file.read_text())[1]))
        geo_csrbf.read_points(file).get_coordinates(include_z=True).to_csv("a.csv", index=False)
    run(f"grid {'a.csv' if in_prj else file} o.tif --method tps")
    assert sampled((500_300, 5_200_500)) == pytest.approx(412.61, abs=0.05)
    with rasterio.open("o.tif") as raster:
        assert raster.crs.to_dict()["lon_0"] == 15


@pytest.mark.parametrize("flags", ["", "--src-crs 4326"])
def test_the_datum_of_seadatanet_is_kept(run, flags):
    run(f"grid {FILES}/seadatanet_epsg_code.nc o.tif --method tps {flags}")
    with rasterio.open("o.tif") as raster:
        assert raster.crs.to_epsg() == 32632


def square(low, high):
    corners = [(low, low), (high, low), (high, high), (low, high), (low, low)]
    return "".join(f"{500_000 + x},{5_200_000 + y}\n" for x, y in corners)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ((FILES / "outline.bln").read_text(), [False, True, True, True]),
        (f"5,1\n{square(100, 800)}", [True, False, False, False]),
        (f"5,1\n{square(300, 700)}5,0\n{square(100, 800)}", [False, True, False, False]),
        (f"5,1\n{square(100, 800)}5,0\n{square(300, 700)}", [True, False, True, True]),
        (f"11 0\n{square(100, 800)}{square(300, 700)}500100,5200100", [False, True, False, False]),
    ],
    ids=["inside", "outside", "void", "island", "compound"],
)
def test_a_blanking_file_as_a_mask(run, text, expected):
    Path("a.bln").write_text(text)
    run(f"{PLANE} --mask a.bln --chunks 8")
    assert shown((70, 70), (210, 210), (350, 350), (510, 510)) == expected


def test_an_irap_polygon_as_a_mask_and_a_line_as_none(run):
    Path("a.pol").write_text(
        square(100, 800).replace(",", " ").replace("\n", " 0\n") + "999 999 999"
    )
    run(f"{PLANE} --mask a.pol")
    assert shown((70, 70), (210, 210)) == [False, True]
    assert "not an area" in run(f"{PLANE} --overwrite --mask {FILES}/irap_faults.xyz", 1).err


@pytest.mark.parametrize("name", ["zmap_faults.zmap", "irap_faults.xyz"])
def test_petroleum_faults_as_barriers(run, name):
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 200))
    rows = np.c_[500_000 + x, 5_200_000 + y, 30 * (x > 500) + y / 100]
    np.savetxt("a.csv", rows, delimiter=",", header="x,y,z", comments="")
    run(f"grid a.csv o.tif --src-crs 32633 -r 10 --barriers {FILES / name}")
    step = np.diff(sampled((500_495, 5_200_605), (500_505, 5_200_605)))
    assert step == pytest.approx(30, abs=1)


def test_a_zmap_grid_as_the_grid_to_copy(run):
    line = f"grid {FILES}/surface.xml o.tif --method tps --like {FILES}/zmap_grid.zmap --json"
    assert json.loads(run(line).out)["grid"]["resolution"] == [100, 100]
    with rasterio.open("o.tif") as raster:
        assert raster.xy(0, 0) == (500_000, 5_200_400)


def test_detection_limits_are_fitted(run):
    said = run(f"grid {FILES}/censored.csv o.tif -c As")
    assert "7 values censored" in said.out + said.err


def test_a_zipped_geojson_is_still_a_mask(run):
    area = gpd.GeoSeries([shapely.box(500_100, 5_200_100, 500_800, 5_200_800)], crs=32633)
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.geojson", area.to_json())
    run(f"{PLANE} --mask a.zip")
    assert shown((70, 70), (210, 210)) == [False, True]


def test_the_depths_of_a_spreadsheet_label_a_stack_in_their_unit(run):
    run(f"grid {FILES}/odv_compact.txt o.nc -c Temperature --time Depth --method tps -r 9000")
    with xr.open_dataset("o.nc") as grid:
        assert list(grid["time"]) == [0, 10, 20]
        assert grid["time"].attrs == {"long_name": "Depth", "units": "m"}


def ring(low, high, row="{x},{y}\n"):
    corners = [(low, low), (high, low), (high, high), (low, high), (low, low)]
    return "".join(row.format(x=x, y=y) for x, y in corners)


def level_surface(name, height, boundaries):
    lists = (
        f'<Boundary bndType="{kind}"><PntList2D>{ring(low, high, "{y} {x} ")}</PntList2D>'
        "</Boundary>"
        for kind, low, high in boundaries
    )
    places = np.random.default_rng(0).uniform(0, 100, (30, 2))
    points = "".join(f'<P id="{n}">{y} {x} {height}</P>' for n, (x, y) in enumerate(places))
    return (
        f'<Surface name="{name}"><SourceData><Boundaries>{"".join(lists)}</Boundaries></SourceData>'
        f"<Definition><Pnts>{points}</Pnts></Definition></Surface>"
    )


IRAP_ROW, IRAP_END = "{x} {y} 0\n", "999 999 999\n"


@pytest.mark.parametrize(
    ("name", "text", "areas", "labels"),
    [
        ("a.bln", f'5,1,"A"\n{ring(0, 10)}5,1,"B"\n{ring(20, 40)}', [100, 400], ["A", "B"]),
        ("a.bln", f"5,0\n{ring(10, 90)}5,1\n{ring(40, 60)}", [6000], []),
        (
            "a.pol",
            ring(0, 10, IRAP_ROW) + IRAP_END + ring(20, 50, IRAP_ROW) + IRAP_END,
            [100, 900],
            [],
        ),
        ("a.bln", f"5,0\n{ring(10, 90)}5,1\n{ring(30, 70)}5,0\n{ring(40, 60)}", [4800, 400], []),
        ("site.xml", None, [1500], ["FG"]),
    ],
    ids=["piles", "hole", "irap", "island", "landxml"],
)
def test_zonal_sums_over_the_outlines_of_the_trades(run, name, text, areas, labels):
    ground = level_surface("EG", 1, [("outer", 0, 100)])
    design = level_surface("FG", 2, [("outer", 10, 50), ("void", 20, 30)])
    Path("site.xml").write_text(f"<LandXML><Surfaces>{ground}{design}</Surfaces></LandXML>")
    if text:
        Path(name).write_text(text)
    run(f"zonal site.xml {name} o.csv --layer FG --src-crs planar -n 2")
    table = pd.read_csv("o.csv")
    assert list(table["z_total"]) == pytest.approx(2 * np.array(areas))
    assert list(table.get("name", [])) == labels
