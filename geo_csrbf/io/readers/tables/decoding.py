"""A text file of any compression, encoding and line ending, as UTF-8 with Unix line ends."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from geo_csrbf.errors import FileError, LimitError, warn
from geo_csrbf.ingest.source import listed

MAX_LINE_BYTES = 2**20
"""Room for 50,000 columns, yet a file that is no table is refused after its first megabytes."""

_BLOCK = MAX_LINE_BYTES
_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_CONTROLS = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])


def read_text(path: Path, encoding: str | None) -> bytes:
    try:
        with _open(path) as stream:
            data = b"".join(_blocks(stream, path.name))
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise FileError(
            f"{path.name} is a damaged or incomplete archive ({error}). Get a fresh copy."
        ) from error
    data = _as_utf8(data, encoding, path.name)
    head = data[:4096]
    if len(head.translate(None, _CONTROLS)) < 0.97 * len(head):
        raise FileError(
            f"{path.name} is not a text table. If it is in another format, give it that "
            "format's extension."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NULs, and DOS programs end with Ctrl-Z.
    return data.replace(b"\0", b"").removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


def zip_members(path: Path) -> list[str]:
    """The files in an archive, without the hidden ones that macOS adds."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    return [name for name in names if not name.endswith("/") and Path(name).name[0] != "."]


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    with path.open("rb") as raw:
        start = raw.peek(6)
        if start.startswith(b"PK\x03\x04"):
            members = zip_members(path)
            if len(members) != 1:
                raise FileError(
                    f"{path.name} is an archive of {listed(members)}. Unpack it "
                    "and name one file or, if it is a workbook, give it the extension .xlsx."
                )
            with zipfile.ZipFile(raw) as archive, archive.open(members[0]) as member:
                yield member
            return
        opener = next((o for magic, o in _COMPRESSED.items() if start.startswith(magic)), None)
        yield opener(raw) if opener else raw


def _blocks(stream: Any, source: str) -> Iterator[bytes]:
    open_line = 0
    while block := stream.read(_BLOCK):
        end = b"\n" if b"\n" in block else b"\r"
        first = block.find(end)
        if open_line + (len(block) if first < 0 else first) > MAX_LINE_BYTES:
            raise LimitError(
                f"{source} has a line of more than {MAX_LINE_BYTES:,} bytes, so it is not a "
                "table of points. Save it with one point on each line."
            )
        open_line = open_line + len(block) if first < 0 else len(block) - block.rfind(end) - 1
        yield block


def _as_utf8(data: bytes, encoding: str | None, source: str) -> bytes:
    encoding = encoding or _wide_encoding(data)
    if encoding:
        try:
            return data.decode(encoding).encode()
        except UnicodeError as error:
            raise FileError(
                f"{source} is not valid {encoding} ({error}). Name its encoding with encoding=."
            ) from None
    if data.isascii():
        return data
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        warn(
            f"{source} is not UTF-8 (line {line}) and was read as Windows-1252. Numbers are "
            "unaffected; if names look wrong, give the code page with encoding=."
        )
        return data.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()
    return data


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, digits in UTF-16 still leave every other byte zero.
    even, odd = data[0:2000:2], data[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return None
