"""A digest of the source files that a compiled function was made from.

Machine code has its helpers and its global constants built in, wherever they were defined. They
can only come from the function's own module, or from the modules that it imports, directly or
through others. So the digest covers those of the package, and no more.
"""

import hashlib
import os
import re
import sys
import time
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from typing import NamedTuple

# Parsing the modules with `ast` would add about 50 ms to every job. A test holds this pattern to
# `ast` on every module of the package.
_IMPORT = re.compile(r"\n[ \t]*(?:from +([\w.]+) +)?import +(?:\(([^)]*)\)|(.*))")
_COMMENT = re.compile(r"#.*")


class _Source(NamedTuple):
    digest: bytes
    imported: frozenset[str]
    """The paths of the package's modules that it imports."""


def sources_digest(module: str) -> bytes | None:
    """The digest of a module and all that it reaches. It is None if the files cannot be trusted.

    They cannot if one has changed since the package was imported, as when it is upgraded under a
    running notebook: the code in memory may then be older than the files.
    """
    package = sys.modules[module.partition(".")[0]]
    imported_at = getattr(package, "_IMPORTED_AT", None)
    if imported_at is None:
        return None
    folder = os.path.dirname(package.__path__[0])
    own = _path_of(module, folder)
    if own is None:
        return None
    digests: dict[str, bytes] = {}
    waiting = {own}
    while waiting:
        path = waiting.pop()
        source = _read(path, folder)
        # An installer may set the time of modification as it likes, but not that of the change.
        # A time in the future comes from another machine's clock, and says nothing.
        status = os.stat(path)
        if any(imported_at < at <= time.time() for at in (status.st_mtime, status.st_ctime)):
            return None
        digests[path] = source.digest
        waiting |= source.imported - digests.keys()
    return hashlib.sha256(b"".join(digests[path] for path in sorted(digests))).digest()


def imported_names(text: str, package: str) -> Iterator[str]:
    """The full name of everything that a module of ``package`` imports, and of where it is from.

    >>> list(imported_names("import os, a.b as c\\nfrom .d import (e,  # f\\n g)", "a"))
    ['os', 'a.b', 'a.d', 'a.d.e', 'a.d.g']
    """
    for origin, bracketed, plain in _IMPORT.findall("\n" + text):
        entries = _COMMENT.sub("", bracketed or plain).split(",")
        names = [entry.split()[0] for entry in entries if entry.strip()]
        if origin:
            origin = resolve_name(origin, package)
            names = [origin, *(f"{origin}.{name}" for name in names)]
        yield from names


@cache
def _read(path: str, folder: str) -> _Source:
    with open(path, "rb") as stream:
        content = stream.read()
    package = os.path.dirname(path)[len(folder) :].strip(os.sep).replace(os.sep, ".")
    top = package.partition(".")[0]
    names = imported_names(content.decode(), package)
    paths = (_path_of(name, folder) for name in names if name.partition(".")[0] == top)
    return _Source(hashlib.sha256(content).digest(), frozenset(filter(None, paths)))


@cache
def _path_of(name: str, folder: str) -> str | None:
    """The source file of a module. It is None for any other name, such as that of a function."""
    stem = os.path.join(folder, *name.split("."))
    return next(filter(os.path.isfile, (f"{stem}.py", os.path.join(stem, "__init__.py"))), None)
