"""From a planar model's evaluation to the quantities that were asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
from pyproj import CRS

from geo_csrbf.core.features import Features
from geo_csrbf.core.model import Evaluator
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.engine import values_together
from geo_csrbf.errors import OptionError, listed, warn
from geo_csrbf.geo import sphere, transforms
from geo_csrbf.geo.crs import describe, height_unit, is_geographic, unit_name, unit_size
from geo_csrbf.geo.derivatives import DERIVATIVES, Axes, derive, order_needed
from geo_csrbf.geo.lengths import metres_in
from geo_csrbf.geo.projection import scale_error
from geo_csrbf.ingest.source import Variable
from geo_csrbf.options import OutputOptions
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.times import time_feature

if TYPE_CHECKING:
    from geo_csrbf.surface.limits import Ends, Limits

VALUE = ""
"""The suffix of the surface itself."""
EXCEEDANCE = "exceedance"
"""The suffix of the probabilities. In a table, each threshold follows it."""

_NOTICEABLE_SCALE_ERROR = 0.05
_MEANINGS = {
    "stderr": "standard error",
    EXCEEDANCE: "probability of exceedance",
    "dx": "rate of change along x",
    "dy": "rate of change along y",
}


@dataclass(frozen=True)
class Places:
    """Where to evaluate. Everything is finite."""

    xy: Array
    """In the CRS of the result."""
    planar: Array
    """In the CRS of the fit."""
    covariates: Array | None = None
    weights: Array | None = None
    times: Array | None = None
    """Of each place, for a fit over space and time."""
    repeats: int = 1
    """The rows are so many copies of the same places, each at a time of its own."""

    @property
    def features(self) -> Features | None:
        return time_feature(self.times)

    def take(self, rows: Array) -> Places:
        parts = self.xy, self.planar, self.covariates, self.weights, self.times
        return Places(*(part if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    def at_each(self, times: Array) -> Places:
        """Every place at the first time, then at the second, and so on."""
        copies = self.take(np.tile(np.arange(len(self.xy)), len(times)))
        return replace(copies, times=np.repeat(times, len(self.xy)), repeats=len(times))


@dataclass(frozen=True)
class Evaluation:
    """What to compute for one variable, in a form that can travel to a worker."""

    crs: CRS | None
    fit_crs: CRS | None
    transform: str | None
    stderr: bool
    interval: float | None
    thresholds: tuple[float, ...]
    derivatives: tuple[str, ...]
    z_scale: float

    @classmethod
    def of(
        cls,
        fitted: FitResult,
        variable: Variable,
        crs: CRS | None,
        options: OutputOptions,
        interval: float | None = None,
        bounds: Bounds | None = None,
    ) -> Evaluation:
        """``bounds`` are those of the places, in ``crs``."""
        if "curvature" in options.derivatives and fitted.settings.get("kernel_smoothness", 2) < 2:
            raise OptionError(
                f"The kernel {fitted.settings['kernel']} gives a surface with no second derivative "
                "at the points, so it has no curvature. Fit with the default kernel."
            )
        sloping = bool({"slope", "hillshade"} & set(options.derivatives))
        z_scale = _z_scale(fitted, variable, crs, options.z_unit, bounds) if sloping else 1.0
        crs = crs if fitted.crs is not None else None
        return cls(
            crs,
            fitted.crs,
            fitted.transform,
            options.stderr,
            interval,
            options.exceed,
            options.derivatives,
            z_scale,
        )

    @property
    def suffixes(self) -> list[str]:
        extras = ["stderr"] * self.stderr + ["lower", "upper"] * (self.interval is not None)
        derivatives = (s for name in self.derivatives for s in DERIVATIVES[name])
        return [VALUE, *extras, *derivatives, *map(_exceedance_suffix, self.thresholds)]

    @property
    def n_surfaces(self) -> int:
        """So many of the first rows of a result are values of the surface."""
        return 1

    @property
    def layers(self) -> dict[str, int | slice]:
        """The variables of a grid, each with its rows among `suffixes`."""
        count = len(self.suffixes) - len(self.thresholds)
        rows: dict[str, int | slice] = dict(zip(self.suffixes, range(count), strict=False))
        return rows | ({EXCEEDANCE: slice(count, None)} if self.thresholds else {})

    def __call__(
        self, evaluators: Sequence[Evaluator | None], places: Places, limits: Limits | None
    ) -> Array:
        """(suffixes, slices, places), from the evaluators and the limits of the same slices."""
        suffixes = self.suffixes
        result = np.full((len(suffixes), len(evaluators), len(places.xy)), np.nan)
        if not len(places.xy):
            return result
        axes = Axes.at(places.xy, self.crs, self.fit_crs) if self.derivatives else None
        ends: Sequence[Ends | None] = [None] * len(evaluators)
        if limits is not None:
            ends = limits.at(
                places.xy, self.crs, places.times, self.derivatives, self.z_scale, places.repeats
            )
        present = [k for k, evaluator in enumerate(evaluators) if evaluator is not None]
        if suffixes == [VALUE] and len(present) > 1:
            values = values_together([evaluators[k] for k in present], places.planar)
            if values is not None:
                for k, row in zip(present, values, strict=True):
                    own = ends[k]
                    result[0, k] = transforms.limited(self.transform, own and own.values, row)
                return result
        for position, evaluator in enumerate(evaluators):
            if evaluator is not None:
                found = self._one_slice(evaluator, places, axes, ends[position])
                for row, suffix in enumerate(suffixes):
                    result[row, position] = found[suffix]
        return result

    def attributes(self, variable: Variable, suffix: str) -> dict[str, str]:
        if suffix == VALUE:
            return variable.value_attrs
        own = variable.attrs.get("units")
        step = "m" if self.crs is not None and self.crs.is_geographic else unit_name(self.crs)
        step = step.replace("US ft", "US_survey_foot")  # As UDUNITS spells it.
        rate = own and step and f"{own}/{step}"
        units = {
            "stderr": own,
            EXCEEDANCE: "1",
            "dx": rate,
            "dy": rate,
            "curvature": rate and f"{rate}^2",
            "slope": "degree",
            "aspect": "degree",
            "hillshade": "1",
        }[suffix]
        attrs = {"long_name": f"{_MEANINGS.get(suffix, suffix)} of {variable.name}"}
        return {**attrs, "units": units} if units else attrs

    def _one_slice(
        self, evaluator: Evaluator, places: Places, axes: Axes | None, ends: Ends | None
    ) -> dict[str, Array]:
        limits = None if ends is None else ends.values
        curved = bool(self.derivatives) and is_geographic(self.fit_crs)
        xy = sphere.off_the_poles(places.planar) if curved else places.planar
        planar = evaluator.evaluate(
            xy,
            places.covariates,
            stderr=self.stderr or self.interval is not None or bool(self.thresholds),
            derivatives=order_needed(self.derivatives),
            features=places.features,
        )
        if curved:
            planar = sphere.in_tangent_planes(xy, planar)
        carried = transforms.carry_back(self.transform, planar, limits)
        found = {VALUE: carried["value"]}
        if self.stderr:
            found["stderr"] = carried["stderr"]
        if self.interval is not None:
            noise = planar["noise"]
            noise = noise if places.weights is None else noise / np.sqrt(places.weights)
            deviate = NormalDist().inv_cdf(0.5 + self.interval / 2)
            spread = (
                np.hypot(planar["stderr"], noise),
                0.0 if ends is None else ends.noise_beyond(noise),
            )
            for suffix, own in (("lower", -deviate), ("upper", deviate)):
                found[suffix] = transforms.observation(
                    self.transform, limits, planar["value"], own, *spread
                )
        for threshold in self.thresholds:
            found[_exceedance_suffix(threshold)] = transforms.exceedance(
                self.transform, limits, planar["value"], planar["stderr"], threshold
            )
        if self.derivatives:
            found |= derive(self.derivatives, carried, axes, self.z_scale)
            if ends is not None:
                self._follow_limits(found, planar["value"], ends)
        return found

    def _follow_limits(self, found: dict[str, Array], value: Array, ends: Ends) -> None:
        """Where the surface is held at a limit that is not level, give it that limit's slopes."""
        at_low, at_high = transforms.held(self.transform, ends.values, value)
        is_crossed = ends.is_crossed & ~np.isnan(value)
        for rows, own in zip(
            (at_low & ~is_crossed, at_high | is_crossed), ends.quantities, strict=True
        ):
            for suffix in (own or {}).keys() - {VALUE}:
                found[suffix] = np.where(rows, own[suffix], found[suffix])  # type: ignore[index]


def output_name(name: str, suffix: str) -> str:
    return f"{name}_{suffix}" if suffix else name


def is_derived(name: str, source: str) -> bool:
    """Whether a grid's variable ``name`` is the standard error, slope or the like of ``source``."""
    suffixes = ["stderr", EXCEEDANCE, *(own for each in DERIVATIVES.values() for own in each)]
    # In a GeoTIFF, the name of a band ends in a space and its threshold.
    return any(f"{name} ".startswith(f"{output_name(source, own)} ") for own in suffixes)


def check_distinct(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise OptionError(f"Two results would be named {twice!r}. Rename the column of that name.")


def warn_of_unknown_errors(slices: Sequence[Slice], result: str, more: str = "") -> None:
    noises = {one.name: one.model.summary()["noise_std"] for one in slices if one.model}
    names = [name for name, noise in noises.items() if noise is None or math.isnan(noise)]
    if names:
        has, its = ("has", "its") if len(names) == 1 else ("have", "their")
        warn(
            f"{listed(names, 10)} {has} too few points to estimate {its} error, so {its} {result} "
            f"are NaN.{more} More places are needed."
        )


def _exceedance_suffix(threshold: float) -> str:
    return f"{EXCEEDANCE}_{threshold!r}".removesuffix(".0")


def _z_scale(
    fitted: FitResult,
    variable: Variable,
    crs: CRS | None,
    z_unit: float | None,
    bounds: Bounds | None,
) -> float:
    if crs is None or fitted.crs is None:
        if z_unit is not None:
            raise OptionError("z_unit= needs points with a CRS. Declare it with src_crs=.")
        return 1.0
    if fitted.on_sphere:  # Its points have no middle, so that of the places counts.
        error = 0.0 if bounds is None else scale_error(crs, crs, bounds)
    else:
        error = scale_error(crs, fitted.crs, fitted.observations.bounds)
    if error > _NOTICEABLE_SCALE_ERROR:
        warn(
            f"Distances in {describe(crs)} are {error:.0%} off those on the ground here, and "
            "slopes with them. Grid in a local projection, or with crs=4326."
        )
    z_unit = z_unit or metres_in(variable.attrs.get("units"))
    z_unit = z_unit or height_unit(fitted.observations.source_crs or crs)
    return z_unit / (1.0 if crs.is_geographic else unit_size(crs))
