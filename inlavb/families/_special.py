"""Special functions in forms that stay accurate and cheap for extreme arguments."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from inlavb._types import Array
from inlavb.families._calculus import Terms, added, composed, subtracted

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
_LARGE = 12  # From here on, Stirling's series is exact to rounding.
_POWERS = np.arange(1, 15, 2)
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])


def on_counts(function: Callable[[Array], Array], counts: Array) -> Array:
    """`function(counts)`, looked up in a table of 0, 1, 2, ... when that is shorter than the rows."""
    top = counts.max(initial=0)
    if 2 * top >= len(counts):
        return function(counts)
    return np.take(function(np.arange(top + 1.0)), counts.astype(np.intp), axis=-1)


def log_factorial(counts: Array) -> Array:
    return on_counts(lambda distinct: special.gammaln(distinct + 1), counts)


def log_choose(trials: Array, successes: Array) -> Array:
    return log_factorial(trials) - log_factorial(successes) - log_factorial(trials - successes)


def stirling(x: Array, order: int = 0) -> Terms:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, with derivatives in log x.

    Densities written with it have no large terms left to cancel.
    """
    x = np.asarray(x, dtype=float)
    small = x < _LARGE
    terms = [np.empty(x.shape) for _ in range(order + 1)]
    for mask, function in (small, _stirling_exact), (~small, _stirling_series):
        for whole, part in zip(terms, function(x[mask], order), strict=True):
            whole[mask] = part
    return terms


def _stirling_series(x: Array, order: int) -> Terms:
    inverse = 1 / x
    square = inverse * inverse
    return [inverse * np.polyval((_STIRLING * (-_POWERS) ** k)[::-1], square) for k in range(order + 1)]


def _stirling_exact(x: Array, order: int) -> Terms:
    log_x = np.log(x)
    terms = [special.gammaln(x + 1) - (x + 0.5) * log_x + x - _HALF_LOG_TAU]
    if order:
        terms.append(x * (special.digamma(x + 1) - log_x) - 0.5)
    if order > 1:
        trigamma, tetragamma = _polygammas(x + 1)
        excess = x * (x * trigamma - 1)
        terms.append(terms[1] + 0.5 + excess)
        terms.append(terms[2] + 2 * excess + x * (1 + x * x * tetragamma))
    return terms[: order + 1]


def _polygammas(x: Array) -> tuple[Array, Array]:
    """ψ′ and ψ″ for x ≥ 1, by recurrence from Stirling's series. SciPy's are several times slower."""
    far = x + (_LARGE - 1)
    _, first, second, third = _stirling_series(far, 3)
    trigamma = (far + 0.5 + second - first) / (far * far)
    tetragamma = (third - 3 * second + 2 * first - far - 1) / (far * far * far)
    for step in range(_LARGE - 1):
        inverse = 1 / (x + step)
        square = inverse * inverse
        trigamma += square
        tetragamma -= 2 * square * inverse
    return trigamma, tetragamma


def log_beta(a: Array, b: Array | float) -> Array:
    """log B(a, b). SciPy's loses digits when one argument is large, which spoils finite differences."""
    total = a + b
    leading = (0.5 - a) * np.log1p(b / a) + (0.5 - b) * np.log1p(a / b) - 0.5 * np.log(total) + _HALF_LOG_TAU
    return leading + stirling(a)[0] + stirling(np.asarray(b))[0] - stirling(total)[0]


def log_rising(x: Array, count: Array, order: int) -> Terms:
    """log(x (x + 1) ⋯ (x + count − 1) / x^count), with derivatives in log x. It tends to 0 as x grows."""
    total, growth = x + count, np.log1p(count / x)
    share, rest = x / total, count / total
    log_total = [total, share, share * rest, share * rest * (rest - share)][: order + 1]  # Its value is not used.
    leading = [(total - 0.5) * growth - count]
    if order:
        leading.append(x * growth - count + rest / 2)
    if order > 1:
        leading.append(x * (growth - rest) - log_total[2] / 2)
    if order > 2:
        leading.append(x * (growth - rest * (1 + rest)) - log_total[3] / 2)
    return added(leading, subtracted(composed(stirling(total, order), log_total), stirling(x, order)))


def beta_cdf(a: Array, b: Array, logit: Array) -> Array:
    """The regularised incomplete beta function at expit(logit), which may round to 1."""
    swap = logit > 0
    tail = special.betainc(np.where(swap, b, a), np.where(swap, a, b), special.expit(-np.abs(logit)))
    return np.where(swap, 1 - tail, tail)
