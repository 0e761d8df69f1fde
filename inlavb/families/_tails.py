"""Three standard distributions on the real line, which underlie the binary, ordinal and survival families.

`log_pdf`, `log_cdf` and `log_sf` return the value and then the derivatives up to `order`, accurate far into the tails.
"""

import math

import numpy as np
from scipy import special

from inlavb._types import Array

# φ(x) / Φ(-x) = x + Σ coefficient / x^power for large x.
_MILLS_SERIES = {1: 1, 3: -2, 5: 10, 7: -74, 9: 706, 11: -8162, 13: 110410}


def rescaled(terms: list[Array], slope: Array | float) -> list[Array]:
    """Turn derivatives in z into derivatives in η, where z = slope · η + constant."""
    return [term * slope**k if k else term for k, term in enumerate(terms)]


def logistic_counts(successes: Array | float, trials: Array | float, z: Array, order: int) -> list[Array]:
    """successes · z − trials · log(1 + e^z) and its derivatives, by one exponential and one logarithm."""
    odds = np.exp(-np.abs(z))
    # Counting from the likelier outcome leaves nothing to cancel in either tail.
    count = successes - trials * ~np.signbit(z)
    terms = [count * z - trials * np.log1p(odds)]
    if order:
        likelier = 1 / (1 + odds)
        rarer = np.multiply(odds, likelier, out=odds)
        expected = trials * rarer
        terms.append(count + np.copysign(expected, z))
    if order > 1:
        terms.append(-expected * likelier)
    if order > 2:
        terms.append(terms[2] * np.copysign(likelier - rarer, -z))
    return terms


class Standard:
    """A distribution of z. The default `log_sf` is that of a symmetric one."""

    mean, sd = 0.0, 1.0

    def log_pdf(self, z: Array, order: int) -> list[Array]:
        raise NotImplementedError

    def log_cdf(self, z: Array, order: int) -> list[Array]:
        raise NotImplementedError

    def log_sf(self, z: Array, order: int) -> list[Array]:
        return rescaled(self.log_cdf(-z, order), -1.0)

    def from_log_sf(self, log_sf: Array) -> Array:
        """The inverse of `log_sf`."""
        raise NotImplementedError


class Logistic(Standard):
    sd = math.pi / math.sqrt(3)

    def log_pdf(self, z: Array, order: int) -> list[Array]:
        return logistic_counts(1.0, 2.0, z, order)

    def log_cdf(self, z: Array, order: int) -> list[Array]:
        return logistic_counts(1.0, 1.0, z, order)

    def from_log_sf(self, log_sf: Array) -> Array:
        return np.log(-np.expm1(log_sf)) - log_sf


class Normal(Standard):
    def log_pdf(self, z: Array, order: int) -> list[Array]:
        constants = np.broadcast_to(-1.0, z.shape), np.broadcast_to(0.0, z.shape)
        return [-0.5 * (z * z + math.log(2 * math.pi)), -z, *constants][: order + 1]

    def log_cdf(self, z: Array, order: int) -> list[Array]:
        value = special.log_ndtr(z)
        if not order:
            return [value]
        ratio = math.sqrt(2 / math.pi) / special.erfcx(z / -math.sqrt(2))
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

    def log_pdf(self, z: Array, order: int) -> list[Array]:
        higher = -np.exp(z)
        return [z + higher, 1 + higher, higher, higher][: order + 1]

    def log_sf(self, z: Array, order: int) -> list[Array]:
        return [-np.exp(z)] * (order + 1)

    def log_cdf(self, z: Array, order: int) -> list[Array]:
        rate = np.exp(np.clip(z, -700, 6.55))  # Both keep `growth` finite and positive.
        growth = np.expm1(rate)
        terms = [np.minimum(z + 700, 0) - np.log1p(1 / growth)]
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
