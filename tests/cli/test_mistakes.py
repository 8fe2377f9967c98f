"""A mistake gives one line and a failing status, before the fit, and harms no file."""

import socket
from contextlib import suppress
from pathlib import Path

import click
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geo_csrbf import fitting
from geo_csrbf.cli import flags, reading_flags, session, wording
from geo_csrbf.cli.commands import program
from geo_csrbf.errors import CsrbfError
from geo_csrbf.io.readers.request import Request
from geo_csrbf.io.writers import geotiff
from geo_csrbf.options import PredictOptions, split

GRID = "grid survey.csv a.tif -c elev --src-crs 32633"
PREDICT = "predict survey.csv survey.csv a.csv -c elev --src-crs 32633"

MISTAKES = {
    "gird": "No such command",
    "grid survey.csv": "Missing argument 'OUTPUT'",
    "grid absent.csv a.tif": "no file 'absent.csv'",
    "grid survey.csv a.jpg": "End it in .tif",
    "grid survey.csv absent/a.tif": "no folder",
    "grid survey.csv a.nc --cog": "kind of GeoTIFF",
    "grid survey.csv a.tif --src-crs 32633": "with --column. survey.csv has 'elev', 'plane'",
    "grid survey.csv a.tif -c height": "no column 'height'",
    "grid survey.csv a.tif -c elev --src-crs UTM": "--src-crs UTM is not",
    "grid survey.csv a.tif -c elev --src-crs 4326": "projection with --src-crs",
    f"{GRID} --resolutoin 5": "Did you mean",
    f"{GRID} -r 0.00001": "coarser --resolution",
    f"{GRID} -r 5parsec": "--resolution 5parsec has an unknown unit",
    f"{GRID} --bounds 0/1/0/1": "xmin,ymin,xmax,ymax",
    f"{GRID} --method kriging": "--method kriging is not valid",
    f"{GRID} --covariates plane": "--covariates plane=plane.tif",
    f"{GRID} --like absent.tif": "cannot be read as a raster",
    f"{GRID} --mask absent.shp": "--mask",
    f"{GRID} --classes 2": "--classes has no meaning",
    f"{GRID} --preview a.doc": "picture cannot be saved",
    f"{GRID} --save a.tif": "named twice",
    f"{GRID} --residuals survey.csv --overwrite": "named twice",
    f"{GRID} --time plane": "each would be a surface",
    f"{GRID} --workers 0": "--workers",
    f"{PREDICT} --at-x e --at-y n": "no column 'e'",
    f"{PREDICT} --at-decimal x": "--at-decimal 'x'",
    f"{PREDICT} --interval 95": "--interval 95",
    "compare survey.csv -c elev --src-crs 32633 --folds 1": "--folds 1",
}


@pytest.fixture
def no_fit(survey, monkeypatch):
    monkeypatch.setattr(fitting, "_models", lambda *_: pytest.fail("the fit began"))


@pytest.mark.parametrize(("line", "message"), MISTAKES.items())
def test_a_mistake_is_one_line(run, no_fit, tmp_path, line, message):
    usage = any(word in line for word in ("gird", "resolutoin", "0/1", "--workers"))
    result = run(line, status=2 if usage or line == "grid survey.csv" else 1)
    (shown,) = result.err.splitlines()
    assert shown.startswith("Error: ") and message in shown
    assert [path.name for path in tmp_path.iterdir()] == ["survey.csv"]


def test_a_scheduler_that_does_not_answer(run, no_fit, monkeypatch):
    monkeypatch.setattr(session, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        result = run(f"{GRID} --scheduler 127.0.0.1:{ours.getsockname()[1]}", status=1)
    assert "No dask scheduler answers" in result.err


def test_an_earlier_output_survives_a_refusal_and_ctrl_c(run, survey, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    Path("a.tif").write_text("earlier")
    assert "--overwrite" in run(GRID, status=1).err
    line = f"{GRID} --method tps -r 200 --overwrite"
    with monkeypatch.context() as patch:
        patch.setattr(geotiff, "stream", interrupt)
        assert "Interrupted" in run(line, status=130).err
    assert Path("a.tif").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "survey.csv"]
    run(line)
    assert Path("a.tif").read_bytes().startswith(b"II")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ('Give radius="2 km" or src_crs=.', 'Give --radius "2 km" or --src-crs.'),
        ("Try robust=True, trend=None or levels=1.", "Try --robust, --trend none or --levels 1."),
        ("bounds=(0, -1, 2.5, 3) is empty", "--bounds 0,-1,2.5,3 is empty"),
        ("'x=5' in d/x=5.csv, +x=1, tiles=3", "'x=5' in d/x=5.csv, +x=1, tiles=3"),
        ("Leave src_crs out.", "Leave --src-crs out."),
        ("two\nlines \x1b[31m", "two lines ?[31m"),
    ],
)
def test_messages_name_flags(message, expected):
    wording.forget_renaming()
    assert wording.in_flags(message) == expected


VALUED = reading_flags.READING + flags.FITTING + flags.GRID + flags.QUANTITIES + flags.INTERVAL
PIECES = [*"0159-.,x=e /", "nan", "inf", "1e999", "km", "none", "auto", "slope", "hull", "٣", "²"]


@pytest.mark.filterwarnings("ignore::geo_csrbf.errors.CsrbfWarning")
@settings(max_examples=200)
@given(
    option=st.sampled_from([option.opts[0] for option in VALUED if not option.is_flag]),
    text=st.lists(st.sampled_from(PIECES), max_size=7).map("".join) | st.text(max_size=6),
)
def test_any_option_text_parses_or_gives_our_error(option, text):
    command = "predict" if option == "--interval" else "grid"
    arguments = ["a"] * (3 if command == "predict" else 2) + [f"{option}={text}"]
    with suppress(click.UsageError, CsrbfError):
        values = program.commands[command].make_context(command, arguments).params
        run = session.Session({k: v for k, v in values.items() if v not in (None, ())})
        assert len(run.options(VALUED)) == 1
        Request.of(crs=run["src_crs"], **run.options(reading_flags.READING))
        split(run.options(flags.FITTING, flags.GRID, flags.QUANTITIES))
        PredictOptions.parse(run.options(flags.INTERVAL))
