"""Mixtures of Student distributions to draw scores from, and their fit to weighted points (Cappé and others 2008)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from inlavb._types import Array

_FREEDOM = 6  # Plus the dimension. Fewer would put most draws at the wrong radius where there are many.
_SWEEPS = 12
_EVEN_SHARE = 0.25  # Small components are the tails, which the ends of intervals depend on.


@dataclass(frozen=True)
class Proposal:
    """Each component has a share, a centre, and the Cholesky factor of its scale matrix."""

    shares: Array
    centres: Array
    roots: Array

    @classmethod
    def of(cls, centres: Array, covariances: Array) -> "Proposal":
        return cls(np.full(len(centres), 1 / len(centres)), centres, np.linalg.cholesky(covariances))

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.roots).mT

    def log_parts(self, points: Array) -> Array:
        """Each component's log density times its share, of shape (components, points)."""
        freedom = _FREEDOM + self.size
        power = (freedom + self.size) / 2
        constant = special.gammaln(power) - special.gammaln(freedom / 2) - self.size / 2 * np.log(freedom * np.pi)
        log_volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        squares = np.empty((len(self.shares), len(points)))
        for square, centre, whitening in zip(squares, self.centres, self._whitening):
            white = (points - centre) @ whitening
            square[:] = np.einsum("ij,ij->i", white, white)
        return (constant + np.log(self.shares) - log_volumes)[:, None] - power * np.log1p(squares / freedom)

    def log_density(self, points: Array) -> Array:
        parts = self.log_parts(points)
        top = parts.max(axis=0)
        return top + np.log(np.exp(parts - top).sum(axis=0))

    def widened(self, factor: float) -> "Proposal":
        """Stretched about its own mean."""
        mean = self.shares @ self.centres
        return Proposal(self.shares, mean + factor * (self.centres - mean), factor * self.roots)

    def joined(self, other: "Proposal", share: float) -> "Proposal":
        """With `share` going to the other."""
        shares = np.r_[(1 - share) * self.shares, share * other.shares]
        return Proposal(shares, np.r_[self.centres, other.centres], np.r_[self.roots, other.roots])

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Draws that are spread more evenly than independent ones."""
        levels = _even_levels(count, self.size + 1, generator)
        freedom = _FREEDOM + self.size
        # Wilson and Hilferty's cube is within 0.1% of the chi-squared quantiles here.
        spread = 2 / (9 * freedom)
        chi_squared = np.maximum(1 - spread + np.sqrt(spread) * special.ndtri(levels[:, -1]), 0.1) ** 3
        points = special.ndtri(levels[:, :-1]) / np.sqrt(chi_squared)[:, None]
        owners = systematic(self.shares, count, generator.random())
        for owner in np.unique(owners):
            rows = owners == owner
            points[rows] = self.centres[owner] + points[rows] @ self.roots[owner].T
        return points


def systematic(weights: Array, count: int, offset: float = 0.5) -> Array:
    """Indices in proportion to the weights, in order."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + offset) / count * weights.sum())


def fit_proposal(points: Array, weights: Array, parts: int) -> Proposal:
    """By expectation–maximisation, from slices of equal weight across the points' longest axis."""
    weights = weights / weights.sum()
    effective = 1 / np.sum(weights**2)
    whole = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
    order = np.argsort(points @ np.linalg.eigh(whole)[1][:, -1])
    slices = np.empty(len(points), int)
    slices[order] = np.minimum(parts * np.cumsum(weights[order]), parts - 1)
    belonging = (slices == np.arange(parts)[:, None]) + 1e-6
    for _ in range(_SWEEPS if parts > 1 else 1):
        counts = belonging * weights * effective + 1e-12
        totals = counts.sum(axis=1)
        centres = counts @ points / totals[:, None]
        gaps = points - centres[:, None]
        # One imaginary point with the whole's spread keeps a component from collapsing.
        spreads = ((gaps.mT * counts[:, None]) @ gaps + whole) / (totals[:, None, None] + 1)
        proposal = Proposal(totals / totals.sum(), centres, np.linalg.cholesky(spreads))
        belonging = special.softmax(proposal.log_parts(points), axis=0)
    return Proposal((1 - _EVEN_SHARE) * proposal.shares + _EVEN_SHARE / parts, proposal.centres, proposal.roots)


def _even_levels(count: int, size: int, generator: np.random.Generator) -> Array:
    """A randomly shifted Kronecker sequence in the unit cube, whose steps are the roots of primes."""
    numbers = np.arange(2, 20 * size)
    primes = numbers[np.all((numbers[:, None] % numbers != 0) | (numbers[:, None] == numbers), axis=1)][:size]
    levels = (np.arange(count)[:, None] * np.sqrt(primes) + generator.random(size)) % 1
    return np.clip(levels, 1e-9, 1 - 1e-9)
