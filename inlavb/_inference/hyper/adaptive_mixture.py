"""Integration over hyperparameters whose posterior bends, as when two terms can do one job.

It is adaptive importance sampling. Each round draws from a mixture of t distributions fitted to the weighted points
so far, and every point is weighed against all the rounds' mixtures together.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from inlavb._distributions.marginal import marginal_from_draws
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.weighted_points import Integration, calibrate
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array

_DEGREES = 7.0
_SHARES = np.array([0.1, 0.12, 0.18, 0.25, 0.35])  # Of the points, by round.
_KEPT = 160  # Points at which the field is kept.
_AT_ONCE = 200


@dataclass
class _Mixture:
    shares: Array
    centres: Array
    roots: Array

    def logs(self, theta: Array) -> Array:
        """Each component's log density times its share, of shape (components, points)."""
        size = theta.shape[1]
        squares = np.sum(np.linalg.solve(self.roots, (theta - self.centres[:, None]).transpose(0, 2, 1)) ** 2, axis=1)
        constant = (
            special.gammaln((_DEGREES + size) / 2) - special.gammaln(_DEGREES / 2) - size / 2 * np.log(_DEGREES * np.pi)
        )
        volumes = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return constant + volumes[:, None] - (_DEGREES + size) / 2 * np.log1p(squares / _DEGREES)

    def joined(self, other: "_Mixture", share: float) -> "_Mixture":
        shares = np.r_[(1 - share) * self.shares, share * other.shares]
        return _Mixture(shares, np.r_[self.centres, other.centres], np.r_[self.roots, other.roots])

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        owners = _systematic(self.shares, count)
        white = generator.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(_DEGREES / generator.chisquare(_DEGREES, (count, 1)))
        return self.centres[owners] + (self.roots[owners] @ white)[:, :, 0] * stretch


def _systematic(weights: Array, count: int) -> Array:
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count * weights.sum())


def _effective(weights: Array) -> float:
    return float(1 / np.sum(weights**2))


def _fit(theta: Array, logs: Array, generator: np.random.Generator) -> _Mixture:
    """By weighted expectation–maximisation. Capping the weights keeps a few points from taking it over."""
    size, weights = theta.shape[1], special.softmax(logs)
    weights = np.minimum(weights, np.sort(weights)[-int(np.sqrt(len(weights)))])
    weights /= weights.sum()
    count, whole = _effective(weights), np.cov(theta.T, aweights=weights)
    parts = int(np.clip(count / (5 * size), 2, 12))
    centres = theta[generator.choice(len(theta), parts, replace=False, p=weights)]
    mixture = _Mixture(np.full(parts, 1 / parts), centres, np.tile(np.linalg.cholesky(whole), (parts, 1, 1)))
    for _ in range(25):
        owned = special.softmax(mixture.logs(theta), axis=0) * weights * count + 1e-12
        totals = owned.sum(axis=1)
        centres = owned @ theta / totals[:, None]
        gaps = theta - centres[:, None]
        spreads = ((gaps.transpose(0, 2, 1) * owned[:, None]) @ gaps + whole) / (totals[:, None, None] + 1)
        # Small components are the tails, which the ends of intervals depend on.
        mixture = _Mixture(totals / count, centres, np.linalg.cholesky(spreads))
    return _Mixture(0.7 * mixture.shares / mixture.shares.sum() + 0.3 / parts, mixture.centres, mixture.roots)


def integrate_by_population(
    approximation: Approximation,
    runner: Runner,
    known: list[Conditional],
    logs: Array,
    stretches: list[tuple[Array, Array]],
    count: int,
) -> Integration:
    """With `count` new points, starting from some `known` ones and their log weights.

    `stretches` are normal pieces along the posterior's ridges. Every round draws from them too, since a fitted
    mixture would lose a thin arm.
    """
    generator, theta = np.random.default_rng(runner.seed), np.array([point.theta for point in known])
    seeds, whiten = theta, np.linalg.inv(np.linalg.cholesky(np.cov(theta.T))).T

    def evaluate(wanted: Array) -> list[Conditional]:
        nearest = np.sum(((wanted[:, None] - seeds) @ whiten) ** 2, axis=2).argmin(axis=1)
        return runner.evaluate(approximation, wanted, [known[index] for index in nearest])

    centres, spreads = map(np.array, zip(*stretches))
    arms = _Mixture(np.full(len(centres), 1 / len(centres)), centres, np.linalg.cholesky(spreads))
    mixtures: list[_Mixture] = []
    drawn, densities, sizes = [], [], np.rint(_SHARES * count).astype(int)
    for size in sizes:
        mixtures.append(_fit(theta, logs, generator).joined(arms, 0.5 if not mixtures else 0.25))
        drawn.append(mixtures[-1].draw(size, generator))
        for first in range(0, size, _AT_ONCE):
            densities += [point.log_density for point in evaluate(drawn[-1][first : first + _AT_ONCE])]
        theta = np.concatenate(drawn)
        parts = [one.logs(theta) + np.log(many / len(theta)) for one, many in zip(mixtures, sizes)]
        logs = np.array(densities) - special.logsumexp(np.concatenate(parts), axis=0)
    weights, evidence = special.softmax(logs), float(special.logsumexp(logs) - np.log(len(logs)))
    effective, marginals = _effective(weights), []
    for column in theta.T:
        order = np.argsort(column)
        marginals.append(marginal_from_draws(column[order][_systematic(weights[order], max(int(effective), 200))]))

    chosen, repeats = np.unique(_systematic(weights, _KEPT), return_counts=True)
    points = evaluate(theta[chosen])
    good = np.array([not point.problem for point in points])
    scores = (theta - weights @ theta) / np.sqrt(weights @ (theta - weights @ theta) ** 2)
    features = np.c_[scores, scores**2]
    kept = calibrate(repeats[good] / _KEPT, features[chosen[good]], weights @ features)
    description = f"{len(theta):,} adaptively weighted points"
    points = [point for point in points if not point.problem]
    return Integration(points, kept, marginals, evidence, description, error=4 / np.sqrt(effective))
