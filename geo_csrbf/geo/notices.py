"""Warnings that point at the user's own line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import warnings

from geo_csrbf.errors import CsrbfWarning


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("geo_csrbf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CsrbfWarning, stacklevel=level)
