"""The textbook distributions."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from inlavb._errors import InlavbError
from inlavb._types import Array
from inlavb.priors._base import Prior


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """A normal distribution, cut to the quantity's range.

    With `scale="internal"` it is on the log of a positive quantity, or the logit of a bounded one, which for a
    correlation is log((1 + ρ) / (1 − ρ)).

    >>> Normal(0, 2.5, scale="internal")
    Normal(0, 2.5, scale='internal')
    """

    mean: float
    sd: float
    scale: str = field(default="natural", kw_only=True)

    def __post_init__(self) -> None:
        self._require("mean")
        self._require("sd", 0)
        if self.scale not in ("natural", "internal"):
            raise InlavbError(f"The prior Normal has scale={self.scale!r}. Give 'natural' or 'internal'.")

    def _log_density(self, value: Array) -> Array:
        return -0.5 * ((value - self.mean) / self.sd) ** 2 - math.log(self.sd * math.sqrt(2 * math.pi))

    def _mass(self, low: float, high: float) -> float:
        return float(special.ndtr((self.mean - low) / self.sd) - special.ndtr((self.mean - high) / self.sd))


@dataclass(frozen=True, repr=False)
class Flat(Prior):
    """A density of 1 everywhere. The data must then bound the quantity.

    >>> Flat()
    Flat()
    """

    def _log_density(self, value: Array) -> Array:
        return np.zeros_like(value)

    def _mass(self, low: float, high: float) -> float:
        return high - low if math.isfinite(high - low) else 1.0


@dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """Equal density between two ends.

    >>> Uniform(-1, 1)
    Uniform(-1, 1)
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self._require("low")
        self._require("high", self.low)

    def _log_density(self, value: Array) -> Array:
        return np.zeros_like(value)

    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _mass(self, low: float, high: float) -> float:
        return high - low


@dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """A gamma distribution with mean shape / rate. On a precision it is R-INLA's `loggamma`.

    >>> Gamma(1, 5e-5)
    Gamma(1, 5e-05)
    """

    shape: float
    rate: float

    def __post_init__(self) -> None:
        self._require("shape", 0)
        self._require("rate", 0)

    def _log_density(self, value: Array) -> Array:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return constant + (self.shape - 1) * np.log(value) - self.rate * value

    def _support(self) -> tuple[float, float]:
        return 0, math.inf

    def _mass(self, low: float, high: float) -> float:
        above = special.gammaincc(self.shape, self.rate * np.array([low, high]))
        return float(above[0] - above[1])


@dataclass(frozen=True, repr=False)
class InverseGamma(Prior):
    """The distribution of 1 / X, where X is Gamma(shape, rate=scale). It is usually put on a variance.

    >>> InverseGamma(0.01, 0.01)
    InverseGamma(0.01, 0.01)
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        self._require("shape", 0)
        self._require("scale", 0)

    def _log_density(self, value: Array) -> Array:
        constant = self.shape * math.log(self.scale) - math.lgamma(self.shape)
        return constant - (self.shape + 1) * np.log(value) - self.scale / value

    def _support(self) -> tuple[float, float]:
        return 0, math.inf

    def _mass(self, low: float, high: float) -> float:
        above = special.gammainc(self.shape, [self.scale / low if low else math.inf, self.scale / high])
        return float(above[0] - above[1])


@dataclass(frozen=True, repr=False)
class HalfCauchy(Prior):
    """The positive half of a Cauchy distribution, whose median is `scale`.

    >>> HalfCauchy(25)
    HalfCauchy(25)
    """

    scale: float

    def __post_init__(self) -> None:
        self._require("scale", 0)

    def _log_density(self, value: Array) -> Array:
        return math.log(2 / (math.pi * self.scale)) - np.log1p((value / self.scale) ** 2)

    def _support(self) -> tuple[float, float]:
        return 0, math.inf

    def _mass(self, low: float, high: float) -> float:
        return 2 / math.pi * (math.atan(high / self.scale) - math.atan(low / self.scale))


@dataclass(frozen=True, repr=False)
class Fixed(Prior):
    """Hold a coefficient or a hyperparameter at one value.

    >>> Fixed(0.5)
    Fixed(0.5)
    """

    value: float

    def __post_init__(self) -> None:
        self._require("value")
