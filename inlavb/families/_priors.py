"""Default priors for the families' own hyperparameters."""

import math
from functools import cache, partial

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from inlavb._types import Array
from inlavb.families._special import log_beta, stirling
from inlavb.priors._base import Density
from inlavb.priors._standard import Normal


def _exponential(distance: Array, slope: Array, rate: float) -> Array:
    """The log density of a quantity whose `distance` is exponential; `slope` is the distance's derivative."""
    return math.log(rate) - rate * distance + np.log(np.abs(slope))


def _spread(value: Array, power: float) -> Array:
    spread = value**-power
    return _exponential(spread, power * spread / value, -math.log(0.01) / 3)


def _size(size: Array, rate: float) -> Array:
    _, first, second = stirling(size, 2)
    distance = np.sqrt((1 - 2 * first) / size)  # √(2 log size − 2 ψ(size))
    return _exponential(distance, (0.5 + second - first) / (size * distance) / size, rate)


@cache
def _weibull_series() -> Polynomial:
    """The divergence from an exponential distribution over x², in powers of x = 1 / shape − 1."""
    k = np.arange(2, 16)
    log_gamma = Polynomial([0, 1 - np.euler_gamma, *((-1.0) ** k * special.zetac(k) / k)])  # log Γ(2 + x)
    gamma = Polynomial(1 / special.factorial(np.arange(16)))(log_gamma)
    return Polynomial(gamma.coef[k] + (-1.0) ** k / k)


def _weibull_shape(shape: Array) -> Array:
    x = np.minimum(1 / shape - 1, 150)  # Beyond, Γ overflows and the density is 0 either way.
    near = np.abs(x) < 0.05  # There the divergence cancels.
    series, small, large = _weibull_series(), np.where(near, x, 0), np.where(near, 1, x)
    root = np.sqrt(2 * series(small))
    gamma = special.gamma(2 + large)
    distance = np.sqrt(
        2 * (gamma + np.log(np.where(near, 0.5, np.maximum(shape, 1 / 151))) + np.euler_gamma * large - 1)
    )
    slope = (gamma * special.digamma(2 + large) - np.where(near, 0.5, shape) + np.euler_gamma) / distance
    distance = np.where(near, np.abs(small) * root, distance)
    slope = np.where(near, root + small * series.deriv()(small) / root, slope)
    return _exponential(distance, slope / shape**2, 5) - math.log(2)  # Half of the mass lies on each side of 1.


@cache
def _student_series() -> Polynomial:
    """The divergence of a t of unit variance from a normal, in powers of u = 2 / df."""
    k = np.arange(1, 17)
    ratio = Polynomial([0, *((0.5**k - 2) * special.bernoulli(17)[2:] / (k * (k + 1)))])  # log(Γ(1/u + ½) √u / Γ(1/u))
    divergence = ratio + Polynomial([0, 1, 0.5]) * ratio.deriv() + Polynomial([0, *(0.5 / k)])
    return Polynomial([0, 0, *divergence.coef[2:17]])  # The lower powers cancel exactly.


def _student_distance(df: Array) -> tuple[Array, Array]:
    """The distance from a normal distribution, and its derivative."""
    near = df > 30  # There the divergence cancels.
    half, u, series = np.minimum(df, 30) / 2, 2 / df, _student_series()
    entropy = (half + 0.5) * (special.digamma(half + 0.5) - special.digamma(half)) + log_beta(half, 0.5)
    divergence = np.where(near, series(u), 0.5 * (1 + np.log(np.pi / (half - 1))) - entropy)
    slope = (half + 0.5) * (special.polygamma(1, half) - special.polygamma(1, half + 0.5)) - 0.5 / (half - 1)
    distance = np.sqrt(2 * divergence)
    return distance, np.where(near, -u * u * series.deriv()(u), slope) / (2 * distance)


@cache
def _student_rate() -> float:
    return math.log(2) / float(_student_distance(np.array(15.0))[0])


def _student_df(df: Array) -> Array:
    return _exponential(*_student_distance(df), _student_rate())


def weak_spread(description: str, power: float) -> Density:
    """An exponential distribution of the spread value^−power, with P(spread > 3) = 0.01 as for any sd."""
    return Density(f"PCSd(3, 0.01) on {description}", partial(_spread, power=power))


# R-INLA's. Each can outweigh a few hundred rows, so none is a weak default.
PC_SIZE = Density("pc.mgamma(7)", partial(_size, rate=7))
PC_WEIBULL_SHAPE = Density(
    "pc.alphaw(5)", _weibull_shape, (1.0, 5 * math.sqrt((1 - np.euler_gamma) ** 2 + math.pi**2 / 6))
)

PC_DF = Density("pc.dof(15, 0.5)", _student_df)
WEAK_SHAPE = Normal(0, 1.5, scale="internal")  # 95% of it lies between 0.05 and 19.
WEAK_SIZE = Density("pc.mgamma(1)", partial(_size, rate=1))
