"""The .prj file beside a format that has no place for a CRS."""

from pathlib import Path

import pyproj

from geo_csrbf.errors import CRSError

_PACKED = (".gz", ".bz2", ".xz", ".zip")


def sidecar_crs(path: Path) -> pyproj.CRS | None:
    """From points.prj or points.csv.prj, for points.csv and points.csv.gz alike."""
    plain = path.with_suffix("") if path.suffix.lower() in _PACKED else path
    names = [stem + end for stem in (plain.stem, plain.name) for end in (".prj", ".PRJ")]
    sidecar = next(filter(Path.is_file, map(path.with_name, names)), None)
    if sidecar is None:
        return None
    try:
        return pyproj.CRS.from_user_input(sidecar.read_text("utf-8-sig", errors="replace"))
    except pyproj.exceptions.CRSError:
        raise CRSError(
            f"{sidecar.name}, beside {path.name}, does not hold a coordinate reference system. "
            "Correct or remove it."
        ) from None
