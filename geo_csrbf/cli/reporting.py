"""``--report``, which every command that has a surface takes."""

from __future__ import annotations

import shlex

import click

from geo_csrbf.cli import flags, inputs
from geo_csrbf.cli.session import Session, as_flags
from geo_csrbf.errors import OptionError
from geo_csrbf.surface import Surface, report_for_command


def check(session: Session) -> None:
    if not session["report"]:
        idle = [name for name in ("title", "units", "made_with") if session[name]]
        inputs.refuse_flags(idle, "it is for --report")
        return
    # Other jobs should not wait for the report to be imported.
    from geo_csrbf.surface.report import check_report

    check_report(session["report"])
    if session["units"] and len(session["column"] or ()) > 1 and not session["stack"]:
        raise OptionError("units= is for one column, and there are several. Leave it out.")


def write(session: Session, surface: Surface, column: str | None = None) -> None:
    """The maps show the area that the command's grid covers, at the middle one of --times."""
    from geo_csrbf.surface.report import MAP_OPTIONS, Invocation

    options = session.options(flags.GRID)
    if inputs.is_saved_surface(session["input"]):
        options |= session.options(flags.FITTING)  # Only --crs and --covariates are allowed.
    times = options.get("times")
    options = {name: options[name] for name in MAP_OPTIONS if name in options}
    line = shlex.join(["geo-csrbf", *click.get_current_context().obj])
    report_for_command(
        surface,
        session["report"],
        {**options, "progress": session.progress},
        column=column,
        time=times[len(times) // 2] if times else None,
        title=session["title"],
        units=session["units"],
        invocation=Invocation(line, as_flags, session["made_with"]),
    )
    session.say(f"Wrote the report {session['report']}.", session["report"])
