"""A text file of any compression, encoding and line ending, as UTF-8 with Unix line ends."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from geo_csrbf.errors import FileError, LimitError, warn
from geo_csrbf.io.readers import archives

MAX_LINE_BYTES = 2**20
"""Room for 50,000 columns, yet a file that is no table is refused after its first megabytes."""

_BLOCK = MAX_LINE_BYTES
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
    with archives.unpacked(path) as stream:
        data = b"".join(_blocks(stream, path))
    data = _as_utf8(data, encoding, path.name)
    head = data[:4096]
    if len(head.translate(None, _CONTROLS)) < 0.97 * len(head):
        raise FileError(
            f"{path.name} is not a text table, nor in any other format that is read. Export it as "
            "CSV, GeoPackage or GeoTIFF."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NULs, and DOS programs end with Ctrl-Z.
    return data.replace(b"\0", b"").removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


def _blocks(stream: Any, path: Path) -> Iterator[bytes]:
    open_line = size = 0
    while block := stream.read(_BLOCK):
        size += len(block)
        archives.check_unpacked_size(path, size)
        end = b"\n" if b"\n" in block else b"\r"
        first = block.find(end)
        if open_line + (len(block) if first < 0 else first) > MAX_LINE_BYTES:
            raise LimitError(
                f"{path.name} has a line of more than {MAX_LINE_BYTES:,} bytes, so it is not a "
                "table of points. Save it with one point on each line."
            )
        open_line = open_line + len(block) if first < 0 else len(block) - block.rfind(end) - 1
        yield block


def _as_utf8(data: bytes, encoding: str | None, source: str) -> bytes:
    encoding = encoding or wide_encoding(data)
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


def wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, digits in UTF-16 still leave every other byte zero.
    even, odd = data[0:2000:2], data[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return None
