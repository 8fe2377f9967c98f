"""The report, read as a browser parses it: its figures, its call, and the user's text."""

import base64
import io
import re
from html.parser import HTMLParser
from pathlib import Path

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib import pyplot

import geo_csrbf
from geo_csrbf import OptionError
from geo_csrbf.cli import execute
from geo_csrbf.plots import report_figures
from geo_csrbf.surface.report import _chosen, call, held_out, maps, wording

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.parts = [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(" ".join(self.parts).split())
        sources = [attrs["src"] for tag, attrs in self.tags if tag == "img"]
        self.pictures = [base64.b64decode(source.partition(",")[2]) for source in sources]
        self.call = next(part for part in self.parts if part.startswith("import geo_csrbf"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.parts.append(data)

    def figure(self, after):
        found = re.search(rf"{re.escape(after)} (−?[\d,]*\.?\d+)", self.text)[1]
        return float(found.replace(",", "").replace("−", "-"))


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(maps, "_CELLS_A_SIDE", 40)
    monkeypatch.setattr(maps, "_STDERR_CELLS_A_SIDE", 40)
    monkeypatch.setattr(report_figures, "_DPI", 30)


@pytest.fixture
def report(tmp_path):
    return lambda surface, **options: Page(surface.report(tmp_path / "report.html", **options))


@pytest.fixture(scope="module")
def points():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, 150))
    elev = 10 + 5 * np.sin(x / 200) * np.cos(y / 300) + rng.normal(0, 0.2, 150)
    columns = {"elev": elev, "later": elev + x / 500, "w": rng.uniform(1, 2, 150), "line": x // 100}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(5e5 + x, 5e6 + y, crs=32633))


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"method": "tps"}], ids=str)
def test_the_figures_are_those_of_the_fit(points, report, options):
    surface = points.csrbf.fit("elev", **options)
    page, errors = report(surface, units="m"), surface.residuals().loo_residual
    assert page.figure("root mean square)") == float(f"{np.sqrt((errors**2).mean()):.2g}")
    assert page.figure("Largest error") == float(f"{errors.abs().max():.2g}")
    assert page.figure("(predicted less measured)") == float(f"{-errors.mean():.2g}")
    stderr = surface.grid(stderr=True, resolution=20).elev_stderr
    assert page.figure("It is below") == pytest.approx(float(stderr.compute().median()), rel=0.1)
    assert 90 <= page.figure("The ranges held") <= 99
    assert "rests on 150 measurements" in page.text and "raised no warning" in page.text
    assert [pyplot.imread(io.BytesIO(png)).std() > 0.05 for png in page.pictures] == [True] * 3


def test_the_coverage_is_that_of_fits_without_each_point(points, report, monkeypatch):
    """With the smoothing fixed, a thin plate without one point is what leaving it out means."""
    # The share in an interval of one half is the most sensitive to its width.
    monkeypatch.setattr(held_out, "_PROBABILITY", 0.5)
    few, options = points[:40], {"method": "tps", "anisotropy": None}
    surface = few.csrbf.fit("elev", **options)
    options["smoothing"] = surface.summary()["smoothing"]
    table = few.csrbf.cross_validate("elev", folds=40, interval=0.5, **options)
    assert report(surface).figure("The ranges held") == pytest.approx(
        100 * table.coverage["elev"], abs=5.1
    )


def test_a_given_cross_validation_is_shown(points, report):
    options = {"method": "tps", "blocks": 300, "folds": 3, "interval": 0.8}
    scores = points.csrbf.cross_validate("elev", **options).iloc[0]
    table = points.csrbf.cross_validate("elev", per_point=True, **options)
    page = report(points.csrbf.fit("elev", method="tps"), cross_validation=table)
    assert page.figure("root mean square)") == float(f"{scores.rmse:.2g}")
    assert page.figure("The ranges held") == round(100 * scores.coverage)
    assert "into 3 parts" in page.text and "80% of the time" in page.text
    with pytest.raises(OptionError, match="is not of the values"):
        report(points.csrbf.fit("later", method="tps"), cross_validation=table)


def test_the_users_text_stays_text_and_nothing_is_fetched(points, report):
    name, title = '<img src=//a.invalid>"$^$ {{7*7}}', "</title><script>alert(1)</script> 標高"
    marked = points.assign(**{name: points.elev.where(points.index > 3, -999)})
    page = report(marked.csrbf.fit(name), title=title, units="<b>m")
    assert all(text in page.text for text in (name, title, "<b>m"))
    assert not {tag for tag, _ in page.tags} & {"script", "iframe", "object", "form"}
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert len(links) == 5 and all(link.startswith(("data:", "#")) for link in links)
    assert "raised 1 warning" in page.text and "Remedy: nodata=-999" in page.text


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("elev", {}),
        ("elev", {"radius": "0.3 km", "trend": None, "anisotropy": (30, 2), "limits": (0, None)}),
        ("elev", {"kernel": geo_csrbf.Wendland(d=5, k=2), "smoothing": 0.5, "crs": 25833}),
        ("elev", {"method": "tps", "df": 20, "weights": "w", "covariates": ["line"], "nodata": 0}),
        ("elev", {"tracks": "line", "robust": True, "transform": "sqrt"}),
        ("elev", {"barriers": shapely.LineString([(500_400, 4_999_000), (500_600, 5_002_000)])}),
        ("elev", {"weights": np.linspace(1, 3, 150)}),
        (["elev", "later"], {"stack": "height"}),
    ],
)
def test_the_call_repeats_the_fit_of_a_saved_surface(points, tmp_path, column, options):
    surface = points.csrbf.fit(column, **options)
    surface.save(tmp_path / "surface.nc")
    names = {"points": points, **options}
    exec(call.python_call(geo_csrbf.load(tmp_path / "surface.nc")._fitted), names)
    pd.testing.assert_frame_equal(names["surface"].predict(points), surface.predict(points))


def test_a_long_stack_is_drawn_at_three_times(points, report):
    values = points.elev.to_numpy() * np.arange(1.0, 41)[:, None]
    values[1] = np.nan
    places = {"x": ("station", points.geometry.x), "y": ("station", points.geometry.y)}
    times = {"time": pd.date_range("2024-01-01", periods=40)}
    stack = xr.DataArray(values, times | places, ("time", "station"), "rain", {"units": "mm"})
    surface = stack.csrbf.fit(src_crs=32633)
    page = report(surface)
    assert len(page.pictures) == 9 and "39 maps in all. The table lists 31" in page.text
    assert "too few measurements to map 'rain, 2024-01-02'" in page.text
    first, last = (page.figure(f"rain, 2024-{day} 150") for day in ("01-01", "02-09"))
    assert last == pytest.approx(40 * first, rel=0.1)
    one = report(surface, time="2024-02-09")
    assert len(one.pictures) == 3 and one.figure("typical error was") == last


def test_many_points_are_tested_on_a_sample_wherever_they_are(points, report, monkeypatch):
    monkeypatch.setattr(held_out, "MOST_POINTS", 100)
    pages = [
        report(p.csrbf.fit("elev")) for p in (points, dask_geopandas.from_geopandas(points, 2))
    ]
    assert [page.figure("Measurements tested") for page in pages] == [100, 100]
    assert pages[0].figure("Largest error") == pages[1].figure("Largest error")
    assert "a sample of 100 of the 150" in pages[1].text


def test_flagged_blunders_are_counted_and_not_scored(points, report):
    spoilt = points.assign(elev=points.elev + 50 * (points.index == 5))
    page = report(spoilt.csrbf.fit("elev", robust=True))
    assert page.figure("Largest error") < 2 and page.figure("leaving out") >= 1


def test_a_covariate_without_a_raster_leaves_a_map_of_the_points(points, report):
    page = report(points.csrbf.fit("elev", covariates=["w"]))
    assert len(page.pictures) == 2 and "the fit uses w, which is known only at" in page.text


@pytest.mark.parametrize("rows", [3, 10, 150])
def test_no_verdict_is_given_without_evidence(points, report, rows):
    few_or_level = points[:rows] if rows < 150 else points.assign(elev=2.5)
    page = report(few_or_level.csrbf.fit("elev"))
    assert "So the standard errors are" not in page.text and "The estimate of elev" in page.text


@pytest.mark.parametrize(("name", "checked"), [("v1-one-level", False), ("v2-lines", True)])
def test_surfaces_of_earlier_versions_are_reported(report, name, checked):
    page = report(geo_csrbf.load(Path(__file__).parents[1] / f"data/surface-{name}.nc"))
    assert ("were searched for common faults" in page.text) == checked
    assert page.figure("root mean square)") > 0


def test_a_picture_of_noise_keeps_within_its_share_of_the_file(monkeypatch):
    monkeypatch.undo()
    figure = report_figures._figure(report_figures._MAP_INCHES)
    figure.add_subplot().imshow(np.random.default_rng(0).random((400, 500)))
    assert 18 * len(report_figures.as_data_url(figure, 3_300_000 // 18)) < 4.5e6


def test_the_command_quotes_itself_and_spells_remedies_as_flags(points, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points.assign(elev=points.elev.where(points.index > 3, -999)).to_file("my survey.gpkg")
    line = ["grid", "my survey.gpkg", "a.tif", "-c", "elev", "-r", "100", "--report", "a.html"]
    assert execute([*line, "--title", "Site 7", "--mask", "hull"]) == 0
    page = Page(tmp_path / "a.html")
    assert "geo-csrbf grid 'my survey.gpkg' a.tif -c elev" in page.text
    assert "Remedy: --nodata -999" in page.text and page.text.startswith("Site 7")
    (tmp_path / "a.tif").unlink()
    for mistake in (line, [*line[:-1], "a.pdf"], [*line[:-2], "--units", "m"]):
        assert execute(mistake) == 1 and not (tmp_path / "a.tif").exists()
    assert execute([*line[:-2], "--made-with", "A GIS"]) == 1
    assert execute([*line, "--overwrite", "--made-with", "A <b>GIS"]) == 0
    text = Page(tmp_path / "a.html").text
    assert "made with: A <b>GIS" in text and "survey.gpkg" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "m"}, "for one column"),
        ({"titel": "A"}, "Did you mean 'title'"),
        ({"cross_validation": pd.DataFrame()}, "per_point=True"),
    ],
)
def test_bad_options_are_refused(points, report, options, message):
    with pytest.raises(OptionError, match=message):
        report(points.csrbf.fit(["elev", "later"], method="tps"), **options)


@pytest.mark.parametrize(
    ("value", "text"),
    [(15171, "15,000"), (-0.04049, "−0.040"), (0.0996, "0.10"), (0, "0"), (3.14e-9, "3.1e-09")],
)
def test_errors_have_two_digits(value, text):
    assert wording.rounded(value) == text


def test_each_stacked_column_is_shown_at_its_first_middle_and_last_times():
    shown, scored = _chosen(["a"] * 5 + ["b"] * 101)
    assert shown == [0, 2, 4, 5, 55, 105] and set(shown) <= set(scored)
    shown, scored = _chosen(list(map(str, range(50))))
    assert (len(shown), len(scored)) == (6, 31) and set(shown) <= set(scored)


@pytest.mark.parametrize(("limits", "is_cut"), [((0, 6), True), ("data", False), ((0, 99), False)])
def test_the_summary_says_if_limits_cut_off_measurements(report, limits, is_cut):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 60))
    points = gpd.GeoDataFrame({"lead": np.exp(x / 40)}, geometry=gpd.points_from_xy(x, y))
    text = report(points.csrbf.fit("lead", transform="log", limits=limits), units="ppm").text
    assert ("cut off on purpose" in text) == ("of lead lie above 6 ppm," in text) == is_cut
