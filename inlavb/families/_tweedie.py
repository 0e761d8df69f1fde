"""Amounts with exact zeros: a Poisson number of gamma pieces."""

import math

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._errors import InlavbError
from inlavb._linalg.compiled import kernel, packed
from inlavb._linalg.elementary import exp, expm1, log1p
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms, at_rows, varies
from inlavb.families._links import FOR_POSITIVES
from inlavb.families._log_tails import Tails, gamma_tails
from inlavb.families._poisson import draw_counts
from inlavb.families._response import Response, remembered
from inlavb.families._special import stirling
from inlavb.priors._base import Parameter, Prior
from inlavb.priors._defaults import Defaults

_NEGLIGIBLE = 1e-17
_MOST_STEPS = 200  # With its stride, a sum of the density's series needs under 100 on each side.
_MOST_TABULATED = 1000  # Pieces. A table for more would cost more than it saves.
_GREATEST_SHAPE = 90  # Of a piece. Beyond it, so high a rate's power would overflow.


class Tweedie(Family):
    r"""Amounts that may be exactly 0, such as rainfall: a Poisson number of gamma terms. Its name is "tweedie".

    .. math:: E y = \mu, \qquad \operatorname{var} y = \text{dispersion} \cdot \mu^\text{power}

    By default `tweedie.power` is Uniform(1, 2), and the log of `tweedie.dispersion` is normal with sd 10 about half the
    log of the mean response. For whole numbers, use a family of counts.

    Parameters
    ----------
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".
    power, dispersion : str, optional
        A formula, such as "~ x", for the logit of power − 1 or the log of the dispersion.

    References
    ----------
    Dunn and Smyth (2005).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("OPEN ~ 1", areas, "tweedie", method="laplace")  # Ten areas have no open space.
    >>> fit.hyper.loc["tweedie.power", "mean"].round(1).item()
    1.6
    """

    name, link = "tweedie", "log"
    _fitted_is_mean = True
    _ratio = "ratio of means"
    _row_work = 60
    _constant_work = 250
    _links = FOR_POSITIVES
    _support = (0.0, np.inf)

    def __init__(self, *, link: str = "log") -> None:
        self._choose_link(link)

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

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return np.exp(eta), values["dispersion"] * np.exp(values["power"] * eta)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        rate, shape, scale = _pieces(eta, values)
        return generator.standard_gamma(draw_counts(rate, generator) * shape) * scale

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        return self._expected(response, eta, 0.0, values, order)

    def _expected(self, response: Response, mean: Array, variance: Array | float, values: Values, order: int) -> Terms:
        # Measured from μ = y, so that nothing cancels as the power nears 1 or 2 or the dispersion nears 0.
        rise = 2 - values["power"]
        fall = 1 - values["power"]
        positive, log_y = _logs(response)
        weight = exp(rise * log_y) / values["dispersion"]
        gap = mean - log_y
        high = rise * (gap + rise * variance / 2)
        low = positive * fall * (gap + fall * variance / 2)
        grown = exp(high)
        up = np.where(positive, expm1(high), grown)
        down = expm1(low)
        terms = [weight / fall * down - weight / rise * up]
        if order:
            terms.append(weight * (down - up))
        if order > 1:
            up = weight * grown
            down = weight * positive * exp(low)
            terms += [fall**k * down - rise**k * up for k in range(1, order)]
        return terms

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        """Each is a sum over the number of pieces, about its greatest term, which in a tail is far from the mean."""
        rate, shape, scale = _pieces(eta, values)
        rate, shape, amount = np.broadcast_arrays(rate, shape, np.maximum(response.y / scale, 1e-300))
        likeliest = np.exp((np.log(rate) + shape * np.log(amount / shape)) / (1 + shape))  # Given the amount.
        below = _log_tail(rate, shape, amount, np.minimum(rate, likeliest), 0)
        return np.logaddexp(-rate, below), _log_tail(rate, shape, amount, np.maximum(rate, likeliest), 1)

    def _has_mass(self, response: Response) -> Array:
        return response.y == 0

    def _constant(self, response: Response, values: Values) -> Array:
        """The log density of each positive y when μ = y."""
        positive = response.y > 0
        log_y = np.log(response.y[positive])
        rates, shapes = np.broadcast_arrays(*_pieces(log_y, at_rows(values, positive))[:2])
        constant = np.zeros((*rates.shape[:-1], len(positive)))
        if rates.size and varies(values["power"]):
            constant[..., positive] = _log_any_series(rates.ravel(), shapes.ravel()).reshape(rates.shape) - log_y
        elif rates.size:
            series = _log_series(rates.reshape(-1, len(log_y)), shapes[..., 0].reshape(-1))
            constant[..., positive] = series.reshape(rates.shape) - log_y
        return constant

    def _start(self, response: Response) -> Array:
        return np.log(response.y + response.y.mean() / 10)


@remembered
def _logs(response: Response) -> tuple[Array, Array]:
    """Which amounts are positive, and their logs, with 0 for the rest."""
    positive = response.y > 0
    return positive, np.log(np.where(positive, response.y, 1))


def _pieces(eta: Array, values: Values) -> tuple[Array, Array, Array]:
    """The mean number of pieces, and the shape and scale of one."""
    rise, fall, dispersion = 2 - values["power"], values["power"] - 1, values["dispersion"]
    return exp(rise * eta) / (dispersion * rise), rise / fall, dispersion * fall * exp(fall * eta)


def _log_tail(rate: Array, shape: Array, amount: Array, centre: Array, side: int) -> Array:
    """The log chance of at least one piece, and of a total below the amount (side 0) or above it (side 1)."""
    reach = 7 * np.sqrt(centre) + 7
    # So many terms span the bell. Only beyond some thousands of pieces does that thin them more than `_stride` would.
    stride = np.maximum(_stride(centre, shape), np.ceil(reach / _MOST_STEPS))
    count = np.maximum(np.floor(centre - reach), 1)
    total = np.full(rate.shape, -np.inf)
    for _ in range(2 * _MOST_STEPS + 1):
        active = count < centre + reach
        if not active.any():
            break
        j = count[active]
        log_mass = -_deviance(j, rate[active]) - stirling(j)[0] - 0.5 * np.log(2 * np.pi * j)
        log_tail = gamma_tails(j * shape[active], np.log(amount[active]))[side]
        total[active] = np.logaddexp(total[active], log_mass + log_tail)
        count = count + stride
    return total + np.log(stride)


def _deviance(count: Array, rate: Array) -> Array:
    return count * log1p((count - rate) / rate) - (count - rate)


def _stride(rate: Array, shape: Array) -> Array:
    """Terms that form a wide bell sum, to within rounding, to a multiple of every so many of them."""
    width = np.sqrt(rate / (1 + shape))
    return np.where(width > 6, np.floor(width / 1.5), 1)


def _log_series(rates: Array, shapes: Array) -> Array:
    """log(y · density) at μ = y, for a row of rates under each shape.

    A term of the series over the one before is rate^(1 + shape) times a number that all rates share, so most sums
    take one product a term.
    """
    usual = (rates > 1e-100) & (rates < _MOST_TABULATED) & (shapes < _GREATEST_SHAPE)[:, None]
    highest = rates.max(initial=1, where=usual)
    counts = np.arange(1.0, highest + 10 * math.sqrt(highest) + 25)  # Beyond, even Poisson terms are negligible.
    remainders = stirling(counts)[0] + stirling(counts * shapes[:, None])[0]
    steps = np.log(counts[1:]) + counts[:-1] * np.log1p(1 / counts[:-1]) - 1
    ratios = np.exp(-(1 + shapes[:, None]) * steps - np.diff(remainders))
    safe = np.where(usual, rates, 1.0)
    middle = np.maximum(np.floor(safe), 1)
    places = middle.astype(np.int64) - 1
    totals = np.empty(rates.shape)
    _sum_by_ratios(packed(safe ** (1 + shapes[:, None])), packed(ratios), packed(places, np.int64), totals)
    logs = np.log(totals * np.sqrt(shapes[:, None]) / (2 * np.pi)) - np.take_along_axis(remainders, places, axis=1)
    logs -= (1 + shapes[:, None]) * _deviance(middle, safe)
    if not usual.all():
        logs[~usual] = _log_any_series(rates[~usual], shapes[np.nonzero(~usual)[0]])
    return logs


@kernel
def _sum_by_ratios(powers: Array, ratios: Array, places: Array, totals: Array) -> None:
    """Sum outwards from the term at each place, which counts as 1."""
    for member in range(len(powers)):
        for row in range(powers.shape[1]):
            power = powers[member, row]
            total = term = 1.0
            for place in range(places[member, row], ratios.shape[1]):
                term *= power * ratios[member, place]
                total += term
                if term < _NEGLIGIBLE:
                    break
            term = 1.0
            for place in range(places[member, row] - 1, -1, -1):
                term /= power * ratios[member, place]
                total += term
                if term < _NEGLIGIBLE:
                    break
            totals[member, row] = total


def _log_any_series(rate: Array, shape: Array) -> Array:
    """The same for any pairs of a rate and a shape, summed outwards from the likeliest number of pieces."""

    def log_term(count: Array, active: Array | slice) -> Array:
        rest = stirling(count)[0] + stirling(count * shape[active])[0]
        return -(1 + shape[active]) * _deviance(count, rate[active]) - rest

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
