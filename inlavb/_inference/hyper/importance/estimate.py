"""The posterior of the scores from a sample of them, with a model of the weights as a control variate.

    E f ≈ mean of f · ŵ over many cheap draws  +  mean of f · (w − ŵ) over the evaluated ones,

where w is the posterior over the proposal, and ŵ the same with a polynomial in place of the log posterior (Owen and
Zhou 2000). The second mean corrects whatever the polynomial misses, and its noise measures the rule's error.
"""

from dataclasses import dataclass

import numpy as np

from inlavb._inference.hyper.importance.polynomial import FOLDS, fit_polynomial
from inlavb._inference.hyper.importance.proposal import Proposal
from inlavb._inference.hyper.importance.scores import REACH
from inlavb._types import Array

_NUMBERS_A_TERM = 3  # Values and slopes for each term of the polynomial.
_MOST_FITTED = 1500  # Points. More would cost the fit more than it gains.
_INTERVAL_END = 1.96


@dataclass(frozen=True)
class Sample:
    """Scores drawn from `proposal`, with their log density and its gradient. The first is -inf where a point failed."""

    proposal: Proposal
    scores: Array
    log_densities: Array
    gradients: Array


class Weights:
    """The sample's weights and a model of them, over a common factor of exp(`log_scale`).

    exact: with the model's in place of those that failed.
    modelled, left_out: the model's at the sample, when fitted with and without each point.
    """

    def __init__(self, sample: Sample, most_terms: int) -> None:
        self.sample = sample
        scores = sample.scores
        self.failed = ~np.isfinite(sample.log_densities)
        log_proposal = sample.proposal.log_density(scores)
        logs = sample.log_densities - log_proposal
        self.log_scale = float(logs.max())
        logs -= self.log_scale

        fitted = np.flatnonzero(~self.failed)[-_MOST_FITTED:]
        own = scores[fitted]
        # The polynomial models the departure from a standard normal.
        values = sample.log_densities[fitted] - self.log_scale + np.sum(own**2, axis=1) / 2
        gradients = sample.gradients[fitted] + own
        terms = min(most_terms, len(fitted) * (scores.shape[1] + 1) // _NUMBERS_A_TERM)
        self._polynomial = fit_polynomial(own, values, gradients, _trust(logs[fitted], gradients), terms)

        self.modelled = self.model(scores, log_proposal)
        self.left_out = self.modelled.copy()
        self.left_out[fitted] = _capped(self._polynomial.left_out, own, log_proposal[fitted])
        self.exact = np.where(self.failed, self.modelled, np.exp(logs))

    def model(self, scores: Array, log_proposal: Array) -> Array:
        return _capped(self._polynomial(scores), scores, log_proposal)

    @property
    def effective(self) -> float:
        return float(self.exact.sum() ** 2 / np.sum(self.exact**2))

    def standard_error(self) -> float:
        """Of the worst end of a 95% interval, in sds, by the first three terms of Cornish and Fisher's expansion."""
        weights = self.exact / self.exact.sum()
        centred = self.sample.scores - weights @ self.sample.scores
        z = np.clip(centred / np.sqrt(weights @ centred**2 + 1e-12), -3, 3)
        residuals = ((self.exact - self.left_out) / self.exact.sum())[:, None]
        odd = z + (_INTERVAL_END**2 - 1) / 6 * (z**3 - 3 * z)
        even = _INTERVAL_END / 2 * (z**2 - 1)
        noise = np.sqrt(np.sum((residuals * np.c_[odd + even, odd - even]) ** 2, axis=0)).max()
        # A few points that hold all the weight agree with each other, and say nothing.
        return float(max(noise, _INTERVAL_END * FOLDS / self.effective**1.5))


@dataclass(frozen=True)
class Estimate:
    """Scores with masses that sum to 1: the cheap draws, then the sample's corrections, which may be negative."""

    scores: Array
    masses: Array
    cheap: int
    log_evidence: float


def estimate(weights: Weights, count: int, generator: np.random.Generator) -> Estimate:
    sample = weights.sample
    cheap = sample.proposal.draw(count, generator)
    modelled = weights.model(cheap, sample.proposal.log_density(cheap)) / count
    corrections = (weights.exact - weights.modelled) / len(sample.scores)
    total = modelled.sum() + corrections.sum()
    if total < modelled.sum() / 2:  # The model has mass that the sample denies, so the sample stands alone.
        modelled = np.zeros(count)
        corrections = weights.exact / len(sample.scores)
        total = corrections.sum()
    masses = np.r_[modelled, corrections] / total
    return Estimate(np.r_[cheap, sample.scores], masses, count, float(np.log(total) + weights.log_scale))


def _capped(polynomial: Array, scores: Array, log_proposal: Array) -> Array:
    """No modelled weight exceeds all those seen."""
    logs = polynomial - np.sum(scores**2, axis=1) / 2 - log_proposal
    return np.exp(np.minimum(logs, 0)) * (np.abs(scores).max(axis=1) < REACH)


def _trust(log_weights: Array, gradients: Array) -> Array:
    """Points of little weight, or on a cliff, must not bend the fit where the mass is."""
    fall = np.maximum(np.quantile(log_weights, 0.7) - log_weights, 0)
    return 1 / np.sqrt(1 + (fall / 2) ** 4 + np.mean(gradients**2, axis=1))
