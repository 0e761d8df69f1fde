"""The penalised-complexity prior for phi, the spatial share of an areal term."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from inlavb._types import Array
from inlavb.latent._neighbours import Neighbours
from inlavb.priors._base import Density

_LAST_LOGIT = 7.49  # Just inside a piece of the interpolant, so that the next is never computed.


class Distance:
    """d(phi) = √(2 KL) from independent effects, over the directions in which R is not singular.

    Near each end its formula is a difference of large numbers, so there d goes on as a ratio of linear functions,
    with the same value and slope. A prior made from d has a mass of exactly 1 either way.
    """

    def __init__(self, neighbours: Neighbours) -> None:
        self._neighbours = neighbours

    @property
    def _last_logit(self) -> float:
        return _LAST_LOGIT

    def _square(self, logits: Array) -> tuple[Array, Array]:
        """d² and its derivative in the logit of phi."""
        raise NotImplementedError

    @cached_property
    def greatest(self) -> float:
        """d(1), where the covariance is R's pseudo-inverse."""
        return math.sqrt(self._neighbours.trace - self._neighbours.rank + self._neighbours.log_product)

    @cached_property
    def _first_logit(self) -> float:
        """Where d², about (phi · d(1))², is still 10,000 times the rounding error of a determinant."""
        size, nullity, square = self._neighbours.size, self._neighbours.nullity, self.greatest**2
        return math.log(min(max(math.sqrt(1e-9 * size / square), (1e-10 * nullity / square) ** (1 / 3)), 0.05))

    def _inside(self, logits: Array) -> tuple[Array, Array]:
        """d and its derivative in phi."""
        square, slope = self._square(logits)
        return np.sqrt(square), slope / (2 * np.sqrt(square) * special.expit(logits) * special.expit(-logits))

    def __call__(self, phi: Array) -> tuple[Array, Array]:
        """d / d(1), and the log of its derivative."""
        phi = np.clip(phi, 1e-300, 1 - 2**-53)
        logits = special.logit(phi)
        inner = np.clip(logits, self._first_logit, self._last_logit)
        distance, slope = self._inside(inner)
        upper = logits > inner
        gap = np.where(upper, self.greatest - distance, distance)
        reach = special.expit(np.where(upper, -inner, inner))
        bend = slope * reach / gap
        ratio = np.where(logits == inner, 1.0, np.where(upper, 1 - phi, phi) / reach)
        divisor = bend + (1 - bend) * ratio
        gap = gap * ratio / divisor
        share = np.where(upper, self.greatest - gap, gap) / self.greatest
        return share, np.log(slope / (self.greatest * divisor**2))

    def prior(self, u: float, a: float) -> Density:
        """The prior that is exponential in d, with P(phi < u) = a."""
        return Density(f"PCMixing({u:.4g}, {a:.4g})", _Exponential(self, self._rate(self(np.array([u]))[0][0], a)))

    def _rate(self, share: float, mass: float) -> float:
        """The rate, of either sign, that gives an exponential distribution on (0, 1) this mass below `share`."""
        if mass < share:
            return -self._rate(1 - share, 1 - mass)
        low, high = 0.0, -math.log1p(-mass) / share
        for _ in range(60):
            rate = (low + high) / 2
            below = share * special.exprel(-rate * share) / special.exprel(-rate)
            low, high = (rate, high) if below < mass else (low, rate)
        return low


class ConvolutionDistance(Distance):
    """For the covariance (1 − phi) I + phi R⁺."""

    def _square(self, logits: Array) -> tuple[Array, Array]:
        graph, phi = self._neighbours, special.expit(logits)
        excess = graph.trace - graph.rank
        square = phi * excess + graph.rank * np.logaddexp(0, logits) - graph.shifted(logits) + graph.log_product
        return square, phi * (1 - phi) * excess + graph.rank * phi - graph.shifted(logits, 1)


class RInlaDistance(ConvolutionDistance):
    """R-INLA's: it counts the constrained directions, cuts the prior at a logit of 12, and sets the rate uncut."""

    @property
    def _last_logit(self) -> float:
        return 12.0

    def _square(self, logits: Array) -> tuple[Array, Array]:
        square, slope = super()._square(logits)
        nullity, phi = self._neighbours.nullity, special.expit(logits)
        return square + nullity * (np.logaddexp(0, logits) - phi), slope + nullity * phi**2

    @cached_property
    def greatest(self) -> float:
        """Past the cut d is linear in phi, so that the prior of the logit fades there and does not jump."""
        distance, slope = self._inside(np.array([self._last_logit]))
        return float(distance[0] + slope[0] * special.expit(-self._last_logit))

    def _rate(self, share: float, mass: float) -> float:
        return -math.log1p(-mass) / share


class LerouxDistance(Distance):
    """For the precision (1 − phi) I + phi R."""

    @cached_property
    def _last_logit(self) -> float:
        """d is not linear in phi until 1 − phi is below R's least eigenvalue, which the trace bounds."""
        graph = self._neighbours
        trace = (graph.trace - np.count_nonzero(~graph.linked)) / graph.nullity
        return float(np.clip(math.log(trace), _LAST_LOGIT, 2 * _LAST_LOGIT))

    @cached_property
    def _first_logit(self) -> float:
        """R's eigenvalues are bounded above, so d is linear in phi by here on any graph."""
        return -_LAST_LOGIT

    def _square(self, logits: Array) -> tuple[Array, Array]:
        rank, phi, rest = self._neighbours.rank, special.expit(logits), special.expit(-logits)
        value, first, second = (self._neighbours.shifted(-logits, derivative) for derivative in range(3))
        square = first / rest - rank - rank * np.logaddexp(0, -logits) + value
        return square, (first * phi - second) / rest + rank * rest - first


class _Exponential:
    """The log density of phi when d / d(1) is exponential on (0, 1)."""

    def __init__(self, distance: Distance, rate: float) -> None:
        self._distance, self._rate = distance, rate

    def __call__(self, phi: Array) -> Array:
        share, log_slope = self._distance(phi)
        return log_slope - self._rate * share + min(self._rate, 0) - math.log(special.exprel(-abs(self._rate)))
