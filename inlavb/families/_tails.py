"""Three standard distributions on the real line, which underlie the binary, ordinal and survival families.

`log_pdf`, `log_cdf` and `log_sf` return the value and then the derivatives up to `order`, accurate far into the tails.
"""

import math

import numpy as np
from scipy import special

from inlavb._linalg.elementary import exp, expm1, log1p
from inlavb._types import Array
from inlavb.families._calculus import Terms, added, log_complement, rescaled, subtracted
from inlavb.families._logistic import logistic_counts
from inlavb.families._normal_tail import normal_tail

# φ(x) / Φ(-x) = x + Σ coefficient / x^power for large x.
_MILLS_SERIES = {1: 1, 3: -2, 5: 10, 7: -74, 9: 706, 11: -8162, 13: 110410}
_NARROW = 1e-5  # Below this width, the midpoint rule is closer than a difference of probabilities.


def _chosen(mask: Array, first: Terms, second: Terms) -> Terms:
    return [np.where(mask, a, b) for a, b in zip(first, second, strict=True)]


class Standard:
    """A distribution of z. The default `log_sf` is that of a symmetric one."""

    mean, sd = 0.0, 1.0

    def log_pdf(self, z: Array, order: int) -> Terms:
        raise NotImplementedError

    def log_cdf(self, z: Array, order: int) -> Terms:
        raise NotImplementedError

    def log_sf(self, z: Array, order: int) -> Terms:
        return rescaled(self.log_cdf(-z, order), -1.0)

    def log_between(self, low: Array, width: Array, order: int) -> Terms:
        """log P(low < z ≤ low + width), with derivatives in `low`."""
        return self._between(low, width, order, 2 * low + width > 0)

    def _between(self, low: Array, width: Array, order: int, above: Array) -> Terms:
        """Subtract within the nearer tail, where the probabilities keep their digits. `above` says it is the upper."""
        high = low + width
        outer = _chosen(above, self.log_sf(low, order), self.log_cdf(high, order))
        inner = _chosen(above, self.log_sf(high, order), self.log_cdf(low, order))
        terms = added(outer, log_complement(subtracted(inner, outer)))
        if (width < _NARROW).any():
            middle, *rest = self.log_pdf(low + width / 2, order)
            terms = _chosen(width < _NARROW, [middle + np.log(width), *rest], terms)
        return terms

    def log_hazard(self, z: Array, order: int) -> Terms:
        return subtracted(self.log_pdf(z, order), self.log_sf(z, order))

    def from_log_sf(self, log_sf: Array) -> Array:
        """The inverse of `log_sf`."""
        raise NotImplementedError

    def log_exponential_moment(self, power: Array) -> Array:
        """log E exp(power · z), for a positive power."""
        raise NotImplementedError


class Logistic(Standard):
    sd = math.pi / math.sqrt(3)

    def log_exponential_moment(self, power: Array) -> Array:
        return np.where(power < 1, -np.log(np.sinc(np.where(power < 1, power, 0))), np.inf)

    def log_pdf(self, z: Array, order: int) -> Terms:
        return logistic_counts(1.0, 1.0, z, order)

    def log_cdf(self, z: Array, order: int) -> Terms:
        return logistic_counts(1.0, 0.0, z, order)

    def log_sf(self, z: Array, order: int) -> Terms:
        return logistic_counts(0.0, 1.0, z, order)

    def log_between(self, low: Array, width: Array, order: int) -> Terms:
        value, *rest = added(self.log_cdf(low + width, order), self.log_sf(low, order))
        return [value + np.log(-np.expm1(-width)), *rest]

    def from_log_sf(self, log_sf: Array) -> Array:
        return np.log(-np.expm1(log_sf)) - log_sf


class Normal(Standard):
    def log_exponential_moment(self, power: Array) -> Array:
        return power**2 / 2

    def log_pdf(self, z: Array, order: int) -> Terms:
        value = -0.5 * (z * z + math.log(2 * math.pi))
        if not order:
            return [value]
        return [value, -z, np.broadcast_to(-1.0, z.shape), np.broadcast_to(0.0, z.shape)][: order + 1]

    def log_cdf(self, z: Array, order: int) -> Terms:
        value, ratio = normal_tail(z)
        if not order:
            return [value]
        if order == 1:
            return [value, ratio]
        gap = z + ratio
        terms = [value, ratio, -ratio * gap]
        if order > 2:
            terms.append(-terms[2] * (gap + ratio) - ratio)
        far = z < -20  # There `gap` cancels.
        if far.any():
            x = -z[far]
            terms[2][far] = sum(c * p / x ** (p + 1) for p, c in _MILLS_SERIES.items()) - 1
            if order > 2:
                terms[3][far] = sum(c * p * (p + 1) / x ** (p + 2) for p, c in _MILLS_SERIES.items())
        return terms[: order + 1]

    def from_log_sf(self, log_sf: Array) -> Array:
        return -special.ndtri_exp(log_sf)


class Extreme(Standard):
    """The log of a standard exponential variable, whose survival function is exp(−e^z)."""

    mean, sd = -np.euler_gamma, math.pi / math.sqrt(6)

    def log_pdf(self, z: Array, order: int) -> Terms:
        higher = -exp(z)
        return [z + higher, 1 + higher, higher, higher][: order + 1]

    def log_sf(self, z: Array, order: int) -> Terms:
        return [-exp(z)] * (order + 1)

    def log_cdf(self, z: Array, order: int) -> Terms:
        rate = exp(np.clip(z, -700, 6.55))  # Both keep `growth` finite and positive.
        growth = expm1(rate)
        terms = [np.minimum(z + 700, 0) - log1p(1 / growth)]
        if not order:
            return terms
        ratio = rate / growth
        gap = np.where(rate < 1e-3, -rate * (0.5 + rate / 12), 1 - rate - ratio)
        terms += [ratio, ratio * gap]
        if order > 2:
            terms.append(terms[2] * (gap - ratio) - ratio * rate)
        return terms[: order + 1]

    def from_log_sf(self, log_sf: Array) -> Array:
        return np.log(-log_sf)


# The distribution whose cdf is each link's inverse.
BY_LINK: dict[str, Standard] = {"logit": Logistic(), "probit": Normal(), "cloglog": Extreme()}
