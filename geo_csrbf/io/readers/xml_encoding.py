"""XML in any encoding, for parsers that know only a few."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from geo_csrbf.errors import FileError, LimitError
from geo_csrbf.io.readers.tables.decoding import wide_encoding

HEAD_BYTES = 2**16
"""Room for any licence text above the root element."""

_DECLARED = re.compile(rb"\s*<\?xml[^>]*?\sencoding\s*=\s*[\"']([\w.:-]{1,40})[\"']")
_DECLARATION = re.compile(r"\A\ufeff?\s*(?:<\?xml\s[^>]*\?>)?")
# Windows writes its own supersets under these names.
_SUPERSETS = {"shift_jis": "cp932", "windows-31j": "cp932", "gb2312": "gb18030", "euc-kr": "cp949"}


def refuse_entities(head: bytes, source: str) -> None:
    if head.lstrip().startswith(b"<") and b"<!ENTITY" in head:
        raise LimitError(
            f"{source} defines XML entities, which can expand without limit. Export it again "
            "without a DOCTYPE."
        )


@contextmanager
def as_utf8(path: Path) -> Iterator[Path]:
    """The file itself if it is UTF-8, and otherwise a temporary copy that is."""
    with path.open("rb") as stream:
        encoding = _other_encoding(stream.read(HEAD_BYTES))
    if encoding is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        try:
            # A byte that the encoding lacks can only be in a name, since numbers are ASCII.
            with (
                path.open(encoding=encoding, errors="replace") as text,
                copy.open("w", encoding="utf-8") as written,
            ):
                head = _DECLARATION.sub('<?xml version="1.0"?>', text.read(HEAD_BYTES))
                refuse_entities(head.encode(), path.name)
                written.write(head)
                shutil.copyfileobj(text, written)
        except LookupError:
            raise FileError(
                f"{path.name} declares the encoding {encoding!r}, which is not known. Save it as "
                "UTF-8, and say so in its first line."
            ) from None
        yield copy


def _other_encoding(head: bytes) -> str | None:
    """None if the file is UTF-8 and declares nothing else."""
    if wide := wide_encoding(head):
        return wide
    unmarked = head.removeprefix(b"\xef\xbb\xbf")
    declared = _DECLARED.match(unmarked)
    name = declared[1].decode().lower() if declared else "utf-8"
    if name == "utf-8":
        return None
    # Programs often keep the declaration of an earlier encoding when they save as UTF-8.
    if unmarked != head or name.startswith(("utf-16", "utf-32")):
        return "utf-8"
    return _SUPERSETS.get(name, name)
