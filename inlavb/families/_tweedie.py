"""Amounts with exact zeros: a Poisson number of gamma pieces."""

import math

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms
from inlavb.families._poisson import draw_counts
from inlavb.families._response import Response
from inlavb.families._special import on_counts, stirling
from inlavb.priors._base import Parameter, Prior
from inlavb.priors._defaults import Defaults

_NEGLIGIBLE = 1e-17
_MOST_STEPS = 200  # With its stride, a sum of the density's series needs under 100 on each side.
_FEW_AMOUNTS = 1000  # Below which summing all θ's series together beats a table for each.


class Tweedie(Family):
    """Zero or positive numbers with mean μ = exp(η) and variance dispersion · μ^power, where 1 < power < 2.

    >>> Tweedie().name
    'tweedie'
    """

    name, link = "tweedie", "log"
    _ratio = "ratio of means"
    _row_work = 70
    _constant_work = 2000

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        mean = float(response.y.mean())
        initial = float(np.clip(response.y.var() / (2 * mean**2), 1e-6, 10)) * math.sqrt(mean)
        # At power 1.5 the dispersion has the units of √y.
        power: Prior = priors.Uniform(1, 2)
        dispersion: Prior = priors.Normal(math.log(mean) / 2, 10, scale="internal")
        if defaults.r_inla:
            power, dispersion = priors.Normal(0, 0.1, scale="internal"), priors.Gamma(100, 100)
        return [Parameter("power", power, 1.5, low=1, high=2), Parameter("dispersion", dispersion, initial)]

    def validate(self, response: Response) -> None:
        response.refuse(response.y < 0, "is negative", "The family 'tweedie' takes only zeros and positive values.")
        if not response.y.any():
            raise InlavbError(f"The response {response.name!r} is 0 in every row. 'tweedie' needs positive values too.")

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        rate, shape, scale = _pieces(eta, values)
        rate, shape, amount = (array.ravel() for array in np.broadcast_arrays(rate, shape, response.y / scale))
        stride, reach = _stride(rate, shape), 7 * np.sqrt(rate) + 7
        count, total = np.maximum(np.floor(rate - reach), 1), np.exp(-rate)
        total[rate > 1e15] = special.ndtr((amount / shape - rate) / np.sqrt(rate * (1 + 1 / shape)))[rate > 1e15]
        active = np.flatnonzero((amount > 0) & (rate > 0) & (rate <= 1e15))
        while active.size:
            j = count[active]
            mass = np.exp(-_deviance(j, rate[active]) - stirling(j)[0]) / np.sqrt(2 * np.pi * j)
            below = special.gammainc(j * shape[active], amount[active])
            total[active] += stride[active] * mass * below
            count[active] += stride[active]
            active = active[(j < rate[active] + reach[active]) & (below > _NEGLIGIBLE)]
        return np.minimum(total, 1).reshape(eta.shape)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        rate, shape, scale = _pieces(eta, values)
        return generator.standard_gamma(draw_counts(rate, generator) * shape) * scale

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        return self._expected(response, eta, 0.0, values, order)

    def _expected(self, response: Response, mean: Array, variance: Array | float, values: Values, order: int) -> Terms:
        # Measured from μ = y, so that nothing cancels as the power nears 1 or 2 or the dispersion nears 0.
        rise, fall, positive = 2 - values["power"], 1 - values["power"], response.y > 0
        log_y = np.log(np.where(positive, response.y, 1))
        weight, gap = np.exp(rise * log_y) / values["dispersion"], mean - log_y
        high, low = rise * (gap + rise * variance / 2), positive * fall * (gap + fall * variance / 2)
        up, down = np.where(positive, np.expm1(high), np.exp(high)), np.expm1(low)
        terms = [weight * (down / fall - up / rise), weight * (down - up)]
        if order > 1:
            up, down = weight * np.exp(high), weight * positive * np.exp(low)
            terms += [fall**k * down - rise**k * up for k in range(1, order)]
        return terms[: order + 1]

    def _constant(self, response: Response, values: Values) -> Array:
        """The log density of each positive y when μ = y."""
        positive = response.y > 0
        distinct, position = np.unique(response.y[positive], return_inverse=True)
        log_y = np.log(distinct)
        rates, shapes = np.broadcast_arrays(*_pieces(log_y, values)[:2])
        constant = np.zeros((*rates.shape[:-1], len(positive)))
        if distinct.size < _FEW_AMOUNTS:
            series = _log_series(rates.ravel(), shapes.ravel()).reshape(rates.shape)
            constant[..., positive] = (series - log_y)[..., position]
            return constant
        for member in np.ndindex(rates.shape[:-1]):
            constant[member][positive] = (_log_series(rates[member], shapes[member][0]) - log_y)[position]
        return constant

    def _start(self, response: Response) -> Array:
        return np.log(response.y + response.y.mean() / 10)


def _pieces(eta: Array, values: Values) -> tuple[Array, Array, Array]:
    """The mean number of pieces, and the shape and scale of one."""
    rise, fall, dispersion = 2 - values["power"], values["power"] - 1, values["dispersion"]
    return np.exp(rise * eta) / (dispersion * rise), rise / fall, dispersion * fall * np.exp(fall * eta)


def _deviance(count: Array, rate: Array) -> Array:
    return count * np.log1p((count - rate) / rate) - (count - rate)


def _stride(rate: Array, shape: Array) -> Array:
    """Terms that form a wide bell sum, to within rounding, to a multiple of every so many of them."""
    width = np.sqrt(rate / (1 + shape))
    return np.where(width > 6, np.floor(width / 1.5), 1)


def _log_series(rate: Array, shape: Array) -> Array:
    """log(y · density) at μ = y, summed outwards from the likeliest number of pieces. One shape may serve all."""

    def log_term(count: Array, active: Array | slice) -> Array:
        own = shape[active] if shape.ndim else shape

        def remainder(j: Array) -> Array:
            return stirling(np.maximum(j, 1))[0] + stirling(np.maximum(j, 1) * own)[0]

        rest = remainder(count) if shape.ndim else on_counts(remainder, count)
        return -(1 + own) * _deviance(count, rate[active]) - rest

    stride, middle = _stride(rate, shape), np.fmax(np.floor(rate), 1)
    peak, total = np.maximum(log_term(middle, slice(None)), log_term(middle + 1, slice(None))), np.zeros(len(rate))
    for count, step in (middle, -stride), (middle + stride, stride):
        active = np.arange(len(rate))
        for _ in range(_MOST_STEPS):
            term = np.exp(log_term(count, active) - peak[active])
            total[active] += term
            count = count + step[active]
            going = (term > _NEGLIGIBLE) & (count > 0)
            active, count = active[going], count[going]
            if not active.size:
                break
    return peak + np.log(total * stride * np.sqrt(shape) / (2 * np.pi))
