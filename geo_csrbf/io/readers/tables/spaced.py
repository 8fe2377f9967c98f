"""Tables with spaces between their cells, where a name or a cell may hold a space too."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from geo_csrbf.ingest.numerals import MAX_EXACT_DIGITS
from geo_csrbf.io.readers.tables import headers, structure
from geo_csrbf.io.readers.tables.structure import Row

_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\s\d()\[\]][^()\[\]]*[)\]])?)', re.ASCII)
_COMMENT_MARK = re.compile(r"\s*(?:#+|//|%|!|>)\s*")
_RARE_COMMENT_MARK = re.compile(r"\s*(?:[;*'$@&:|]+|REM)\s+")
_RULER = re.compile(r"[#/%!\s]*(?:[-=_]{2,}[\s+|]*)+")
_TWO_WORD_NAME = re.compile(
    r"\S+ (?:id|no|nr|num|number|#|coords?|coordinates?|m|km|cm|mm|ft|feet|deg|dd|nt|ppm|mgal)\.?"
    r"|(?:point|pt|station|site|sample|well|hole|feature|field) (?:name|code|label)"
    r"|(?:utm|grid|gps|decimal|ground|water|ortho|total) \S+",
    re.IGNORECASE,
)
"""Two words that are commonly one name."""
# Fixed columns are found in an array of lines by positions, which takes 800 MB at this size.
_MAX_CHARACTERS = 2 * 10**8
_NAME_LINES = 50  # The names are looked for this far above the first point.


def split_words(line: str) -> Row:
    return [quoted.strip() or bare for quoted, bare in _WORD.findall(line)]


def is_ruler(line: str) -> bool:
    return len(line) > 3 and not line.strip("#/%!-=_+| \t") and bool(_RULER.match(line))


def ruled_spans(line: str) -> list[tuple[int, int]]:
    return [run.span() for run in re.finditer("[-=_]+", line)] if is_ruler(line) else []


def with_grouped_names(lines: Sequence[str], rows: Sequence[Row], count: int = 0) -> list[Row]:
    """The rows, with the words of each line above the points grouped into a name for each column.

    ``count`` is the number of columns; by default, that of most rows. A line that cannot be made
    to fit is left as it is.
    """
    rows = [[] if is_ruler(line) else row for line, row in zip(lines, rows, strict=True)]
    data = [
        n for n, r in enumerate(rows) if structure.is_data(r) and not _COMMENT_MARK.match(lines[n])
    ]
    if not data:
        return rows
    usual = Counter(len(rows[n]) for n in data).most_common(1)[0][0]
    first = next(n for n in data if len(rows[n]) == usual)
    count = count or usual
    for at in range(max(first - _NAME_LINES, 0), first):
        if not rows[at] or structure.is_data(rows[at]):
            continue
        mark = _COMMENT_MARK.match(lines[at]) or _RARE_COMMENT_MARK.match(lines[at])
        line = lines[at][mark.end() if mark else 0 :]
        underlined = len(ruled_spans(lines[at + 1])) == count
        spans = ruled_spans(lines[at + 1]) or [m.span() for m in _WORD.finditer(lines[first])]
        names = _grouped_names(line.rjust(len(lines[at])), count, spans)
        if names is None and not mark:
            names = _with_one_value(rows[at], count)
        if not mark or (names and underlined):
            rows[at] = names or rows[at]
        elif names or not _is_numbering(rows[at], [rows[n] for n in data]):
            rows[at] = ["##", *(names or split_words(line))]
    return rows


def fixed_columns(body: bytes, ruled: Sequence[tuple[int, int]]) -> tuple[bytes, int] | None:
    """The lines with tabs between their cells, and the number of columns, if they are aligned.

    Columns are parted by the positions that are blank in every line; text under one run of a
    ruler (``ruled``) stays together. The result is None unless that explains a cell with a space
    in it or a gap within a line, and merges no numbers.
    """
    lines = body.decode().split("\n")
    longest = max(map(len, lines))
    if b"\t" in body or b'"' in body or b"  " not in body or len(lines) * longest > _MAX_CHARACTERS:
        return None
    is_printed = np.array(lines, dtype=f"U{longest}").view(np.uint32).reshape(len(lines), -1) > ord(
        " "
    )
    edges = np.flatnonzero(np.diff(is_printed.any(axis=0), prepend=False, append=False))
    filled = np.count_nonzero(is_printed.any(axis=1))
    spans: list[list[int]] = []
    for start, end in edges.reshape(-1, 2).tolist():
        used = is_printed[:, start:end].any(axis=1)
        # The last word of a few long names is not a column.
        runs_on = bool(spans) and start - spans[-1][1] == 1
        if runs_on and 2 * used.sum() >= filled:
            runs_on = any(low <= spans[-1][0] and end <= high for low, high in ruled)
        if runs_on and _is_text([line[spans[-1][0] : spans[-1][1]] for line in lines]):
            spans[-1][1] = end
        else:
            spans.append([start, end])
    columns = [[line[start:end].strip() for line in lines] for start, end in spans]
    for cells in columns:
        if any(" " in cell for cell in cells) and not _is_text(cells):
            return None
    joined = ["\t".join(cells).rstrip("\t") for cells in zip(*columns, strict=True)]
    if not any(" " in line or "\t\t" in f"\t{line}" for line in joined):
        return None
    width = len(columns)
    padded = (line + "\t" * (width - 1 - line.count("\t")) if line else "" for line in joined)
    return "\n".join(padded).encode(), width


def _grouped_names(line: str, count: int, spans: Sequence[tuple[int, int]]) -> Row | None:
    """The words of a line as ``count`` names: by wider gaps, by alignment, or as usual pairs."""
    words = split_words(line)
    if len(words) <= count:
        return words if len(words) == count else None
    for gap in (r"\s*\t\s*", r"\s{2,}|\t", r"\s*,\s*"):
        names = re.split(gap, line.strip())
        # A stray double space must not pass for the border between two names.
        if len(names) == count and not any(map(_names_two_axes, names)):
            return names
    if len(spans) == count and (aligned := _aligned(line, spans)):
        return aligned
    names = list(words[:1])
    for word in words[1:]:
        if _TWO_WORD_NAME.fullmatch(f"{names[-1]} {word}"):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names if len(names) == count else None


def _with_one_value(words: Row, count: int) -> Row | None:
    """After the two coordinates, whatever is left names the only other column."""
    if count != 3 or len(words) < 4 or headers.is_height(words[2]):
        return None
    return [*words[:2], " ".join(words[2:])] if headers.coordinate_pairs(words[:2]) else None


def _aligned(line: str, spans: Sequence[tuple[int, int]]) -> Row | None:
    """The words above each column, if the names all begin, or all end, where the columns do."""
    starts, ends = ([span[side] for span in spans] for side in (0, 1))
    words = [word.span() for word in _WORD.finditer(line)]
    if set(ends) <= {end for _, end in words} and words[-1][1] == ends[-1]:
        cuts = [0, *ends]
    elif set(starts) <= {start for start, _ in words} and words[0][0] == starts[0]:
        cuts = [*starts, len(line)]
    else:
        return None
    names = [line[start:end].strip() for start, end in pairwise(cuts)]
    return None if any(map(_names_two_axes, names)) else names


def _names_two_axes(name: str) -> bool:
    return len({axis.number for axis in map(headers.axis_of, name.split()) if axis}) > 1


def _is_numbering(header: Row, data: list[Row]) -> bool:
    """Whether the "#" of "# x y z" heads a column of point numbers."""
    if header[0] != "#" or not all(
        row[0].isdecimal() and len(row[0]) <= MAX_EXACT_DIGITS for row in data
    ):
        return False
    numbers = np.array([int(row[0]) for row in data])
    fractions = any(not cell.lstrip("-").isdigit() for row in data for cell in row[1:2])
    return bool(fractions or numbers[0] < 2 or structure.counts_up(numbers))


def _is_text(cells: list[str]) -> bool:
    """Whether most cells begin with a word, and none is only a run of numbers."""
    words = [cell.split() for cell in cells if cell.strip()]
    if any(len(w) > 1 and all(map(structure.is_number, w)) for w in words):
        return False
    return 2 * sum(not structure.is_number(w[0]) for w in words) > len(words)
