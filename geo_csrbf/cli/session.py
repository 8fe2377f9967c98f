"""One run of a command: its options, what it prints, and where its work is done."""

from __future__ import annotations

import json
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
import dask
from tqdm import tqdm

from geo_csrbf.cli import declaring, events, wording
from geo_csrbf.cli.declaring import Group
from geo_csrbf.cli.scheduler import SpillingScheduler
from geo_csrbf.cli.times import listed_times
from geo_csrbf.cli.values import NONE
from geo_csrbf.errors import CsrbfWarning, OptionError, warn
from geo_csrbf.extras import require
from geo_csrbf.progress import reporting_to

_CONNECT_SECONDS = 10  # A scheduler that is up answers well within this.
_READ = ("input", "places", "polygons", "like", "mask", "base")
_WRITTEN = ("output", "preview", "save", "residuals", "diagnostics", "figure", "report")


class Session:
    def __init__(self, given: dict[str, Any]) -> None:
        self.given = given
        self.warnings: list[str] = []

    def __getitem__(self, name: str) -> Any:
        return self.given.get(name)

    def options(self, *groups: Group) -> dict[str, Any]:
        """Those given among ``groups``, as the library's keyword arguments."""
        found = {name: self[name] for name in declaring.names(*groups) if name in self.given}
        found |= {name: None for name in ("trend", "anisotropy") if found.get(name) == NONE}
        if "covariates" in found:
            found["covariates"] = dict(found["covariates"])
        if "times" in found:
            found["times"] = listed_times(found["times"])
        return found

    @property
    def progress(self) -> bool | None:
        return False if self["quiet"] else self["progress"]

    def say(self, text: str, file: str | None = None) -> None:
        """``file`` is given if the text says that it was written."""
        if self["quiet"]:
            return
        if self["json_lines"]:
            events.emit("info", message=text, **({} if file is None else {"file": str(file)}))
        else:
            click.echo(text, err=True)

    def finish(self, results: dict[str, Any], text: str = "") -> None:
        """Standard output gets the results alone, as JSON if that was asked for."""
        if self["json"]:
            click.echo(json.dumps(_plain({**results, "warnings": self.warnings}), indent=2))
        elif text:
            click.echo(text)

    def check_destinations(self) -> None:
        """No result may replace an input, another result or, unless allowed, an earlier file."""
        rasters = [raster for _, raster in self["covariates"] or ()]
        limits = self["limits"] if isinstance(self["limits"], tuple) else ()
        sources = [*(self[name] for name in _READ), *rasters, *limits]
        taken = {_resolved(path) for path in sources if isinstance(path, str)}
        for name in _WRITTEN:
            path = self[name]
            if path is None or path == "-":
                continue
            if _resolved(path) in taken:
                raise OptionError(f"{path} is named twice. Give the result a name of its own.")
            if os.path.exists(_resolved(path)) and not self["overwrite"]:
                raise OptionError(f"{path} exists. Add --overwrite to replace it.")
            taken.add(_resolved(path))

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Each of our warnings once, on a line of its own. Other libraries' are not the user's."""

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            text = as_flags(str(message))
            if text in self.warnings:
                return
            self.warnings.append(text)
            if self["json_lines"]:
                events.emit("warning", message=text)
            else:
                tqdm.write(f"Warning: {text}", sys.stderr)  # Above any progress bar.

        with warnings.catch_warnings():
            if not sys.warnoptions:
                warnings.simplefilter("ignore")
            warnings.simplefilter("always", CsrbfWarning)
            warnings.showwarning = show
            yield

    @contextmanager
    def reporting_events(self) -> Iterator[None]:
        """Under --json-lines, the library's progress bars and notices become events."""
        if not self["json_lines"]:
            yield
            return
        with reporting_to(events.Progress), events.forwarding_notices():
            yield

    @contextmanager
    def computing(self) -> Iterator[None]:
        address = self["scheduler"]
        if address is None:
            settings = {"num_workers": self["workers"]} if self["workers"] else {}
            # Left to choose, dask would import all of distributed to look for a client.
            if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
                settings["scheduler"] = SpillingScheduler()
            with dask.config.set(settings):
                yield
            return
        if self["workers"]:
            raise OptionError(
                "--workers sets threads here, and --scheduler runs elsewhere. Give one."
            )
        distributed = require("distributed", "cluster")
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError, RuntimeError) as error:
            raise click.ClickException(
                f"No dask scheduler answers at {address} ({error}). Give the address that it "
                "printed when it started, such as tcp://127.0.0.1:8786."
            ) from error
        with client:
            if not client.nthreads():
                warn(f"{address} has no workers yet: waiting.")
            try:
                yield
            except distributed.KilledWorker as error:
                raise click.ClickException(
                    "Workers kept dying on one task, most likely for lack of memory. Give them "
                    "more, or use smaller --chunks."
                ) from error


def as_flags(message: str) -> str:
    """In the command's words, where a list of markers is a flag for each."""
    listed = re.compile(r"(?<=nodata=)\[([^]]*)\]")
    return wording.in_flags(listed.sub(lambda found: found[1].replace(", ", " nodata="), message))


def _resolved(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))


def _plain(value: Any) -> Any:
    """In the types of strict JSON, which has no NaN."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
