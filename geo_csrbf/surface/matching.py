"""Which fit of another surface goes with each fit of this one, as its base or as a limit."""

from __future__ import annotations

from collections.abc import Sequence

from geo_csrbf.errors import CRSError, OptionError, listed
from geo_csrbf.geo.lengths import metres_in
from geo_csrbf.ingest.source import Variable
from geo_csrbf.surface.fit_result import FitResult


def check_can_overlay(other: FitResult, fitted: FitResult, option: str) -> None:
    if (other.crs is None) != (fitted.crs is None):
        raise CRSError(
            f"Only one of the surface and {option} has a CRS, so one cannot be laid over the "
            "other. Fit the other again with src_crs=."
        )
    if other.time is None:
        return
    if fitted.time is None:
        raise OptionError(
            f"{option} changes with time, and the surface is not a fit over space and time. Give "
            f"the grid of {option} at one time, or fit both with spacetime=."
        )
    if len({(axis.kind, axis.calendar) for axis in (other.time, fitted.time)}) > 1:
        raise OptionError(
            f"The times of the surface and of {option} are of different kinds or calendars. Fit "
            "both with the same."
        )


def matches(
    other: FitResult, variable: Variable, positions: Sequence[int], option: str
) -> list[tuple[str, int]]:
    """The column and the position in ``other`` for each of these slices of ``variable``.

    That is its only fit, or else that of the same name, or else that of the same time in its only
    stack.
    """
    theirs = {name: own.variable for name, own in other.observations.variables.items()}
    by_name = {
        slice_name: (name, position)
        for name, own in theirs.items()
        for position, slice_name in enumerate(own.slice_names())
    }
    names = wanted = variable.slice_names()
    if len(theirs) == 1 and variable.labels is not None:
        wanted = Variable(next(iter(theirs)), variable.labels).slice_names()
    found = []
    for position in positions:
        name = next(iter(by_name)) if len(by_name) == 1 else names[position]
        if (match := by_name.get(name) or by_name.get(wanted[position])) is None:
            raise OptionError(
                f"{option} holds several fits ({listed(by_name, 5)}), and none is named "
                f"{wanted[position]!r}. Give a surface of one column, or with the same names and "
                "times."
            )
        found.append(match)
    for name in {name for name, _ in found}:
        _check_units(variable, theirs[name], option)
    return found


def _check_units(variable: Variable, other: Variable, option: str) -> None:
    units = [each.attrs.get("units") for each in (variable, other)]
    sizes = [metres_in(unit) for unit in units]
    if all(sizes) and sizes[0] != sizes[1]:
        raise OptionError(
            f"{variable.name!r} is in {units[0]} and {option} in {units[1]}. Fit both in the same "
            "unit."
        )
