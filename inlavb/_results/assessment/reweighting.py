"""Criteria by row from joint draws, leaving each row out by Pareto-smoothed importance sampling."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp, softmax

from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._model.design.scaling import ScaledDesign
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._results.assessment.moved_draws import left_out
from inlavb._results.assessment.pointwise import Pointwise
from inlavb._types import Array

_REASON = "their importance weights have a heavy tail (Pareto k above {:.2g})"
_FIELD_NUMBERS = 40_000_000
_ROW_NUMBERS = 200_000_000  # Draws times rows of a block, which take about 10 seconds.
_MOST_MOVED = 300  # Rows. Each takes a few milliseconds.


def predictor_draws(
    posterior: Posterior, likelihood: Likelihood, count: int, generator: np.random.Generator
) -> tuple[Array, Iterator[tuple[slice, Array]]]:
    """Up to `count` distinct draws of θ; and some observed rows at a time, with what their `log_density` takes."""
    draws = posterior.draw(count, generator)
    # A short run hands out its draws again, and repeats would hide the tail.
    distinct = np.unique(draws.fields[:, 0], return_index=True)[1]
    theta, fields, scaling = draws.theta[distinct], draws.fields[distinct], likelihood.block.scaling
    design = likelihood.block.plain
    if scaling is not None:
        scaled = ScaledDesign(design, scaling.factors(theta))
        design = scaled.apart
        fields = scaled.scale(fields)
    parts = chunks(likelihood.count, 1e6 / len(theta) * likelihood.count / len(likelihood.owners))
    return theta, ((rows, likelihood.predictors(design, rows, fields)) for rows in parts)


@np.errstate(all="ignore")
def by_reweighting(
    posterior: Posterior, likelihood: Likelihood, with_pit: bool, generator: np.random.Generator, most_draws: int = 8000
) -> Pointwise:
    wanted = _FIELD_NUMBERS // posterior.model.size
    if not likelihood.has_lines:  # These have no quicker way, however many rows they have.
        wanted = min(wanted, _ROW_NUMBERS // len(likelihood.owners))
    theta, parts = predictor_draws(
        posterior, likelihood, min(int(np.clip(wanted, 500, likelihood.most_draws)), most_draws), generator
    )
    values, typical, count = likelihood.values(theta), likelihood.values(theta.mean(axis=0)[None]), len(theta)
    found = np.ones((7, likelihood.count))
    limit = min(0.7, 1 - 1 / np.log10(max(count, 11)))
    spare = 0 if likelihood.has_lines else _MOST_MOVED  # The others have quadrature, under the default method.
    for rows, eta in parts:
        logs = likelihood.log_density(rows, eta, values)
        log_weights, tails = smoothed(-logs)
        found[:, rows] = (
            logs.mean(axis=0),
            logs.var(axis=0, ddof=1),
            logsumexp(logs, axis=0) - np.log(count),
            likelihood.log_density(rows, eta.mean(axis=0)[None], typical)[0],
            logsumexp(log_weights + logs, axis=0),
            np.sum(np.exp(log_weights) * likelihood.cdf(rows, eta, values), axis=0) if with_pit else found[5, rows],
            tails,
        )
        for row in np.arange(likelihood.count)[rows][~(tails <= limit)][:spare]:
            spare -= 1
            own = eta[..., likelihood.columns(rows, row)]
            if (moved := left_out(likelihood, row, own, theta, with_pit)) is not None:
                found[4:, row] = (*moved, 0)
    mean, variance, log_mean, at_mean, log_cpo, pit, tails = found
    return Pointwise(mean, variance, log_mean, at_mean, log_cpo, pit, ~(tails <= limit), _REASON.format(limit))


def smoothed(log_ratios: Array) -> tuple[Array, Array]:
    """Normalised log weights for draws by rows, the largest replaced by a Pareto fit's quantiles, and its shapes."""
    logs, count = log_ratios - log_ratios.max(axis=0), len(log_ratios)
    length = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    if length < 5:
        return logs - logsumexp(logs, axis=0), np.full(logs.shape[1], np.inf)
    order = np.argsort(logs, axis=0)[-length - 1 :]
    top = np.exp(np.take_along_axis(logs, order, axis=0))
    shape, scale = _pareto(top[1:] - top[0])
    levels = (np.arange(length)[:, None] + 0.5) / length
    fitted = np.minimum(top[0] + scale * np.expm1(-shape * np.log1p(-levels)) / shape, 1)
    np.put_along_axis(logs, order[1:], np.log(np.where(np.isfinite(fitted), fitted, top[1:])), axis=0)
    return logs - logsumexp(logs, axis=0), np.where(top[0] > 1 - 1e-9, 0, shape)


def _pareto(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens's estimate of a generalised Pareto from sorted columns, with the shape drawn towards ½."""
    count = len(excess)
    size = 30 + int(np.sqrt(count))
    grid = 1 - np.sqrt(size / (np.arange(size)[:, None] + 0.5))
    rates = 1 / excess[-1] + grid / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.array([np.log1p(-rate * excess).mean(axis=0) for rate in rates])
    rate = np.sum(rates * softmax(count * (np.log(-rates / shapes) - shapes - 1), axis=0), axis=0)
    shape = np.log1p(-rate * excess).mean(axis=0)
    return (count * shape + 5) / (count + 10), -shape / rate
