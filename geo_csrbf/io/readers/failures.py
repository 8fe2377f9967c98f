"""The many ways in which libraries fail on a damaged file, as one error."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from geo_csrbf.errors import CsrbfError, DataError, FileError, OptionError


def existing(path: str | os.PathLike[str]) -> Path:
    """The path of a local file or folder that is there and is not empty."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"The path must be text or a Path, not {type(path).__name__}.")
    if "://" in os.fspath(path):
        raise FileError(f"{path} is a URL. Download the file first.")
    file = Path(os.path.expanduser(path))
    if not os.fspath(path) or not os.path.exists(file):
        raise FileError(f"There is no file {os.fspath(path)!r}. Check the name and the folder.")
    if file.is_file() and not file.stat().st_size:
        raise DataError(f"{file.name} is empty. Export it again.")
    return file


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Wrap calls to a format's library. They share no base class for "this file is bad"."""
    try:
        yield
    except (CsrbfError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise FileError(
            f"{path} cannot be opened: permission denied. Check who may read it, and close any "
            "program that has it locked."
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise FileError(
                f"Reading {path.name} needs a temporary file, and that disk is full. Free some "
                "space, or set TMPDIR to another disk."
            ) from error
        detail = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise FileError(
            f"{path.name} cannot be read as the format that it begins like ({detail}). It may be "
            "damaged or incomplete: get a fresh copy, or export it again."
        ) from error
