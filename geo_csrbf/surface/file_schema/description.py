"""The keys of a model's description."""

import math
from dataclasses import replace
from typing import Any

from geo_csrbf import engine
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.process import Process, Term
from geo_csrbf.core.kernels import kernel_from_dict
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array
from geo_csrbf.surface.file_schema import lines
from geo_csrbf.surface.file_schema.keys import Keys, Parts, optional

TREND = Keys("centre axes powers")
_FIXED = Keys("origin trend_coefficients covariate_means slopes slope_covariance")
_REGIONS = Keys("labels n_points centres axes powers is_used coefficients")
_VARIANCE = Keys(
    "overall prior_mean prior_df inflation levelling mean_offset track_noise square_blend "
    "is_sequential"
)
_NOT_IN_VERSION_3 = {"is_sequential": False}
_PROCESS = Keys("smoothing n_subgrid_levels typical_weight")


def pack(model: engine.Description) -> Parts:
    fixed = model.fixed
    attributes: dict[str, Any] = {"variance": _VARIANCE.of(model.variance)}
    arrays = _FIXED.of(fixed, "fixed_") | TREND.of(fixed.trend, "fixed_trend_")
    if fixed.regions is not None:
        arrays |= _REGIONS.of(fixed.regions, "region_")
    if (process := model.process) is not None:
        arrays["stretch"] = process.stretch
        attributes["process"] = _PROCESS.of(process) | {
            "surface": list(map(_pack_term, process.surface)),
            "errors": list(map(_pack_term, process.errors)),
            "value_levels": optional(pack_levels, process.value_levels),
        }
    if model.linework is not None:
        attributes["lines"], more = lines.pack(model.linework, model.mesh)
        arrays |= more
    if model.regions_with_a_surface is not None:
        arrays["regions_with_points"] = model.regions_with_a_surface
    return attributes, arrays


def unpack(attributes: dict[str, Any], arrays: dict[str, Array]) -> engine.Description:
    regions, process, linework, mesh = None, None, None, None
    if "region_labels" in arrays:
        regions = engine.RegionTrends(**_REGIONS.read(arrays, "region_"))
    trend = Trend(**TREND.read(arrays, "fixed_trend_"))
    fixed = engine.FixedEffects(**_FIXED.read(arrays, "fixed_"), trend=trend, regions=regions)
    if saved := attributes.get("process"):
        process = Process(
            surface=tuple(map(_term, saved["surface"])),
            errors=tuple(map(_term, saved["errors"])),
            stretch=arrays["stretch"],
            value_levels=optional(unpack_levels, saved["value_levels"]),
            **_PROCESS.read(saved),
        )
    if saved := attributes.get("lines"):
        linework, mesh = lines.unpack(saved, arrays)
    variance = engine.VarianceModel(**_VARIANCE.read(_NOT_IN_VERSION_3 | attributes["variance"]))
    regions_with_a_surface = arrays.get("regions_with_points")
    return engine.Description(fixed, process, variance, linework, regions_with_a_surface, mesh)


def pack_levels(levels: Covariance) -> dict[str, Any]:
    """An infinite radius is stored as null, since JSON has no infinity."""
    radii = [radius if math.isfinite(radius) else None for radius in levels.radii]
    # A kernel's keys are the arguments of its public class, which never change.
    return {"kernel": levels.kernel.to_dict(), "radii": radii, "weights": levels.weights}


def unpack_levels(saved: dict[str, Any]) -> Covariance:
    radii = tuple(math.inf if radius is None else radius for radius in saved["radii"])
    return Covariance(kernel_from_dict(saved["kernel"]), radii, tuple(saved["weights"]))


def _pack_term(term: Term) -> dict[str, Any]:
    return {
        "levels": pack_levels(term.levels),
        "labels": list(term.labels),
        "coordinates": dict(term.coordinates),
        "linear_variances": dict(term.linear_variances),
        "durations": list(term.durations),
        "time_power": term.time_power,
    }


def _term(saved: dict[str, Any]) -> Term:
    levels = unpack_levels(saved["levels"])
    static = Term(levels, tuple(saved["labels"]), saved["coordinates"], saved["linear_variances"])
    # Terms have had durations since version 5.
    durations, time_power = tuple(saved.get("durations", ())), saved.get("time_power", 1)
    return replace(static, durations=durations, time_power=time_power)
