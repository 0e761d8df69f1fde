"""Maxima: the generalised extreme value distribution."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms, composed, continued, rescaled
from inlavb.families._log_tails import Tails
from inlavb.families._response import Response
from inlavb.families._tails import Extreme
from inlavb.priors._base import Density, Parameter
from inlavb.priors._defaults import Defaults

# The log density goes on as a parabola beyond these, so that a search can step outside the support and return.
_LEAST_GUMBEL = -6.5  # There the density is below 1e-280.
_LEAST_BASE = 1e-2  # Of 1 + shape · z, next to an upper bound. A steeper wall would defeat quadrature.
# That parabola's least curvature, over shape². It then holds about the mass of the part that it replaces.
_LEAST_WALL = math.pi / 2 / _LEAST_BASE**2
# At its upper bound the density vanishes as the power −1 / shape − 1 of the distance, so quadrature converges slowly.
_SMOOTH_SHAPE = -0.2  # Down to here that power is at least 4.
_SHARPENING = 8.0  # How fast the nodes must close up below it, in logs, for the same error.
_SHARPEST = 0.05  # Of the scale. Such nodes resolve the parabola beyond the bound.
_NEAR_GUMBEL = 1e-3  # A shape below which the moments' gamma functions cancel.
_WIDEST = 1.5  # The most interquartile ranges in a plausible change of η. A Gumbel variable's sd is 0.8 of one.
_GUMBEL_SD = math.pi / math.sqrt(6)
_SHAPE_SD = 0.5
# Below a shape of −0.5 the likelihood is not regular, and below −1 it has no bound (Smith 1985). Where a field hides
# the noise, the shape follows its prior, which must therefore keep it from there. Direct observations overrule that.
_SHOULDER = -0.45
_SHOULDER_SD = 0.08


def _shape_log_prior(shape: Array) -> Array:
    """A normal density, which below the shoulder is multiplied by half of a narrow one."""
    both = math.hypot(_SHAPE_SD, _SHOULDER_SD)
    below = _SHOULDER_SD / both * math.exp(-((_SHOULDER / both) ** 2) / 2)
    below *= special.ndtr(_SHOULDER * _SHOULDER_SD / (_SHAPE_SD * both))
    mass = (special.ndtr(-_SHOULDER / _SHAPE_SD) + below) * _SHAPE_SD * math.sqrt(2 * math.pi)
    return -((shape / _SHAPE_SD) ** 2 + (np.minimum(shape - _SHOULDER, 0) / _SHOULDER_SD) ** 2) / 2 - math.log(mass)


_SHAPE_PRIOR = Density(f"Normal(0, {_SHAPE_SD}), tapered below {_SHOULDER}", _shape_log_prior)


class GEV(Family):
    r"""Maxima, such as a year's highest flood, with the location η.

    .. math:: P(Y \le y) = \exp(-(1 + \text{shape} \cdot z)^{-1 / \text{shape}}), \quad z = (y - \eta) / \text{scale}

    A positive shape is a heavy upper tail, a negative one an upper bound, and 0 the Gumbel distribution. SciPy's
    `genextreme` has the other sign. For minima, negate the response. By default `gev.scale` is PCSd(3 s, 0.01), for
    the response's sd s (at most 1.5 interquartile ranges), and `gev.shape` is Normal(0, 0.5), tapered
    below −0.45 by a normal curve of sd 0.08, since the likelihood is not regular beyond −0.5.

    Parameters
    ----------
    scale, shape : str, optional
        A formula, such as "~ x", for the log of the scale, or for the shape itself.
    link : str
        Of the location: "identity", "log", "sqrt" or "inverse".

    References
    ----------
    Coles (2001), chapter 3. Smith (1985).

    Examples
    --------
    >>> import inlavb
    >>> peaks = inlavb.datasets.load("pbcseq").groupby("id")[["albumin"]].max()
    >>> list(inlavb.fit("albumin ~ 1", peaks, "gev").hyper.index)
    ['gev.scale', 'gev.shape']
    """

    name = "gev"
    _links = ("identity", "log", "sqrt", "inverse")
    _has_edge = True
    _row_work = 120

    def __init__(self, *, link: str = "identity") -> None:
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        lowest, low, middle, high, highest = np.quantile(response.y, [1 / 16, 1 / 4, 1 / 2, 2**-0.5, 2**-0.25])
        # Each halving of −log P(Y ≤ y) multiplies the gap between quantiles by 2^shape.
        growth = (highest - middle) / (middle - lowest) if highest > middle > lowest else 1.0
        # A positive first guess has no upper bound for the data to cross.
        guess = float(np.clip(np.log2(growth) / 2, 0.1, 0.5))
        shape = Parameter("shape", _SHAPE_PRIOR, guess, low=-math.inf, _unit=_SHAPE_SD / 3)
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
        if beyond:
            wall = np.maximum(np.abs(terms[2]), _LEAST_WALL * shape**2)
            terms[2] = np.where(z > within, -wall, terms[2])
            terms = continued(terms, z - within)[: order + 1]
        return rescaled(terms, -1 / values["scale"])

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
        """An upper bound is an edge that sharpens as the shape falls, and a heavy tail has a narrow peak."""
        shape = values["shape"]
        edge = np.clip(np.exp(_SHARPENING * (shape - _SMOOTH_SHAPE)), _SHARPEST, 1)
        heavy = 1 + np.maximum(shape, 0)
        return values["scale"] * edge * heavy**-heavy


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
