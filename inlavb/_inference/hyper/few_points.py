"""Integration over θ with about three points for each hyperparameter, where a point takes seconds.

Short walks along the ridges give normal scores. A polynomial in those is fitted to the points' values and exact
gradients, and is integrated in the posterior's place. The corners of a simplex that spans that posterior then test it:
how far they move the ends of its intervals is the rule's error. More simplexes follow while that is large.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.polynomial import fit_polynomial
from inlavb._inference.hyper.importance.proposal import Proposal
from inlavb._inference.hyper.importance.ridges import Outline
from inlavb._inference.hyper.importance.scores import Scores
from inlavb._inference.hyper.importance.summarise import hermite_moments, joint_draws, marginals_of
from inlavb._inference.hyper.weighted_points import Integration, calibrate
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT
from inlavb._types import Array

_DRAWS = 32_768
_WIDENING = 1.5  # Of the variance of the draws that integrate the polynomial.
_MOST_SIMPLEXES = 4
_LEAST_RADIUS = 2.0  # In sds. The ends of 95% intervals are what the corners must test.
_LEAST_ERROR = 0.03  # Posterior sds, however well the corners agree.
_MEAN_FIRST = 3.0  # How much more a mean counts than a higher moment, where the points cannot match them all.
_LEVELS = np.array([0.025, 0.5, 0.975])


@dataclass
class _Surrogate:
    """The posterior of the scores under the polynomial."""

    found: Estimate

    def __post_init__(self) -> None:
        scores, masses = self.found.scores, self.found.masses
        self.mean = masses @ scores
        self.covariance = ((scores - self.mean).T * masses) @ (scores - self.mean)
        self.root = np.linalg.cholesky(self.covariance + 1e-9 * np.eye(len(self.mean)))
        order = np.argsort(scores, axis=0).T
        self.quantiles = np.array(
            [np.interp(_LEVELS, np.cumsum(masses[own]), column[own]) for own, column in zip(order, scores.T)]
        )

    def distance(self, other: "_Surrogate") -> float:
        """The largest gap in a quantile, in sds."""
        return float(np.max(np.abs(self.quantiles - other.quantiles).T / np.sqrt(np.diag(self.covariance))))


def integrate_with_few(approximation: Approximation, runner: Runner, outline: Outline) -> Integration | None:
    """None if the posterior is too irregular for so few points."""
    generator = np.random.default_rng(runner.seed)
    hypers = approximation.model.hypers
    scores = Scores.of(outline.marginals)
    proposal = Proposal.of(np.zeros((1, hypers.size)), _WIDENING * outline.correlation[None])
    draws = proposal.draw(_DRAWS, generator)
    log_proposal = proposal.log_density(draws)

    dearest = approximation.work > DEFAULT.integration_work
    tolerance = DEFAULT.fewest_points_error if dearest else DEFAULT.few_points_error
    mode = outline.starts[0]
    known = [mode, *outline.visited]
    corners: list[Conditional] = []
    surrogate = _fit(known, scores, draws, log_proposal)
    for place in range(_MOST_SIMPLEXES):
        # Opposite simplexes together are exact to the third degree.
        if place % 2 == 0:
            white = _simplex(hypers.size, generator)
        theta = scores.theta(surrogate.mean + (-1) ** place * white @ surrogate.root.T)
        corners += runner.evaluate(approximation, theta, [mode] * len(theta))
        if any(point.problem for point in corners):
            return None
        previous, surrogate = surrogate, _fit(known + corners, scores, draws, log_proposal)
        error = surrogate.distance(previous)
        if error < tolerance:
            break
    else:
        return None

    marginals = marginals_of(surrogate.found, scores)
    correlated = any(hyper.size > 3 for hyper in hypers.free)
    return Integration(
        points=known + corners,
        weights=_weights(known + corners, scores, surrogate),
        marginals=marginals,
        log_evidence=surrogate.found.log_evidence,
        description=f"a polynomial fitted to the gradients at {len(known) + len(corners):,} points",
        findings=outline.findings,
        error=max(error, _LEAST_ERROR),
        spacing=1.0,
        joint=joint_draws(surrogate.found, marginals, generator) if correlated else None,
    )


def _fit(points: list[Conditional], scores: Scores, draws: Array, log_proposal: Array) -> _Surrogate:
    places = scores.of_theta(np.array([point.theta for point in points]))
    logs = np.array([point.log_density for point in points])
    values, gradients = scores.log_density(places, logs, np.array([point.gradient for point in points]))
    top = values.max()
    trust = 1 / np.sqrt(1 + ((top - values) / 5) ** 4)  # A point on a cliff must not bend the fit where the mass is.

    # The polynomial models the departure from a standard normal.
    departures = values - top + np.sum(places**2, axis=1) / 2
    polynomial = fit_polynomial(places, departures, gradients + places, trust, gradients.size)
    modelled = np.minimum(polynomial(draws) - np.sum(draws**2, axis=1) / 2, 1) - log_proposal
    log_evidence = top + special.logsumexp(modelled) - np.log(len(draws))
    return _Surrogate(Estimate(draws, special.softmax(modelled), len(draws), float(log_evidence)))


def _simplex(size: int, generator: np.random.Generator) -> Array:
    """The corners of a regular one in a random orientation. At a radius of √size their covariance is the identity."""
    basis = np.linalg.qr(np.c_[np.ones(size + 1), generator.standard_normal((size + 1, size))])[0][:, 1:]
    return basis * np.sqrt((size + 1) / size) * max(np.sqrt(size), _LEAST_RADIUS)


def _weights(points: list[Conditional], scores: Scores, surrogate: _Surrogate) -> Array:
    """Those under which the points come closest to the scores' covariances, and to each one's first four moments."""
    sds = np.sqrt(np.diag(surrogate.covariance))
    one, other = np.triu_indices(len(sds), 1)

    def features(places: Array) -> Array:
        standard = (places - surrogate.mean) / sds
        return np.c_[standard * _MEAN_FIRST, hermite_moments(standard, 4), standard[:, one] * standard[:, other]]

    places = scores.of_theta(np.array([point.theta for point in points]))
    squares = np.sum(np.linalg.solve(surrogate.root, (places - surrogate.mean).T) ** 2, axis=0)
    weights = special.softmax(-np.maximum(squares - len(sds), 0) / 2)
    return calibrate(weights, features(places), surrogate.found.masses @ features(surrogate.found.scores))
