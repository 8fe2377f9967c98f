"""A fit as one HTML page for a client: its maps, its errors, its findings and how it was made."""

from __future__ import annotations

import datetime
import itertools
import platform
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from geo_csrbf import __version__
from geo_csrbf.errors import DataError, OptionError, listed
from geo_csrbf.extras import require
from geo_csrbf.geo.crs import describe_fit
from geo_csrbf.io.atomic import PathLike, check_writable, replacing
from geo_csrbf.options import GridOptions, checks, reject_unknown
from geo_csrbf.progress import progress_bar
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.report import call, wording
from geo_csrbf.surface.report.section import Section, name_of
from geo_csrbf.surface.times import DataTimes, one_time

MAP_OPTIONS = ("bounds", "like", "crs", "mask", "covariates")
"""Those of a grid that say what the maps show."""

_MOST_SHOWN = 6  # Each takes two printed pages.
_SHOWN_OF_A_STACK = 3  # Its first, middle and last slices.
_MOST_SCORED = 31  # A month of days, or most of a printed page.
_PICTURE_BYTES = 3_300_000
"""For all the pictures together. As text they grow by a third, which leaves the file under 5 MB."""
_LIBRARIES = ("numpy", "scipy", "numba", "pyproj", "shapely", "xarray", "dask")

T = TypeVar("T")


class Invocation(NamedTuple):
    """The command line that asked for a report, and how it spells the library's options."""

    line: str
    reword: Callable[[str], str]
    made_with: str | None = None
    """Quoted in place of the line, for a program whose user never saw that."""


def check_report(path: Any) -> None:
    """Raise now what would otherwise be raised after the long work."""
    if not isinstance(path, str | Path) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise OptionError(f"A report cannot be saved as {path!r}. Give a name that ends in .html.")
    require("matplotlib", "plot")
    require("jinja2", "plot")
    check_writable(path)


def write_report(
    fitted: FitResult,
    path: PathLike,
    options: Mapping[str, Any],
    *,
    column: Hashable | None = None,
    time: Any = None,
    title: str | None = None,
    units: str | None = None,
    cross_validation: Any = None,
    invocation: Invocation | None = None,
) -> Path:
    """`Surface.report` describes the arguments."""
    check_report(path)
    own = ["column", "time", "title", "units", "cross_validation"]
    reject_unknown(options, [*own, *MAP_OPTIONS, "progress"])
    parsed = GridOptions.parse(options)
    fitted.check_griddable()
    if fitted.time is None:
        slices = fitted.slices(column, time)
    else:
        shown_at = DataTimes.of(fitted).middle if time is None else one_time(fitted, time)
        slices = [replace(one, time=shown_at) for one in fitted.slices(column)]
    usable = [one for one in slices if one.model is not None]
    if not usable:
        raise DataError(f"{slices[0].name!r} had too few points to fit. Choose another time.")
    names = list(dict.fromkeys(one.observed.variable.name for one in usable))
    title = f"Map of {', '.join(names)}" if title is None else checks.text("title", title)
    if units is not None and len(names) > 1:
        raise OptionError(f"units= is for one column, and there are {listed(names)}. Choose one.")
    units = None if units is None else checks.text("units", units)

    with progress_bar("Reporting", parsed.progress):
        shown, scored = _chosen([one.observed.variable.name for one in usable])
        sections = {
            k: Section(fitted, usable[k], units or _units_of(usable[k]), cross_validation)
            for k in scored
        }
        for k in shown:
            sections[k].draw(parsed, _PICTURE_BYTES // (3 * len(shown)))
    reword = invocation.reword if invocation else str
    unfitted = [name_of(one) for one in slices if one.model is None]
    page = _rendered(
        title=title,
        date=datetime.date.today().isoformat(),
        sections=[sections[k] for k in shown],
        scored=list(sections.values()),
        fits=len(usable),
        unfitted=listed(unfitted, 5) if unfitted else "",
        findings=[
            {
                "heading": wording.FINDINGS.get(finding.kind, finding.kind),
                "message": reword(finding.message),
                "remedy": reword(finding.remedy),
            }
            for finding in fitted.findings
            if finding.column in names or finding.column not in fitted.models
        ],
        # Version 0.1.0 made no checks, and is the only one that did not record this option.
        was_checked="limits" in fitted.settings,
        method=wording.METHODS[fitted.settings["method"]],
        crs=describe_fit(fitted.crs),
        options=call.given_options(fitted),
        call=call.python_call(fitted),
        command=invocation and invocation.line,
        made_with=invocation and invocation.made_with,
        versions=_versions(),
    )
    with replacing(path) as temporary:
        # A name from a file system can hold bytes that are no text.
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)


def _chosen(columns: Sequence[str]) -> tuple[list[int], list[int]]:
    """The positions of the fits to draw, and of those to score, which include them.

    ``columns`` has the column of each fit. The columns get equal shares.
    """

    def shared(positions: Sequence[int], most: int, most_of_one: int) -> list[int]:
        groups = [list(own) for _, own in itertools.groupby(positions, columns.__getitem__)]
        each = min(max(most // len(groups), 1), most_of_one)
        return _evenly([k for own in groups for k in _evenly(own, each)], most)

    scored = shared(range(len(columns)), _MOST_SCORED, _MOST_SCORED)
    return shared(scored, _MOST_SHOWN, _SHOWN_OF_A_STACK), scored


def _evenly(items: Sequence[T], count: int) -> list[T]:
    positions = np.linspace(0, len(items) - 1, min(count, len(items)))
    return [items[round(position)] for position in positions]


def _units_of(one: Slice) -> str:
    return one.observed.variable.attrs.get("units", "")


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"geo_csrbf": __version__, "Python": platform.python_version(), **libraries}


def _rendered(**content: Any) -> str:
    jinja2 = require("jinja2", "plot")
    # Escaping everything keeps the user's names and titles from being read as HTML.
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "rounded": wording.rounded,
        "thousands": "{:,}".format,
        "percent": "{:.0%}".format,
    }
    template = resources.files(__name__).joinpath("template.html").read_text("utf-8")
    return str(
        environment.from_string(template).render(
            **content, meanings=wording.OPTIONS, verdict=wording.verdict
        )
    )
