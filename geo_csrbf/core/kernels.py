"""Compactly supported radial kernels that are positive definite in the plane.

The three families are those of Lin and Yuan, "Convergence rates of compactly supported radial
basis function regularization". Every kernel is scaled to ψ(0) = 1 and vanishes from r = 1 on.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from fractions import Fraction
from functools import cache
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.errors import OptionError

__all__ = [
    "KERNELS",
    "Buhmann",
    "GaussianProduct",
    "Kernel",
    "Wendland",
    "kernel_from_dict",
    "resolve_kernel",
]

# Past this any parameter gives a spike far narrower than its own support.
_MAX_PARAMETER = 20
_QUADRATURE_NODES = 64
_SMALLEST_R = 1e-60


class Kernel(ABC):
    """A radial function ψ(r) of distance over radius. Immutable and hashable."""

    family: ClassVar[str]

    def __call__(self, r: Any) -> Array:
        """ψ at ``r`` ≥ 0, of any shape."""
        return self._evaluate(r, 0)

    def derivative(self, r: Any, order: int = 1) -> Array:
        """The first or second derivative of ψ with respect to ``r``."""
        if order not in (1, 2):
            raise OptionError(f"A kernel has derivatives of order 1 and 2, not {order!r}.")
        return self._evaluate(r, order)

    @property
    @abstractmethod
    def smoothness(self) -> int:
        """How many continuous derivatives ψ(‖x‖) has, and with it the fitted surface."""

    @property
    def name(self) -> str:
        """The name `resolve_kernel` knows it by or, if it has none, the call that builds it."""
        return next((name for name, kernel in KERNELS.items() if kernel == self), repr(self))

    def to_dict(self) -> dict[str, Any]:
        """JSON types from which `kernel_from_dict` rebuilds it."""
        described: dict[str, Any] = {"family": self.family}
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            described[field.name] = value.to_dict() if isinstance(value, Kernel) else value
        return described

    @abstractmethod
    def _inside(self, r: Array, order: int) -> Array:
        """The derivative of the given order, for a flat array with 0 ≤ r < 1."""

    def _evaluate(self, r: Any, order: int) -> Array:
        r = np.asarray(r, dtype=float)
        result = np.where(np.isnan(r), np.nan, 0.0)
        inside = r < 1
        result[inside] = self._inside(r[inside], order)
        return result

    def _coerce(self, name: str, kind: type[int] | type[float]) -> None:
        """Store a parameter as a plain number, so that equal kernels hash and save alike."""
        value = getattr(self, name)
        wanted: Any = Integral if kind is int else Real
        if isinstance(value, bool) or not isinstance(value, wanted) or not math.isfinite(value):
            noun = "a whole number" if kind is int else "a finite number"
            raise OptionError(f"{type(self).__name__} needs {noun} for {name}, not {value!r}.")
        object.__setattr__(self, name, kind(value))

    def _require(self, holds: bool, condition: str) -> None:
        if not holds:
            raise OptionError(
                f"{self!r} is not known to be positive definite in the plane, so its spline may "
                f"have no solution. Choose {condition}."
            )

    def _cap(self, **parameters: float) -> None:
        for name, value in parameters.items():
            if value > _MAX_PARAMETER:
                raise OptionError(
                    f"{self!r} is a narrow spike, nearly zero over most of its radius. "
                    f"Choose {name} <= {_MAX_PARAMETER}."
                )


@dataclass(frozen=True)
class Wendland(Kernel):
    """The polynomial of least degree that is C²ᵏ and positive definite in ``d`` dimensions.

    The default is (1 − r)⁴(4r + 1). ``d=2`` and ``d=3`` give the same function.
    """

    d: int = 2
    k: int = 1
    family: ClassVar[str] = "wendland"

    def __post_init__(self) -> None:
        self._coerce("d", int)
        self._coerce("k", int)
        self._require(self.d >= 2 and self.k >= 0, "d >= 2 and k >= 0")
        self._cap(d=self.d, k=self.k)

    @property
    def smoothness(self) -> int:
        return 2 * self.k

    def _inside(self, r: Array, order: int) -> Array:
        power, factor = _wendland_factors(self.d // 2 + self.k + 1, self.k, order)
        return (1 - r) ** power * np.polyval(factor[::-1], r)


@cache
def _wendland_factors(ell: int, k: int, order: int) -> tuple[int, tuple[float, ...]]:
    """(p, q) such that a derivative of Wendland's function is (1 − r)ᵖ Σ qⱼ rʲ.

    The expanded polynomial alternates in sign and loses every digit near r = 1, so the recursion
    runs in exact fractions and the root at 1 is divided out before anything is rounded.
    """
    terms = [Fraction((-1) ** j * math.comb(ell, j)) for j in range(ell + 1)]
    for _ in range(k):  # ψ(r) ← ∫ t ψ(t) dt from r to 1
        integrated = [term / (j + 2) for j, term in enumerate(terms)]
        terms = [sum(integrated, Fraction()), Fraction(), *(-term for term in integrated)]
    terms = [term / terms[0] for term in terms]
    for _ in range(order):
        terms = [j * term for j, term in enumerate(terms)][1:]
    power = ell + k - order
    for _ in range(power):  # Partial sums divide by 1 − r.
        terms = [sum(terms[: j + 1], Fraction()) for j in range(len(terms) - 1)]
    return power, tuple(map(float, terms))


@dataclass(frozen=True)
class Buhmann(Kernel):
    """ψ(r) ∝ ∫ (1 − r²/β)^gamma β^alpha (1 − β^mu)^nu dβ, from r² to 1.

    The default is C²: 12r⁴ ln r − 21r⁴ + 32r³ − 12r² + 1.
    """

    gamma: float = 2.0
    alpha: float = 0.5
    mu: float = 0.5
    nu: float = 1.0
    family: ClassVar[str] = "buhmann"

    def __post_init__(self) -> None:
        for name in ("gamma", "alpha", "mu", "nu"):
            self._coerce(name, float)
        self._require(0 < self.mu <= 0.5 and self.nu >= 1, "0 < mu <= 0.5 and nu >= 1")
        self._require(
            self.gamma >= 0.5 and -1 < self.alpha <= (self.gamma - 0.5) / 2,
            "gamma >= 0.5 and -1 < alpha <= (gamma - 0.5) / 2",
        )
        self._cap(gamma=self.gamma, nu=self.nu)

    @property
    def smoothness(self) -> int:
        return 1 + math.ceil(2 * self.alpha)

    def _inside(self, r: Array, order: int) -> Array:
        from scipy.special import beta

        gamma, alpha, mu, nu = self.gamma, self.alpha, self.mu, self.nu
        at_zero = beta((alpha + 1) / mu, nu + 1) / mu
        if order == 0:
            return np.where(r == 0, 1.0, _buhmann_integral(r, gamma, alpha, mu, nu) / at_zero)
        slope = _buhmann_integral(r, gamma - 1, alpha - 1, mu, nu)
        if order == 1:
            return -2 * gamma * np.maximum(r, _SMALLEST_R) * slope / at_zero
        # Differentiating the last factor, not the first, keeps the integrand integrable.
        edge = _buhmann_integral(r, gamma - 1, alpha - 1 + mu, mu, nu - 1)
        return -2 * gamma * ((1 + 2 * alpha) * slope - 2 * nu * mu * edge) / at_zero


def _buhmann_integral(r: Array, gamma: float, alpha: float, mu: float, nu: float) -> Array:
    """Buhmann's integral by Gauss–Jacobi quadrature.

    With β = r²ˢ the integrand is sᵛ(1 − s)ᵞ times a function that is analytic on 0 ≤ s ≤ 1, so a
    fixed rule is accurate for any parameters. Every term is positive: nothing cancels.
    """
    from scipy.special import roots_jacobi

    nodes, weights = roots_jacobi(_QUADRATURE_NODES, gamma, nu)
    length = -2 * np.log(np.maximum(r, _SMALLEST_R))
    total = np.zeros_like(length)
    for s, weight in zip((nodes + 1) / 2, weights / 2 ** (gamma + nu + 1), strict=True):
        first = -np.expm1(-length * (1 - s)) / (1 - s)
        last = -np.expm1(-length * mu * s) / s
        total += weight * first**gamma * last**nu * np.exp(-length * s * (alpha + 1))
    return length * total


@dataclass(frozen=True)
class GaussianProduct(Kernel):
    """exp(−rate·r²/2) times a compact kernel, whose support and smoothness it keeps."""

    compact: Kernel = Wendland()
    rate: float = 4.0
    family: ClassVar[str] = "gaussian-product"

    def __post_init__(self) -> None:
        object.__setattr__(self, "compact", resolve_kernel(self.compact))
        self._coerce("rate", float)
        self._require(self.rate >= 0, "rate >= 0")

    @property
    def smoothness(self) -> int:
        return self.compact.smoothness

    def _inside(self, r: Array, order: int) -> Array:
        # The Gaussian's derivatives, each over the Gaussian itself; then Leibniz's rule.
        ratios = (1.0, -self.rate * r, (self.rate * r) ** 2 - self.rate)
        return np.exp(-self.rate * r**2 / 2) * sum(
            math.comb(order, j) * ratios[j] * self.compact._inside(r, order - j)
            for j in range(order + 1)
        )


def resolve_kernel(kernel: str | Kernel) -> Kernel:
    """The kernel of a name in `KERNELS`; a kernel object is returned as it is."""
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, str):
        found = KERNELS.get(kernel.strip().lower().replace("_", "-"))
        if found is not None:
            return found
    raise OptionError(
        f"kernel={kernel!r} is not a kernel. Use one of {', '.join(KERNELS)}, or an object such "
        "as Wendland(d=2, k=2)."
    )


def kernel_from_dict(described: dict[str, Any]) -> Kernel:
    """The inverse of `Kernel.to_dict`."""
    families: dict[str, Any] = {cls.family: cls for cls in (Wendland, Buhmann, GaussianProduct)}
    try:
        parameters = {
            name: kernel_from_dict(value) if isinstance(value, dict) else value
            for name, value in described.items()
            if name != "family"
        }
        return families[described["family"]](**parameters)
    except (AttributeError, KeyError, TypeError) as error:
        raise OptionError(
            f"{described!r} does not describe a kernel. The families are {', '.join(families)}."
        ) from error


KERNELS: dict[str, Kernel] = {
    **{f"wendland-c{2 * k}": Wendland(k=k) for k in range(4)},
    "wendland": Wendland(),
    "buhmann": Buhmann(),
    "gaussian-wendland": GaussianProduct(Wendland()),
    "gaussian-buhmann": GaussianProduct(Buhmann()),
}
"""Kernels by name."""
