"""Criteria by row from joint draws, leaving each row out by Pareto-smoothed importance sampling.

Where draws can be matched, every row first takes a few. Only those whose scores are still noisy go on to more.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from inlavb._inference.posteriors.base import Draws, Posterior
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._linalg.elementary import exp
from inlavb._model.design.scaling import ScaledDesign
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._results.assessment.matched_draws import MatchedDraws, fewest_matched
from inlavb._results.assessment.moved_draws import left_out
from inlavb._results.assessment.pointwise import Pointwise
from inlavb._types import Array

_REASON = "their importance weights have a heavy tail (Pareto k above {:.2g})"
_FIELD_NUMBERS = 40_000_000
_ROW_NUMBERS = 200_000_000  # Draws times rows of a block, which take about 10 seconds.
_FIRST_NUMBERS = 150_000  # The same for the first matched draws.
_MOST_FIRST_DRAWS = 512
_SKEWED_NUMBERS = 4_000_000  # Draws times rows, for the last matched draws.
_ENOUGH_MATCHED = 3000  # They leave a noise of about 0.03 in the log CPO of the worst row.
_MORE_DRAWS = 5  # The factor from one round to the next.
_MOST_NOISE = 0.02  # Of a row's log CPO from matched draws.
_NUMBERS_AT_ONCE = 200_000
_NUMBERS_A_CALL = 5000  # So many cost as much as Python's own share of a call.
_SLIGHT_WEIGHT = 0.004  # If no draw has a greater share, or five times an even one, smoothing would change nothing.
_FARTHEST = 12  # In sds of the log weights. One beyond may be the first of a heavy tail, however light it is.
_FEW = 100  # Draws, among which no tail would show.
_MOST_MOVED = 300  # Rows. Each takes a few milliseconds.


def predictor_draws(draws: Draws, likelihood: Likelihood, rows: Array) -> tuple[Array, Iterator[tuple[slice, Array]]]:
    """The draws' θ; and runs of observed rows that cover `rows`, with what their `log_density` takes."""
    theta, fields, scaling = draws.theta, draws.fields, likelihood.block.scaling
    design = likelihood.block.plain
    if scaling is not None:
        scaled = ScaledDesign(design, scaling.factors(theta))
        design = scaled.apart
        fields = scaled.scale(fields)
    numbers = len(theta) * len(likelihood.owners) / likelihood.count  # For each row.
    step = int(max(_NUMBERS_AT_ONCE, fields.size) / numbers) + 1
    runs = np.split(rows, np.flatnonzero((np.diff(rows) - 1) * numbers > _NUMBERS_A_CALL) + 1)
    parts = [slice(start, min(start + step, run[-1] + 1)) for run in runs for start in range(run[0], run[-1] + 1, step)]
    return theta, ((part, likelihood.predictors(design, part, fields)) for part in parts)


@np.errstate(all="ignore")
def by_reweighting(
    posterior: Posterior, likelihood: Likelihood, with_pit: bool, generator: np.random.Generator, most_draws: int = 8000
) -> Pointwise:
    wanted = _FIELD_NUMBERS // posterior.model.size
    if not likelihood.has_lines:  # These have no quicker way, however many rows they have.
        wanted = min(wanted, _ROW_NUMBERS // len(likelihood.owners))
    most = min(int(np.clip(wanted, 500, likelihood.most_draws)), most_draws)
    if isinstance(posterior, SampledPosterior):  # It would hand out its draws again, and repeats would hide the tail.
        most = min(most, len(posterior.fields))
    found = np.ones((8, likelihood.count))
    rows = np.arange(likelihood.count)
    count = max(fewest_matched(posterior), min(_FIRST_NUMBERS // len(likelihood.owners), _MOST_FIRST_DRAWS))
    draw: Callable[[int], Draws] = partial(posterior.draw, generator=generator)
    if likelihood.block.scaling is not None and type(posterior) is MixedPosterior:
        # θ multiplies the field here, so one far out in a tail would blow up a field that was drawn at a nearer one.
        draw = partial(posterior.draw_at_points, generator=generator)
        count = most
    elif 2 * count < most:
        draw = MatchedDraws(posterior, generator).draw
        if isinstance(posterior, MixedPosterior) and posterior.skewed:  # Each draw takes a pass over all the rows.
            most = min(most, max(_SKEWED_NUMBERS // posterior.model.row_count, _ENOUGH_MATCHED, int(2 * count) + 1))
    while 2 * count < most and len(rows):
        _score(draw(int(count)), likelihood, rows, with_pit, found, False)
        rows = rows[~(found[7, rows] < _MOST_NOISE)]
        count *= _MORE_DRAWS
    limit = _score(draw(most), likelihood, rows, with_pit, found, True) if len(rows) else np.inf
    mean, variance, log_mean, at_mean, log_cpo, pit, tails, _ = found
    return Pointwise(mean, variance, log_mean, at_mean, log_cpo, pit, ~(tails <= limit), _REASON.format(limit))


def _score(draws: Draws, likelihood: Likelihood, rows: Array, with_pit: bool, found: Array, final: bool) -> float:
    """Fill in the scores of `Pointwise`, the Pareto shape, and the noise. Return the greatest shape that is reliable.

    Only `final` draws are smoothed, since a row with a long tail is noisy, and so goes on to those.
    """
    theta, parts = predictor_draws(draws, likelihood, rows)
    count = len(theta)
    values = likelihood.values(theta)
    typical = likelihood.values(theta.mean(axis=0)[None])
    limit = min(0.7, 1 - 1 / np.log10(max(count, 11)))
    # The others have quadrature, under the default method.
    spare = _MOST_MOVED if final and not likelihood.has_lines else 0
    for part, eta in parts:
        logs = np.ascontiguousarray(likelihood.log_density(part, eta, values).T)
        mean = logs.mean(axis=1)
        centred = logs - mean[:, None]
        variance = np.vecdot(centred, centred) / (count - final)  # Matched draws have their variance exactly.
        top = logs.max(axis=1)
        log_mean = top + np.log(exp(logs - top[:, None]).mean(axis=1))
        least = logs.min(axis=1)
        weights = exp(least[:, None] - logs)
        total = weights.sum(axis=1)
        weights /= total[:, None]
        log_cpo = least + np.log(count / total)
        # Matching has removed the part of the weights that is linear in the field.
        noise = np.sqrt(np.maximum(np.vecdot(weights, weights) - 1 / count, 0) * np.minimum(variance, 1))

        tails = np.zeros(len(logs))
        tame = (1 / total < max(_SLIGHT_WEIGHT, 5 / count)) & ((mean - least) ** 2 <= _FARTHEST**2 * variance)
        if final and len(heavy := np.flatnonzero(~tame | (count < _FEW))):
            log_weights, tails[heavy] = smoothed(-logs[heavy].T)
            log_cpo[heavy] = logsumexp(log_weights + logs[heavy].T, axis=0)
            weights[heavy] = np.exp(log_weights.T)
        pit = np.vecdot(weights, likelihood.cdf(part, eta, values).T) if with_pit else np.ones(len(logs))
        at_mean = likelihood.log_density(part, eta.mean(axis=0)[None], typical)[0]
        found[:, part] = mean, variance, log_mean, at_mean, log_cpo, pit, tails, noise
        for row in (part.start + np.flatnonzero(~(tails <= limit)))[:spare]:
            spare -= 1
            own = eta[..., likelihood.columns(part, row)]
            if (moved := left_out(likelihood, row, own, theta, with_pit)) is not None:
                found[4:7, row] = (*moved, 0)
    return limit


def smoothed(log_ratios: Array) -> tuple[Array, Array]:
    """Normalised log weights for draws by rows, the largest replaced by a Pareto fit's quantiles, and its shapes."""
    logs, count = log_ratios - log_ratios.max(axis=0), len(log_ratios)
    length = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    if length < 5:
        return logs - logsumexp(logs, axis=0), np.full(logs.shape[1], np.inf)
    order = np.argpartition(logs, -length - 1, axis=0)[-length - 1 :]
    order = np.take_along_axis(order, np.argsort(np.take_along_axis(logs, order, axis=0), axis=0), axis=0)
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
