"""The options of a fit as Python, from what a surface keeps of them."""

from __future__ import annotations

import re
from typing import Any

from geo_csrbf.core.kernels import KERNELS
from geo_csrbf.geo.crs import describe, horizontal
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.options import FitOptions
from geo_csrbf.surface.fit_lines import kinds_of_lines
from geo_csrbf.surface.fit_result import FitResult


def given_options(fitted: FitResult) -> dict[str, str]:
    """The source text of each option that is not at its default.

    A surface does not know where its arrays and files came from, so variables stand for those.
    """
    defaults, options = FitOptions(), {}
    for name in FitOptions.names():
        value, default = fitted.settings.get(name), getattr(defaults, name)
        value = tuple(value) if isinstance(value, list) else value
        if name not in fitted.settings or value == default or (name == "merge" and not value):
            continue
        if name != "kernel":
            options[name] = repr(value[0] if isinstance(value, tuple) and not value[1:] else value)
        else:
            options[name] = repr(value) if value in KERNELS else _qualified(str(value))
    if any(fitted.limiting):
        ends = zip(("lower", "upper"), fitted.settings["limits"], strict=True)
        texts = (f"{side}_{end}" if isinstance(end, str) else repr(end) for side, end in ends)
        options["limits"] = f"({', '.join(texts)})"
    if fitted.on_sphere:
        options["crs"] = "'sphere'"
    elif (crs := fitted.requested_crs) is not None:
        code = crs.to_authority(min_confidence=100)
        options["crs"] = repr(":".join(code) if code else crs.to_wkt())
    if fitted.covariates:
        rasters = fitted.observations.rasters
        sources = (
            f"{name!r}: {_source(rasters.get(name), number)}"
            for number, name in enumerate(fitted.covariates, start=1)
        )
        options["covariates"] = f"{{{', '.join(sources)}}}"
    if "weights" not in options and _has_weights(fitted):
        options["weights"] = "weights"
    return options | {kind: kind for kind in kinds_of_lines(fitted)}


def python_call(fitted: FitResult) -> str:
    options, columns = given_options(fitted), list[Any](fitted.models)
    variable = next(iter(fitted.observations.variables.values())).variable
    labels, what = variable.labels, "the input"
    if labels is not None and labels.name == "time" and labels.inferred_type == "string":
        columns, options = labels.tolist(), {"stack": repr(variable.name), **options}
    elif labels is not None:
        what = f"the input as an xarray Dataset, with the dimension {labels.name!r}"
    arguments = ["points", repr(columns if len(columns) > 1 else columns[0])]
    arguments += [f"{name}={value}" for name, value in options.items()]
    joined = ", ".join(arguments)
    if len(joined) > 60:  # With the start of the call, it would not fit across a printed page.
        joined = "".join(f"\n    {argument}," for argument in arguments) + "\n"
    crs = " ".join(describe(horizontal(fitted.observations.source_crs)).split())
    return (
        f"import geo_csrbf\n\n# points is {what}.\n# Its CRS is {crs}.\n"
        f"surface = geo_csrbf.fit({joined})"
    )


def _qualified(kernel: str) -> str:
    """The text of a call such as ``Wendland(d=3, k=2)``, which may hold further calls."""
    return re.sub(r"\b[A-Z]\w*\(", r"geo_csrbf.\g<0>", kernel)


def _has_weights(fitted: FitResult) -> bool:
    """Weights that were given as an array have no name. Points out of memory cannot have those."""
    variables = fitted.observations.variables.values()
    return any(one.in_memory and (one.gather().weights != 1).any() for one in variables)


def _source(raster: Raster | None, number: int) -> str:
    if raster is None:
        return "None"
    return f"raster_{number}" if raster.constant is None else repr(raster.constant)
