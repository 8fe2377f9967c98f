"""When src_crs= corrects the CRS of a file's points, it corrects that of its lines too."""

import shutil

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import geo_csrbf
from geo_csrbf import CsrbfWarning, read_points
from geo_csrbf.cli import execute
from geo_csrbf.surface import zones_in_file

pytestmark = [
    pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning"),
    pytest.mark.filterwarnings("ignore:.*relabels it as"),
]

ORIGIN = np.array([500_000, 5_200_000])
PLACES = ORIGIN + np.random.default_rng(0).uniform(0, 100, (60, 2))
OUTLINE = shapely.box(*ORIGIN + 20, *ORIGIN + 60)
RIDGE = ORIGIN + np.array([(50, 10), (50, 90)])


def landxml(folder, epsg=32632):
    """Level ground at about 10, with a breakline at 11."""
    points = "".join(f'<P id="{n}">{y} {x} {10 + n % 2 / 2}</P>' for n, (x, y) in enumerate(PLACES))
    outline = " ".join(f"{y} {x}" for x, y in OUTLINE.exterior.coords)
    ridge = " ".join(f"{y} {x} 11" for x, y in RIDGE)
    (path := folder / "a.xml").write_text(
        f'<LandXML version="1.2"><Units><Metric linearUnit="meter"/></Units><CoordinateSystem '
        f'epsgCode="{epsg}"/><Surfaces><Surface name="A"><SourceData><Boundary bndType="outer">'
        f"<PntList2D>{outline}</PntList2D></Boundary><Breakline><PntList3D>{ridge}</PntList3D>"
        f"</Breakline></SourceData><Definition><Pnts>{points}</Pnts></Definition></Surface>"
        "</Surfaces></LandXML>"
    )
    return path


def kept_cells(surface, mask):
    grid = surface.grid(mask=mask, bounds=(*ORIGIN, *ORIGIN + 100), resolution=10)
    assert not any("origin" in key for key in grid["z"].attrs)
    return int(grid["z"].count())


# The second CRS is in feet, which contradicts the file's own unit.
@pytest.mark.parametrize(("stated", "src_crs"), [(32632, 32633), (2263, 32633), (32632, "planar")])
def test_landxml_lines_masks_and_zones_follow_the_points(tmp_path, stated, src_crs):
    path = landxml(tmp_path, stated)
    points = read_points(path, src_crs=src_crs)
    on_ridge = gpd.GeoSeries(shapely.points([ORIGIN + 50]), crs=points.crs)
    with pytest.warns(CsrbfWarning, match="misses the points"):
        creased = points.csrbf.fit(breaklines=path)
    assert creased.predict(on_ridge)["z"][0] == pytest.approx(11, abs=0.1)
    points.csrbf.fit().save(tmp_path / "a.nc")
    surface = geo_csrbf.load(tmp_path / "a.nc")
    assert kept_cells(surface, path) == 16
    assert surface.zonal(path, draws=2)["area"][0] == pytest.approx(1600, rel=0.01)


@pytest.mark.parametrize(("stated", "src_crs"), [(32632, 32633), (32633, None)])
def test_reprojecting_the_points_is_no_correction(tmp_path, stated, src_crs):
    path = landxml(tmp_path, stated)
    zones = zones_in_file(read_points(path, src_crs=src_crs).to_crs(3035).csrbf.fit(), path)
    assert (zones.crs, list(zones.total_bounds)) == (32633, list(OUTLINE.bounds))


@pytest.mark.parametrize("flags", ["-c a", "-c a -c b --stack s", "-c a --time year"])
def test_the_command_corrects_a_mask_for_any_layout_of_values(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    values = np.arange(len(PLACES)) % 2
    columns = {"a": values, "b": values, "year": 2020}
    gpd.GeoSeries([OUTLINE], crs=32632).to_file("a.gpkg", layer="site")
    gpd.GeoDataFrame(columns, geometry=shapely.points(PLACES), crs=32632).to_file("a.gpkg")
    line = f"grid a.gpkg o.nc --layer a --src-crs 32633 --mask a.gpkg -r 10 --method tps {flags}"
    assert execute(line.split()) == 0
    with xr.open_dataset("o.nc") as grid:
        assert grid["s" if "stack" in flags else "a"].count() >= 16


def test_any_format_is_corrected_but_only_in_the_same_file(tmp_path):
    path = tmp_path / "a.gpkg"
    gpd.GeoSeries([OUTLINE], crs=32632).to_file(path, layer="site")
    heights = {"z": np.arange(len(PLACES)) % 2}
    gpd.GeoDataFrame(heights, geometry=shapely.points(PLACES), crs=32632).to_file(path, layer="z")
    surface = read_points(path, layer="z", src_crs=32633).csrbf.fit("z")
    with pytest.warns(UserWarning, match="More than one layer"):
        assert kept_cells(surface, path) == 16
        assert zones_in_file(surface, path).crs == 32633
        with pytest.warns(CsrbfWarning, match="b.gpkg says that it is in .* as a.gpkg did"):
            assert zones_in_file(surface, shutil.copy(path, tmp_path / "b.gpkg")).crs == 32632
