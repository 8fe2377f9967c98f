"""Compiled code follows its sources, through an upgrade and through an edit."""

import ast
import os
import shutil
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

from geo_csrbf.core.jit_sources import imported_names

ROOT = Path(__file__).parents[2]

# A loop, its helper and its constant, each in a file of its own. They are added to a copy of the
# package, so that these tests need not know how the engine is laid out.
LOOP = """
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.probe_helper import helper

@compiled
def loop(values):
    return helper(values)

@compiled
def first(pair):
    return pair.a
"""
HELPER = """
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.probe_constant import FACTOR

@compiled
def helper(values):
    return values * FACTOR + 1
"""
THROUGH_THE_LOOP = """
from geo_csrbf.core.probe_loop import loop
points["z"] = loop(points["z"].to_numpy())
"""
IMPORT = "from geo_csrbf.core.probe_loop import first, loop\n"


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    for package in ("geo_csrbf", "geo_csrbf_cli"):
        shutil.copytree(ROOT / package, folder / package, ignore=shutil.ignore_patterns("__pyc*"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    for name, text in {"loop": LOOP, "helper": HELPER, "constant": "FACTOR = 2"}.items():
        (folder / f"geo_csrbf/core/probe_{name}.py").write_text(text)
    return folder


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def python(folder, code):
    """What the code prints in a copy of the package, and whether it had to compile."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", IMPORT + code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), "is compiling" in done.stderr


def test_an_upgrade_runs_the_new_helper(project, jobs, tmp_path):
    site = tmp_path / "site"

    def install(wheels):
        pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
        offline = ["--no-index", "--no-deps", "--no-build-isolation"]
        shutil.rmtree(project / "build", ignore_errors=True)
        subprocess.run([*pip, "wheel", *offline, "--wheel-dir", wheels, project], check=True)
        target = ["--upgrade", "--no-compile", "--target", site]
        subprocess.run([*pip, "install", *offline, *target, *wheels.iterdir()], check=True)

    def run(expected):
        return jobs.run(change=THROUGH_THE_LOOP, expected=expected, PYTHONPATH=str(site))

    install(tmp_path / "old")
    assert "is compiling" in run(201)
    assert "is compiling" not in run(201)
    kept = jobs.files()
    edit(project / "geo_csrbf/core/probe_helper.py", "+ 1", "+ 5")
    install(tmp_path / "new")
    run(205)
    assert jobs.files() == kept  # The new code took the place of the old.


def test_only_an_edit_that_a_loop_can_reach_compiles_it_again(project):
    assert python(project, "print(loop(10))") == ("21", True)
    edit(project / "geo_csrbf/io/readers/formats.py", "import re", "import re  # Edited.")
    assert python(project, "print(loop(10))") == ("21", False)
    edit(project / "geo_csrbf/core/probe_constant.py", "2", "3")
    assert python(project, "print(loop(10))") == ("31", True)


def test_old_code_in_memory_is_not_kept_as_that_of_the_new_files(project):
    upgrade = """
import time; time.sleep(0.05)  # The file system's clock ticks coarsely.
with open("geo_csrbf/core/probe_constant.py", "w") as file:
    file.write("FACTOR = 3")
"""
    assert python(project, upgrade + "print(loop(10))") == ("21", True)
    assert python(project, "print(loop(10))") == ("31", True)


def test_the_fields_of_a_named_tuple_are_part_of_the_key(project):
    call = "from collections import namedtuple\nP = namedtuple('P', {!r})\nprint(first(P(1, 2)))"
    assert python(project, call.format("a b"))[0] == "1"
    assert python(project, call.format("b a"))[0] == "2"


def test_no_import_of_the_package_escapes_the_pattern():
    files = list((ROOT / "geo_csrbf").rglob("*.py"))
    assert len(files) > 100
    for file in files:
        text, package = file.read_text("utf-8"), ".".join(file.parent.relative_to(ROOT).parts)
        expected = set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                expected |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), package)
                expected |= {origin, *(f"{origin}.{alias.name}" for alias in node.names)}
        assert expected <= set(imported_names(text, package)), file
