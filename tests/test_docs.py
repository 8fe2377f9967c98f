"""Everything that the manual shows must run: its Python blocks, examples and notebooks."""

import re
import runpy
import sys
from pathlib import Path

import dask
import matplotlib
import nbformat
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(path):
    return path.name


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """A reader has neither our files nor a screen, and what a page sets must not outlive it."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    with matplotlib.rc_context(), dask.config.set(scheduler=None):
        yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=name
)
def test_python_blocks_run_in_order(page):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    blocks = list(PYTHON_BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented or is not closed"
    for block in blocks:
        # Blank lines in front, so that a traceback points to the line of the page.
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(code, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[!_]*.py")), ids=name)
def test_examples_run(script, monkeypatch, capsys, tmp_path):
    # An example that takes any arguments must take this one.
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=name)
def test_notebooks_run_and_are_stored_without_outputs(path):
    notebook, namespace = nbformat.read(path, as_version=4), {"__name__": "__main__"}
    nbformat.validate(notebook)
    for number, cell in enumerate(notebook.cells):
        if cell.cell_type == "code":
            assert not cell.outputs
            exec(compile(cell.source, f"{path.name}, cell {number}", "exec"), namespace)
