"""A long table is read in pieces, and gives the points that were written whatever their size."""

import gzip
import warnings

import numpy as np
import pytest

from geo_csrbf import CsrbfWarning, DataError, read_points
from geo_csrbf.ingest import spilling
from geo_csrbf.io.readers.tables import decoding, delimited
from geo_csrbf.io.readers.tables.structure import HEAD_ROWS

COUNT = HEAD_ROWS + 1500
ROWS = (np.random.default_rng(0).uniform(100, 900, (COUNT, 3))).round(2)
LATE = COUNT - 700


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(delimited, "PIECE_BYTES", 4001)
    monkeypatch.setattr(decoding, "_BLOCK", 4099)


def lines(pattern="{},{},{}"):
    return [pattern.format(*row, n=n) for n, row in enumerate(ROWS)]


def read(folder, content, **options):
    path = folder / "points.txt"
    path.write_bytes(content if isinstance(content, bytes) else "\n".join(content).encode())
    return read_points(path, **{"src_crs": "planar", **options})


def numbers(points):
    return np.column_stack([points.geometry.x, points.geometry.y, points["z"]])


PLAIN = "\n".join(["x,y,z", *lines(), ""])
TABLES = {
    "plain": PLAIN.encode(),
    "dos": PLAIN.replace("\n", "\r\n").encode() + b"\x1a",
    "mac": PLAIN.replace("\n", "\r").encode(),
    "wide": PLAIN.encode("utf-16"),
    "packed": gzip.compress(PLAIN.encode()),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "headerless": lines("{} {} {}"),
    "comments": ["x,y,z", *lines("{},{},{}\n# checked")],
    "one cell": ['"x,y,z"', *lines('"{},{},{}"')],
    "trailing marks": ["x,y,z;", *lines("{},{},{};")],
    "wrapped cells": ["x,y,z,note", *lines('{},{},{},"north\nof the\nbarn"')],
    "gslib": ["title", "3", "x", "y", "z", *lines("{} {} {}")],
    "footer": ["x,y,z", *lines(), "", "End of the survey"],
}


@pytest.mark.parametrize("kind", TABLES)
def test_pieces_give_the_written_points_in_one_pass(tmp_path, monkeypatch, kind):
    sizes = []

    def recording(path, encoding, size):
        for piece in decoding.read_pieces(path, encoding, size):
            sizes.append(len(piece))
            yield piece

    monkeypatch.setattr(delimited, "read_pieces", recording)
    np.testing.assert_allclose(numbers(read(tmp_path, TABLES[kind])), ROWS, rtol=1e-14)
    assert len(sizes) > 4
    assert max(sizes) < 12_000


def test_geosoft_lines_run_across_pieces(tmp_path):
    body = lines("{} {} {}")
    text = ["/ X Y Z", "Line 10", *body[:LATE], "Tie 20", *body[LATE:]]
    assert read(tmp_path, text)["line"].tolist() == ["L10"] * LATE + ["T20"] * (COUNT - LATE)


@pytest.mark.parametrize("bad", ["1,2,3,4,5", "1,2,oops"])
def test_a_late_mistake_is_named_by_its_line(tmp_path, bad):
    body = lines()
    body[LATE] = bad
    with pytest.raises(DataError, match=f"line {LATE + 3}"):
        read(tmp_path, ["skipped", "x,y,z", *body], column="z", skip_rows=1)


def test_whole_pieces_of_short_lines_do_not_shift_the_columns(tmp_path):
    body = lines("{} {} 7 {}")[:LATE] + lines("{} {} {}")[LATE:]
    with pytest.raises(DataError, match=f"line {LATE + 2} has 3"):
        read(tmp_path, ["x y code z", *body])


def test_an_unused_column_still_labels_the_totals(tmp_path):
    total = "Mean,{:.2f},{:.2f},{:.2f},1".format(*ROWS.mean(axis=0))
    with pytest.warns(CsrbfWarning, match="'Mean' below"):
        points = read(tmp_path, ["name,x,y,z,n", *lines("p{n},{},{},{},{n}"), total], column="z")
    np.testing.assert_allclose(numbers(points), ROWS, rtol=1e-14)


def test_an_unused_column_still_gives_the_hemisphere(tmp_path):
    body = [f"{y / 10:.3f},S,{x / 10:.3f},W,{z},{n}" for n, (x, y, z) in enumerate(ROWS)]
    with warnings.catch_warnings(action="error"):
        points = read(tmp_path, ["lat,a,lon,b,z,n", *body], column="z", src_crs=4326)
    np.testing.assert_allclose(numbers(points), ROWS * [-0.1, -0.1, 1])


def test_without_a_temporary_folder_an_array_stays_in_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(spilling, "_files", set())
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    assert spilling.moved_to_disk(ROWS) is ROWS


def test_a_spilled_array_keeps_its_numbers_and_changes(monkeypatch):
    monkeypatch.setattr(spilling, "SMALLEST_BYTES", 1)
    array = spilling.spilled(ROWS)
    assert not np.shares_memory(array, ROWS)
    array[0] = -1
    spilling.unload()
    np.testing.assert_array_equal(array, np.vstack([[-1, -1, -1], ROWS[1:]]))
