"""A text file of any compression, encoding and line ending, as UTF-8 with Unix line ends."""

import codecs
import re
from collections.abc import Generator, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from geo_csrbf.errors import FileError, LimitError, warn
from geo_csrbf.io.readers import archives

MAX_LINE_BYTES = 2**20
"""Room for 50,000 columns, yet a file that is no table is refused after its first megabytes."""

WRAPPED_LINES = 50
"""A quote still open after this many lines is a stray one."""

_LINE_END = re.compile(rb"\r\n?|\n")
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
# These are the control characters that text has no use for: not NUL, white space, Ctrl-Z or Esc.
_CONTROLS = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])
# A tenth of random bytes are such characters, so a file with more than this share is not text.
_MAX_CONTROL_SHARE = 0.03
# This much of the start of a file is enough to judge the shares of its bytes.
_SAMPLE_BYTES = 4096
# In UTF-16 the high byte of every ASCII character is zero, and a table is mostly ASCII.
_MIN_ZERO_HIGH_BYTES = 0.6
# The low byte is seldom zero, whereas the padding of a binary file fills both.
_MAX_ZERO_LOW_BYTES = 0.1


def read_text(path: Path, encoding: str | None) -> bytes:
    (text,) = read_pieces(path, encoding, None)
    return text


def read_pieces(path: Path, encoding: str | None, size: int | None) -> Generator[bytes, None, None]:
    """Whole lines, about ``size`` bytes at a time, or all at once. There is always one piece."""
    with archives.unpacked(path) as stream:
        line, warned = 1, False
        for number, data in enumerate(_cut(_decoded(_blocks(stream, path), encoding, path), size)):
            if (stray := _first_stray_byte(data)) is not None:
                if not warned:
                    _warn_of_code_page(path.name, line + data.count(b"\n", 0, stray))
                warned = True
                data = data.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()
            head = b"" if number else data[:_SAMPLE_BYTES]
            if len(head.translate(None, _CONTROLS)) < (1 - _MAX_CONTROL_SHARE) * len(head):
                raise FileError(
                    f"{path.name} is not a text table, nor in any other format that is read. "
                    "Export it as CSV, GeoPackage or GeoTIFF."
                )
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            line += count_of(b"\n", data)
            # Fixed-width exports pad with NULs, and DOS programs end with Ctrl-Z.
            data = data.replace(b"\0", b"").rstrip(b"\x1a")
            yield data if number else data.removeprefix(codecs.BOM_UTF8)


def count_of(character: bytes, text: bytes) -> int:
    """How often a byte occurs. This is several times as fast as ``text.count``."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(character)))


def _cut(blocks: Iterator[bytes], size: int | None) -> Iterator[bytes]:
    """The blocks as pieces of whole rows, each of about ``size`` bytes.

    About half of ``size`` is always held back, so that the last piece holds all of a footer.
    """
    held: list[bytes] = []
    count = 0
    for block in blocks:
        held.append(block)
        count += len(block)
        while size and count > 1.5 * size:
            data = b"".join(held)
            if not (end := _end_of_row(data, size)):
                break
            held, count = [data[end:]], count - end
            yield data[:end]
    data = b"".join(held)
    held.clear()
    yield data


def _end_of_row(data: bytes, start: int) -> int:
    """The position after the first row that ends beyond ``start``, or 0 if none does.

    A line break within quotation marks ends no row, unless the marks do not pair up.
    """
    ends = [line.end() for line in islice(_LINE_END.finditer(data, start), WRAPPED_LINES)]
    ends = [end for end in ends if end < len(data)] or [0]
    if b'"' not in data:
        return ends[0]
    before = data.count(b'"', 0, start)
    return next((end for end in ends if (before + data.count(b'"', start, end)) % 2 == 0), ends[0])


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


def _decoded(blocks: Iterator[bytes], encoding: str | None, path: Path) -> Iterator[bytes]:
    """As UTF-8 if the encoding is given or marked; otherwise as they are."""
    first = next(blocks, b"")
    encoding = encoding or wide_encoding(first)
    if not encoding:
        yield from chain([first], blocks)
        return
    if encoding in ("utf-16", "utf-32") and not first.startswith(tuple(_MARKS)):
        encoding += "-le"  # In pieces, these are not decoded without a mark.
    try:
        for text in codecs.iterdecode(chain([first], blocks), encoding):
            yield text.encode()
    except UnicodeError as error:
        raise FileError(
            f"{path.name} is not valid {encoding} ({error}). Name its encoding with encoding=."
        ) from None


def _first_stray_byte(data: bytes) -> int | None:
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            return error.start
    return None


def _warn_of_code_page(source: str, line: int) -> None:
    warn(
        f"{source} is not UTF-8 (line {line}) and was read as Windows-1252. Numbers are "
        "unaffected; if names look wrong, give the code page with encoding=."
    )


def wide_encoding(data: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that a file begins in, if it does."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, digits in UTF-16 still leave every other byte zero.
    even, odd = data[0:2000:2], data[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        is_mostly_ascii = high.count(0) > _MIN_ZERO_HIGH_BYTES * len(high)
        if is_mostly_ascii and low.count(0) < _MAX_ZERO_LOW_BYTES * len(low):
            return encoding
    return None
