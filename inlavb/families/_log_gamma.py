"""The log of a gamma variable with mean 1, which underlies censored gamma times.

With k the shape and x = k e^z, the log density has the slope k − x. A tail's log has the slope ± r, where r is the
density over the tail. Its further derivatives follow from `gap`, the slope of log r.
"""

import numpy as np
from scipy import special

from inlavb._linalg.elementary import exp, expm1
from inlavb._types import Array
from inlavb.families._calculus import Terms
from inlavb.families._special import stirling
from inlavb.families._tails import Standard

_FAR = 1e-12  # A tail beyond which the gap would cancel, and soon the tail itself underflow.
_DEPTH = 30  # Of the continued fraction. So far out it has converged to rounding.


class LogGamma(Standard):
    def __init__(self, shape: Array) -> None:
        self.shape = shape

    def log_pdf(self, z: Array, order: int) -> Terms:
        shape = self.shape
        score = -shape * expm1(z)
        value = shape * z + score + 0.5 * np.log(shape / (2 * np.pi)) - stirling(shape)[0]
        if order < 2:
            return [value, score][: order + 1]
        bend = -shape * exp(z)
        return [value, score, bend, bend][: order + 1]

    @np.errstate(all="ignore")
    def log_sf(self, z: Array, order: int) -> Terms:
        shape, x = np.broadcast_arrays(self.shape, self.shape * np.exp(np.minimum(z, 600)))
        log_density = self.log_pdf(z, 0)[0]
        tail = _upper_tail(shape, x)
        value = np.log(tail)
        ratio = np.exp(log_density - value)
        gap = shape - x + ratio
        turn = ratio * gap - x  # The slope of the gap.
        if (far := (tail < _FAR) & (x > shape + 1)).any():
            rest = _upper_fraction(shape[far], x[far])
            gap[far] = 1 + rest
            ratio[far] = x[far] - shape[far] + gap[far]
            turn[far] = x[far] * rest + gap[far] * (gap[far] - shape[far])
            value[far] = log_density[far] - np.log(ratio[far])
        return [value, -ratio, -ratio * gap, -ratio * (gap * gap + turn)][: order + 1]

    @np.errstate(all="ignore")
    def log_cdf(self, z: Array, order: int) -> Terms:
        shape, x = np.broadcast_arrays(self.shape, self.shape * np.exp(np.minimum(z, 300)))
        log_density = self.log_pdf(z, 0)[0]
        tail = special.gammainc(shape, x)
        value = np.log(tail)
        if (near := tail > 0.999).any():
            value[near] = np.log1p(-special.gammaincc(shape[near], x[near]))
        if (far := tail < _FAR).any():
            value[far] = log_density[far] + np.log(special.hyp1f1(1, shape[far] + 1, x[far]) / shape[far])
        ratio = np.exp(log_density - value)
        gap = shape - x - ratio
        return [value, ratio, ratio * gap, ratio * (gap * (gap - ratio) - x)][: order + 1]

    def from_log_sf(self, log_sf: Array) -> Array:
        return np.log(special.gammainccinv(self.shape, np.exp(log_sf)) / self.shape)

    def log_between(self, low: Array, width: Array, order: int) -> Terms:
        # A large shape makes the distribution narrow, and a small one moves its median far below 0.
        return self._between(low, width, order, special.gammainc(self.shape, self.shape * np.exp(low)) > 0.5)


def _upper_tail(shape: Array, x: Array) -> Array:
    """SciPy's own is many times slower at small x, where it keeps digits that only a small tail needs."""
    tail = 1 - special.gammainc(shape, x)
    small = tail < 0.01
    tail[small] = special.gammaincc(shape[small], x[small])
    return tail


def _upper_fraction(shape: Array, x: Array) -> Array:
    """r − (x + 1 − k) for the upper tail, by Legendre's continued fraction."""
    rest = np.zeros(x.shape)
    for level in range(_DEPTH, 0, -1):
        rest = level * (shape - level) / (x + 2 * level + 1 - shape + rest)
    return rest
