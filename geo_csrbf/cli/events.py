"""``--json-lines``: what the command says on standard error, for another program to read."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import click

FLAG = "--json-lines"

_PROGRESS_SECONDS = 0.1  # Often enough to look live, where a fit may finish thousands of tasks.


def emit(event: str, **fields: Any) -> None:
    """Write one line. It is ASCII, so the reader need not know the encoding of the stream."""
    click.echo(json.dumps({"event": event, **fields}), err=True)


class Progress:
    """Takes the place of a progress bar, and has the few members of tqdm's that are used."""

    def __init__(self, stage: str) -> None:
        self.stage = stage
        self.n = 0
        self.total = 0
        self._reported_at = 0.0

    def __enter__(self) -> Self:
        self._report()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.n = self.total
            self._report()

    def update(self, step: int = 1) -> None:
        self.n += step
        if time.monotonic() >= self._reported_at + _PROGRESS_SECONDS:
            self._report()

    def _report(self) -> None:
        self._reported_at = time.monotonic()
        emit("progress", stage=self.stage, done=self.n, total=self.total)


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        emit("info", message=record.getMessage())


@contextmanager
def forwarding_notices() -> Iterator[None]:
    """Within the block, what the library logs, such as that it is compiling, is an event."""
    logger, handler = logging.getLogger("geo_csrbf"), _NoticeHandler()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
