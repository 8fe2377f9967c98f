"""The options of fitting, gridding and predicting, checked once. docs/options.md explains each."""

# ruff: noqa: RUF009 (_option returns a dataclass field)

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Self

from pyproj import CRS

from geo_csrbf.core.kernels import Kernel, resolve_kernel
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Bounds
from geo_csrbf.errors import OptionError, warn
from geo_csrbf.geo.crs import is_geographic, parse_crs
from geo_csrbf.geo.lengths import Length
from geo_csrbf.geo.sphere import SPHERE
from geo_csrbf.geo.transforms import TRANSFORMS
from geo_csrbf.options import checks

THIN_PLATES = ("tps", "tps-grid")
METHODS = ("csrbf", *THIN_PLATES)

_ELSEWHERE = {
    "spacing": "resolution",
    "cell_size": "resolution",
    "res": "resolution",
    "region": "bounds",
    "extent": "bounds",
    "lambda": "smoothing",
    "damping": "smoothing",
    "degree": "trend",
    "columns": "column",
    "epsg": "crs",
}
"""What other tools call our options."""


def _option(check: checks.Check, default: Any = None, **metadata: Any) -> Any:
    """``methods=`` lists those that use the option; ``none_is_a_value=True`` lets None be set."""
    metadata["check"] = check
    if default is MISSING:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def _fit_crs(option: str, value: Any) -> CRS | str | None:
    if isinstance(value, str) and value.strip().lower() == SPHERE:
        return SPHERE
    return parse_crs(value, option)


def _crs(option: str, value: Any) -> CRS | None:
    if isinstance(crs := _fit_crs(option, value), str):
        raise OptionError(
            f'{option}="{SPHERE}" says where to fit, so give it to fit(). For a grid in longitude '
            f"and latitude, use {option}=4326."
        )
    return crs


@dataclass(frozen=True, eq=False)
class _Options:
    progress: bool | None = _option(checks.flag)

    @classmethod
    def names(cls) -> list[str]:
        return [entry.name for entry in fields(cls)]

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """``None`` asks for the default, but for ``trend`` and ``anisotropy``."""
        reject_unknown(given, cls.names())
        options = cls(
            **{
                entry.name: None if value is None else entry.metadata["check"](entry.name, value)
                for entry in fields(cls)
                if (value := given.get(entry.name, MISSING)) is not MISSING
                and (value is not None or entry.metadata.get("none_is_a_value"))
            }
        )
        options._check_together()
        return options

    def is_set(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(type(self), name)
        return value is not None if default is None else value != default

    def _check_together(self) -> None:
        """Raise or warn of options that are each valid, but at odds."""


@dataclass(frozen=True, eq=False)
class FitOptions(_Options):
    method: str = _option(checks.one_of(*METHODS), "csrbf")
    radius: tuple[Length, ...] = _option(checks.radii, (), methods=["csrbf"])
    levels: int | None = _option(checks.whole(1, 20), methods=["csrbf"])
    smoothing: Any = _option(checks.smoothing, Settings.smoothing)
    kernel: Kernel | None = _option(lambda _, name: resolve_kernel(name), methods=["csrbf"])
    trend: int | None = _option(
        checks.whole(0, 3), Settings.trend, methods=["csrbf"], none_is_a_value=True
    )
    overlap: float | None = _option(checks.positive, methods=["csrbf"])
    anisotropy: Any = _option(checks.anisotropy, Settings.anisotropy, none_is_a_value=True)
    tension: float | None = _option(checks.fraction, methods=["csrbf"])
    tracks: Hashable | None = _option(checks.column, methods=["csrbf"])
    barriers: Any = _option(checks.lines, methods=["csrbf"])
    breaklines: Any = _option(checks.lines, methods=["csrbf"])
    robust: bool = _option(checks.flag, False)
    noise: float | None = _option(checks.positive)
    order: int = _option(checks.whole(2, 5), Settings.order, methods=THIN_PLATES)
    df: float | None = _option(checks.positive, methods=THIN_PLATES)
    merge: Length | None = _option(checks.distance, methods=["tps"])
    crs: CRS | str | None = _option(_fit_crs)
    src_crs: CRS | None = _option(lambda option, value: parse_crs(value, option))
    x: Hashable | None = _option(checks.name)
    y: Hashable | None = _option(checks.name)
    stack: str | None = _option(checks.text)
    weights: Any = _option(checks.weights)
    covariates: Mapping[Hashable, Any] = _option(checks.covariates, MISSING)
    covariate_effect: str = _option(
        checks.one_of("auto", "linear"), Settings.covariate_effect, methods=["csrbf"]
    )
    spacetime: Hashable | None = _option(checks.column)
    censored: Hashable | None = _option(checks.column)
    transform: str | None = _option(checks.one_of(*TRANSFORMS))
    limits: str | tuple[Any, Any] | None = _option(checks.limits)
    nodata: tuple[float, ...] = _option(checks.nodata, ())

    def uses(self, name: str) -> bool:
        return self.method in _USED_BY.get(name, METHODS)

    @property
    def has_lines(self) -> bool:
        return self.uses("barriers") and (self.is_set("barriers") or self.is_set("breaklines"))

    def settings(self, crs: CRS | None) -> Settings:
        """What the planar engine needs, with lengths in the units of ``crs``."""
        if is_geographic(crs):
            self._check_on_sphere()
        values = {entry.name: getattr(self, entry.name) for entry in fields(Settings)}
        values["radius"] = tuple(sorted({length.in_fit(crs) for length in self.radius}))
        values["merge"] = 0.0 if self.merge is None else self.merge.in_fit(crs)
        values["tension"] = None if self.levels == 1 else self.tension
        return Settings(**{name: value for name, value in values.items() if self.uses(name)})

    def _check_on_sphere(self) -> None:
        if self.method != "csrbf":
            refused, why = f'method="{self.method}"', "the thin-plate spline is planar"
        elif isinstance(self.anisotropy, tuple):
            refused, why = "anisotropy=(azimuth, ratio)", "no azimuth holds across a pole"
        elif (self.trend or 0) > 1:
            refused, why = f"trend={self.trend}", "a polynomial does not join up around it"
        else:
            return
        raise OptionError(
            f"{refused} cannot be used on the sphere, where these points are fitted: {why}. "
            'Leave it out, or fit in a plane by naming a projected crs=, such as "EPSG:8857", '
            "which distorts it."
        )

    def _check_together(self) -> None:
        if self.anisotropy == "axes" and self.method != "csrbf":
            raise OptionError(
                f'anisotropy="axes" cannot be used with method="{self.method}", which takes x and '
                "y to be in one unit. Leave method unset, or rescale x yourself."
            )
        for name, methods in _USED_BY.items():
            if not self.uses(name) and self.is_set(name):
                needed = " or ".join(f'"{method}"' for method in methods)
                warn(f'{name}= has no effect with method="{self.method}"; it is for {needed}.')
        for name in ("tracks", "tension"):
            if self.uses(name) and self.is_set(name) and self.levels == 1:
                warn(f"{name}= has no effect with levels=1; it needs several. Leave levels unset.")
        if (
            self.uses("covariate_effect")
            and self.is_set("covariate_effect")
            and not self.covariates
        ):
            warn("covariate_effect= has no effect without covariates=.")
        if self.spacetime is not None and (self.method != "csrbf" or self.levels == 1):
            refused = "levels=1" if self.method == "csrbf" else f'method="{self.method}"'
            raise OptionError(
                f"spacetime= cannot be used with {refused}, which is a spline of the place alone. "
                f"Leave out {refused}. Or fit each time by itself, as a stack: give xarray data "
                "with a dimension of times, or a column for each time and stack=."
            )
        high = self.limits[1] if isinstance(self.limits, tuple) else None
        if self.transform and isinstance(high, float) and high <= 0:
            raise OptionError(
                f'transform="{self.transform}" makes a positive surface, but limits= allows '
                f"nothing above {high:g}. Give limits in the data's own units."
            )
        if self.noise is not None and self.smoothing != "cp" and self.method == "csrbf":
            warn('noise= has no effect unless smoothing="cp".')
        if self.uses("df") and self.df is not None and self.is_set("smoothing"):
            raise OptionError("df= and smoothing= each set the smoothing. Give only one of them.")
        if self.uses("radius") and len(self.radius) > 1 and self.levels != 1:
            raise OptionError(
                f"radius= lists {len(self.radius)} lengths to choose from, which needs levels=1. "
                "Add that, or give one radius."
            )


_USED_BY = {entry.name: entry.metadata.get("methods", METHODS) for entry in fields(FitOptions)}


@dataclass(frozen=True, eq=False)
class OutputOptions(_Options):
    """What gridding and predicting share."""

    stderr: bool = _option(checks.flag, False)
    exceed: tuple[float, ...] = _option(checks.thresholds, ())
    derivatives: tuple[str, ...] = _option(checks.derivatives, ())
    z_unit: float | None = _option(checks.unit)
    """In metres."""
    covariates: Mapping[Hashable, Any] = _option(checks.covariates, MISSING)

    def _check_together(self) -> None:
        if self.z_unit is not None and not {"slope", "hillshade"} & set(self.derivatives):
            warn('z_unit= has no effect unless derivatives= includes "slope" or "hillshade".')


@dataclass(frozen=True, eq=False)
class PredictOptions(OutputOptions):
    interval: float | None = _option(checks.probability)


@dataclass(frozen=True, eq=False)
class GridOptions(OutputOptions):
    resolution: tuple[Length, Length] | None = _option(checks.resolution)
    bounds: Bounds | None = _option(checks.bounds)
    like: Any = _option(checks.raster)
    crs: CRS | None = _option(_crs)
    mask: Any = _option(checks.mask)
    times: Any = _option(checks.times)
    keep_observed: bool = _option(checks.flag, False)
    chunks: tuple[int, int] | None = _option(checks.chunks)

    def _check_together(self) -> None:
        super()._check_together()
        for name in ("resolution", "bounds"):
            if self.like is not None and self.is_set(name):
                raise OptionError(
                    f"like= already sets the {name}. Give like= or {name}=, not both."
                )


def split(given: Mapping[str, Any]) -> tuple[FitOptions, GridOptions]:
    """The options of a call that fits and then grids. The fit takes ``crs`` and ``covariates``."""
    fitting, gridding = FitOptions.names(), GridOptions.names()
    reject_unknown(given, list(dict.fromkeys(fitting + gridding)))
    fit = FitOptions.parse({name: given[name] for name in given if name in fitting})
    rest = {name: given[name] for name in given if name not in fitting}
    return fit, GridOptions.parse({**rest, "progress": fit.progress})


def reject_unknown(given: Mapping[str, Any], known: list[str]) -> None:
    homes: dict[str, type[_Options]] = {
        "fit()": FitOptions,
        "grid()": GridOptions,
        "predict()": PredictOptions,
    }
    for name in given:
        if name in known:
            continue
        for call, kind in homes.items():
            if name in kind.names():
                raise OptionError(f"{name}= is not an option here: give it to {call}.")
        hint = checks.suggestion(name, known)
        if name in _ELSEWHERE:
            hint = f" Did you mean {_ELSEWHERE[name]!r}?"
        raise OptionError(
            f"There is no option {name!r}.{hint} The options are: {', '.join(sorted(known))}."
        )
