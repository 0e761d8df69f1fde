"""The error of the rule that integrates over θ, where log p(θ | y) is exact and cheap: in a quadratic model.

The fit's marginals and correlations define a Gaussian copula q. Fresh points come from a version g of it with long
tails, and are weighted twice: by q / g, which gives back the fit's marginals, and by p / g, which gives the exact
ones. Most of the sampling error is common to both. A tail that the rule cut short is within the reach of g.
"""

import numpy as np
from scipy import special

from inlavb._distributions.marginal import Marginal
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.log_posterior import dot, unless_imprecise
from inlavb._inference.conditional.mode import find_mode, without_problem
from inlavb._inference.even_points import even_points
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.measurement.tilt import normal_scores
from inlavb._inference.parallel.runner import Runner
from inlavb._model.model import Model
from inlavb._types import Array

_GROUPS = 8  # Of points, each scrambled at random, whose spread gives the noise.
_FEWEST_POINTS, _MOST_POINTS = 4, 400  # In a group.
_DEGREES = 5.0  # Of freedom of g's scores.
_WIDENING = 0.6  # Of g's scale, shared among the coordinates.
_KNOTS = np.linspace(-2.75, 2.75, 23)  # The scores over which the fit's marginals are followed.
_BATCH_WORK = 1e7  # Nanoseconds.
_OVERHEAD = 3e4  # Nanoseconds of Python for a point.


def fresh_points(model: Model, integration: Integration, runner: Runner, work: float) -> tuple[Array, Array]:
    """θ, and its replicated weights under the exact posterior less those under the fit's marginals."""
    size = model.hypers.size
    affordable = work / (2 * Laplace(model).work + _OVERHEAD) / _GROUPS
    count = int(np.clip(affordable, _FEWEST_POINTS, min(16 * 4 ** (size - 1), _MOST_POINTS)))

    generator = np.random.default_rng(runner.seed)
    student = special.stdtrit(_DEGREES, np.concatenate([even_points(count, size, generator) for _ in range(_GROUPS)]))
    white = (1 + _WIDENING / size) * student
    scores = white @ _correlation_root(integration).T
    theta, stretch = np.transpose([_quantile(*pair) for pair in zip(integration.marginals, scores.T)], (1, 2, 0))
    log_proposal = -(_DEGREES + 1) / 2 * np.log1p(student**2 / _DEGREES).sum(axis=1)
    log_own = -np.sum(white**2, axis=1) / 2

    start = integration.points[int(np.argmax(integration.weights))].state[: model.size]
    at_once = max(int(_BATCH_WORK / (model.setting_work + model.work)) // 4 * 4, 1)
    tasks = [(model, theta[first : first + at_once], start) for first in range(0, len(theta), at_once)]
    log_densities = np.concatenate(runner.map(_log_density, tasks, at_once * model.analysis.memory))
    log_exact = log_densities + np.log(stretch).sum(axis=1)

    left_out = np.arange(-1, _GROUPS)[:, None] == np.arange(_GROUPS).repeat(count)
    own, true = (np.where(left_out, -np.inf, logs - log_proposal) for logs in (log_own, log_exact))
    return theta, special.softmax(true, axis=1) - special.softmax(own, axis=1)


@np.errstate(all="ignore")
def _log_density(model: Model, theta: Array, start: Array) -> Array:
    """Laplace's formula, which is exact here. Without its gradient it needs no covariance."""
    setting = model.at(theta)
    mode = find_mode(model, setting, np.tile(start, (len(theta), 1)))
    height = mode.point.value + dot(mode.step, mode.point.gradient) / 2
    logs = height - mode.gaussian.log_determinant / 2 + model.log_normaliser(setting)
    problems = unless_imprecise(model, setting, mode.field, np.broadcast_to(0.0, mode.precision.shape), mode.problems)
    return np.where(without_problem(problems) & np.isfinite(logs), logs, -np.inf)


def _correlation_root(integration: Integration) -> Array:
    scores = normal_scores(integration.marginals, integration.theta)
    scores -= integration.weights @ scores
    covariance = (scores.T * integration.weights) @ scores + 1e-3 * np.eye(scores.shape[1])
    root = np.linalg.cholesky(covariance)
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _quantile(marginal: Marginal, scores: Array) -> tuple[Array, Array]:
    """θⱼ at normal scores, and its derivative. Beyond the knots it goes on at the steepest slope of that tail."""
    values = marginal.quantile(special.ndtr(_KNOTS))
    slopes = np.diff(values) / np.diff(_KNOTS)
    third = len(slopes) // 3
    slopes = np.r_[slopes[:third].max(), slopes, slopes[-third:].max()]
    slope = slopes[np.searchsorted(_KNOTS, scores)]
    inside = np.clip(scores, _KNOTS[0], _KNOTS[-1])
    return np.interp(inside, _KNOTS, values) + slope * (scores - inside), slope
