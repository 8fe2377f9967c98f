"""Whatever a table holds, the reader gives its numbers or one of our own errors."""

import csv
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geo_csrbf.errors import CsrbfError, DataError, FileError
from geo_csrbf.io.readers import read_points

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.errors.CsrbfWarning")

PIECES = [*'0159,,;;\t  \n\n\r".-#e(|°\0é', "x", "y", "z", "lat", "lon", "NA", "1.234", "2,5"]
PIECES += ["x,y,z\n", "1,2,3\n", "4 5 6\n", "Total", "sep=", "wkt", "POINT (1 2)", "inf", "1e999"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "points.csv"


def read_or_refuse(path, *column, **options):
    try:
        return read_points(path, *column, **options)
    except FileError as error:
        # A failure inside our own parser must not pass for a damaged file.
        assert "cannot be read as" not in str(error)
        raise


@settings(max_examples=70)
@given(
    rows=st.lists(st.tuples(*[st.integers(-(10**7), 10**7)] * 3), min_size=1, max_size=5),
    places=st.tuples(*[st.integers(0, 4)] * 3),
    separator=st.sampled_from(",;\t| "),
    marks=st.sampled_from([".", ",", ".,", ",.", ",\u202f", ".'"]),
    title=st.sampled_from(["", "Survey 7\n\n", "# made 2024-01-02, 10:30\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    header=st.booleans(),
)
def test_numbers_come_back_or_the_doubt_is_named(
    path, rows, places, separator, marks, title, encoding, header
):
    values = np.array(rows) / 10.0 ** np.array(places)
    spelling = str.maketrans({".": marks[0], ",": marks[1:]})
    cells = [
        [f"{value:,.{n}f}".translate(spelling) for value, n in zip(row, places, strict=True)]
        for row in values
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([["X", "Y", "Z"]] * header + cells)
    path.write_bytes((title + text.getvalue()).encode(encoding))

    def read(**options):
        points = read_or_refuse(path, "z", crs="planar", **options)
        return points.get_coordinates(include_z=True).to_numpy()

    np.testing.assert_allclose(read(decimal=marks[0], separator=separator), values, rtol=1e-14)
    # Whole numbers with thousands points, and nothing else, are the very bytes of decimals.
    if marks == ",." and not any("," in cell for row in cells for cell in row):
        return
    try:
        np.testing.assert_allclose(read(), values, rtol=1e-14)
    except DataError as error:
        assert "decimal=" in str(error)


@settings(max_examples=120)
@given(
    content=st.lists(st.sampled_from(PIECES), max_size=40).map(lambda p: "".join(p).encode())
    | st.binary(max_size=60),
    start=st.sampled_from([b"", b"x,y,z\n1,2,3\n", b"1 2 3\n", b"lat;lon;z\n1,5;2;3\n"]),
    column=st.sampled_from([None, "z"]),
)
def test_any_bytes_give_points_or_our_error(path, content, start, column):
    path.write_bytes(start + content)
    with suppress(CsrbfError):
        assert read_or_refuse(path, column).geometry.notna().any()


OPTIONS = ["crs", "x", "time", "nodata", "layer", "classes", "separator", "decimal", "encoding"]


@settings(max_examples=70)
@given(
    option=st.sampled_from([*OPTIONS, "column", "names", "skip_rows"]),
    value=st.text(max_size=5)
    | st.sampled_from(["z", "a,b", "hex", "utf-16", "idna", "tab", ",", None, True])
    | st.integers()
    | st.floats()
    | st.lists(st.integers(-1, 300) | st.text(max_size=2), max_size=3),
)
def test_any_option_gives_points_or_our_error(path, option, value):
    path.write_text("x,y,z\n1,2,3\n4,5,6\n")
    with suppress(CsrbfError):
        assert 1 <= len(read_or_refuse(path, **{option: value})) <= 2
