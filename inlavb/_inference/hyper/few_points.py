"""Integration over θ with a few points for each hyperparameter, where a point is dear.

Short walks along the ridges give normal scores, in which the posterior is nearly normal. What departs from that is
kriged from the points' values and exact gradients, and the result is integrated in the posterior's place. The corners
of simplexes that span it are added until the ends of its intervals are known well enough.
"""

import numpy as np
from scipy import special

from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import Proposal, systematic
from inlavb._inference.hyper.importance.ridges import Outline
from inlavb._inference.hyper.importance.scores import Scores
from inlavb._inference.hyper.importance.summarise import hermite_moments, joint_draws, marginals_of
from inlavb._inference.hyper.kriging import Kriging
from inlavb._inference.hyper.weighted_points import Integration, calibrate
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT
from inlavb._model.model import Model
from inlavb._types import Array

_DRAWS = 32_768
_ERROR_DRAWS = 1000
_WIDENING = 1.5  # Of the variance of the draws that integrate the surrogate.
_MOST_SIMPLEXES = 4
_WORST_OF_MANY = 2.0  # Standard errors. The largest of a dozen errors is about this.
_LEAST_NOISE = 0.003  # Of a point, over the departure's sd. Its field is not quite at the mode.
_CLIFF = 25.0  # A fall in the log density at which a point's noise matches that sd.
_MEAN_FIRST = 3.0  # How much more a mean counts than a higher moment, where the points cannot match them all.
_ERROR_A_SPREAD = 0.15  # Posterior sds. So few points miss a mixture's tails by this, as found on simulated maps.
_LEVELS = np.array([0.025, 0.975])


class _Surrogate:
    """The posterior of the scores, from some points."""

    def __init__(
        self, points: list[Conditional], scores: Scores, correlation: Array, draws: Array, logs: Array
    ) -> None:
        """`draws` are scores from a proposal, whose log density at them is `logs`."""
        self.places = scores.of_theta(np.array([point.theta for point in points]))
        heights = np.array([point.log_density for point in points])
        values, gradients = scores.log_density(self.places, heights, np.array([point.gradient for point in points]))
        top = values.max()
        root = np.linalg.cholesky(correlation)
        self._whitening = np.linalg.inv(root).T
        white = self.places @ self._whitening
        noise = _LEAST_NOISE + ((top - values) / _CLIFF) ** 3
        self._departure = Kriging(white, values - top + np.vecdot(white, white) / 2, gradients @ root + white, noise)

        white = draws @ self._whitening
        log_weights = self._departure(white) - np.vecdot(white, white) / 2 - logs
        masses = special.softmax(log_weights)
        log_evidence = top + special.logsumexp(log_weights) - np.log(len(draws))
        self.found = Estimate(draws, masses, len(draws), float(log_evidence))
        self.mean = masses @ draws
        covariance = ((draws - self.mean).T * masses) @ (draws - self.mean) + 1e-9 * np.eye(len(root))
        self.sds = np.sqrt(np.diag(covariance))
        self.root = np.linalg.cholesky(covariance)
        order = np.argsort(draws, axis=0).T
        self.quantiles = np.array(
            [np.interp(_LEVELS, np.cumsum(masses[own]), column[own]) for own, column in zip(order, draws.T)]
        )

    def standard_error(self) -> float:
        """Of the worst end of a 95% interval, in sds, from what kriging leaves unknown."""
        draws = self.found.scores[systematic(self.found.masses, _ERROR_DRAWS)]
        ends = special.ndtri(_LEVELS)
        below = draws.T[:, None] < self.quantiles[:, :, None]
        influences = (below - below.mean(axis=2, keepdims=True)) * (np.sqrt(2 * np.pi) * np.exp(ends**2 / 2))[:, None]
        weights = influences.reshape(-1, len(draws)) / len(draws)
        return float(self._departure.errors(draws @ self._whitening, weights).max())

    def weights(self) -> Array:
        """Those under which the points come closest to the scores' covariances, and each one's first four moments."""
        one, other = np.triu_indices(len(self.sds), 1)

        def features(places: Array) -> Array:
            standard = (places - self.mean) / self.sds
            return np.c_[standard * _MEAN_FIRST, hermite_moments(standard, 4), standard[:, one] * standard[:, other]]

        squares = np.sum(np.linalg.solve(self.root, (self.places - self.mean).T) ** 2, axis=0)
        weights = special.softmax(-np.maximum(squares - len(self.sds), 0) / 2)
        return calibrate(weights, features(self.places), self.found.masses @ features(self.found.scores))


def integrate_with_few(approximation: Approximation, runner: Runner, outline: Outline) -> Integration | None:
    """None if the posterior is too irregular for so few points."""
    generator = np.random.default_rng(runner.seed)
    hypers = approximation.model.hypers
    scores = Scores.of(outline.marginals)
    proposal = Proposal.of(np.zeros((1, hypers.size)), _WIDENING * outline.correlation[None])
    draws = proposal.draw(_DRAWS, generator)
    given = scores, outline.correlation, draws, proposal.log_density(draws)

    mode = outline.starts[0]
    points = [mode, *outline.visited]
    surrogate = _Surrogate(points, *given)
    for place in range(_MOST_SIMPLEXES):
        # Opposite simplexes together are exact to the third degree.
        if place % 2 == 0:
            white = _simplex(hypers.size, generator)
        theta = scores.theta(surrogate.mean + (-1) ** place * white @ surrogate.root.T)
        points += runner.evaluate(approximation, theta, [mode] * len(theta))
        if any(point.problem for point in points):
            return None
        surrogate = _Surrogate(points, *given)
        error = _WORST_OF_MANY * surrogate.standard_error()
        if error > DEFAULT.too_irregular:
            return None
        if error < DEFAULT.few_points_error:
            break
    else:
        return None

    marginals = marginals_of(surrogate.found, scores)
    correlated = any(hyper.size > 3 for hyper in hypers.free)
    weights = surrogate.weights()
    return Integration(
        points=points,
        weights=weights,
        marginals=marginals,
        log_evidence=surrogate.found.log_evidence,
        description=f"a surface kriged from the gradients at {len(points):,} points",
        findings=outline.findings,
        error=max(error, _ERROR_A_SPREAD * _spread(approximation.model, points, weights)),
        joint=joint_draws(surrogate.found, marginals, generator) if correlated else None,
    )


def _spread(model: Model, points: list[Conditional], weights: Array) -> float:
    """How much a node's log sd varies with θ, in the term where it varies most."""
    logs = np.log(np.abs([point.covariance[model.pattern.diagonal] for point in points]) + 1e-300) / 2
    variances = weights @ (logs - weights @ logs) ** 2
    return max(float(np.sqrt(variances[part.nodes].mean())) for part in model.components)


def _simplex(size: int, generator: np.random.Generator) -> Array:
    """The corners of a regular one in a random orientation. Their covariance is the identity."""
    basis = np.linalg.qr(np.c_[np.ones(size + 1), generator.standard_normal((size + 1, size))])[0][:, 1:]
    return basis * np.sqrt(size + 1)
