"""The splines of versions 1 and 2, which stored a cascade and spread the model among its keys.

One without lines predicts exactly what it did. One with lines is solved again from its points and
its estimated parameters, and predicts what it did to within its standard errors.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from geo_csrbf import engine
from geo_csrbf.core.covariance.process import Process, Term
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.lines import Linework
from geo_csrbf.surface.file_schema import cascade
from geo_csrbf.surface.file_schema.description import TREND, unpack_levels
from geo_csrbf.surface.file_schema.keys import Keys

_VARIANCE = Keys(
    "inflation levelling track_noise",
    patch_blend="square_blend",
    variance="overall",
    typical="prior_mean",
    freedom="prior_df",
)
_NOT_IN_VERSION_1 = {"levelling": 0, "track_noise": 0, "rough": 0, "patch_blend": 0.25}
"""Version 1 did not store these, because they were the same for every fit."""
_FIRST_CREASE = 1.0, 1.0
"""The width and slope of a breakline's coordinate in the files that do not store them."""


def unpack_earlier_spline(attributes: dict[str, Any], arrays: dict[str, Array]) -> engine.Spline:
    attributes = _NOT_IN_VERSION_1 | attributes
    model = _description(attributes, arrays)
    outliers, track_errors = None, None
    if "doubts" in arrays:
        xy, values, weights = np.hsplit(arrays["doubts"], [2, 3])
        outliers = engine.Outliers(xy, values[:, 0], weights[:, 0])
    if "track_errors" in arrays:
        xy, tracks, errors = np.hsplit(arrays["track_errors"], [2, 3])
        tracks = tracks[:, 0].astype(np.int64)
        track_errors = engine.TrackErrors(xy, tracks, errors[:, 0], attributes["track_cell"])
    rest = attributes["report"], arrays["curve"], outliers, track_errors
    if "lines" not in attributes:
        return engine.Spline(model, cascade.unpack(attributes["stages"], arrays), None, *rest)
    solved = _solved_with_lines(model, attributes, arrays)
    return engine.Spline(solved.model, solved.cascade, solved.dense, *rest)


def _description(attributes: dict[str, Any], arrays: dict[str, Array]) -> engine.Description:
    stretch, process = arrays["frame_stretch"], None
    if attributes["covariance"] is not None:
        surface = (Term(unpack_levels(attributes["covariance"])),)
        process = Process(surface, (), stretch, attributes["smoothing"], attributes["rough"])
    # The trend was stored for the stretched plane.
    stretched = Trend(**TREND.read(arrays, "trend_"))
    trend = Trend(
        stretched.centre @ np.linalg.inv(stretch), stretched.axes @ stretch, stretched.powers
    )
    trend_coefficients, slopes = np.split(arrays["coefficients"], [len(trend.powers)])
    fixed = engine.FixedEffects(
        origin=arrays["frame_origin"],
        trend=trend,
        trend_coefficients=trend_coefficients,
        covariate_means=arrays["means"],
        slopes=slopes,
        slope_covariance=arrays["covariate_covariance"],
    )
    return engine.Description(fixed, process, engine.VarianceModel(**_VARIANCE.read(attributes)))


def _solved_with_lines(
    model: engine.Description, attributes: dict[str, Any], arrays: dict[str, Array]
) -> engine.Spline:
    """``model`` is that of the cascade which the file also holds, solved without the lines."""
    assert model.process is not None
    saved, levels = attributes["lines"], model.process.levels
    breaklines, numbers = np.hsplit(arrays["lines_breaklines"], [4])
    linework = Linework.of_segments(
        arrays["lines_barriers"],
        breaklines.copy(),
        numbers[:, 0].astype(np.int64),
        saved["spacing"],
    )
    width, slope = saved.get("crease", _FIRST_CREASE)
    linework = replace(linework, crease_width=width, crease_slope=slope)
    # The points have lost their track errors already. The heights are those of greater weight.
    stored = Points.of(arrays["lines_xy"], arrays["lines_values"], arrays["lines_weights"])
    is_height = stored.weights > saved["heaviest"]
    lines = engine.Lines(linework, loose_heights=stored.take(is_height))

    powers = model.fixed.trend.powers
    settings = Settings(
        kernel=levels.kernel, trend=int(powers.sum(axis=1).max()) if len(powers) else None
    )
    form = engine.form_of_process(settings, levels.radii, attributes["rough"], has_lines=True)
    value_levels = unpack_levels(attributes["stages"][0]["covariance"])
    process = replace(
        form.with_levels(levels),
        stretch=model.process.stretch,
        smoothing=saved["smoothing"],
        typical_weight=float(np.median(stored.weights[~is_height])),
        value_levels=None if value_levels == levels else value_levels,
    )
    variance = replace(model.variance, overall=saved["variance"], prior_mean=saved["prior_mean"])
    blocks = engine.PointBlocks.from_points(stored.take(~is_height))
    return engine.solve_again(blocks, settings, lines, process, variance)
