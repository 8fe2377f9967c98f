"""Findings about barriers."""

import shapely

from geo_csrbf.findings.finding import Finding, Subject, place_text
from geo_csrbf.lines import OUTSIDE, LinedSpline
from geo_csrbf.mosaic import Mosaic


def empty_regions(subject: Subject) -> Finding | None:
    """The figure is how many regions have no points."""
    model = subject.model.parts[0].model if isinstance(subject.model, Mosaic) else subject.model
    if not isinstance(model, LinedSpline):
        return None
    regions, survey = model.fit.linework.regions, shapely.box(*model.fit.bounds)
    empty = [
        survey.difference(shapely.union_all(regions)) if k == OUTSIDE else regions[k] & survey
        for k in model.empty_regions
    ]
    # Slivers between lines that were meant to coincide are narrower than any cell.
    empty = [part for part in empty if part.area > part.length * model.fit.linework.spacing / 50]
    if not empty:
        return None
    largest = max(empty, key=lambda part: part.area).representative_point()
    place = subject.place(shapely.get_coordinates(largest)[0])
    counted = "a region that holds" if len(empty) == 1 else f"{len(empty):,} regions that hold"
    message = (
        f"barriers= closes off {counted} no points of {subject.name}, so the surface is NaN "
        f"there, as at {place_text(place)}. That is right for the land around a lake. Otherwise "
        "add points there, or open the barrier."
    )
    return subject.finding(
        "empty_region", len(empty), "add points, or open the barrier", message, place
    )
