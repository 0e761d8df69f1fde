"""Penalised-complexity priors: exponential in the distance from a simpler model."""

import math
from dataclasses import dataclass, field

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array
from inlavb.priors._base import Parameter, Prior, mixing_prior


@dataclass(frozen=True, repr=False)
class PCSd(Prior):
    r"""The penalised-complexity prior of an sd, which is exponential. It is R-INLA's `pc.prec`.

    .. math:: P(\text{sd} > x) = a^{x / u}

    It means the same under the keys for the sd, the variance and the precision. The default is PCSd(3 s, 0.01), where s
    is the response's sd under an identity link, and 1 under a log or a logit.

    Parameters
    ----------
    u, a : float
        They state that P(sd > u) = a.

    References
    ----------
    Simpson et al. (2017).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> priors = {"id.sd": inlavb.priors.PCSd(1, 0.01)}
    >>> fit = inlavb.fit("SID74 ~ (1 | id)", counties, "poisson", exposure="BIR74", priors=priors, method="vbc")
    >>> fit.hyper["mean"].round(1).to_dict()
    {'id.sd': 0.4}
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
    r"""The penalised-complexity prior of the range of a Matérn field in the plane: 1 / range is exponential.

    .. math:: P(\text{range} < x) = a^{r / x}

    The default is PCRange(diameter / 20, 0.05), for the diameter of the places.

    Parameters
    ----------
    r, a : float
        They state that P(range < r) = a. `r` is in the units of the coordinates, or in km for longitude and latitude.

    References
    ----------
    Fuglstad et al. (2019).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> priors = {"space.range": inlavb.priors.PCRange(3, 0.05), "gaussian.sd": inlavb.priors.Fixed(8)}
    >>> fit = inlavb.fit('CRIME ~ f(X, Y, model="gp")', areas, priors=priors)
    >>> bool(fit.hyper.loc["space.range", "q0.025"] > 3)
    True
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
    """The penalised-complexity prior of `phi`, the spatial share of a `bym2` term's variance.

    It is exponential in √(2 KLD), for the Kullback-Leibler divergence from independent effects, so its shape depends on
    the graph. The default is PCMixing(0.5, 0.5).

    Parameters
    ----------
    u, a : float
        They state that P(phi < u) = a.

    References
    ----------
    Riebler et al. (2016); Simpson et al. (2017).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> priors = {"id.phi": inlavb.priors.PCMixing(0.5, 2 / 3), "id.sd": inlavb.priors.Fixed(0.5)}
    >>> formula = 'SID74 ~ f(id, model="bym2")'
    >>> fit = inlavb.fit(formula, counties, "poisson", exposure="BIR74", priors=priors, method="laplace")
    >>> fit.hyper["mean"].round(1).to_dict()
    {'id.phi': 0.7}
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
    r"""The penalised-complexity prior of a correlation ρ. It is R-INLA's `pc.cor0`, or with `base=1` its `pc.cor1`.

    It is exponential in the distance from the simpler model:

    .. math:: d_0 = \sqrt{-\log(1 - \rho^2)}, \qquad d_1 = \sqrt{1 - \rho}

    Parameters
    ----------
    u, a : float
        They state that `P(|ρ| > u) = a`. With `base=1` they state that P(ρ > u) = a, and a must be above √((1 − u) /
        2).
    base : {0, 1}
        The correlation that it shrinks to.

    References
    ----------
    Sørbye and Rue (2017).

    Examples
    --------
    >>> import inlavb
    >>> yearly = inlavb.datasets.load("nc_simulated").groupby("year", as_index=False)[["deaths", "population"]].sum()
    >>> priors = {"year.rho": inlavb.priors.PCCorrelation(0.5, 0.75, base=1)}
    >>> fit = inlavb.fit('deaths ~ f(year, model="ar1")', yearly, "poisson", priors=priors, method="laplace")
    >>> bool(fit.hyper.loc["year.rho", "q0.5"] > 0.5)
    True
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
