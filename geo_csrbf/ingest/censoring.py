"""Values that are only limits: text such as "<0.5", and the column of ``censored=``.

The **censoring** of a value, or its side, is −1 if the truth is below it, 1 if it is above, and 0
if it was measured.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError
from geo_csrbf.ingest.numerals import is_missing, own_mark, readings

_SIDES = dict.fromkeys("<≤⩽≦＜", -1) | dict.fromkeys(">≥⩾≧＞", 1)
_SIGN = f"[{''.join(_SIDES)}]"
_NON_DETECT = (
    r"n[./ ]?d\.?|n\.[nb]\.|b\.?[dq]\.?l?\.?|bl[dq]|blo[dq]|b?m?[dr]l|l?lo[dqr]|[ou]dl|tntc"
    r"|tr(?:ace)?\.?|(?:no[nt]|un)[- ]?detect\w*|(?:below|above|over|under)\b.*"
)
_LIMIT = re.compile(rf"(?P<sign>{_SIGN})=?\s*(?P<number>.*\d.*)")
# Laboratories also write ND<0.5, ND (0.5) and 0.5 U, for "undetected".
_QUALIFIED = re.compile(
    r"(?:nd|bdl)\s*(?:\(\s*<?|<)\s*(?P<after>[^()]*?)\s*\)?|<?\s*(?P<before>.*\d)\s*uj?",
    re.IGNORECASE,
)
_WITHOUT_LIMIT = re.compile(rf"{_SIGN}=?\s*[a-z. ]*|{_NON_DETECT}", re.IGNORECASE)
_FLAGS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0", "u", "uj", "nd", "bdl"], -1)
_FLAGS |= dict.fromkeys(["false", "f", "no", "n", "0", "0.0", "="], 0)

LACKS_ITS_LIMIT = (
    "says that the value is beyond a detection limit, but not what the limit is. Write the limit "
    "in its place, as in '<0.5'; or give it as a number, and mark it with censored=."
)


class Values(NamedTuple):
    numbers: Array
    censoring: Array


def split_limit(text: str) -> tuple[int, str]:
    """The side, and the text of the number. Any text but a limit has the side 0."""
    text = text.strip()
    if match := _QUALIFIED.fullmatch(text):
        return -1, match["after"] or match["before"] or ""
    if match := _LIMIT.fullmatch(text):
        return _SIDES[match["sign"]], match["number"]
    return 0, text


def lacks_its_limit(text: str) -> bool:
    """As "ND", "BDL" and "<LOD" do."""
    return bool(_WITHOUT_LIMIT.fullmatch(text.strip()))


def as_text(values: Values) -> Array:
    """Text that `read_values` turns back into the same values; None where one is missing."""
    positions, distinct = pd.factorize(values.numbers)
    texts = np.array([*(repr(n).removesuffix(".0") for n in distinct.tolist()), ""], object)
    written = signs_of(values.censoring) + texts[positions]
    written[positions < 0] = None
    return written


def signs_of(censoring: Array) -> Array:
    """The signs, or blanks, as ``censored=`` takes them."""
    return np.array(["", ">", "<"], object)[censoring]


def read_values(cells: Any, refuse: Callable[[int, str], Exception]) -> Values:
    """Read numbers and text. ``refuse`` makes the error from a position and what is wrong there."""
    positions, distinct = pd.factorize(pd.Series(cells, dtype=object))
    numbers = pd.to_numeric(distinct, errors="coerce").to_numpy(dtype=float, na_value=np.nan).copy()
    censoring = np.zeros(len(distinct), np.int8)
    if np.isnan(numbers).any():
        # The decimal mark of a doubtful cell is that of the others.
        is_text = np.isnan(numbers) | [isinstance(cell, str | bytes) for cell in distinct]
        texts = {k: _text(distinct[k]) for k in np.flatnonzero(is_text).tolist()}
        split = {k: split_limit(text) for k, text in texts.items()}
        found = {k: readings(number) for k, (_, number) in split.items()}
        mark = own_mark(found)
        for k, options in found.items():
            if problem := _problem(texts[k], options, mark):
                raise refuse(int(np.argmax(positions == k)), problem)
            numbers[k], censoring[k] = options.get(mark or ".", np.nan), split[k][0]
    return Values(
        np.append(numbers, np.nan)[positions], np.append(censoring, np.int8(0))[positions]
    )


def _text(cell: Any) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


def _problem(text: str, options: dict[str, float], mark: str | None) -> str | None:
    if not options:
        if not text:
            return None
        if lacks_its_limit(text):
            return LACKS_ITS_LIMIT
        return (
            "is neither a number nor a limit such as '<0.5'. Correct it or, if nothing was "
            "measured there, replace it with NaN."
        )
    if mark is None and "," in text and len(options) == 2:
        return f"could be {options['.']:g} or {options[',']:g}. Write it without a comma."
    if (mark or ".") not in options:
        return "has another decimal mark than most of the values. Write them all one way."
    return None


def read_flags(flags: Any, name: Hashable) -> Array:
    """The sides that the column of ``censored=`` gives."""
    positions, distinct = pd.factorize(pd.Series(flags))
    return np.array([*(_side_of(flag, name) for flag in distinct), 0], np.int8)[positions]


def _side_of(flag: Any, name: Hashable) -> int:
    text = _text(flag)
    side = _SIDES.get(text.removesuffix("="), _FLAGS.get(text.lower()))
    if side is None and not is_missing(text):
        raise DataError(
            f'censored={name!r} holds {text[:40]!r}. It must hold "<" or true where the true value '
            'is below the one given, ">" where it is above, and nothing or false elsewhere.'
        )
    return side or 0


def combined(written: Array, flagged: Array) -> Array:
    """The sides that are in the text of the values, with those of ``censored=``."""
    if (written * flagged < 0).any():
        raise DataError(
            'A value is written with "<" and marked ">" by censored=, or the other way round. '
            "Correct one of them."
        )
    return np.where(written, written, flagged).astype(np.int8)
