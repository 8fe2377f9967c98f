"""Compressed files, and the limit on what they may unpack to."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from geo_csrbf.errors import FileError, LimitError, listed

ZIP = b"PK\x03\x04"

# Coordinates as text shrink 3 to 10 times, and the wordiest XML about 50 times.
_MAX_RATIO = 200
_ALWAYS_UNPACKED = 2**26  # So many bytes do no harm, however well they were packed.
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def is_packed(head: bytes) -> bool:
    return head.startswith(ZIP) or any(re.match(magic, head) for magic in _OPENERS)


def check_unpacked_size(path: Path, size: int) -> None:
    if size > _ALWAYS_UNPACKED and path.is_file() and size > _MAX_RATIO * path.stat().st_size:
        raise LimitError(
            f"{path.name} unpacks to {size / 1e6:,.0f} MB or more, over {_MAX_RATIO} times its "
            "size, which no survey does. If you trust it, unpack it or save it as plain text."
        )


def zip_members(path: Path) -> list[str]:
    """The files in an archive, without the hidden ones that macOS adds."""
    with _undamaged(path), zipfile.ZipFile(path) as archive:
        check_unpacked_size(path, sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
    return [name for name in names if not name.endswith("/") and Path(name).name[:1] != "."]


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """The bytes of a file, compressed or not."""
    with _undamaged(path), path.open("rb") as raw:
        start = raw.peek(6)
        if start.startswith(ZIP):
            members = zip_members(path)
            if len(members) != 1:
                raise FileError(
                    f"{path.name} is an archive of {listed(members)}. Unpack it and name one file."
                )
            with zipfile.ZipFile(raw) as archive, archive.open(members[0]) as member:
                yield member
            return
        opener = next((o for magic, o in _OPENERS.items() if re.match(magic, start)), None)
        yield opener(raw) if opener else raw


@contextmanager
def _undamaged(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise FileError(
            f"{path.name} is a damaged or incomplete archive ({error}). Get a fresh copy."
        ) from error
