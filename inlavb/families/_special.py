"""Special functions in forms that stay accurate and cheap for extreme arguments."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.elementary import log1p, scalar_log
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
    terms = np.empty((2 if order < 2 else 4, x.size))
    _fill_stirling(packed(x.reshape(-1)), terms)
    return [term.reshape(x.shape) for term in terms[: order + 1]]


@kernel
def _fill_stirling(x: Array, terms: Array) -> None:
    """Stirling's series, which a small x reaches by the recurrence Γ(x + 1) = x Γ(x). There are 2 or 4 `terms`.

    The recurrence is worked for every x and kept for the small ones, since a loop that skips cannot be vectorised.
    """
    count, given, small = len(x), pointer(x, 0), 0
    value, first = pointer(terms, 0), pointer(terms, count)
    second, third = pointer(terms, 2 * count), pointer(terms, 3 * count)
    for k in range(len(terms)):
        out = pointer(terms, k * count)
        for place in range(count):
            inverse = 1 / (given[place] + _LARGE if given[place] < _LARGE else given[place])
            series = 0.0
            for power in range(len(_STIRLING)):
                series = series * inverse * inverse + _SERIES[k, power]
            out[place] = series * inverse
            small += given[place] < _LARGE
    if not small:
        return
    # The higher derivatives first get only their excess over the one before.
    for place in range(count if len(terms) > 2 else 0):
        near, far = given[place], given[place] + _LARGE
        squares = cubes = 0.0
        for step in range(1, _LARGE):
            inverse = 1 / (near + step)
            squares += inverse * inverse
            cubes += inverse * inverse * inverse
        trigamma = (far + 0.5 + second[place] - first[place]) / (far * far) + squares  # At x + 1, as is the next.
        tetragamma = (third[place] - 3 * second[place] + 2 * first[place] - far - 1) / (far * far * far) - 2 * cubes
        excess = near * (near * trigamma - 1)
        second[place] = 0.5 + excess if near < _LARGE else second[place]
        third[place] = 2 * excess + near * (1 + near * near * tetragamma) if near < _LARGE else third[place]
    for place in range(count):
        near, far = given[place], given[place] + _LARGE
        growth = scalar_log(far / near)
        product, slope = 1.0, 0.0
        for step in range(1, _LARGE):
            slope = slope * (near + step) + product
            product *= near + step
        series = value[place]
        lowered = series + (near + 0.5) * growth + scalar_log(far ** (_LARGE - 1) / product) - _LARGE
        rise = near * (growth + (first[place] - 0.5) / far - slope / product) - 0.5
        first[place] = rise if near < _LARGE else first[place]
        value[place] = lowered if near < _LARGE else series
    for place in range(count if len(terms) > 2 else 0):
        if given[place] < _LARGE:
            second[place] += first[place]
            third[place] += second[place]


def log_beta(a: Array, b: Array | float) -> Array:
    """log B(a, b). SciPy's loses digits when one argument is large, which spoils finite differences."""
    total = a + b
    leading = (0.5 - a) * np.log1p(b / a) + (0.5 - b) * np.log1p(a / b) - 0.5 * np.log(total) + _HALF_LOG_TAU
    return leading + stirling(a)[0] + stirling(np.asarray(b))[0] - stirling(total)[0]


def log_rising(x: Array, count: Array, order: int) -> Terms:
    """log(x (x + 1) ⋯ (x + count − 1) / x^count), with derivatives in log x. It tends to 0 as x grows."""
    total = x + count
    growth = log1p(count / x)
    share = x / total
    rest = count / total
    log_total = [total, share][: order + 1]  # Its value is not used.
    if order > 1:
        log_total += [share * rest, share * rest * (rest - share)][: order - 1]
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
