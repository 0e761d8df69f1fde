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
    r"""A normal distribution, cut to the quantity's range.

    .. math:: p(x) \propto \exp(-(x - \text{mean})^2 / (2 \, \text{sd}^2))

    The default for the slope of x is Normal(0, 10 s / sd(x)), where s is the response's sd under an identity link, and
    1 under a log or a logit.

    Parameters
    ----------
    mean, sd : float
        The second is the standard deviation, where R-INLA takes a precision.
    scale : {"natural", "internal"}
        With "internal" it is on the log of a positive quantity, or the logit of a bounded one, which for a correlation
        is log((1 + ρ) / (1 − ρ)).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas, priors={"INC": inlavb.priors.Normal(0, 0.5)})
    >>> fit.fixed.loc["INC", "mean"].round(1).item()  # Least squares gives -2.0.
    -1.4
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
    """A density of 1 everywhere, and the default for an intercept.

    The data must then bound the quantity, and the marginal likelihood holds an arbitrary constant.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas, priors={"*": inlavb.priors.Flat()})
    >>> fit.fixed["mean"].round(2).tolist()  # Least squares.
    [64.46, -2.04]
    """

    def _log_density(self, value: Array) -> Array:
        return np.zeros_like(value)

    def _mass(self, low: float, high: float) -> float:
        return high - low if math.isfinite(high - low) else 1.0


@dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """Equal density between two ends. Over the valid range, it is the default for a correlation or a probability.

    Parameters
    ----------
    low, high : float
        The ends.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> priors = {"POLYID.rho": inlavb.priors.Uniform(0, 1)}
    >>> fit = inlavb.fit('CRIME ~ INC + f(POLYID, model="sar")', areas, priors=priors)
    >>> fit.hyper.loc["POLYID.rho", "mean"].round(1).item()
    0.4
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
    r"""A gamma distribution. On a precision it is R-INLA's `loggamma`.

    .. math:: p(x) \propto x^{\text{shape} - 1} \exp(-\text{rate} \cdot x)

    Parameters
    ----------
    shape, rate : float
        Both are positive. The mean is shape / rate.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas, priors={"gaussian.precision": inlavb.priors.Gamma(1, 5e-5)})
    >>> fit.hyper["q0.5"].round().to_dict()
    {'gaussian.sd': 12.0}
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
    r"""The distribution of 1 / X, where X is Gamma(shape, rate=scale). It is usually put on a variance.

    .. math:: p(x) \propto x^{-\text{shape} - 1} \exp(-\text{scale} / x)

    Parameters
    ----------
    shape, scale : float
        Both are positive. Small values are not vague for the variance of a latent term: prefer `PCSd` there.

    References
    ----------
    Gelman (2006).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas, priors={"gaussian.variance": inlavb.priors.InverseGamma(2, 100)})
    >>> fit.hyper["q0.5"].round().to_dict()
    {'gaussian.sd': 12.0}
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
    r"""The positive half of a Cauchy distribution: a prior with a heavy tail, for an sd.

    .. math:: p(x) \propto 1 / (1 + (x / \text{scale})^2), \qquad x > 0

    Parameters
    ----------
    scale : float
        Its median.

    References
    ----------
    Gelman (2006).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas, priors={"gaussian.sd": inlavb.priors.HalfCauchy(25)})
    >>> fit.hyper["q0.5"].round().to_dict()
    {'gaussian.sd': 12.0}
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
    """Hold a coefficient or a hyperparameter at one value. Such a hyperparameter has no row in `fit.hyper`.

    Parameters
    ----------
    value : float
        On the natural scale of the quantity that the key names.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ 1", areas, priors={"gaussian.sd": inlavb.priors.Fixed(14)})
    >>> fit.fixed["sd"].round(2).item()  # 14 over the root of 49 rows.
    2.0
    """

    value: float

    def __post_init__(self) -> None:
        self._require("value")
