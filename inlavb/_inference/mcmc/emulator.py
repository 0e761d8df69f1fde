"""A cheap guess at θ's log posterior, learnt from the verdicts on the offers of warm-up.

Each offer shows the difference of the log posterior between two points, at one z. That is far more than a draw shows,
so a few thousand fit a few hundred terms. The fit is a logistic regression, so that a hopeless offer needs only to be
predicted hopeless.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, product

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from inlavb._inference.mcmc.envelope import Envelope
from inlavb._model.hyperparameters import Hyperparameters
from inlavb._types import Array

_MOST_DEGREE = 6
_MOST_TERMS = 330
_OFFERS_PER_TERM = 6
_MOST_OFFERS = 5000
_BOUND = 4.0  # Scores are squeezed within it, since a polynomial runs away beyond its points.
_TEMPERATURE = 2.0  # Above 1, unlikely offers count for more. They show the tails.
_HOPELESS = 40.0  # A fall in the log density.
_DECAY = 0.55  # Of a term's prior sd, with each degree.


@dataclass(frozen=True)
class Offers:
    """A row for each: from where, to where, the rise in the log posterior, and what the move added to that."""

    starts: Array
    ends: Array
    rises: Array
    corrections: Array

    @classmethod
    def joined(cls, parts: list["Offers"]) -> "Offers":
        """The latest of them."""
        return cls(*(np.concatenate(table)[-_MOST_OFFERS:] for table in zip(*(vars(one).values() for one in parts))))


@dataclass(frozen=True)
class Emulator:
    """The log posterior less the envelope's log density, up to a constant.

    terms: products of Hermite polynomials in three scores, as rows of the table in `features`.
    misfit: the sd of its errors in the offers that had some chance.
    """

    hypers: Hyperparameters
    envelope: Envelope
    terms: Array
    coefficients: Array
    misfit: float = np.inf

    def __call__(self, theta: Array, log_envelope: Array) -> Array:
        return self.coefficients @ self.features(theta, log_envelope)

    def features(self, theta: Array, log_envelope: Array) -> Array:
        """By feature and point. The prior comes first: where the data say nothing, it is the posterior."""
        scores, log_jacobian = self.envelope.scores(theta)
        squeezed = scores.T / np.sqrt(np.sqrt(1 + np.square(np.square(scores.T / _BOUND))))
        norms = np.sqrt(special.factorial(np.arange(_MOST_DEGREE + 1)))
        table = (hermite_e.hermevander(squeezed, _MOST_DEGREE) / norms).mT.reshape(-1, len(theta))
        features = np.empty((3 + len(self.terms), len(theta)))
        features[0] = np.nan_to_num(self.hypers.log_prior(theta), nan=-1e3, posinf=-1e3, neginf=-1e3)
        features[1] = log_envelope
        features[2] = log_jacobian
        for row, (first, second, third) in zip(features[3:], self.terms.tolist()):
            np.multiply(table[first], table[second], out=row)
            if third:
                row *= table[third]
        return features


def fit_emulator(hypers: Hyperparameters, envelope: Envelope, offers: Offers) -> Emulator | None:
    """None if the offers are too few even for a quadratic."""
    size = hypers.size
    count = min(len(offers.rises) // _OFFERS_PER_TERM, _MOST_TERMS)
    if count < size * (size + 3) // 2:
        return None
    terms = _terms(size)[:count]
    emulator = Emulator(hypers, envelope, terms, np.zeros(0))
    starts, ends = envelope.log_density(offers.starts), envelope.log_density(offers.ends)
    changes = emulator.features(offers.ends, ends) - emulator.features(offers.starts, starts)
    # At a fixed z, moving in any direction loses a little on average.
    design = np.r_[changes, np.ones((1, len(starts)))]
    offset = ends - starts + offers.corrections
    seen = np.clip(np.nan_to_num(offers.rises + offers.corrections, nan=-np.inf), -_HOPELESS, _HOPELESS)
    if not np.isfinite(design).all():
        return None

    degrees = (terms % (_MOST_DEGREE + 1)).sum(axis=1)
    precisions = np.r_[1.0, 1.0, 1.0, _DECAY ** (-2.0 * np.maximum(degrees - 1, 0)), 1.0]
    chances = special.expit(seen / _TEMPERATURE)
    weights, variance = chances * (1 - chances), 0.3
    for _ in range(3):
        weighted = design * np.sqrt(weights)
        gram = weighted @ weighted.T
        gram[np.diag_indices_from(gram)] += variance / 2 * precisions + 1e-10 * np.diag(gram)
        coefficients = np.linalg.solve(gram, design @ (weights * (seen - offset)))
        guessed = offset + coefficients @ design
        errors = np.where(np.abs(seen - guessed) < 1e-6, 1e-6, seen - guessed)
        # With these secants as weights, least squares has the fixed point of the logistic regression.
        weights = np.abs(_TEMPERATURE * (chances - special.expit((seen - errors) / _TEMPERATURE)) / errors)
        variance = weights @ errors**2 / (weights.sum() + 1e-9) / (1 - len(design) / len(seen)) ** 2 + 1e-4
    return replace(emulator, coefficients=coefficients[:-1], misfit=float(np.sqrt(variance)))


@cache
def _terms(size: int) -> Array:
    """The simplest first. A score's degrees take consecutive rows of the table, so row 0 stands for a factor of 1."""
    found = []
    for active in (1, 2, 3):
        for degrees in product(range(1, _MOST_DEGREE + 1), repeat=active):
            if sum(degrees) <= _MOST_DEGREE:
                complexity = sum(degrees) + 0.8 * (active - 1) * (sum(degrees) > 2)
                for scores in combinations(range(size), active):
                    rows = [score * (_MOST_DEGREE + 1) + degree for score, degree in zip(scores, degrees)]
                    found.append((complexity, rows + [0] * (3 - active)))
    return np.array([rows for _, rows in sorted(found)[:_MOST_TERMS]])
