"""Replacing a file or a folder all at once, or not at all."""

from __future__ import annotations

import errno
import itertools
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from geo_csrbf.errors import FileError

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PARTIAL = ".partial"


@contextmanager
def replacing(path: PathLike, *, folder: bool = False, suffix: str = "") -> Iterator[Path]:
    """Give a temporary path, and move it onto ``path`` if the block ends without an error.

    The temporary path does not exist yet. It lies in a hidden folder beside the target, with
    no extension but ``suffix``, so what a killed process leaves cannot pass for a result; the
    next write to the same target clears it away. ``folder=True`` is for a result that is a
    folder, such as a Zarr store.
    """
    target = _target(path, folder)
    with _scratch_beside(target) as scratch:
        temporary = scratch / f"unfinished{suffix}"
        try:
            yield temporary
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise _cannot_write(target, error) from error
            raise
        try:
            _flush(temporary)
        except OSError as error:
            raise _cannot_write(target, error) from error
        try:
            _commit(temporary, target)
        except OSError as error:
            raise _kept_beside(temporary, target, error) from error


def check_writable(path: PathLike, *, folder: bool = False) -> None:
    """Raise now the error that `replacing` would raise after the long work."""
    with _scratch_beside(_target(path, folder)):
        pass


def write_failure(path: PathLike, temporary: Path, detail: object) -> FileError:
    """The error for a write that failed in a library which does not pass on the cause."""
    try:
        with open(temporary, "ab") as file:
            file.write(bytes(1 << 20))
    except OSError as error:
        return _cannot_write(path, error)
    # So the rights are in order. GDAL deletes a file that it cannot finish, which makes room again.
    remedy = "The disk may have been full. Free some space"
    return _cannot_write(path, OSError(str(detail)), remedy)


def _kept_beside(temporary: Path, target: Path, error: OSError) -> FileError:
    """Hours of work must not be lost because a GIS on Windows holds the earlier file open."""
    names = (f"{target.stem}.new{n if n > 1 else ''}{target.suffix}" for n in itertools.count(1))
    try:
        kept = next(path for path in map(target.with_name, names) if not os.path.lexists(path))
        # With its companions, such as the .aux.xml that holds a CRS.
        for file in [temporary, *temporary.parent.glob(f"{temporary.name}.*")]:
            os.rename(file, f"{kept}{file.name.removeprefix(temporary.name)}")
    except OSError:
        return _cannot_write(target, error)
    return FileError(
        f"Cannot replace {target}: {str(error.strerror or error).rstrip('.')}. Another program "
        f"may hold it open. The finished result is in {kept}: close that program, and rename it."
    )


def _cannot_write(
    path: PathLike, error: OSError, remedy: str = "Check the folder and its rights"
) -> FileError:
    remedy = "Free some space" if error.errno in _NO_ROOM else remedy
    cause = str(error.strerror or error).rstrip(".")
    return FileError(
        f"Cannot write {path}: {cause}. Nothing was replaced. {remedy}, or write elsewhere."
    )


def _target(path: PathLike, folder: bool) -> Path:
    if "://" in os.fspath(path):
        raise FileError(f"Cannot write {path}: it is a URL. Write a local file, then upload it.")
    # Through a symbolic link, so that the link survives.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not os.path.isdir(target.parent):
        raise FileError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it first."
        )
    if os.path.exists(target):
        if not (target.is_dir() if folder else target.is_file()):
            kind = "folder" if folder else "regular file"
            raise FileError(f"Cannot write {path}: it exists and is not a {kind}. Rename one.")
        if not os.access(target, os.W_OK):
            raise FileError(f"Cannot write {path}: it is read-only. Choose another name.")
    return target


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    # Cut short, to leave room within the limit on the length of a file name. Plain ASCII, which
    # no library mistakes for part of a URL, and which NetCDF can open under any Windows code page.
    prefix = f".{re.sub(r'[^A-Za-z0-9.-]', '_', target.name[:50])}."
    for old in target.parent.glob(f"{prefix}*{_PARTIAL}"):
        with suppress(OSError), _lock(old) as abandoned:
            # An empty one may be so new that its writer has yet to lock it.
            if abandoned and any(old.glob("unfinished*")):
                shutil.rmtree(old)
    scratch = target.with_name(f"{prefix}{secrets.token_hex(6)}{_PARTIAL}")
    try:
        # Not mkdtemp: on Windows, a file keeps that folder's owner-only rights when it moves out.
        scratch.mkdir()
    except OSError as error:
        raise _cannot_write(target, error) from error
    try:
        with _lock(scratch):
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _lock(folder: Path) -> Iterator[bool]:
    """Try for a lock that ends with the process, however it ends, and say whether it is held."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        held = False
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = True
        yield held
    finally:
        os.close(descriptor)


def _flush(temporary: Path) -> None:
    """A network disk may report that it is full only now."""
    # Only Windows needs the right to write, which a file made by a worker may not give.
    mode = "rb+" if sys.platform == "win32" else "rb"
    for file in filter(Path.is_file, [temporary, *temporary.rglob("*")]):
        with open(file, mode) as handle:
            os.fsync(handle.fileno())


def _commit(temporary: Path, target: Path) -> None:
    if target.exists():
        with suppress(OSError):
            shutil.copymode(target, temporary)
    if not target.is_dir():
        os.replace(temporary, target)
        return
    # A folder cannot be renamed over another. The earlier one steps aside to a name that is
    # never cleared away, so it survives even a kill between the two renames.
    earlier = temporary.parent.with_suffix(".earlier")
    try:
        os.rename(target, earlier)
        os.rename(temporary, target)
    finally:
        if target.exists():
            shutil.rmtree(earlier, ignore_errors=True)
        else:
            os.rename(earlier, target)
