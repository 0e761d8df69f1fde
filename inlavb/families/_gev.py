"""Maxima: the generalised extreme value distribution."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms, composed, continued, rescaled
from inlavb.families._log_tails import Tails
from inlavb.families._response import Response
from inlavb.families._tails import Extreme
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

# The log density goes on as a parabola beyond these, so that a search can step outside the support and return.
_LEAST_GUMBEL = -6.5  # There the density is below 1e-280.
_LEAST_BASE = 1e-2  # Of 1 + shape · z, next to an upper bound. A steeper wall would defeat quadrature.
_NEAR_GUMBEL = 1e-3  # A shape below which the moments' gamma functions cancel.
_WIDEST = 1.5  # The most interquartile ranges in a plausible change of η. A Gumbel variable's sd is 0.8 of one.
_GUMBEL_SD = math.pi / math.sqrt(6)


class GEV(Family):
    r"""Maxima, such as a year's highest flood, with the location η.

    .. math:: P(Y \le y) = \exp(-(1 + \text{shape} \cdot z)^{-1 / \text{shape}}), \quad z = (y - \eta) / \text{scale}

    A positive shape is a heavy upper tail, a negative one an upper bound, and 0 the Gumbel distribution. SciPy's
    `genextreme` has the other sign. For minima, negate the response. By default `gev.scale` is PCSd(3 s, 0.01), for
    the response's sd s (at most 1.5 interquartile ranges), and `gev.shape` is Normal(0, 0.5).

    Parameters
    ----------
    scale, shape : str, optional
        A formula, such as "~ x", for the log of the scale, or for the shape itself.
    link : str
        Of the location: "identity", "log", "sqrt" or "inverse".

    References
    ----------
    Coles (2001), chapter 3.

    Examples
    --------
    >>> import inlavb
    >>> peaks = inlavb.datasets.load("pbcseq").groupby("id")[["albumin"]].max()
    >>> list(inlavb.fit("albumin ~ 1", peaks, "gev").hyper.index)
    ['gev.scale', 'gev.shape']
    """

    name = "gev"
    _links = ("identity", "log", "sqrt", "inverse")
    _row_work = 120

    def __init__(self, *, link: str = "identity") -> None:
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        lowest, low, middle, high, highest = np.quantile(response.y, [1 / 16, 1 / 4, 1 / 2, 2**-0.5, 2**-0.25])
        # Each halving of −log P(Y ≤ y) multiplies the gap between quantiles by 2^shape.
        growth = (highest - middle) / (middle - lowest) if highest > middle > lowest else 1.0
        # A positive first guess has no upper bound for the data to cross.
        shape = Parameter("shape", priors.Normal(0, 0.5), float(np.clip(np.log2(growth) / 2, 0.1, 0.5)), low=-math.inf)
        scale = (high - low) / math.log(4) or defaults.scale
        return [replace(defaults.weak_sd("scale"), initial=float(scale)), shape]

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        shape, z = values["shape"], (response.y - eta) / values["scale"]
        with np.errstate(all="ignore"):
            return np.where(shape * z > -1, np.exp(-np.exp(-_to_gumbel(z, shape, 0)[0])), z > 0)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        shape, scale = values["shape"], values["scale"]
        near = np.abs(shape) < _NEAR_GUMBEL
        safe = np.where(near, _NEAR_GUMBEL, shape)
        first = special.gamma(1 - np.where(safe < 1, safe, 0))
        second = special.gamma(1 - 2 * np.where(safe < 0.5, safe, 0))
        # To first order in the shape, from the series of log Γ(1 − shape).
        mean = np.where(near, np.euler_gamma + shape * (np.euler_gamma**2 + _GUMBEL_SD**2) / 2, (first - 1) / safe)
        growth = 2 * (np.euler_gamma * _GUMBEL_SD**2 + special.zeta(3))
        variance = np.where(near, _GUMBEL_SD**2 + shape * growth, (second - first**2) / safe**2)
        variance = np.where(shape < 0.5, scale**2 * variance, np.inf)
        return eta + np.where(shape < 1, scale * mean, np.inf), variance * np.ones(eta.shape)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return eta + values["scale"] * _from_gumbel(generator.gumbel(size=eta.shape), values["shape"])

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        shape, z = values["shape"], (response.y - eta) / values["scale"]
        within = _within(z, shape)
        beyond = bool((within != z).any())
        gumbel = _to_gumbel(within, shape, max(order, 2) if beyond else order)
        rate = np.exp(-gumbel[0])
        terms = composed([-(1 + shape) * gumbel[0] - rate, rate - 1 - shape, -rate, rate], gumbel)
        return rescaled(continued(terms, z - within)[: order + 1] if beyond else terms, -1 / values["scale"])

    def _constant(self, response: Response, values: Values) -> Array:
        return -np.log(values["scale"])

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        shape, z = values["shape"], (response.y - eta) / values["scale"]
        within = _within(z, shape)
        gumbel = _to_gumbel(within, shape, 2)
        # Minus a Gumbel variable is an `Extreme` one.
        tails = Extreme().log_sf(-gumbel[0], 2), Extreme().log_cdf(-gumbel[0], 2)
        below, above = (composed(rescaled(tail, -1.0), gumbel) for tail in tails)
        gap = z - within
        return continued(below, np.minimum(gap, 0))[0], continued(above, np.maximum(gap, 0))[0]

    def _unit(self, response: Response) -> float:
        """The response's sd, unless a heavy tail has carried that far beyond the spread of most values."""
        sd = super()._unit(response)
        return min(sd, _WIDEST * float(np.ptp(np.quantile(response.y, [0.25, 0.75]))) or sd)

    def _start(self, response: Response) -> Array:
        """A value far out in a heavy tail says little about its location."""
        return np.minimum(response.y, np.median(response.y) + 2 * self._unit(response))

    def _bend_scale(self, values: Values) -> Array:
        return values["scale"]


def _within(z: Array, shape: Array) -> Array:
    greatest = np.where(shape < 0, (_LEAST_BASE - 1) / np.minimum(shape, -1e-300), np.inf)
    return np.clip(z, _from_gumbel(np.array(_LEAST_GUMBEL), shape), greatest)


def _to_gumbel(z: Array, shape: Array, order: int) -> Terms:
    """log(1 + shape · z) / shape, which has the standard Gumbel distribution, and its derivatives in z."""
    product = shape * z
    value = np.where(shape == 0, z, np.log1p(product) / np.where(shape == 0, 1, shape))
    if not order:
        return [value]
    slope = 1 / (1 + product)
    return [value, slope, -shape * slope**2, 2 * shape**2 * slope**3][: order + 1]


def _from_gumbel(gumbel: Array, shape: Array) -> Array:
    return gumbel * special.exprel(shape * gumbel)
