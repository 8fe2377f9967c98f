"""The files that hold compiled code: where they are, and how they are kept sound.

Each file stands alone, with no index, and is replaced in one step, so processes need no lock. It
begins with a checksum of its key and its content, which a stale file and a damaged one both fail.
"""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numba

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folders_for(source: str) -> Iterator[Path]:
    """Where the code of a source file may be kept, in order of preference."""
    beside = Path(source).parent
    # Two installations that share a folder must not keep replacing each other's files.
    own = f"geo_csrbf-{hashlib.sha256(os.fsencode(beside)).hexdigest()[:16]}"
    if chosen := getattr(numba.config, "CACHE_DIR", None):
        yield Path(chosen, own)
        return
    yield beside / "__pycache__"
    with suppress(ImportError):
        from numba.misc.appdirs import user_cache_dir

        yield Path(user_cache_dir("numba", appauthor=False), own)


def read(source: str, name: str, key: bytes) -> bytes | None:
    """The content that was written under this name and key, if it is intact."""
    for folder in folders_for(source):
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(key, content):
                return content
    return None


def write(source: str, name: str, key: bytes, content: bytes) -> None:
    """Write to the first folder that takes the file. If none does, raise the first one's error."""
    failures = []
    for folder in folders_for(source):
        unfinished = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(_checksum(key, content) + content)
            unfinished.replace(folder / name)
            return
        except OSError as error:
            failures.append(error)
        finally:
            with suppress(OSError):
                unfinished.unlink()
    raise failures[0]


def _checksum(key: bytes, content: bytes) -> bytes:
    return hashlib.sha256(key + content).digest()
