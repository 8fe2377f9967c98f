"""The checks that every fit makes of itself. docs/findings.md describes each to users.

A check reports one cause and not its consequences: what follows from markers, axes in
different units, skew or large blunders is not looked for until they are dealt with.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array
from geo_csrbf.findings import (
    of_axes,
    of_covariates,
    of_input,
    of_lines,
    of_points,
    of_residuals,
    of_series,
    of_surface,
    of_weights,
)
from geo_csrbf.findings.evidence import FEWEST_POINTS, Evidence
from geo_csrbf.findings.finding import Finding, Subject, as_frame
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.ingest.observations import Observations, Observed
from geo_csrbf.lines import Drawing
from geo_csrbf.mosaic import axes_of, planar_parts

__all__ = ["Finding", "as_frame", "check_fit", "check_input", "check_rasters"]


def check_input(observations: Observations, settings: Mapping[str, Any]) -> list[Finding]:
    """What can be told before the fit. ``settings`` are its options, as a surface keeps them."""
    found = [of_input.strays(observations), of_axes.strays(observations, settings)]
    found += [of_input.markers(observations, name, settings) for name in observations.extremes]
    found += [of_input.direction(observations, name) for name in observations.variables]
    return [finding for finding in found if finding]


def check_rasters(
    observations: Observations,
    covariates: Sequence[str],
    rasters: Mapping[str, Raster],
    earlier: Sequence[Finding],
) -> list[Finding]:
    """The ``rasters`` of some ``covariates`` against the points. ``earlier`` are not repeated."""
    spoilt = {finding.column for finding in earlier if finding.kind == "marker"}
    found = [
        of_covariates.mismatch(observations, covariates, name, raster)
        for name, raster in rasters.items()
        if name not in spoilt
    ]
    return [finding for finding in found if finding and finding not in earlier]


@single_threaded()
def check_fit(
    observations: Observations,
    models: Mapping[str, Sequence[Model | None]],
    limits: Callable[[str, int, Array], Array | None],
    settings: Mapping[str, Any],
    earlier: Sequence[Finding],
    drawings: Mapping[str, Drawing],
) -> list[Finding]:
    """One finding of a kind at most for each variable. ``earlier`` are those of `check_input`.

    ``limits`` takes the name of a variable, the position of a slice, and planar places.
    """
    spoilt = {finding.column for finding in earlier if finding.kind in ("marker", "direction")}
    if spoilt - observations.variables.keys():  # A covariate's markers spoil every variable.
        return []
    found: dict[tuple[str, str], Finding] = {}
    for name, observed in observations.variables.items():
        if name in spoilt:
            continue
        subject = partial(
            _subject,
            observations,
            name,
            models[name],
            limits,
            settings,
            drawings.get(name),
        )
        each: list[Finding | None] = []
        for position in _telling_slices(observed, models[name]):
            each += _check_slice(Evidence(subject(position)))
        if (emptiest := of_lines.slice_with_fewest_regions(models[name])) is not None:
            each.append(of_lines.empty_regions(subject(emptiest)))
        for finding in filter(None, each):
            found.setdefault((name, finding.kind), finding)
    return list(found.values())


def _subject(
    observations: Observations,
    name: str,
    models: Sequence[Model | None],
    limits: Callable[[str, int, Array], Array | None],
    settings: Mapping[str, Any],
    drawing: Drawing | None,
    position: int,
) -> Subject:
    model, own_limits = models[position], partial(limits, name, position)
    assert model is not None
    if axes := axes_of(model):
        (model, _), drawing = planar_parts(model)[0], drawing and axes.drawing(drawing)
    observed = observations.variables[name]
    return Subject(observations, observed, position, model, own_limits, settings, drawing, axes)


def _telling_slices(observed: Observed, models: Sequence[Model | None]) -> list[int]:
    """The slices with the widest range, the lowest and highest values, and the most points."""
    counts = observed.blocks.observed - observed.body.censored.sum(axis=1)
    usable = [k for k, model in enumerate(models) if model and counts[k] >= FEWEST_POINTS]
    if len(usable) < 2:
        return usable
    low, high = observed.body.ranges[usable].T
    scores = high - low, -low, high, counts[usable]
    return list(dict.fromkeys(usable[score.argmax()] for score in scores))


def _check_slice(evidence: Evidence) -> list[Finding]:
    if axes := of_axes.different_scales(evidence):
        return [axes]
    if skew := of_points.skew(evidence):
        return [skew]
    if evidence.blocks.has_times:
        return _check_over_time(evidence)
    # Where nearly all values are equal, as with rain on a dry day, any other would stand out.
    if not evidence.spread:
        return list(filter(None, [of_surface.overshoot(evidence), of_surface.negative(evidence)]))
    blunder = of_points.blunders(evidence)
    tracks = of_points.crossings(evidence) or of_points.shared_errors(evidence)
    found = [blunder, tracks]
    low, high = map(evidence.subject.in_units, np.quantile(evidence.points.values, [0.05, 0.95]))
    # A blunder beyond the spread of the values would explain anything about the surface.
    if blunder is None or abs(blunder.figure) < high - low:
        # Unless options made it so, a flat surface is the result of tracks that disagree.
        is_explained = tracks and not evidence.subject.smoothing_options()
        flat = None if is_explained else of_surface.flat(evidence)
        found += [of_weights.offset(evidence), flat]
        # Any of those would explain residuals that are too large.
        found.append(None if any(found) else of_residuals.misfit(evidence))
        # A flat surface leaves the range of the points around because it ignores them.
        found += [None if flat else of_surface.overshoot(evidence), of_surface.negative(evidence)]
    return [finding for finding in found if finding]


def _check_over_time(evidence: Evidence) -> list[Finding]:
    """The other checks fit small surfaces to neighbours in the plane, whose times may differ."""
    if evidence.spread and (blunder := of_series.blunders(evidence)):
        return [blunder]
    # A map of one time costs the solve of many patches, which values far above zero are spared.
    is_near_zero = evidence.points.values.min() <= evidence.spread / 4
    is_near_zero |= evidence.is_censored
    return list(filter(None, [of_surface.negative(evidence) if is_near_zero else None]))
