"""The logs of both tails of the gamma and beta distributions, which stay accurate where the tails underflow."""

from collections.abc import Callable

import numpy as np
from scipy import special

from inlavb._types import Array
from inlavb.families._log_gamma import LogGamma
from inlavb.families._special import log_beta

Tails = tuple[Array, Array]  # log P(Y ≤ y) and log P(Y > y).

_UNDERFLOW = 1e-200  # Below this, a continued fraction takes over from SciPy.
_DEPTH = 24  # Of a continued fraction. So far out in a tail, it has every digit long before.


def gamma_tails(shape: Array, log_x: Array) -> Tails:
    """Of a gamma distribution with rate 1, at exp(log_x)."""
    standard, z = LogGamma(shape), log_x - np.log(shape)
    return standard.log_cdf(z, 0)[0], standard.log_sf(z, 0)[0]


@np.errstate(all="ignore")
def beta_tails(a: Array | float, b: Array | float, logit: Array) -> Tails:
    """Of a Beta(a, b) distribution at expit(logit), which may round to 1."""
    swap = logit > 0
    a, b, logit = np.broadcast_arrays(np.where(swap, b, a), np.where(swap, a, b), -np.abs(logit))
    x = special.expit(logit)
    below = special.betainc(a, b, x)
    above = 1 - below
    high = below > 0.99  # The complement is several times slower, so it serves only where digits would be lost.
    above[high] = special.betaincc(a[high], b[high], x[high])
    log_below = np.where(high, np.log1p(-above), np.log(below))
    log_above = np.where(high, np.log(above), np.log1p(-below))
    if (far := below < _UNDERFLOW).any():
        log_below[far] = _far_below_beta(a[far], b[far], logit[far])
    if (far := above < _UNDERFLOW).any():
        log_above[far] = _far_below_beta(b[far], a[far], -logit[far])
    return np.where(swap, log_above, log_below), np.where(swap, log_below, log_above)


def log_between(tails: Callable[[Array], Tails], low: Array, high: Array) -> Array:
    """log P(low < Y ≤ high). Each row has at least one finite end."""
    begun, ended = np.isfinite(low), np.isfinite(high)
    if not begun.any():
        return tails(high)[0]
    if not ended.any():
        return tails(low)[1]
    below_low, above_low = tails(np.where(begun, low, high))
    below_high, above_high = tails(np.where(ended, high, low))
    # Subtract within the nearer tail, where the probabilities keep their digits.
    upper = begun & (~ended | (above_low < below_high))
    outer = np.where(upper, above_low, below_high)
    inner = np.where(begun & ended, np.where(upper, above_high, below_low), -np.inf)
    return outer + np.log(np.fmax(-np.expm1(inner - outer), 1e-300))


def _far_below_beta(a: Array, b: Array, logit: Array) -> Array:
    """By the continued fraction of the incomplete beta function."""
    x = special.expit(logit)
    fraction = np.ones(x.shape)
    for k in range(_DEPTH, -1, -1):
        odd = -(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1))
        even = (k + 1) * (b - k - 1) * x / ((a + 2 * k + 1) * (a + 2 * k + 2))
        fraction = 1 + odd / (1 + even / fraction)
    return a * special.log_expit(logit) + b * special.log_expit(-logit) - log_beta(a, b) - np.log(a * fraction)
