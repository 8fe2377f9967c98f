"""The text of an option as the value that the library takes. The library checks its meaning."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any

import click

NONE = "none"
"""Asks for the library's ``None`` where that is a value, as in ``trend=None``."""


class Parsed(click.ParamType):
    """A type for Click from a function that raises ValueError with what it expected."""

    def __init__(self, metavar: str, parse: Callable[[str], Any]) -> None:
        self.name, self.parse = metavar, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value)
        except ValueError as error:
            self.fail(f"{value!r} is not {error}.", param, ctx)


def number_or_text(text: str) -> float | str:
    """For values such as 500 or "2 km", and 0.1 or "gcv"."""
    try:
        number = float(text)
    except ValueError:
        return text.strip()
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def words(text: str) -> list[str]:
    return [word for word in re.split(r"[,\s]+", text) if word]


def sides(text: str) -> Any:
    """One size, or two as in 10x20."""
    parts = [number_or_text(part) for part in re.split(r"(?<=.)[x×](?=.)", text)]
    return parts[0] if len(parts) == 1 else tuple(parts)


def bounds(text: str) -> tuple[float, ...]:
    return _numbers(text, 4, "four numbers in the order xmin,ymin,xmax,ymax")


def numbers(text: str) -> tuple[float, ...]:
    return _numbers(text, max(len(words(text)), 1), "a list of numbers, such as 100,110,125")


def thresholds(text: str) -> list[float | str]:
    return [number_or_text(word) for word in words(text)]


def trend(text: str) -> float | str:
    return number_or_text(text.lower())


def anisotropy(text: str) -> str | tuple[float, ...]:
    word = text.strip().lower()
    if word in ("auto", "axes", NONE):
        return word
    return _numbers(text, 2, "auto, axes, none or AZIMUTH,RATIO such as 45,2")


def blocks(text: str) -> bool | float | str:
    return text.strip().lower() == "auto" or number_or_text(text)


def covariate(text: str) -> tuple[str, float | str | None]:
    name, equals, raster = text.partition("=")
    if not name.strip() or (equals and not raster):
        raise ValueError("NAME or NAME=RASTER, such as elev=dem.tif")
    number = number_or_text(raster)
    return name.strip(), (raster or None) if isinstance(number, str) else number


def limits(text: str) -> str | tuple[float | str | None, ...]:
    """An end that is text names a file."""
    if text.strip().lower() == "data":
        return "data"
    commas = [comma.start() for comma in re.finditer(",", text)]
    for comma in commas:
        ends = _limit(text[:comma]), _limit(text[comma + 1 :])
        # Of several commas, the others belong to the names of files, which must then exist.
        if all(
            os.path.exists(os.path.expanduser(end))
            or (len(commas) == 1 and re.search(r"\.[A-Za-z]", end))
            for end in ends
            if isinstance(end, str)
        ):
            return ends
    raise ValueError("data or LOW,HIGH, such as 0,100 or 0,none or none,ground.tif")


def _limit(text: str) -> float | str | None:
    if text.strip().lower() in ("", NONE):
        return None
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _numbers(text: str, count: int, expected: str) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, words(text)))
    except ValueError:
        numbers = ()
    if len(numbers) != count:
        raise ValueError(expected)
    return numbers
