"""A Sphinx extension that fills in the parts of the site that come from the code.

Pages stay plain Markdown. A line ``<!-- generated: NAME -->``, which other viewers hide, is
replaced by what the function of that name returns. A line that links to a script gains its text.
"""

import inspect
import re
from pathlib import Path

import click

import geo_csrbf
from geo_csrbf.cli.commands import program

ROOT = Path(__file__).parents[1]
_MARK = re.compile(r"^<!-- generated: (\w+) -->$", re.MULTILINE)
_SCRIPT = re.compile(r"^Script: \[.+\]\((.+\.py)\)$", re.MULTILINE)
_CONTENTS = {
    "Start": "gallery qgis tasks findings coming-from upgrading",
    "Guides": (
        "files writing contours command-line validation report lines sphere spacetime "
        "sections detection-limits simulation clusters estimators"
    ),
    "Reference": "api commands options conventions",
    "Background": "method kernels thin-plate benchmarks papers architecture contributing",
}
_LISTED_FIRST = ("fit", "smooth", "read_points", "load", "cross_validate", "Wendland", "CsrbfError")
_UNLISTED_METHODS = "plot_subject"  # It only hands a fit to the plotting code.


def _fenced(kind, text):
    return f"```{kind}\n{text}\n```\n"


def _from_root(name):
    """A page at the top of the repository, with its links as they are from docs/."""
    text = re.sub(r"\]\((?!\w+:|#)", "](../", (ROOT / name).read_text("utf-8"))
    return text.replace("](../docs/", "](").replace("](../CONTRIBUTING.md", "](contributing.md")


def readme():
    trees = [
        _fenced("{toctree}", "\n".join([":hidden:", f":caption: {caption}", "", *pages.split()]))
        for caption, pages in _CONTENTS.items()
    ]
    return "\n".join([_from_root("README.md"), *trees])


def contributing():
    return _from_root("CONTRIBUTING.md")


def api():
    """Everything that the package exports, and the accessor's own methods."""
    sections = {"Functions": [], "Surface": [], "Writing a grid": [], "Kernels": [], "Errors": []}
    for name in dict.fromkeys([*_LISTED_FIRST, *geo_csrbf.__all__]):
        member = getattr(geo_csrbf, name)
        if inspect.isfunction(member):
            sections["Functions"].append(f".. autofunction:: {name}")
        elif member is geo_csrbf.Surface:
            members = f"   :members:\n   :exclude-members: {_UNLISTED_METHODS}"
            sections["Surface"].append(f".. autoclass:: Surface()\n{members}")
        elif issubclass(member, Exception):
            sections["Errors"].append(f".. autoexception:: {name}\n   :show-inheritance:")
        else:
            sections["Kernels"].append(f".. autoclass:: {name}")
    for name in ("to_geotiff", "contours"):
        sections["Writing a grid"].append(
            f".. automethod:: geo_csrbf.accessors.XarrayAccessor.{name}"
        )
    return "\n".join(
        f"## {title}\n\n"
        + _fenced("{eval-rst}", "\n\n".join([".. currentmodule:: geo_csrbf", *entries]))
        for title, entries in sections.items()
    )


def commands():
    """The help of each command, as the command prints it."""
    top = click.Context(program, info_name="geo-csrbf", terminal_width=88)
    parts = [_fenced("text", top.get_help())]
    for name, command in program.commands.items():
        context = click.Context(command, top, info_name=name)
        parts += [f"## {name}\n", _fenced("text", context.get_help())]
    return "\n".join(parts)


def _with_script(link):
    """Folded away, since the page already shows the lines that matter."""
    included = f"```{{literalinclude}} {link[1]}\n```"
    return (
        f"{link[0]}\n\n<details><summary>The whole script</summary>\n\n{included}\n\n</details>\n"
    )


def _fill_in(app, name, source):
    whole_pages = {"index": readme, "contributing": contributing}
    parts = {"api": api, "commands": commands}
    text = whole_pages[name]() if name in whole_pages else source[0]
    text = _MARK.sub(lambda mark: parts[mark[1]](), text)
    source[0] = _SCRIPT.sub(_with_script, text)


def setup(app):
    app.connect("source-read", _fill_in)
