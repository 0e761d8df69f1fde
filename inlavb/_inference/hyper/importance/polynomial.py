"""A polynomial in the scores, fitted to a log density's values and gradients.

A point gives one number for each hyperparameter and one more, so a few hundred points fit several hundred terms. The
terms are products of Hermite polynomials in up to three scores, the simplest first.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np
from numpy.polynomial import hermite_e
from scipy import linalg, special

from inlavb._types import Array

FOLDS = 4
_MOST_DEGREE = 7
_MOST_TERMS = 1400
_BOUND = 4.5  # Scores are squeezed within it, since a polynomial runs away beyond its points.
_NESTED = (1.0, 0.5, 0.25)  # Shares of the terms beyond the quadratic ones.
_RIDGE = 0.01  # On a quadratic term.
_DECAY = 2.5  # The ridge grows by this factor with each degree.
_NUMBERS_AT_ONCE = 400_000


@cache
def _all_terms(size: int) -> tuple[Array, Array]:
    """Each term's three coordinates and their degrees, of which the unused are 0."""
    terms: list[tuple[float, tuple, tuple]] = [(0.0, (0, 0, 0), (0, 0, 0))]
    for active in (1, 2, 3):
        for degrees in product(range(1, _MOST_DEGREE + 1), repeat=active):
            complexity = sum(degrees) + 0.7 * (active - 1) * (sum(degrees) > 2)
            if complexity <= _MOST_DEGREE + 0.5:
                padding = (0,) * (3 - active)
                terms += [(complexity, own + padding, degrees + padding) for own in combinations(range(size), active)]
    terms.sort()
    return np.array([term[1] for term in terms[:_MOST_TERMS]]), np.array([term[2] for term in terms[:_MOST_TERMS]])


@dataclass(frozen=True)
class Basis:
    coordinates: Array
    degrees: Array

    @classmethod
    def of(cls, size: int, count: int) -> "Basis":
        coordinates, degrees = _all_terms(size)
        return cls(coordinates[:count], degrees[:count])

    def values(self, scores: Array) -> Array:
        """By term and point."""
        table = _hermite(_squeezed(scores.T))
        first, second, third = (table[self.coordinates[:, place], self.degrees[:, place]] for place in range(3))
        first *= second
        first *= third
        return first

    def slopes(self, scores: Array, coordinate: int) -> tuple[Array, Array]:
        """The terms that hold a coordinate, and their derivatives in it, by term and point."""
        terms = np.flatnonzero(((self.coordinates == coordinate) & (self.degrees > 0)).any(axis=1))
        squeezed = _squeezed(scores.T)
        table = _hermite(squeezed)
        own = table[coordinate].copy()
        squeeze = (1 - (squeezed[coordinate] / _BOUND) ** 4) ** 1.25
        table[coordinate, 1:] = np.sqrt(np.arange(1, _MOST_DEGREE + 1))[:, None] * own[:-1] * squeeze
        return terms, table[self.coordinates[terms], self.degrees[terms]].prod(axis=1)


def _squeezed(scores: Array) -> Array:
    return scores / (1 + (scores / _BOUND) ** 4) ** 0.25


def _hermite(scores: Array) -> Array:
    """Orthonormal under the standard normal, by coordinate, degree and point."""
    table = hermite_e.hermevander(scores, _MOST_DEGREE) / np.sqrt(special.factorial(np.arange(_MOST_DEGREE + 1)))
    return np.ascontiguousarray(table.mT)


@dataclass(frozen=True)
class Polynomial:
    """The least of a few nested fits, a row of `coefficients` each.

    Beyond their points they part ways, and a density that is too low there does less harm than one that is too high.
    `left_out` holds each fitted point's value from fits without it.
    """

    basis: Basis
    coefficients: Array
    left_out: Array

    def __call__(self, scores: Array) -> Array:
        parts = np.array_split(scores, 1 + len(scores) * self.coefficients.shape[1] // _NUMBERS_AT_ONCE)
        return np.concatenate([np.min(self.coefficients @ self.basis.values(part), axis=0) for part in parts])


def fit_polynomial(scores: Array, values: Array, gradients: Array, trust: Array, terms: int) -> Polynomial:
    """By least squares, in which each point's errors are multiplied by its `trust`."""
    size = scores.shape[1]
    basis = Basis.of(size, terms)
    rows = basis.values(scores)
    grams = np.zeros((FOLDS, len(rows), len(rows)))
    pulls = np.zeros((FOLDS, len(rows)))
    folds = [slice(fold, None, FOLDS) for fold in range(FOLDS)]
    for gram, pull, fold in zip(grams, pulls, folds):
        weighted = rows[:, fold] * trust[fold]
        gram += weighted @ weighted.T
        pull += weighted @ (values * trust)[fold]
    for coordinate in range(size):
        own, slopes = basis.slopes(scores, coordinate)
        for gram, pull, fold in zip(grams, pulls, folds):
            weighted = slopes[:, fold] * trust[fold]
            gram[np.ix_(own, own)] += weighted @ weighted.T
            pull[own] += weighted @ (gradients[:, coordinate] * trust)[fold]

    penalties = _RIDGE * _DECAY ** (basis.degrees.sum(axis=1) - 2.0)
    penalties[0] = 1e-6
    whole_gram = grams.sum(axis=0) + np.diag(penalties)
    whole_pull = pulls.sum(axis=0)
    quadratic = min((size + 1) * (size + 2) // 2, len(rows))
    lengths = [quadratic + int(share * (len(rows) - quadratic)) for share in _NESTED]
    left_out = np.empty(len(scores))
    for gram, pull, fold in zip(grams, pulls, folds):
        left_out[fold] = np.min(_nested_fits(whole_gram - gram, whole_pull - pull, lengths) @ rows[:, fold], axis=0)
    return Polynomial(basis, _nested_fits(whole_gram, whole_pull, lengths), left_out)


def _nested_fits(gram: Array, pull: Array, lengths: list[int]) -> Array:
    """With the first so many terms. A leading block of a Cholesky factor is that of the leading block."""
    root = linalg.cholesky(gram + np.diag(1e-10 * np.diag(gram)), lower=True, overwrite_a=True, check_finite=False)
    half = linalg.solve_triangular(root, pull, lower=True)
    truncated = half[:, None] * (np.arange(len(half))[:, None] < lengths)
    return linalg.solve_triangular(root, truncated, lower=True, trans="T").T
