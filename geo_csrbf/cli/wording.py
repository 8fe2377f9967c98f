"""The library's messages, with its keyword arguments spelled as flags."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from geo_csrbf.cli import flags, reading_flags  # noqa: F401 (declaring them fills SPELLINGS)
from geo_csrbf.cli.declaring import SPELLINGS

_VALUE = r"""'[^']*'|"[^"]*"|\{[^{}]*\}|\([^()]*\)|\[[^\[\]]*\]|-?\w+(?:[.+-]\w+)*"""
_NAME = r"([a-z_]+(?==)|src_crs(?= )|keep_observed\b)=?"
# Quoted text and paths come first, so that a cell or a file named like an option is left alone.
_KEYWORD = re.compile(rf"(?<!\w)'[^']*'|(?<![\w/+.=-])(?<!\w\(){_NAME}({_VALUE})?")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# Remedies that are Python calls, and what does the same from the command.
_CALLS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"gdf\.set_crs\((\d+), allow_override=True\)": r"src_crs=\1",
    r"(?<= )\.set_crs\(\)": "at_crs=",
    r"\.sel\(\), or \.isel\(([^()]*)\)": lambda match: f"layer={match[1].replace(', ', ',')!r}",
    r"Average them with \.groupby\(('[^']*')\).*?\.drop_duplicates\(\1\)": (
        r"To fit the slices of one label together, give time=\1"
    ),
    r"Call \.compute\(\) first, on a part [^.]*": "Give a sample of them as one file",
    r"Open it with xarray and pass one band|Select one band with \.isel\(\)": (
        "Write one band to a file of its own with gdal_translate -b 1"
    ),
    r", or pass an xarray object": "",
    r"times=(?:numpy\.linspace\(|pandas\.\w+_range\(|\[)([^,]+), ([^,\]]+)(?:, [^()]*\)|\])": (
        lambda match: f"--times {_time(match[1])},{_time(match[2])}, or as START/END/STEP"
    ),
    r" To choose among the slices of a stack, use \.sel\(\) on its grid\.": "",
    r", or convert them with pandas\.to_datetime\([^()]*\)": "",
    r"(?<=into rows first): geopandas\.GeoDataFrame\(frame\.melt\([^()]*\)\)": "",
    r"give xarray data with a dimension of times": "give time= in place of spacetime=",
    r"a Surface or None": "a saved surface or none",
    r"use Surface\.predict": "use the predict command",
    r"\b(?:surface|Surface)\.findings\(\)": "--json",
    r"\b(?:surface|Surface)\.residuals\(\)": "--residuals",
}

_renamed: dict[str, str] = {}


@contextmanager
def renaming(spellings: Mapping[str, str]) -> Iterator[None]:
    """Within the block, these keywords stand for other flags: for PLACES, x= is --at-x."""
    _renamed.update(spellings)
    yield
    # Not on an error, whose message has yet to be worded.
    forget_renaming()


def forget_renaming() -> None:
    _renamed.clear()


def in_flags(message: str) -> str:
    for call, flag in _CALLS.items():
        message = re.sub(call, flag, message)
    return one_line(_KEYWORD.sub(_as_flag, message))


def one_line(text: str) -> str:
    """Also safe to print: text from a file cannot send control codes to the terminal."""
    return _CONTROL.sub("?", " ".join(text.split()))


def _time(source: str) -> str:
    """A time in Python's source, as one word for the shell."""
    text = re.sub(r"(?<=\d) (?=\d\d:)", "T", source.strip("'"))
    return shlex.quote(text)


def _as_flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    flag = _renamed.get(name) or SPELLINGS.get(name)
    if flag is None:
        return match[0]
    if value in (None, "True"):
        return flag
    if value[0] in "{([":
        value = re.sub(r"""[\s'"]""", "", value[1:-1]).replace(":", "=", value[0] == "{")
    elif re.fullmatch(r"""['"][\w:,+-]{2,}['"]""", value):
        value = value[1:-1]
    return f"{flag} {'none' if value == 'None' else value}"
