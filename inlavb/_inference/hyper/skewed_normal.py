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

_SCORES = np.linspace(-4.5, 4.5, 361)  # The normal scores at which a marginal is tabulated.
_TINY = 1e-300  # It avoids 0 / 0 where the posterior is exactly normal.

_MOST_ROUNDS = 5
_SETTLED = 0.15  # In sds: the step that ends the rounds. It shrinks, as the noise does, with more spheres.
_ROUND_WORK = 5e8  # Nanoseconds. Within them, a cheap model repeats the rule in other orientations.
_MOST_SPHERES = 6
_MOST_PAIRS = 24  # Whose fields are kept for the mixture.
_FEWEST_PAIRS = 4
_KEPT_WORK = 1e10  # Nanoseconds that those pairs may take.
_KEPT_BYTES = 2e8

_CURVATURE_CHANGES = (0.3, 30)  # The factors by which one round may change a curvature. It must stay positive.
_MOST_SKEW = 0.5  # A third of a skewness. Beyond it the lognormal's bound comes within two sds of its mean.

_MOST_LOG_VARIANCE = 6  # Of the log weights, beyond which two moments do not give the evidence.
_MANY_FAILURES = 0.1  # As a share of the pairs.
_UNSETTLED = 0.3  # In sds: a last step that draws a warning.
_MOST_MISFIT = 1  # Beyond it the gradients differ from the normal's by more than their own size.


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
    logs = np.full((len(white), 2), np.nan)
    pairs = Pairs(white, even=np.zeros(white.shape), odd=-white, logs=logs, points=[], problems=[])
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
            if place < kept:
                pairs.points += [plus, minus]
    return pairs


def _sphere(size: int, generator: np.random.Generator) -> Array:
    """Orthogonal rows in a random orientation, whose second moment is the identity."""
    rotation, triangle = np.linalg.qr(generator.standard_normal((size, size)))
    return np.sqrt(size) * (rotation * np.sign(np.diag(triangle))).T


def _refit(normal: Normal, pairs: Pairs) -> tuple[Normal, float]:
    """A Newton step in the mean and the curvature, and its size in sds: the typical one, or one far above it."""
    curvatures, axes = _curvature(pairs)
    step = axes @ (pairs.even.mean(axis=0) @ axes / np.maximum(curvatures, 1))
    square_step = np.mean(step**2)
    log_curvatures = np.log(curvatures)
    typical = np.sqrt(square_step + np.mean(log_curvatures**2) / 4)  # A log sd is half a log curvature.
    outlying = np.abs(log_curvatures).max() / 5

    step /= max(1, np.sqrt(square_step))
    mean = normal.mean + normal.root @ step
    root = normal.root @ (axes / np.sqrt(curvatures))
    return Normal(mean, root), float(max(typical, outlying))


def _curvature(pairs: Pairs) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the mean curvature, which by Stein's identity is −E[white · gradientᵀ]."""
    count, size = pairs.white.shape
    estimate = -pairs.white.T @ pairs.odd / count
    level = np.trace(estimate) / size
    departures, axes = np.linalg.eigh((estimate + estimate.T) / 2 - level * np.eye(size))
    # A Hessian is symmetric, so the estimate's asymmetry measures its noise.
    noise = np.sum((estimate - estimate.T) ** 2) / 4
    # All eigenvalues shrink by the share of noise, except those beyond any that noise alone would give.
    common_trust = 1 - noise / (np.sum(departures**2) + _TINY)
    own_trust = np.sqrt(np.maximum(1 - 4 * noise / size / (departures**2 + _TINY), 0))
    curvatures = level + departures * np.maximum(own_trust, common_trust)
    return np.clip(curvatures, *_CURVATURE_CHANGES), axes


def _skews(normal: Normal, pairs: Pairs) -> Array:
    """A third of each coordinate's skewness, by regressing the gradient along its ridge on its squared score."""
    ridges = normal.root / np.linalg.norm(normal.root, axis=1, keepdims=True)
    squares = _centred((pairs.white @ ridges.T) ** 2)
    slopes = _centred(pairs.even @ ridges.T)
    spread = np.sum(squares**2, axis=0) + 1e-9
    coefficient = np.sum(squares * slopes, axis=0) / spread
    noise = np.mean((slopes - coefficient * squares) ** 2, axis=0) / spread
    # The skewness is twice the coefficient, which shrinks by its share of noise.
    skews = 2 / 3 * coefficient * coefficient**2 / (coefficient**2 + noise + _TINY)
    return np.clip(skews, -_MOST_SKEW, _MOST_SKEW)


def _centred(columns: Array) -> Array:
    return columns - columns.mean(axis=0)


@dataclass
class NormalScores(Integration):
    """θ is an increasing map of correlated normal scores, `ridges` · white. The points lie at the rows of `white`."""

    ridges: Array = field(kw_only=True)
    white: Array = field(kw_only=True)

    def draw(self, count: int, generator: np.random.Generator, tied: Array | None = None) -> tuple[Array, Array]:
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
    generator = np.random.default_rng(runner.seed)
    peak = start or find_peak(approximation, runner)
    size = approximation.model.hypers.size
    kept = _pairs_to_keep(approximation, peak)
    guide = _guide(approximation, kept)
    gap = peak.point.gradient - runner.evaluate(guide, peak.point.theta[None], [peak.point])[0].gradient
    spheres = int(np.clip(_ROUND_WORK / (2 * size * guide.work), 1, _MOST_SPHERES))

    normal = Normal(peak.point.theta, np.linalg.inv(np.linalg.cholesky(peak.curvature)).T)
    for _ in range(_MOST_ROUNDS):
        used = normal
        white = np.concatenate([_sphere(size, generator) for _ in range(spheres)])
        pairs = _evaluate(guide, runner, used, white, peak.point, kept if guide is approximation else 0)
        pairs.even += gap @ used.root
        normal, distance = _refit(used, pairs)
        if distance < _SETTLED / spheres**0.5:
            break
    if guide is not approximation:
        own = _evaluate(approximation, runner, used, white[:kept], peak.point, kept)
        _correct_guide(pairs, own, gap @ used.root)
        normal = _refit(used, pairs)[0]
    if not pairs.points:
        raise InlavbError(f"The fit failed away from the hyperparameters' mode: {pairs.problems[0]}")

    normal = _widened(normal, used, pairs)
    sds = np.linalg.norm(normal.root, axis=1)
    offsets = np.array([point.theta - used.mean for point in pairs.points])
    directions = np.linalg.solve(normal.root, offsets.T).T
    return NormalScores(
        points=pairs.points,
        weights=np.ones(len(pairs.points)),
        marginals=[_marginal(*shape) for shape in zip(normal.mean, sds, _skews(used, pairs))],
        log_evidence=_evidence(used, pairs),
        description=f"a skewed normal fitted to the gradients at {2 * len(white):,} points",
        findings=_findings(pairs, distance),
        error=_error(pairs, spheres),
        ridges=normal.root / sds[:, None],
        white=directions / np.linalg.norm(directions, axis=1, keepdims=True),
    )


def _pairs_to_keep(approximation: Approximation, peak: Peak) -> int:
    model = approximation.model
    point_bytes = 16 * len(model.pattern) + 8 * len(peak.point.state)
    affordable = min(_KEPT_WORK / approximation.work, _KEPT_BYTES / point_bytes) / 2
    return int(min(model.hypers.size, np.clip(affordable, _FEWEST_PAIRS, _MOST_PAIRS)))


def _guide(approximation: Approximation, kept: int) -> Approximation:
    """Laplace's approximation, if some pairs are not kept and it takes under half the work."""
    laplace = Laplace(approximation.model)
    worthwhile = kept < approximation.model.hypers.size and 2 * laplace.work < approximation.work
    return laplace if worthwhile else approximation


def _correct_guide(pairs: Pairs, own: Pairs, slope: Array) -> None:
    """Move the guide's `pairs` by their mean gap from the approximation's `own`, which repeat the first of them.

    `slope` is the gap in the gradient at the mode, in white units. The gradients have it already.
    """
    kept = len(own.white)
    pairs.logs += (pairs.white @ slope)[:, None] * [1, -1]
    good = np.isfinite((own.logs + pairs.logs[:kept]).sum(axis=1))
    if good.any():
        pairs.logs += np.mean((own.logs - pairs.logs[:kept])[good])
        pairs.even += np.mean((own.even - pairs.even[:kept])[good], axis=0)
    pairs.points = own.points
    pairs.problems = pairs.problems + own.problems


def _widened(normal: Normal, used: Normal, pairs: Pairs) -> Normal:
    """Skewness across coordinates adds variance that the mean curvature misses: to second order, that of `even`."""
    shared = _centred(pairs.even) @ used.root.T
    covariance = normal.root @ normal.root.T + shared.T @ shared / len(shared)
    return Normal(normal.mean, np.linalg.cholesky(covariance))


def _error(pairs: Pairs, spheres: int) -> float:
    """In posterior sds: the shape's error and the rule's noise, as found for exact inverse Wishart posteriors."""
    return max(0.05, (0.3 + 0.45 / spheres**0.5) * pairs.misfit**0.5)


def _evidence(normal: Normal, pairs: Pairs) -> float:
    """The lower bound, plus half the variance of the log weights. It is NaN where that is too large to trust."""
    logs = pairs.logs[np.isfinite(pairs.logs)]
    entropy = np.linalg.slogdet(normal.root)[1] + len(normal.mean) * (1 + np.log(2 * np.pi)) / 2
    return float(logs.mean() + entropy + logs.var() / 2) if logs.var() < _MOST_LOG_VARIANCE else np.nan


def _findings(pairs: Pairs, distance: float) -> list[str]:
    remedy = "so their intervals are rough. Use fewer correlated effects, tighter priors, or method='mcmc'."
    if len(pairs.problems) > _MANY_FAILURES * len(pairs.white):
        return [f"Many integration points failed ({pairs.problems[0]}), near the hyperparameters' bulk, {remedy}"]
    if distance > _UNSETTLED or pairs.misfit > _MOST_MISFIT:
        return [f"The hyperparameters' posterior is far from normal, {remedy}"]
    return []
