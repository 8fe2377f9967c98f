"""The means by which the schema names what it stores."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from geo_csrbf.core.points import Array

T = TypeVar("T")
Parts = tuple[dict[str, Any], dict[str, Array]]
"""JSON attributes, and arrays by key."""


class Keys:
    """Stored keys. ``key=field`` names the field of a class where the two differ."""

    def __init__(self, same: str = "", **renamed: str) -> None:
        self.fields = {key: key for key in same.split()} | renamed

    def of(self, holder: Any, prefix: str = "") -> dict[str, Any]:
        return {prefix + key: getattr(holder, name) for key, name in self.fields.items()}

    def read(self, stored: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        return {name: stored[prefix + key] for key, name in self.fields.items()}


def optional(convert: Callable[[Any], T], value: Any) -> T | None:
    return None if value is None else convert(value)
