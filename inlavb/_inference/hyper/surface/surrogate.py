"""The posterior of θ's normal scores, with the prior exact and the likelihood kriged from some points."""

import numpy as np
from scipy import special

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import Proposal
from inlavb._inference.hyper.importance.scores import REACH, Scores
from inlavb._inference.hyper.surface.covariance import Covariance, Known
from inlavb._inference.hyper.surface.inputs import Inputs
from inlavb._inference.hyper.surface.kriging import Kriging
from inlavb._inference.hyper.surface.shape import Shape
from inlavb._model.hyperparameters import Hyperparameters
from inlavb._types import Array

_NORMAL_ENDS = 2.5  # The scores at which a marginal's shape is judged.
_NARROW = 0.35  # An sd, in spans.
_LOPSIDED = 0.3  # The log ratio of a marginal's two sides.
_DEPTH = 15.0  # Below the highest log likelihood: where the surface returns to, far from the points.
_CLIFF = 6.0  # A fall in the log density, beyond the usual one, at which a point's steepness is 1.
_DOUBTED_SHARE = 0.05  # Of the draws: those whose weight is greatest for how far out they lie.
_TYPICAL = 0.98  # The share of the draws whose weights count in full in the mean that caps them.
_HEAVIEST = 30.0  # A weight over that mean. One draw where the surface is wrong could otherwise outweigh the rest.
_CAUTION = 1.5  # Sds by which an unsure log density is lowered. So far out, more mass is far less likely than less.


def normal_part(hypers: Hyperparameters, scores: Scores, correlation: Array) -> Array:
    """The curvature of the scores that the data make nearly normal, and zeros for the rest, which may level off."""
    below, above = np.diff(scores.theta(np.outer([-_NORMAL_ENDS, 0, _NORMAL_ENDS], np.ones(hypers.size))), axis=0)
    narrow = below + above < 2 * _NORMAL_ENDS * _NARROW * hypers.spans
    normal = narrow & (np.abs(np.log(above / below)) < _LOPSIDED)
    curvature = np.zeros(correlation.shape)
    curvature[np.ix_(normal, normal)] = np.linalg.inv(correlation[np.ix_(normal, normal)])
    return curvature


class Observed:
    """Points that did not fail, in scores. `known` is their log likelihood less a trend with the given curvature."""

    def __init__(
        self, hypers: Hyperparameters, scores: Scores, inputs: Inputs, curvature: Array, points: list[Conditional]
    ) -> None:
        self.inputs = inputs
        self.hypers = hypers
        self.scores = scores
        self._curvature = curvature
        theta = np.array([point.theta for point in points])
        heights = np.array([point.log_density for point in points])
        gradients = np.array([point.gradient for point in points])
        self.places = places = scores.of_theta(theta)
        self.log_densities = heights + scores.log_volumes(places)

        likelihoods = heights - hypers.log_prior(theta)
        self._level = float(likelihoods.max()) - _DEPTH
        slopes = (gradients - hypers.prior_gradient(theta)) * scores.slopes(places)
        falls = self.log_densities.max() - self.log_densities
        steepness = (np.maximum(falls - hypers.size / 2, 0) / _CLIFF) ** 3
        self.known = Known(
            inputs(places),
            likelihoods - self.trend(places),
            inputs.slopes(places, slopes + places @ curvature),
            steepness,
        )

    def trend(self, places: Array) -> Array:
        return self._level - np.vecdot(places @ self._curvature, places) / 2


class Surrogate:
    def __init__(self, observed: Observed, shape: Shape) -> None:
        self.observed = observed
        self.covariance = Covariance(shape, observed.known)
        self.kriging = Kriging(self.covariance)

    @np.errstate(all="ignore")
    def log_density(self, places: Array) -> Array:
        observed = self.observed
        prior = observed.hypers.log_prior(observed.scores.theta(places)) + observed.scores.log_volumes(places)
        logs = self.kriging(observed.inputs(places)) + observed.trend(places) + prior
        return np.where(np.isfinite(logs) & (np.abs(places).max(axis=1) < REACH), logs, -np.inf)

    def estimate(self, proposal: Proposal, count: int, generator: np.random.Generator) -> Estimate:
        """By weighting so many of a proposal's draws. Kriging can overshoot far from its points, but knows where."""
        observed = self.observed
        draws = proposal.draw(count, generator)
        logs = self.log_density(draws) - proposal.log_density(draws)
        doubted = np.argsort(-logs - np.vecdot(draws, draws) / 4)[: int(_DOUBTED_SHARE * count)]
        sds = self.kriging.sds(observed.inputs(draws[doubted]))
        logs[doubted] -= _CAUTION * sds**3 / (1 + sds**2)
        typical = np.minimum(logs, np.quantile(logs, _TYPICAL, method="lower"))
        logs = np.minimum(logs, special.logsumexp(typical) + np.log(_HEAVIEST / count))
        total = special.logsumexp(logs)
        return Estimate(draws, np.exp(logs - total), count, float(total - np.log(count)))
