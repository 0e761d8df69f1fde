"""Integration over dozens or hundreds of hyperparameters, where no importance weight would count.

θ gets the normal distribution under which the exact gradient has the mean 0 and the covariance −I with θ, as it has
under the posterior itself. That centres it on the bulk, which in many dimensions is far from the mode. Both moments
come from opposite pairs of points on a sphere, a rule that is exact to the third degree. What a pair's gradients have
in common gives each coordinate's skewness.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from inlavb._distributions.marginal import Marginal
from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.search import Peak, find_peak
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._types import Array

_SCORES = np.linspace(-4.5, 4.5, 361)
_MOST_ROUNDS = 5
_ROUND_WORK, _MOST_SPHERES = 5e8, 6  # Nanoseconds. A cheap model repeats the rule in other orientations.
_MOST_PAIRS, _FEWEST_PAIRS = 24, 4  # Whose fields are kept for the mixture.
_WORK, _BYTES = 1e10, 2e8  # What those pairs may take, in nanoseconds and in memory.


@dataclass
class Normal:
    """θ = mean + root · white."""

    mean: Array
    root: Array


@dataclass
class Pairs:
    """Points at ±`white`. A pair's gradients, in white units, are `even` ± `odd`, and its log densities `logs`."""

    white: Array
    even: Array
    odd: Array
    logs: Array
    points: list[Conditional]
    problems: list[str]

    @property
    def misfit(self) -> float:
        """The mean square gap between these gradients and the normal's own."""
        return float(np.mean(self.even**2 + (self.odd + self.white) ** 2))


def _evaluate(
    approximation: Approximation, runner: Runner, normal: Normal, white: Array, start: Conditional, kept: int = 0
) -> Pairs:
    """The first `kept` pairs keep their points. A pair that fails counts as if the normal were exact there."""
    pairs = Pairs(white, np.zeros(white.shape), -white, np.full((len(white), 2), np.nan), [], [])
    for first in range(0, len(white), _FEWEST_PAIRS):
        steps = white[first : first + _FEWEST_PAIRS] @ normal.root.T
        theta = normal.mean + np.stack([steps, -steps], axis=1).reshape(-1, white.shape[1])
        found = runner.evaluate(approximation, theta, [start] * len(theta))
        for place, (plus, minus) in enumerate(zip(found[::2], found[1::2]), first):
            if plus.problem or minus.problem:
                pairs.problems.append(plus.problem or minus.problem)
                continue
            pairs.even[place] = (plus.gradient + minus.gradient) @ normal.root / 2
            pairs.odd[place] = (plus.gradient - minus.gradient) @ normal.root / 2
            pairs.logs[place] = plus.log_density, minus.log_density
            pairs.points += [plus, minus] if place < kept else []
    return pairs


def _sphere(size: int, generator: np.random.Generator) -> Array:
    """Orthogonal rows in a random orientation, whose second moment is the identity."""
    rotation, triangle = np.linalg.qr(generator.standard_normal((size, size)))
    return np.sqrt(size) * (rotation * np.sign(np.diag(triangle))).T


def _refit(normal: Normal, pairs: Pairs) -> tuple[Normal, float]:
    """A Newton step in the mean and the curvature, and its size in sds: the typical one, or one far above it."""
    count, size = pairs.white.shape
    raw = -pairs.white.T @ pairs.odd / count
    level = np.trace(raw) / size
    # A Hessian is symmetric, so the estimate's asymmetry measures its noise.
    change, noise = (raw + raw.T) / 2 - level * np.eye(size), np.sum((raw - raw.T) ** 2) / 4
    values, vectors = np.linalg.eigh(change)
    # All eigenvalues shrink by the share of noise, except those beyond any that noise alone would give.
    trust = np.sqrt(np.maximum(1 - 4 * noise / size / (values**2 + 1e-300), 0))
    values = np.clip(level + values * np.maximum(trust, 1 - noise / (np.sum(values**2) + 1e-300)), 0.3, 30)
    step = vectors @ (pairs.even.mean(axis=0) @ vectors / np.maximum(values, 1))
    distance = max(np.sqrt(np.mean(step**2) + np.mean(np.log(values) ** 2) / 4), np.abs(np.log(values)).max() / 5)
    step /= max(1, np.sqrt(np.mean(step**2)))
    return Normal(normal.mean + normal.root @ step, normal.root @ (vectors / np.sqrt(values))), float(distance)


def _skews(normal: Normal, pairs: Pairs) -> Array:
    """A third of each coordinate's skewness, by regressing the gradient along its ridge on its squared score."""
    ridges = normal.root / np.linalg.norm(normal.root, axis=1, keepdims=True)
    squares, slopes = (pairs.white @ ridges.T) ** 2, pairs.even @ ridges.T
    squares, slopes = squares - squares.mean(axis=0), slopes - slopes.mean(axis=0)
    spread = np.sum(squares**2, axis=0) + 1e-9
    found = np.sum(squares * slopes, axis=0) / spread
    noise = np.mean((slopes - found * squares) ** 2, axis=0) / spread
    return np.clip(2 / 3 * found * found**2 / (found**2 + noise + 1e-300), -0.5, 0.5)


@dataclass
class NormalScores(Integration):
    """θ is an increasing map of correlated normal scores, `ridges` · white. The points lie at the rows of `white`."""

    ridges: Array = field(kw_only=True)
    white: Array = field(kw_only=True)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Too few points are kept to span θ, so it is drawn afresh and goes with the nearest of them."""
        white = generator.standard_normal((count, len(self.ridges)))
        levels = special.ndtr(white @ self.ridges.T)
        theta = np.column_stack([marginal.quantile(level) for marginal, level in zip(self.marginals, levels.T)])
        return np.argmax(white @ self.white.T, axis=1), theta


def _marginal(mean: float, sd: float, skew: float) -> Marginal:
    """A shifted lognormal, which is the normal at no skew."""
    exponent = _SCORES - skew / 2
    values = mean + sd * exponent * special.exprel(skew * exponent)
    density = np.exp(-(_SCORES**2) / 2 - skew * exponent) / (sd * np.sqrt(2 * np.pi))
    return Marginal(values, density, special.ndtr(_SCORES))


def integrate_many(approximation: Approximation, runner: Runner, start: Peak | None = None) -> NormalScores:
    """Where the approximation is dear, Laplace's stands in at most points, corrected by their gap at the others."""
    model, generator = approximation.model, np.random.default_rng(runner.seed)
    peak, size = start or find_peak(approximation, runner), model.hypers.size
    affordable = min(_WORK / approximation.work, _BYTES / (16 * len(model.pattern) + 8 * len(peak.point.state))) / 2
    kept = int(min(size, np.clip(affordable, _FEWEST_PAIRS, _MOST_PAIRS)))
    guide: Approximation = Laplace(model)
    guide = guide if kept < size and 2 * guide.work < approximation.work else approximation
    gap = peak.point.gradient - runner.evaluate(guide, peak.point.theta[None], [peak.point])[0].gradient

    normal = Normal(peak.point.theta, np.linalg.inv(np.linalg.cholesky(peak.curvature)).T)
    spheres = int(np.clip(_ROUND_WORK / (2 * size * guide.work), 1, _MOST_SPHERES))
    for _ in range(_MOST_ROUNDS):
        white, used = np.concatenate([_sphere(size, generator) for _ in range(spheres)]), normal
        pairs = _evaluate(guide, runner, used, white, peak.point, kept * (guide is approximation))
        pairs.even += gap @ used.root
        normal, distance = _refit(used, pairs)
        if distance < 0.15 / spheres**0.5:
            break
    if guide is not approximation:
        own = _evaluate(approximation, runner, used, white[:kept], peak.point, kept)
        pairs.logs += (white @ (gap @ used.root))[:, None] * [1, -1]
        good = np.isfinite((own.logs + pairs.logs[:kept]).sum(axis=1))
        if good.any():
            pairs.logs += np.mean((own.logs - pairs.logs[:kept])[good])
            pairs.even += np.mean((own.even - pairs.even[:kept])[good], axis=0)
        pairs.points, pairs.problems = own.points, pairs.problems + own.problems
        normal = _refit(used, pairs)[0]
    if not pairs.points:
        raise InlavbError(f"The fit failed away from the hyperparameters' mode: {pairs.problems[0]}")

    # Skewness across coordinates adds variance that the mean curvature misses. To second order it is this.
    shared = (pairs.even - pairs.even.mean(axis=0)) @ used.root.T
    normal = Normal(normal.mean, np.linalg.cholesky(normal.root @ normal.root.T + shared.T @ shared / len(shared)))
    sds = np.linalg.norm(normal.root, axis=1)
    marginals = [_marginal(*shape) for shape in zip(normal.mean, sds, _skews(used, pairs))]
    where = np.linalg.solve(normal.root, np.array([point.theta - used.mean for point in pairs.points]).T).T
    return NormalScores(
        pairs.points,
        np.ones(len(pairs.points)),
        marginals,
        _evidence(used, pairs),
        f"a skewed normal fitted to the gradients at {2 * len(white):,} points",
        _findings(pairs, distance),
        # The shape's error and the rule's noise, as found for exact inverse Wishart posteriors.
        max(0.05, (0.3 + 0.45 / spheres**0.5) * pairs.misfit**0.5),
        ridges=normal.root / sds[:, None],
        white=where / np.linalg.norm(where, axis=1, keepdims=True),
    )


def _evidence(normal: Normal, pairs: Pairs) -> float:
    """The lower bound, plus half the variance of the log weights. It is NaN where that is too large to trust."""
    logs, size = pairs.logs[np.isfinite(pairs.logs)], len(normal.mean)
    entropy = np.linalg.slogdet(normal.root)[1] + size * (1 + np.log(2 * np.pi)) / 2
    return float(logs.mean() + entropy + logs.var() / 2) if logs.var() < 6 else np.nan


def _findings(pairs: Pairs, distance: float) -> list[str]:
    remedy = "so their intervals are rough. Use fewer correlated effects, tighter priors, or method='mcmc'."
    if len(pairs.problems) > 0.1 * len(pairs.white):
        return [f"Many integration points failed ({pairs.problems[0]}), near the hyperparameters' bulk, {remedy}"]
    return (
        [f"The hyperparameters' posterior is far from normal, {remedy}"] if distance > 0.3 or pairs.misfit > 1 else []
    )
