"""Local paths for libraries that would read part of a name as URL syntax."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from geo_csrbf.extras import require

_RESERVED = str.maketrans("!;", "__")


@contextmanager
def for_pyogrio(path: str | os.PathLike[str]) -> Iterator[Path]:
    """The same file, to read or to write, under a name without the ! or ; at which pyogrio cuts.

    A new file may have them only in the names of its folders.
    """
    real = Path(os.path.abspath(path))
    # pyogrio leaves a path with a drive letter alone. One with no such folder names an archive.
    if sys.platform == "win32" or not real.parent.is_dir() or not {*"!;"} & {*str(real)}:
        yield real if real.exists() else Path(path)
        return
    with tempfile.TemporaryDirectory() as name:
        links, plain = Path(name), real.name.translate(_RESERVED)
        if plain == real.name:
            (links / "folder").symlink_to(real.parent)
            yield links / "folder" / plain
            return
        # With its companions, as a shapefile has them.
        for file in real.parent.iterdir():
            if file.name.startswith(real.stem):
                (links / file.name.translate(_RESERVED)).symlink_to(file)
        yield links / plain


def zarr_store(path: str | os.PathLike[str]) -> Any:
    """Given a name, zarr would split it at ::."""
    storage = require("zarr", "zarr").storage
    return (getattr(storage, "LocalStore", None) or storage.DirectoryStore)(os.fspath(path))
