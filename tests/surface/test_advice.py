"""The advice of an error or a warning, followed as printed, makes it go and draws no other."""

import ast
import re
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import geo_csrbf
from tests import surveys

_VALUE = r"""'[^']*'|"[^"]*"|\[[^]]*\]|-?\d[\d.e+-]*\d|\d|True"""

POINTS = surveys.hills(0, 150).frame()
X, Y = POINTS.geometry.x, POINTS.geometry.y


def complaint(call, *arguments, **options):
    """The message of the error or of the first warning; None if there is neither."""
    with warnings.catch_warnings(action="error", category=geo_csrbf.CsrbfWarning):
        try:
            call(*arguments, **options)
        except (geo_csrbf.CsrbfError, geo_csrbf.CsrbfWarning) as problem:
            return str(problem)
    return None


def follow(call, given, advice):
    """``advice`` is a phrase of the message, in which "…" stands for a value to read from it.

    "Leave name unset" drops that option, and "name=…" sets it. A pair is a phrase that names no
    value, and the change that it asks for, in which None drops an option.
    """
    message, changes = complaint(call, **given), {}
    if not isinstance(advice, str):
        advice, changes = advice
    found = re.search(re.escape(advice).replace("…", f"({_VALUE})"), message or "")
    assert found, message
    values = [ast.literal_eval(text.replace("inf", "1e999")) for text in found.groups()]
    names = re.findall(r"(\w+)=[^=…]*…", advice) or [k for k, v in changes.items() if v is ...]
    changes = changes | dict(zip(names, values, strict=True))
    changes |= dict.fromkeys(re.findall(r"[Ll]eave (?:out )?(\w+)=?(?: unset| out|True)", advice))
    options = {name: value for name, value in (given | changes).items() if value is not None}
    assert complaint(call, **options) is None


def smooth(data=POINTS, column="z", **options):
    return geo_csrbf.smooth(data, column, **options)


def globe():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 150), np.degrees(np.arcsin(rng.uniform(-1, 1, 150)))
    z = np.cos(np.radians(lat)) * np.sin(np.radians(lon))
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(lon, lat), crs=4326)


NO_CRS = POINTS.set_crs(None, allow_override=True)
TWINS = pd.concat([POINTS, POINTS.set_geometry(POINTS.translate(1e-7))], ignore_index=True)
LINE = shapely.LineString([(500_200, 5_200_200, -9999), (500_700, 5_200_600, -9999)])


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"radius": 1}, "Leave radius unset"),
        ({"radius": 1e8}, "leave radius unset"),
        ({"radius": [500, 700]}, "needs levels=…"),
        ({"levels": 12}, "Leave levels unset"),
        ({"levels": 1, "tension": 1}, "Leave levels unset"),
        ({"smoothing": 0, "robust": True}, "Leave smoothing unset"),
        ({"data": TWINS, "smoothing": 0}, ("such as …", {"smoothing": ...})),
        ({"data": TWINS, "smoothing": 0}, "leave smoothing unset"),
        ({"noise": 0.1, "smoothing": "gcv"}, "unless smoothing=…"),
        ({"overlap": 2}, ("Leave it out", {"overlap": None})),
        ({"method": "tps", "robust": True}, "Use method=…"),
        ({"df": 60}, ("it is for …", {"method": ...})),
        ({"method": "tps-grid", "order": 3}, "Use method=…"),
        ({"method": "tps", "df": 900}, ("and … (interpolation)", {"df": ...})),
        ({"data": POINTS.assign(c=X), "covariates": {"c": 0}}, ("lower the trend", {"trend": 0})),
        (
            {"data": POINTS.assign(c=np.arange(150) % 2), "covariates": "c"},
            ("Or give a number", {"covariates": {"c": 0}}),
        ),
        (
            {"data": POINTS.assign(z=POINTS.z - POINTS.z.min()), "transform": "log"},
            "Use transform=…",
        ),
        ({"resolution": 1e-4}, "coarser resolution= (such as …)"),
        ({"resolution": 1e5}, ("a finer one", {"resolution": 100})),
        ({"z_unit": "ft"}, ("derivatives= includes …", {"derivatives": ...})),
        ({"chunks": 1, "resolution": 0.5}, "Leave chunks unset"),
        ({"keep_observed": True}, ("leave out keep_observed", {"keep_observed": None})),
        ({"data": NO_CRS, "crs": 32634}, ("with src_crs=", {"src_crs": 32633})),
        ({"data": NO_CRS, "resolution": "50 m"}, ("with src_crs=", {"src_crs": 32633})),
        ({"src_crs": 32634}, "Leave src_crs out"),
        (
            {"kernel": "wendland-c0", "derivatives": "curvature"},
            ("the default kernel", {"kernel": None}),
        ),
        ({"breaklines": LINE}, ("force_2d()", {"breaklines": gpd.GeoSeries([LINE]).force_2d()})),
        ({"data": globe(), "mask": "hull"}, "as in mask=…"),
        ({"data": globe(), "crs": 3857}, "Leave crs= unset"),
        ({"data": globe(), "method": "tps"}, ("Leave it out", {"method": None})),
    ],
)
def test_advice_on_options(given, advice):
    follow(smooth, given, advice)


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"interval": 1e-6}, "Try interval=…"),
        ({"levels": [100], "filled": True}, "give levels=…"),
        ({"interval": 1000}, ("a smaller interval=", {"interval": 5})),
    ],
)
def test_advice_on_contours(given, advice):
    follow(smooth(resolution=250).csrbf.contours, given, advice)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("lon,lat,z\n10.1,50.2,3\n10.3,50.4,4\n10.2,50.6,5\n", "src_crs=…"),
        ("x,y,z\n1000,2000,3\n1500,2100,4\n1200,2600,5\n", "; src_crs=…"),
    ],
)
def test_advice_on_reading(text, advice, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    follow(lambda **options: geo_csrbf.read_points(tmp_path / "s.csv", **options), {}, advice)


def test_advice_on_writing(tmp_path):
    grid = smooth(resolution=250)

    def write(scale=1.0, **options):
        (grid.astype(float) * scale).csrbf.to_geotiff(tmp_path / "s.tif", **options)

    follow(write, {"nodata": 1e300, "dtype": "float32"}, ("Try …", {"nodata": ...}))
    follow(write, {"scale": 1e100, "dtype": "float32"}, "Use dtype=…")


def degrees_called_metres():
    return POINTS.to_crs(4326).set_crs(32633, allow_override=True)


def lines_for_points():
    return POINTS.set_geometry(POINTS.buffer(1, resolution=1))


@pytest.mark.parametrize(
    ("make", "call"),
    [
        (degrees_called_metres, r"gdf\.set_crs\(.*?\)"),
        (lines_for_points, r"gdf\.set_geometry\(gdf\.centroid\)"),
    ],
)
def test_calls_that_are_advised(make, call):
    advised = re.search(call, complaint(smooth, make()))[0]
    assert complaint(smooth, eval(advised, {"gdf": make()})) is None


@pytest.mark.parametrize("call", [r"\.groupby\(.*?\)\.mean\(\)", r"\.drop_duplicates\(.*?\)"])
def test_advice_on_slices_with_one_label(call):
    coordinates = {"x": ("p", X), "y": ("p", Y), "day": [1, 1, 2]}
    days = xr.Dataset({"z": (("day", "p"), np.tile(POINTS.z, (3, 1)))}, coordinates)
    advised = re.search(call, complaint(smooth, days))[0]
    assert complaint(smooth, eval(f"days{advised}")) is None


def test_a_wall_drawn_as_two_lines_in_one_place():
    survey = surveys.scatter(
        np.random.default_rng(0), lambda p: 2.0 * (p[:, 0] > 50) + p[:, 1] / 50, 150, 100, 0.02
    )

    def wall(gap):
        return [
            shapely.LineString([(50 + gap * k, 0, 1 + k), (50 + gap * k, 100, 3 + k)])
            for k in (-1, 1)
        ]

    given = {"data": survey.frame(), "breaklines": wall(0)}
    follow(smooth, given, ("a little apart", {"breaklines": wall(0.01)}))
    follow(
        smooth,
        given,
        (
            "as barriers=",
            {"breaklines": None, "barriers": shapely.LineString([(50, 0), (50, 100)])},
        ),
    )


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
def test_zonal_gives_the_means_of_days_with_too_few_gauges():
    rain = np.tile(POINTS.z[:10], (3, 1))
    rain[1, 1:] = rain[2, 3:] = np.nan
    days = xr.Dataset(
        {"z": (("day", "p"), rain)}, {"x": ("p", X[:10]), "y": ("p", Y[:10]), "day": [0, 1, 2]}
    )
    surface = geo_csrbf.fit(days, "z", transform="sqrt")
    with pytest.warns(geo_csrbf.CsrbfWarning, match="'z_1', 'z_2' have too few points"):
        means = surface.zonal(shapely.box(*POINTS.total_bounds)).filter(regex="_mean$")
    assert means.z_1_mean[0] == pytest.approx(rain[1, 0])
    assert np.isfinite(means).all(axis=None)
