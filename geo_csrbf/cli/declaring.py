"""Declaring a flag, which also records how it spells the library's keyword."""

from __future__ import annotations

from typing import Any

import click

from geo_csrbf.cli.values import Parsed, number_or_text

Group = list[click.Option]

LENGTH = Parsed("LENGTH", number_or_text)
SPELLINGS: dict[str, str] = {}
"""The flag for each keyword of the library, filled in by `option`."""


def option(flag: str, kind: Any, text: str, **settings: Any) -> click.Option:
    """``kind`` is a Click type, ``bool`` for a switch, or a placeholder for plain text."""
    if kind is bool:
        settings["is_flag"] = True
    elif isinstance(kind, str):
        settings["metavar"] = kind
    else:
        settings["type"] = kind
    made = click.Option(flag.split(), help=text, default=None, **settings)
    SPELLINGS[str(made.name)] = made.opts[0]
    return made


def names(*groups: Group) -> list[str]:
    return [str(member.name) for group in groups for member in group]
