"""Numbers as people write them: either decimal mark, grouped digits, and words for "missing".

Every cell is read both ways, with a decimal point and with a decimal comma. Most fit one reading
only, or give the same number in both; the rest ("1,234") are settled by the cells that do not.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

MISSING = frozenset({
    "", "-", "--", "---", "—", "–", ".", "?", "*", "\\n", "na", "n/a", "n.a.", "n.a", "<na>",
    "nan", "-nan", "null", "none", "nil", "missing", "nodata", "no data",
    "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!",
})  # fmt: skip
"""Lower-case spellings of a missing value, spreadsheet errors among them."""

MAX_EXACT_DIGITS = 15
"""A float holds every whole number of up to this many digits."""
MAX_NUMBER_LENGTH = 80
"""No number or angle has more characters, and the patterns here are slow on long text."""

OTHER_MARK = {".": ",", ",": "."}

_MINUS = str.maketrans(dict.fromkeys("−–‒‐‑", "-") | {"’": "'"})
_PLAIN = re.compile(r"[+-]?\d+", re.ASCII)
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]\d+$)")
_ANGLE = re.compile(
    r"""(?P<before>[NSEWO+-])?\s*(?P<degrees>\d{1,3}(?:[.,]\d+)?)\s*[°ºd]?
    (?:(?<=[°ºd:\s])\s*|:)?
    (?:(?<=[°ºd:\s])(?P<minutes>\d{1,2}(?:[.,]\d+)?)\s*['′’]?
       (?:(?:(?<=['′’\s])\s*|:)(?P<seconds>\d{1,2}(?:[.,]\d+)?)\s*(?:["″”]|''|′′)?)?
    )?\s*(?P<after>[NSEWO])?""",
    re.VERBOSE | re.ASCII,
)
_PACKED = re.compile(
    r"(?P<before>[NSEWO]?) ?(?P<digits>\d{4,7}(?:[.,]\d+)?) ?(?P<after>[NSEWO]?)", re.ASCII
)
_RESPELLINGS: list[tuple[re.Pattern[str], Any]] = [
    # These rewrite 47d13m20s, 47-13-20N and 47.2n. Without its letter, the second is a date.
    (re.compile(r"(\d) ?[d°º] ?([\d.,]+) ?m(?: ?([\d.,]+) ?s?)?"), r"\1°\2'\3"),
    (re.compile(r"(?<=\d)-(?=\d.*[NSEWO]$)"), ":"),
    (re.compile(r"(?<=[\d'\"″′” ])[nsewo]$"), lambda match: match[0].upper()),
]
_SIGNS = str.maketrans({"˚": "°", "´": "'", "‘": "'", "“": '"', "−": "-", "\xa0": " "})


def _pattern(mark: str) -> re.Pattern[str]:
    group, point = f"[{OTHER_MARK[mark]} ']", re.escape(mark)
    # The last form is the Indian one: 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_TO_PYTHON = {mark: str.maketrans(mark, ".", OTHER_MARK[mark] + " '") for mark in ".,"}


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def readings(text: str) -> dict[str, float]:
    """The number that ``text`` spells under each decimal mark that fits it."""
    text = text.strip()
    if len(text) > MAX_NUMBER_LENGTH:
        return {}
    if _PLAIN.fullmatch(text):
        return dict.fromkeys(".,", float(text))
    if not text.isascii():
        # Superscripts would turn into digits: 10² is not 102.
        if any(unicodedata.category(character) == "No" for character in text):
            return {}
        text = unicodedata.normalize("NFKC", text).translate(_MINUS)
    if text.lstrip("+-").lower() in ("inf", "infinity"):
        return dict.fromkeys(".,", float("-inf" if text[0] == "-" else "inf"))
    if text.endswith("-"):
        text = "-" + text[:-1]
    elif text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    text = _FORTRAN.sub("e", text)
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text) and not text.endswith(",")
    }


def own_mark(found: dict[int, dict[str, float]]) -> str | None:
    """The decimal mark that most of a column's unambiguous cells use, from their `readings`."""
    votes = Counter(next(iter(options)) for options in found.values() if len(options) == 1)
    if not votes:
        return None
    mark, count = votes.most_common(1)[0]
    # One slip such as 12,5 among 1.234 and 2.345 must not multiply the others by a thousand.
    grouped = sum(
        len(options) == 2 and abs(options[mark]) > abs(options[OTHER_MARK[mark]])
        for options in found.values()
    )
    return None if grouped > count else mark


def angle(text: str, hemispheres: str = "NSEW") -> float | None:
    """Degrees from forms such as 45°30'15"N, 45 30.25 S, W 7.5 and -7:30:15. O is west.

    Packed digits with a hemisphere, as in 4530.25N, give their signed number: only the whole
    column shows how to unpack them.
    """
    if len(text := text.strip()) > MAX_NUMBER_LENGTH:
        return None
    text = text.translate(_SIGNS)
    hemispheres += "O" * ("W" in hemispheres)
    packed = _PACKED.fullmatch(text)
    if packed and len(letter := packed["before"] + packed["after"]) == 1:
        if letter not in hemispheres:
            return None
        number = float(packed["digits"].replace(",", "."))
        return -number if letter in "SWO" else number
    match = _ANGLE.fullmatch(text)
    if match is None:
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text)
        match = _ANGLE.fullmatch(text)
    if match is None or (match["before"] and match["after"]):
        return None
    sign = match["before"] or match["after"] or "+"
    parts = [part for part in match.group("degrees", "minutes", "seconds") if part]
    values = [float(part.replace(",", ".")) for part in parts]
    if sign not in hemispheres + "+-" or max(values[1:], default=0) > 60:
        return None
    if not all(part.isdigit() for part in parts[:-1]):
        return None
    degrees = sum(value / 60**place for place, value in enumerate(values))
    return -degrees if sign in "SWO-" else degrees


@dataclass(frozen=True)
class Notation:
    """What some cells prove about the marks in numbers."""

    decimals: frozenset[str] = frozenset()
    """Marks proved to be decimal marks."""
    groupers: frozenset[str] = frozenset()
    """Marks proved to separate thousands."""
    separator: str | None = None
    """The table's column separator, which hints at its locale."""

    def learn(self, cells: Iterable[tuple[str, dict[str, float]]]) -> Notation:
        """Add the evidence of cells, each given with its `readings`."""
        decimals, groupers = set(self.decimals), set(self.groupers)
        for text, found in cells:
            if len(found) == 1:
                (mark,) = found
                decimals.add(mark)
                if OTHER_MARK[mark] in text:
                    groupers.add(OTHER_MARK[mark])
        return Notation(frozenset(decimals), frozenset(groupers), self.separator)

    def decimal_for(self, mark: str) -> str | None:
        """The decimal mark of a column in which ``mark`` could be either kind; None if unknown."""
        other = OTHER_MARK[mark]
        if self.decimals == {mark}:
            return mark
        if self.decimals == {other}:
            # Tables often mix pasted coordinates with typed values, so one decimal mark is not
            # proof that the other groups thousands.
            return other if mark in self.groupers or mark == self.separator else None
        # Semicolons come from the locales in which 1.234 is over a thousand.
        return "." if mark == "." and not self.decimals and self.separator != ";" else None
