"""Seeded damage to the files that our own parsers read gives a result, or an error of ours."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyproj
import pytest

from geo_csrbf import CsrbfError, read_points
from geo_csrbf.io.outlines import read_mask
from geo_csrbf.io.readers.linework import read_lines

FILES = Path(__file__).parents[1] / "data" / "readers"
ROUNDS = int(os.environ.get("GEO_CSRBF_FUZZ_ROUNDS", 25))
PIECES = [b"", b" ", b"\n", b",", b"\t", b"@", b"!", b"#", b"-", b".", b'"', b"0", b"9", b"999"]
PIECES += [b"1e999", b"nan", b"x", b"\xe9", b"99999999999999999999", b"\n\n"]


def as_mask(path):
    return [read_mask(path, SimpleNamespace(variables={}, source_crs=pyproj.CRS(32633)))]


READERS = {
    "zmap_grid.zmap": [read_points],
    "zmap_points.zmap": [read_points],
    "zmap_faults.zmap": [read_points, read_lines],
    "irap_faults.xyz": [read_points, read_lines],
    "irap_grid.irap": [read_points],
    "rms_attributes.txt": [read_points],
    "petrel_points.txt": [read_points, read_lines],
    "odv_compact.txt": [read_points],
    "comment_names.txt": [read_points],
    "garmin_depth.gpx": [read_points],
    "outline.bln": [read_points, read_lines, as_mask],
    "landxml_boundary_z0.xml": [read_points, read_lines, as_mask],
    "landxml_elevation_unit.xml": [read_points, as_mask],
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", READERS)
def test_damage(tmp_path, name):
    rng, path, whole = np.random.default_rng(0), tmp_path / name, (FILES / name).read_bytes()
    for _ in range(ROUNDS):
        content = whole
        # Half of the damage falls on the header, which is where a parser makes its decisions.
        reach = min(len(whole), rng.choice([400, len(whole)]))
        for at in rng.integers(reach, size=rng.integers(1, 4)):
            piece = PIECES[rng.integers(len(PIECES))]
            content = content[:at] + piece + content[at + rng.integers(9) :]
        path.write_bytes(content[: rng.integers(1, len(whole))] if rng.random() < 0.1 else content)
        for read in READERS[name]:
            try:
                assert len(read(path))
            except CsrbfError as error:
                # A failure inside our own parsers must not pass for a damaged file. GDAL is given
                # GPX, and any XML whose first lines are damaged.
                cause = error.__cause__
                by_gdal = name.endswith((".gpx", ".xml")) and "pyogrio" in str(type(cause))
                assert by_gdal or "cannot be read as" not in str(error), (cause, path.read_bytes())
