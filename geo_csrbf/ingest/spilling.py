"""Large arrays kept in nameless temporary files, which the system reads in as they are needed."""

import mmap
import pickle
import tempfile
import threading
import weakref
from typing import Any, TypeVar

import numpy as np

from geo_csrbf.core.points import Array

T = TypeVar("T")

SMALLEST_BYTES = 4 << 20
"""Of an input array. Smaller ones are nothing beside the interpreter and its libraries."""
_FILE_BYTES = 256 << 20  # Arrays share a file, since a process may have few of them open.
_ALIGNMENT = 64  # A cache line, and the widest vector.


class _File(mmap.mmap):
    """Mapped as shared, so that no change is lost when its pages are given back."""

    stream: Any
    used = 0

    @classmethod
    def of(cls, size: int) -> "_File":
        # A buffer would keep what a full disk refused, and fail again when the file is closed.
        stream = tempfile.TemporaryFile(buffering=0, prefix="geo-csrbf-")  # noqa: SIM115
        try:
            stream.truncate(size)
            file = cls(stream.fileno(), size)
        except OSError:
            stream.close()
            raise
        file.stream = stream
        weakref.finalize(file, stream.close)
        return file

    def holds(self, data: memoryview) -> bool:
        return np.may_share_memory(np.frombuffer(self, np.uint8), np.frombuffer(data, np.uint8))

    def add(self, data: memoryview) -> memoryview:
        # Written through the map, a full disk would end the process rather than raise an error.
        start = self.used
        self.stream.seek(start)
        written = 0
        while written < len(data):
            written += self.stream.write(data[written:])
        self.used += -(-len(data) // _ALIGNMENT) * _ALIGNMENT
        return memoryview(self)[start : start + len(data)]


# A file lasts as long as any array in it.
_files: weakref.WeakSet[_File] = weakref.WeakSet()
_lock = threading.Lock()


def moved_to_disk(value: T) -> T:
    """A copy whose arrays are in temporary files; ``value`` itself if there is no room."""
    buffers: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    try:
        with _lock:
            moved = [_stored(buffer.raw()) for buffer in buffers]
    except OSError:
        return value
    return pickle.loads(outline, buffers=moved)


def spilled(array: Array) -> Array:
    """`moved_to_disk`, if it is large."""
    return array if array.nbytes < SMALLEST_BYTES else moved_to_disk(array)


def unload() -> None:
    """Give back the memory that reading from the files took. Their arrays stay usable."""
    with _lock:
        for file in _files if hasattr(mmap, "MADV_DONTNEED") else ():
            file.madvise(mmap.MADV_DONTNEED)


def _stored(data: memoryview) -> memoryview:
    if not len(data) or any(file.holds(data) for file in _files):
        return data
    file = next((file for file in _files if len(file) - file.used >= len(data)), None)
    if file is None:
        file = _File.of(max(_FILE_BYTES, len(data)))
        _files.add(file)
    return file.add(data)
