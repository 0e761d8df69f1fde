"""Penalised-complexity priors: exponential in the distance from a simpler model."""

import math
from dataclasses import dataclass, field

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array
from inlavb.priors._base import Parameter, Prior, mixing_prior


@dataclass(frozen=True, repr=False)
class PCSd(Prior):
    """P(sd > u) = a, by an exponential distribution of the sd. It is R-INLA's `pc.prec`.

    It means the same under the keys for the sd, the variance and the precision.

    >>> PCSd(1, 0.01)
    PCSd(1, 0.01)
    """

    u: float
    a: float

    def __post_init__(self) -> None:
        self._require("u", 0)
        self._require("a", 0, 1)

    def _log_density(self, value: Array) -> Array:
        rate = -math.log(self.a) / self.u
        return math.log(rate) - rate * value

    def _for(self, parameter: Parameter, quantity: str) -> Prior:
        if not parameter.name.endswith("sd") and parameter.name != "scale":
            raise InlavbError("PCSd is a prior for a standard deviation. Choose another, such as Gamma or Uniform.")
        return self


@dataclass(frozen=True, repr=False)
class PCRange(Prior):
    """P(range < r) = a, for a Matérn field in the plane.

    >>> PCRange(10, 0.05)
    PCRange(10, 0.05)
    """

    r: float
    a: float

    def __post_init__(self) -> None:
        self._require("r", 0)
        self._require("a", 0, 1)

    def _log_density(self, value: Array) -> Array:
        rate = -math.log(self.a) * self.r
        return math.log(rate) - 2 * np.log(value) - rate / value

    def _for(self, parameter: Parameter, quantity: str) -> Prior:
        if parameter.name != "range":
            raise InlavbError("PCRange is a prior for a spatial range. Choose another, such as PCSd for an sd.")
        return self


@dataclass(frozen=True, repr=False)
class PCMixing(Prior):
    """P(phi < u) = a, for the spatial share of an areal term's variance. Its shape depends on the graph.

    >>> PCMixing(0.5, 0.5)
    PCMixing(0.5, 0.5)
    """

    u: float
    a: float

    def __post_init__(self) -> None:
        self._require("u", 0, 1)
        self._require("a", 0, 1)

    def _for(self, parameter: Parameter, quantity: str) -> Prior:
        build = mixing_prior(parameter)
        if build is None:
            raise InlavbError("PCMixing is a prior for an areal term's phi. Choose another, such as Uniform.")
        return build(self.u, self.a)


@dataclass(frozen=True, repr=False)
class PCCorrelation(Prior):
    """P(|ρ| > u) = a, shrinking to no correlation; or with `base=1`, P(ρ > u) = a, shrinking to ρ = 1.

    >>> PCCorrelation(0.7, 0.7, base=1)
    PCCorrelation(0.7, 0.7, base=1)
    """

    u: float
    a: float
    base: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        if self.base not in (0, 1):
            raise InlavbError(f"The prior PCCorrelation has base={self.base!r}. Give 0 or 1.")
        self._require("u", -self.base, 1)
        self._require("a", math.sqrt((1 - self.u) / 2) if self.base else 0, 1)
        object.__setattr__(self, "_rate", self._solve_rate())

    def _solve_rate(self) -> float:
        if not self.base:
            return -math.log(self.a) / math.sqrt(-math.log1p(-(self.u**2)))
        from scipy.optimize import brentq

        def excess(rate: float) -> float:
            return math.expm1(-rate * math.sqrt(1 - self.u)) / math.expm1(-rate * math.sqrt(2)) - self.a

        return float(brentq(excess, 1e-12, 1 - math.log1p(-self.a) / math.sqrt(1 - self.u)))

    def _log_density(self, value: Array) -> Array:
        rate = vars(self)["_rate"]
        if self.base:
            distance = np.sqrt(1 - value)
            return np.log(rate / (2 * distance * -math.expm1(-rate * math.sqrt(2)))) - rate * distance
        square = np.maximum(value**2, 1e-100)
        distance = np.sqrt(-np.log1p(-square))
        return np.log(rate / 2 * np.sqrt(square) / (distance * (1 - square))) - rate * distance

    def _corner(self) -> tuple[float, float] | None:
        return None if self.base else (0.0, vars(self)["_rate"])

    def _mass(self, low: float, high: float) -> float:
        return self._above(low) - self._above(high)

    def _above(self, value: float) -> float:
        rate = vars(self)["_rate"]
        if self.base:
            return math.expm1(-rate * math.sqrt(1 - value)) / math.expm1(-rate * math.sqrt(2))
        tail = math.exp(-rate * math.sqrt(-math.log1p(-(value**2)))) / 2 if abs(value) < 1 else 0.0
        return tail if value > 0 else 1 - tail

    def _for(self, parameter: Parameter, quantity: str) -> Prior:
        if not -1 <= parameter.low < 0 < parameter.high <= 1:
            raise InlavbError("PCCorrelation is a prior for a correlation. Choose another, such as Uniform.")
        return self
