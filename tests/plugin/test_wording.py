"""The command's messages in the words of a dialog."""

import pytest

from geo_csrbf.cli.session import as_flags
from geo_csrbf_qgis.options import OPTIONS
from geo_csrbf_qgis.wording import ExportedFile, Wording

ADVANCED = "(under Advanced parameters)"


@pytest.fixture
def wording():
    wording = Wording(OPTIONS["grid"])
    wording.exported.append(ExportedFile("barriers.gpkg", "--barriers", "faults", [70, 80]))
    return wording


@pytest.mark.parametrize(
    ("remedy", "expected"),
    [
        ("robust=True", f"Tick “Downweight blunders” {ADVANCED}"),
        ('transform="log"', f"Set “Transform” {ADVANCED} to log"),
        ("limits=(0, None)", f"Set “Limits” {ADVANCED} to 0,None"),
        ("nodata=[-9999, -1.5]", f"Set “No-data values” {ADVANCED} to -9999;-1.5"),
        ("mask=1.2e+02", f"Set “Mask by distance” {ADVANCED} to 1.2e+02"),
        ("tracks=", f"Fill in “Field of tracks” {ADVANCED}"),
        ("barriers=", "Fill in “Barriers”"),
        (
            'covariates={"group": 0}',
            "Choose 'group' under “Covariate fields”, with a constant raster of 0 under "
            "“Covariate rasters”",
        ),
        ("leave out radius= and levels=", "Leave out “Radius” and “Number of scales”"),
        (
            'method="csrbf" and robust=True',
            f"Set “Method” {ADVANCED} to csrbf and tick “Downweight blunders”",
        ),
    ],
)
def test_the_remedies_of_findings(wording, remedy, expected):
    assert wording.remedy(as_flags(remedy)) == expected


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass --tension 1.", f"Set “Tension” {ADVANCED} to 1."),
        (
            "Pass --tracks with the column.",
            f"Fill in “Field of tracks” {ADVANCED} with the column.",
        ),
        ("'--robust row' is odd in 2 rows.", "'--robust row' is odd in 2 features."),
        ("Feature 2 of --barriers is a point.", "Feature 80 of “Barriers” is a point."),
        ("Add --bounds or --mask.", "Fill in “Extent” or “Mask by distance”."),
        ("Pass --resolution to choose.", "Fill in “Cell size” to choose."),
        (
            "Pass --tension 1 and --limits 0,none.",
            f"Set “Tension” {ADVANCED} to 1 and “Limits” to 0,none.",
        ),
        ("/my data/row/b.tif lacks 2 rows.", "/my data/row/b.tif lacks 2 features."),
        ("barriers.gpkg, feature 1: bad.", "“faults”, feature 70: bad."),
        ("Declare it with --src-crs.", "Declare it with a CRS set in the layer's properties."),
        ("Give its raster: --covariates c=FILE.tif.", "Give its raster under “Covariate rasters”."),
    ],
)
def test_messages(wording, message, expected):
    assert wording.message(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "Cannot read /a/row/b.tif.",
        r"Cannot read C:\row 1\rows.tif.",
        "Cannot read /data/my_barriers.gpkg, feature 1.",
        "Cannot read /data/barriers.gpkg.",
        "It has one row of cells.",
    ],
)
def test_paths_and_rows_of_cells_are_left_alone(wording, message):
    assert wording.message(message) == message
