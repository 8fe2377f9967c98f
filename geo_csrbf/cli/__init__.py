"""The geo-csrbf command: one line and an exit status for whatever a user can put right.

So that ``--help`` answers at once, only ``jobs`` and the modules below it import the library, and
they are imported after the arguments have been parsed.
"""

from __future__ import annotations

import io
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from geo_csrbf.cli import events, process, wording
from geo_csrbf.cli.commands import program

FAILED, MISUSED, INTERRUPTED, TERMINATED = 1, 2, 130, 143


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Unwinding, unlike the default, removes the unfinished files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    process.take_over()
    process.leave(execute(sys.argv[1:]))


def execute(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    wording.forget_renaming()
    try:
        # The context keeps the arguments as they were typed, for a report to quote.
        typed = list(arguments) or ["--help"]
        return program.main(typed, "geo-csrbf", standalone_mode=False, obj=tuple(typed)) or 0
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "geo-csrbf"
        message, status = f"{error.format_message()} See {command} --help.", MISUSED
        # Only an unknown command or flag fails before a command has been chosen.
        has_command = error.ctx is None or error.ctx.parent is not None
        kind = "usage" if has_command and not isinstance(error, click.NoSuchOption) else "unknown"
    except click.ClickException as error:
        message, status, kind = error.format_message(), FAILED, "failed"
    except click.Abort:
        message, status = "Interrupted. No unfinished file was kept.", INTERRUPTED
        kind = "interrupted"
    # The flag is looked for here, since a malformed command line is never parsed as far as it.
    if events.FLAG in arguments:
        events.emit("error", message=wording.one_line(message), status=status, kind=kind)
    else:
        click.echo(f"Error: {wording.one_line(message)}", err=True)
    return status
