"""Censored values as a user gives them, and in all that a surface can do."""

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import geo_csrbf
from geo_csrbf.errors import CsrbfWarning, DataError, OptionError
from geo_csrbf.ingest.observations import observe
from geo_csrbf.ingest.source import Selection
from geo_csrbf.io.readers.stations import stations_by_time

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")


def frame(x, y, **columns):
    geometry = gpd.points_from_xy(np.add(x, 500_000), np.add(y, 5_000_000))
    return gpd.GeoDataFrame(columns, geometry=geometry, crs=32633)


def patchy(seed=0):
    """Samples of which about half are "<0.5", and the truth on a lattice."""
    rng = np.random.default_rng(seed)
    waves, phases = rng.normal(0, 1 / 130, (2, 40)), rng.uniform(0, 2 * np.pi, 40)

    def truth(x, y):
        return 0.5 * np.exp(0.29 * np.cos(np.column_stack([x, y]) @ waves + phases).sum(axis=1))

    x, y = rng.uniform(0, 1000, (2, 250))
    values = truth(x, y) * np.exp(rng.normal(0, 0.25, 250))
    a, b = (axis.ravel() for axis in np.meshgrid(*[np.linspace(20, 980, 30)] * 2))
    texts = ["<0.5" if value < 0.5 else f"{value:.2f}" for value in values]
    return frame(x, y, tce=texts), frame(a, b, tce=truth(a, b))


def read(data, columns=("v",), **options):
    """Each variable's (value, side) pairs, in the order of the places and then of the slices."""
    found = []
    for observed in observe(data, Selection(columns, **options), None).variables.values():
        points = observed.gather()
        points = points.take(np.argsort(points.xy[:, 0]))
        censoring = points.features["censored"].ravel().tolist()
        found.append(list(zip(points.values.ravel().tolist(), censoring, strict=True)))
    return found


X, Y = [0, 1, 2, 3, 4], [0, 3, 1, 4, 2]
READ = [(1.5, 0), (2.0, 0), (0.5, -1), (6.0, -1), (1000.0, 1)]


@pytest.mark.parametrize(
    "values",
    [
        ["1.5", "2", "<0.5", "< 6", ">1000"],
        ["1,5", "2", "≤0,5", "<=6", "≥ 1 000"],
        [1.5, 2, "ND (0.5)", "6 U", ">1,000"],
        pd.Categorical(["1.5", "2", " <.5 ", "nd<6", ">1e3"]),
    ],
)
def test_limits_are_read_from_text(values):
    assert read(frame(X, Y, v=values)) == [READ]


def test_every_kind_of_input_gives_the_same_limits():
    texts = ["1.5", "2", "<0.5", "< 6", ">1000"]
    points = frame(X, Y, v=texts, n=[1.5, 2, 0.5, 6, 1000], mark=[None, "", "<", True, ">"])
    dataset = points.drop(columns="geometry").assign(x=X, y=Y).to_xarray()
    # The first partition has no limits.
    lazy = dask_geopandas.from_geopandas(points.astype({"mark": str}), chunksize=2)
    for data in (points, lazy, dataset, dataset.chunk(2)):
        assert read(data) == read(data, ("n",), censored="mark") == [READ]


def test_each_column_and_slice_has_its_own_limits():
    points = frame(X, Y, v=["1.5", "2", "<0.5", "< 6", ">1000"], w=["<1", 2, 3, 4, 5])
    other = [(1.0, -1), (2.0, 0), (3.0, 0), (4.0, 0), (5.0, 0)]
    assert read(points, ("v", "w")) == [READ, other]
    both = [[pair for pairs in zip(READ, other, strict=True) for pair in pairs]]
    assert read(points, ("v", "w"), stack="s") == both
    rows = gpd.GeoDataFrame(points.melt("geometry", var_name="time"))
    assert rows.crs == points.crs
    assert read(stations_by_time(rows, "time", ["value"]), ("value",)) == both


@pytest.mark.parametrize(
    "text",
    [
        "x,y,v\n0,0,1.5\n1,3,2\n2,1,<0.5\n3,4,< 6\n4,2,>1000\n",
        "x;y;v\n0;0;1,5\n1;3;2\n2;1;≤0,5\n3;4;< 6\n4;2;>1 000\n",
        "x y v\n2 1 <0.5\n3 4 < 6\n4 2 >1000\n0 0 1.5\n1 3 2\n",
        "2,1,<0.5\n3,4,<6\n4,2,>1000\n0,0,1.5\n1,3,2\n",
    ],
)
@pytest.mark.parametrize("is_named", [True, False])
def test_limits_are_read_from_files(tmp_path, text, is_named):
    (path := tmp_path / "samples.txt").write_text(text, "utf-8")
    name = "v" if "v" in text else "z"
    points = geo_csrbf.read_points(path, name if is_named else None, src_crs="planar")
    assert read(points, (name,)) == [READ]


def test_a_folder_may_have_limits_in_only_some_files(tmp_path):
    points = frame(X, Y, v=["1.5", "2", "<0.5", "< 6", ">1000"])
    points[:2].to_parquet(tmp_path / "a.parquet")
    points[2:].to_parquet(tmp_path / "b.parquet")
    assert read(geo_csrbf.read_points(tmp_path, "v")) == [READ]


@pytest.mark.parametrize("word", ["ND", "n.d.", "BDL", "<LOD", "not detected", "Below limit"])
def test_a_non_detect_needs_its_limit(tmp_path, word):
    (path := tmp_path / "samples.csv").write_text(f"x,y,v\n0,0,1\n1,3,2\n2,1,{word}\n")
    for call in (
        lambda: read(frame(X, Y, v=[1, 2, 3, 4, word])),
        lambda: geo_csrbf.read_points(path, "v", src_crs="planar"),
    ):
        with pytest.raises(DataError, match="not what the limit is") as raised:
            call()
        assert not any(advice in str(raised.value) for advice in ("drop", "nodata", "NaN"))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"v": ["<1"] * 5}, {}, "Every value of 'v' is only a limit"),
        ({"v": ["<1"] * 4 + [2]}, {}, "4 of the 5 values are only limits"),
        ({"v": [1, 2, 3, 4, ">1,000"]}, {}, "could be 1000 or 1"),
        ({"v": [1, 2, 3, 4, "<0"]}, {"transform": "log"}, "a limit of 0"),
        ({"v": [1, 2, 3, 4, None], "m": [0, 0, 0, 0, 1]}, {"censored": "m"}, "limit is missing"),
        ({"v": X, "m": list("<<>x>")}, {"censored": "m"}, "holds 'x'"),
        ({"v": [1, 2, 3, 4, "<5"], "m": [""] * 4 + [">"]}, {"censored": "m"}, "other way round"),
        ({"v": X}, {"censored": "v"}, "a column of marks"),
        ({"v": [1, 2, 3, 4, "<5"]}, {"method": "tps"}, "cannot fit the censored"),
        ({"v": [1, 2, 3, 4, "<5"]}, {"levels": 1}, "cannot fit censored"),
    ],
)
def test_what_cannot_be_fitted_is_refused(columns, options, message):
    with pytest.raises((DataError, OptionError), match=message):
        geo_csrbf.fit(frame(X, Y, **columns), "v", **options)


def test_the_area_above_the_limit_is_right():
    errors = []
    for seed in range(10):
        samples, truth = patchy(seed)
        mapped = geo_csrbf.fit(samples, "tce", transform="log").predict(truth)
        errors.append((mapped.tce > 0.5).mean() - (truth.tce > 0.5).mean())
    assert np.abs(errors).mean() < 0.04


def test_a_surface_does_all_that_it_does_without_limits(tmp_path):
    samples, truth = patchy()
    is_limit = samples.tce == "<0.5"
    surface = geo_csrbf.fit(samples, "tce", transform="log", limits="data")
    surface.save(tmp_path / "tce.csrbf")
    loaded = geo_csrbf.load(tmp_path / "tce.csrbf")
    for one in (surface, loaded):
        assert one.summary()["censored"] == is_limit.sum()
        assert one.summary()["limits"][0] is None
        residuals = one.residuals()
        assert (residuals.censored == "<").equals(is_limit)
        assert residuals.loo_residual.isna().equals(is_limit)
        assert residuals.fitted[is_limit].median() < 0.3
    assert loaded.predict(truth, stderr=True).equals(surface.predict(truth, stderr=True))
    grid = surface.grid(resolution=100)
    draws = surface.simulate(100, resolution=100).tce
    assert np.abs(np.log(draws.median("realization") / grid.tce)).mean() < 0.1
    site = gpd.GeoSeries([shapely.box(*truth.total_bounds)], crs=32633)
    assert surface.zonal(site).tce_mean.item() == pytest.approx(truth.tce.mean(), rel=0.15)


def test_cross_validation_does_not_take_a_limit_for_the_value():
    samples, _ = patchy()
    each = geo_csrbf.cross_validate(samples, "tce", transform="log", folds=3, per_point=True)
    below = each[each.censored == "<"]
    assert below.residual.to_numpy() == pytest.approx(np.minimum(0.5 - below.predicted, 0))
    assert (below.residual == 0).mean() > 0.8
    scores = geo_csrbf.cross_validate(samples, "tce", transform="log", folds=3).loc["tce"]
    assert scores["mae"] == pytest.approx(each.residual.abs().mean())
    assert 0.9 <= scores["coverage"] <= 0.99


def test_few_measured_values_draw_a_warning_and_none_a_blank_slice():
    samples, _ = patchy()
    values = pd.to_numeric(samples.tce.str.lstrip("<"))
    limit = values.nlargest(20).min()
    samples = samples.assign(few=values.where(values > limit, f"<{limit}"), none="<0.5")
    with pytest.warns(CsrbfWarning) as warned:
        surface = geo_csrbf.fit(samples, ["tce", "few", "none"], stack="c", transform="log")
    said = " ".join(str(warning.message) for warning in warned)
    assert "'c_few': Only 18 of the 250" in said and "'c_none': 250 of the 250" in said
    assert surface.predict(samples).c_none.isna().all()


def test_a_hemisphere_of_non_detects_stays_below_the_limit():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
    truth = lat / 30 + np.sin(np.radians(2 * lon)) * np.cos(np.radians(lat))
    values = truth + rng.normal(0, 0.1, 500)
    points = gpd.GeoDataFrame(
        {"v": values.clip(2.0), "below": values < 2.0},
        geometry=gpd.points_from_xy(lon, lat),
        crs=4326,
    )
    with pytest.warns(CsrbfWarning, match="in all or part of the area"):
        surface = geo_csrbf.fit(points, "v", censored="below", limits=(-99, None))
    assert surface.summary()["censored"] == points.below.sum()
    assert np.mean((surface.predict(points).v < 2) == (truth < 2)) > 0.97


def test_keep_observed_keeps_only_what_was_measured():
    axis = xr.DataArray(np.arange(12.0), dims="x")
    values = np.sin(axis / 2) + np.cos(axis.rename(x="y")[::-1] / 3)
    cells = xr.Dataset({"v": values.clip(-0.2), "below": values < -0.2})
    cells = cells.assign_coords(x=axis.values, y=axis.values[::-1]).transpose("y", "x")
    grid = geo_csrbf.smooth(cells, "v", censored="below", keep_observed=True).v.compute()
    assert grid.where(~cells.below).equals(cells.v.where(~cells.below).assign_coords(grid.coords))
    assert grid.where(cells.below).median() < -0.4


def test_limits_in_space_and_time():
    rng = np.random.default_rng(0)
    x, y = (xr.DataArray(rng.uniform(0, 1000, 30), dims="station") for _ in "xy")
    time = xr.DataArray(np.arange(10.0), dims="time")
    truth = np.sin(x / 250 + time / 4) + np.cos(y / 300)
    values = truth + rng.normal(0, 0.1, truth.shape)
    data = xr.Dataset({"v": values.clip(0), "below": values < 0}, {"x": x, "y": y, "time": time})
    surface = geo_csrbf.fit(data, spacetime="time", censored="below", limits=(-99, None))
    residuals = surface.residuals()
    assert residuals.time.tolist() == np.repeat(time.values, 30).tolist()
    errors = residuals.fitted - truth.T.values.ravel()
    assert errors[residuals.censored == ""].std() < 0.1
    assert errors.abs().mean() < np.abs(truth.clip(0) - truth).mean() / 2
