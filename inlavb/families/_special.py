"""Special functions in forms that stay accurate and cheap for extreme arguments."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from inlavb._linalg.compiled import kernel, packed
from inlavb._types import Array
from inlavb.families._calculus import Terms, added, composed, subtracted, varies

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
_LARGE = 12  # From here on, Stirling's series is exact to rounding.
_POWERS = np.arange(1, 15, 2)
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])
_SERIES = np.array([(_STIRLING * (-_POWERS) ** k)[::-1] for k in range(4)])  # By derivative, highest power first.


def on_counts(function: Callable[[Array], Array], counts: Array, parameter: Array | float = 0.0) -> Array:
    """`function(counts)`, looked up in a table of 0, 1, 2, ... when that is shorter than the rows.

    parameter: any that the function reads. No table serves if it varies by row.
    """
    top = counts.max(initial=0)
    if 2 * top >= len(counts) or varies(parameter):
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
    terms = np.empty((order + 1, x.size))
    _fill_stirling(packed(x.reshape(-1)), terms)
    return [term.reshape(x.shape) for term in terms]


@kernel
def _fill_stirling(x: Array, terms: Array) -> None:
    """Stirling's series, which a small x reaches by the recurrence Γ(x + 1) = x Γ(x)."""
    order = len(terms) - 1
    for k in range(order + 1):
        for place in range(len(x)):
            inverse = 1 / (x[place] + _LARGE if x[place] < _LARGE else x[place])
            series = 0.0
            for power in range(_SERIES.shape[1]):
                series = series * inverse * inverse + _SERIES[k, power]
            terms[k, place] = series * inverse
    for place in range(len(x)):
        near = x[place]
        if not near < _LARGE:
            continue
        far = near + _LARGE
        growth = np.log(far / near)
        product = 1.0
        for step in range(1, _LARGE):
            product *= near + step
        terms[0, place] += (near + 0.5) * growth + np.log(far ** (_LARGE - 1) / product) - _LARGE
        if not order:
            continue
        inverses = squares = cubes = 0.0
        for step in range(1, _LARGE):
            inverse = 1 / (near + step)
            inverses += inverse
            squares += inverse * inverse
            cubes += inverse * inverse * inverse
        first = terms[1, place]
        terms[1, place] = near * (growth + (first - 0.5) / far - inverses) - 0.5
        if order > 1:
            second = terms[2, place]
            trigamma = (far + 0.5 + second - first) / (far * far) + squares  # At x + 1, as is the next.
            excess = near * (near * trigamma - 1)
            terms[2, place] = terms[1, place] + 0.5 + excess
            if order > 2:
                tetragamma = (terms[3, place] - 3 * second + 2 * first - far - 1) / (far * far * far) - 2 * cubes
                terms[3, place] = terms[2, place] + 2 * excess + near * (1 + near * near * tetragamma)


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
