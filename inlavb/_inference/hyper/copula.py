"""Integration over many hyperparameters, by importance sampling with a smooth model of the weights.

A walk along each coordinate's ridge gives its rough marginal, long tails included. A Gaussian copula joins these
into the proposal, so that θ is an increasing map of normal scores. The log weights and their gradients at the
sampled points are then fitted by a polynomial in the scores, which corrects the marginals at no further cost.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from inlavb._distributions.marginal import Marginal, marginal_from_logs
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.adaptive_mixture import integrate_by_population
from inlavb._inference.hyper.lattice.grow import integrate_on_lattice
from inlavb._inference.hyper.ridges import profiles
from inlavb._inference.hyper.search import Peak
from inlavb._inference.hyper.weighted_points import Integration, calibrate
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array

_SCORES = np.linspace(-4.2, 4.2, 169)
_BENT = 0.6  # The share of points that count, below which the copula is a poor fit.
_POPULATION_WORK = 1e10  # Nanoseconds.
_CHEAP_DRAWS = 20_000


@dataclass
class Proposal:
    """θ's coordinate j is `maps[j]` at a score, and the scores are root · (standard normal numbers)."""

    maps: Array
    root: Array

    def theta(self, scores: Array) -> tuple[Array, Array, Array]:
        """θ, its slope in each score, and the derivative of that slope's log."""
        slopes = np.gradient(self.maps, _SCORES, axis=1)
        bends = np.gradient(np.log(slopes), _SCORES, axis=1)
        tables = (
            np.column_stack([np.interp(score, _SCORES, row) for score, row in zip(scores.T, table)])
            for table in (self.maps, slopes, bends)
        )
        return tuple(tables)  # type: ignore[return-value]


def _map_of(marginal: Marginal) -> Array:
    """A smooth map from normal scores to the marginal. It goes on straight beyond 3.3, where little is known."""
    inner = np.clip(_SCORES, -3.3, 3.3)
    slopes = np.gradient(marginal.quantile(special.ndtr(_SCORES)), _SCORES)
    known = inner == _SCORES
    smooth = hermite_e.hermefit(_SCORES[known], np.log(slopes[known]), 6, w=np.exp(-(_SCORES[known] ** 2) / 8))
    slopes = np.exp(hermite_e.hermeval(inner, smooth))
    values = np.r_[0, np.cumsum((slopes[1:] + slopes[:-1]) / 2 * np.diff(_SCORES))]
    return values - values[len(values) // 2] + marginal.quantile(0.5)


class _Surrogate:
    """A polynomial in the scores, with terms to the third degree, fitted to log weights and their gradients."""

    def __init__(self, scores: Array, logs: Array, gradients: Array) -> None:
        count, size = scores.shape
        # Each term is a product of three factors. Factor `size` is the number 1.
        terms = np.array([(a, b, c) for a in range(size + 1) for b in range(a, size + 1) for c in range(b, size + 1)])
        distinct = (terms[:, 0] < terms[:, 1]) & (terms[:, 1] < terms[:, 2]) & (terms[:, 2] < size)
        self._terms = terms = terms if size <= 8 else terms[~distinct]
        factors = np.c_[scores, np.ones(count)][:, terms]
        slopes = np.zeros((count, size + 1, len(terms)))
        for place in range(3):
            slopes[:, terms[:, place], np.arange(len(terms))] += np.delete(factors, place, axis=2).prod(axis=2)
        # Points of little weight must not bend the fit where the mass is.
        trust = 1 / (1 + np.maximum(np.median(logs) - logs, 0) ** 2 + np.sum(gradients**2, axis=1) / size)
        rows = np.concatenate([factors.prod(axis=2)[:, None], slopes[:, :size]], axis=1) * trust[:, None, None]
        wanted = np.c_[logs, gradients] * trust[:, None]
        rows = rows.reshape(-1, len(terms))
        ridge = 1e-6 + 0.1 * (terms[:, 2] < size)
        self._coefficients = np.linalg.solve(rows.T @ rows + np.diag(ridge), rows.T @ wanted.ravel())
        self._ceiling = logs.max() + 0.5

    def __call__(self, scores: Array) -> Array:
        padded, size = np.c_[np.clip(scores, -3.3, 3.3), np.ones(len(scores))], scores.shape[1] + 1
        tensor = np.zeros((size,) * 3)
        tensor[tuple(self._terms.T)] = self._coefficients
        total = sum(padded[:, a] * np.sum((padded @ tensor[a]) * padded, axis=1) for a in range(size))
        return np.minimum(total, self._ceiling)


def _balanced_normals(count: int, size: int, generator: np.random.Generator) -> Array:
    """Draws whose first three moments are exactly the standard normal's."""
    half = generator.standard_normal((count // 2, size))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])


def _sample(
    approximation: Approximation, runner: Runner, peak: Peak, proposal: Proposal, white: Array
) -> tuple[list[Conditional], Array, Array, Array]:
    """The points that did not fail: their scores, log weights, and the gradients of those."""
    scores = np.clip(white @ proposal.root.T, _SCORES[0], _SCORES[-1])
    theta, slopes, bends = proposal.theta(scores)
    points = runner.evaluate(approximation, theta, [peak.point] * len(theta))
    good = np.array([not point.problem for point in points])
    inverse = np.linalg.inv(proposal.root)
    white = scores @ inverse.T
    logs = np.array([point.log_density for point in points]) + np.log(slopes).sum(axis=1) + np.sum(white**2, axis=1) / 2
    logs += np.log(np.diag(proposal.root) * np.sqrt(2 * np.pi)).sum()
    gradients = np.array([point.gradient for point in points]) * slopes + bends + white @ inverse
    return [point for point in points if not point.problem], scores[good], logs[good], gradients[good]


def _tilted(proposal: Proposal, scores: Array, weights: Array) -> list[Marginal]:
    """Each marginal of the proposal, times a smooth estimate of the mean weight given that score."""
    marginals = []
    for column, values in zip(scores.T, proposal.maps):
        bins = np.clip(np.rint(column / 0.25).astype(int), -13, 13) + 13
        counts = np.bincount(bins, minlength=27)
        means = np.bincount(bins, weights, 27) / np.maximum(counts, 1) * len(weights)
        tilt = hermite_e.hermefit(np.linspace(-3.25, 3.25, 27), np.log(means + 1e-4), 5, w=np.sqrt(counts))
        logs = hermite_e.hermeval(np.clip(_SCORES, -3.25, 3.25), tilt) - _SCORES**2 / 2
        marginals.append(marginal_from_logs(values, logs - np.log(np.gradient(values, _SCORES)), 12))
    return marginals


def integrate_by_sampling(approximation: Approximation, runner: Runner, peak: Peak) -> Integration:
    covariance, generator = np.linalg.inv(peak.curvature), np.random.default_rng(runner.seed)
    size, sds = len(covariance), np.sqrt(np.diag(covariance))
    marginals, findings, stretches = profiles(approximation, runner, peak)
    correlation = covariance / np.outer(sds, sds)
    count = 2 * int(np.clip(5e8 / approximation.work, 4 * size + 8, 10 * size + 150))
    cheap = _balanced_normals(_CHEAP_DRAWS, size, generator)
    worst, affordable = 1.0, int(min(_POPULATION_WORK / approximation.work, 1200 * size))
    for remaining in reversed(range(4)):
        proposal = Proposal(np.array([_map_of(marginal) for marginal in marginals]), np.linalg.cholesky(correlation))
        points, scores, logs, gradients = _sample(
            approximation, runner, peak, proposal, _balanced_normals(count, size, generator)
        )
        centre = np.median(logs)
        many = cheap @ proposal.root.T
        surrogate = _Surrogate(scores, logs - centre, gradients)
        modelled = surrogate(many)
        smooth = special.softmax(modelled)
        marginals = _tilted(proposal, many, smooth)
        efficiency = min(1 / np.sum(special.softmax(logs) ** 2) / count, 1 / np.sum(smooth**2) / len(smooth))
        worst = min(worst, efficiency)
        # A copula can be made to fit the bulk of a posterior that bends, but it then misses the tails unseen.
        if worst < _BENT and size == 4 and affordable >= 700:
            return integrate_on_lattice(approximation, runner, [peak])
        if worst < _BENT and stretches and affordable >= 60 * size:
            integration = integrate_by_population(approximation, runner, points, logs, stretches, affordable)
            integration.findings += findings
            return integration
        if efficiency > _BENT or not remaining:
            break
        spread = np.cov(many.T, aweights=smooth)
        correlation = spread / np.sqrt(np.outer(np.diag(spread), np.diag(spread)))
    weights = calibrate(special.softmax(logs), np.c_[scores, scores**2], smooth @ np.c_[many, many**2])
    # The surrogate's mean weight, corrected by the sampled points as a ratio estimate.
    evidence = np.logaddexp.reduce(modelled) - np.log(len(many)) + np.log(len(points) / count)
    evidence += np.logaddexp.reduce(logs) - np.logaddexp.reduce(surrogate(scores))
    error = 0.6 / np.sqrt(efficiency * count) + 0.5 * (1 - worst) ** 2
    if efficiency < 0.15:
        findings.append(
            f"The hyperparameters' posterior is far from normal: only {efficiency:.0%} of the integration points "
            "count. Give tighter priors, or use method='mcmc'."
        )
    return Integration(points, weights, marginals, float(evidence), f"{len(points):,} weighted points", findings, error)
