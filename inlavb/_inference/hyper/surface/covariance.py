"""The covariance of a Gaussian process's values and slopes at some points, and how likely those make its shape.

The log correlation is a sum φ = Σ φⱼ(δⱼ), so a slope has the covariance K φⱼ′ with a value, and −K (φⱼ′ φₖ′ + φⱼ″ if
j = k) with another slope (Morris, Mitchell and Ylvisaker 1993).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from inlavb._inference.hyper.importance.scores import look_up
from inlavb._inference.hyper.surface.shape import Shape
from inlavb._types import Array

_SLOPE_NOISE = 4.0  # The variance of a slope's error, over that of a value's.
_JITTER = 1e-10  # A share of each variance, which keeps the matrix positive definite.


@dataclass(frozen=True)
class Known:
    """A function's values and slopes at some scores. `steepness` multiplies the sd of each one's error on a cliff."""

    scores: Array
    values: Array
    slopes: Array
    steepness: Array

    def take(self, places: Array | slice) -> "Known":
        return Known(self.scores[places], self.values[places], self.slopes[places], self.steepness[places])

    @property
    def numbers(self) -> Array:
        """The values, then the slopes along each coordinate in turn."""
        return np.concatenate([self.values, self.slopes.T.ravel()])


class Pairs:
    """The correlations of two sets of clocks, and the parts of their derivatives, by coordinate and pair."""

    def __init__(self, couplings: Array, one: Array, other: Array) -> None:
        self.gaps = one[:, :, None] - other[:, None]
        self.bumps = np.exp(self.gaps * self.gaps * -0.5)
        self.bumps *= couplings[:, None, None]
        self.correlations = np.exp(self.bumps.sum(axis=0) - couplings.sum())


class Covariance:
    """Of the known numbers, with the slopes taken along the clocks."""

    def __init__(self, shape: Shape, known: Known) -> None:
        self.shape = shape
        self.known = known
        self.clocks = look_up(shape.clocks, known.scores)
        size, count = self.clocks.shape
        self._pairs = pairs = Pairs(shape.couplings, self.clocks, self.clocks)
        self._first = -pairs.gaps * pairs.bumps
        self._second = -pairs.gaps * self._first - pairs.bumps

        ones = np.ones((1, count, count))
        left = np.concatenate([ones, self._first]) * pairs.correlations
        right = np.concatenate([ones, -self._first])
        blocks = np.multiply(left[:, :, None], right.transpose(1, 0, 2), order="C")
        along = np.arange(1, size + 1)
        blocks[along, :, along] -= pairs.correlations * self._second
        matrix = blocks.reshape((size + 1) * count, -1)

        self._rates = np.concatenate([np.ones(count), look_up(shape.rates, known.scores).ravel()])
        by_point = shape.noises[:, None] * [np.ones(count), known.steepness**2] / shape.variance
        self._noises = np.hstack([by_point, *[_SLOPE_NOISE * by_point] * size]) / self._rates**2
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += self._noises.sum(axis=0) + _JITTER * diagonal
        self.root, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        self.failed = bool(failed)
        self._numbers = known.numbers / self._rates
        self.weights = lapack.dpotrs(self.root, self._numbers, lower=1)[0]

    @property
    def misfit(self) -> float:
        """The mean square of the whitened numbers, which is about 1 if the shape is right."""
        return float(self._numbers @ self.weights / self.shape.variance / len(self.weights))

    def log_likelihood(self) -> float:
        if self.failed:
            return -np.inf
        each = self.misfit + np.log(self.shape.variance)
        return float(-each * len(self.weights) / 2 - np.log(self.root.diagonal() * self._rates).sum())

    def gradient(self) -> Array:
        """Of the log likelihood in the shape's numbers: ½ tr((ααᵀ − C⁻¹) dC) through the correlations' parts."""
        size, count = self.clocks.shape
        inverse = lapack.dpotri(self.root, lower=1)[0]
        pull = np.outer(self.weights, self.weights / self.shape.variance)
        pull -= inverse
        pull -= inverse.T
        own = pull.reshape(-1)[:: len(pull) + 1]
        own += inverse.diagonal()
        by_noise = self._noises * own
        by_scale = self._numbers * self.weights / self.shape.variance - 1 - by_noise.sum(axis=0)

        blocks = pull.reshape(size + 1, count, size + 1, count)
        pairs, first, second = self._pairs, self._first, self._second
        mixed = blocks[1:, :, 0]
        paired = np.einsum("aibj,bij->aij", blocks[1:, :, 1:], first)
        by_second = -np.einsum("aiaj->aij", blocks[1:, :, 1:]) * pairs.correlations
        by_first = (mixed - paired) * pairs.correlations
        by_first -= by_first.mT
        by_log = blocks[0, :, 0] + np.sum(first * (mixed - mixed.mT - paired), axis=0)
        by_log = by_log * pairs.correlations + np.sum(by_second * second, axis=0)

        by_bump = by_log * pairs.bumps + by_first * first + by_second * second
        by_coupling = (by_bump.sum(axis=(1, 2)) - by_log.sum() * self.shape.couplings) / 2
        by_gap = by_log * first + by_first * second + by_second * (pairs.gaps * pairs.gaps - 3) * first
        by_logs = np.concatenate([by_coupling, [by_scale.sum()], by_noise.sum(axis=1)])
        return self.shape.gradient(self.known.scores, by_gap.sum(axis=2), by_scale[count:].reshape(size, -1), by_logs)
