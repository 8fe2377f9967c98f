"""The errors and the warning this package raises. Each message names the cause and the remedy."""

import inspect
import warnings
from collections.abc import Hashable, Iterable

__all__ = [
    "CRSError",
    "CsrbfError",
    "CsrbfWarning",
    "DataError",
    "FileError",
    "LimitError",
    "MissingExtraError",
    "OptionError",
]


class CsrbfError(Exception):
    """Base of every error that a change to the input or the options can cure."""


class OptionError(CsrbfError, ValueError):
    """An option is malformed, or contradicts another."""


class DataError(CsrbfError, ValueError):
    """The points cannot be used as they are."""


class CRSError(CsrbfError, ValueError):
    """A coordinate reference system is missing, wrong or unsuitable."""


class LimitError(CsrbfError, ValueError):
    """The job is beyond a stated limit, and was refused before it started."""


class FileError(CsrbfError, OSError):
    """A file cannot be read or written."""


class MissingExtraError(CsrbfError, ImportError):
    """An optional dependency is not installed."""


class CsrbfWarning(UserWarning):
    """The result is usable, but something about it deserves a look."""


def warn(message: str) -> None:
    """Issue a `CsrbfWarning` at the user's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("geo_csrbf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CsrbfWarning, stacklevel=level)


def listed(names: Iterable[Hashable], limit: int = 40) -> str:
    texts = [repr(name) for name in names]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return (", ".join(texts[:limit]) or "none") + more
