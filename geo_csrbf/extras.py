"""Importing optional dependencies."""

import importlib
from types import ModuleType

from geo_csrbf.errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or raise an error that names the command to install ``extra``."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which cannot be imported ({error}). It is part of "
            f"geo-csrbf[{extra}]: run {_install_command(extra)}"
        ) from error


def _install_command(extra: str) -> str:
    from importlib import metadata

    try:
        requirements = metadata.requires("geo-csrbf") or []
    except metadata.PackageNotFoundError:
        requirements = []
    # Naming the packages themselves works however geo-csrbf was installed.
    packages = [line.split(";")[0].strip() for line in requirements if f'== "{extra}"' in line]
    if not packages:
        return f'pip install ".[{extra}]" in a clone of the repository.'
    return "pip install " + " ".join(f'"{package}"' for package in packages)
