"""Large arrays that are seldom read, kept in temporary files rather than in memory."""

import mmap
import tempfile
from typing import Any

import numpy as np

from geo_csrbf.core.points import Array

SMALLEST_BYTES = 4 << 20
"""Smaller arrays are nothing beside the interpreter and its libraries."""


class _Mapping(mmap.mmap):
    """Shared with its file, so that no change is lost when its pages are given back."""


def spilled(array: Array) -> Array:
    """The same numbers in a nameless temporary file; ``array`` itself if there is no room."""
    if array.nbytes < SMALLEST_BYTES or _mapping_of(array) is not None:
        return array
    try:
        with tempfile.TemporaryFile(prefix="geo-csrbf-") as file:
            file.write(np.ascontiguousarray(array).data)
            file.flush()
            mapping = _Mapping(file.fileno(), array.nbytes)
    except OSError:
        return array
    return np.ndarray(array.shape, array.dtype, mapping)


def unload(*arrays: Array | None) -> None:
    """Give back the memory that reading any `spilled` ones took. They stay usable."""
    for mapping in map(_mapping_of, arrays):
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


def _mapping_of(owner: Any) -> _Mapping | None:
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, _Mapping) else None
