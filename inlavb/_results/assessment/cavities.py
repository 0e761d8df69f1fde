"""Criteria by row for a mixture over θ, by quadrature.

At each θ, a row's predictor less the row's own Gaussian site is the cavity: its distribution with that row left out.
The true likelihood is integrated against it, and θ is reweighted by the result. Where a row has an effect of its
own, its site is nearly all of the precision, so the Gaussian is solved afresh from the very sites that are removed.
"""

from functools import partial

import numpy as np
from scipy.special import logsumexp

from inlavb._inference.conditional.log_posterior import combine, curvature
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood, Lines, RowSites
from inlavb._results.assessment.pointwise import Pointwise
from inlavb._types import Array

_AT_ONCE = 8_000  # Points times rows.
_MOST_WORK = 2e9  # Roughly nanoseconds.
_MOST_LOST = 0.005  # Of θ's posterior.
_REASON = "the other rows say too little about them, or the hyperparameters would move beyond their integration"


def outermost(weights: Array, theta: Array) -> Array:
    """Which points stand for the edge of the integration: the lightest, and light ones at either end of an axis."""
    order = np.argsort(weights, kind="stable")
    ends = ((theta == theta.min(axis=0)) | (theta == theta.max(axis=0))).any(axis=1)
    return (np.cumsum(weights[order]) < 1e-3)[np.argsort(order)] | (ends & (weights < 0.05 * weights.max()))


def strained(weights: Array, on_edge: Array, sum_of_squares: Array, most: float = 0.25) -> Array:
    """Whether new weights, with this share on the `outermost` points, ask for θ where there are too few."""
    return (on_edge > most) | (sum_of_squares > max(10 * weights @ weights, 0.05))


@np.errstate(all="ignore")
def by_cavities(posterior: MixedPosterior, likelihood: Likelihood, with_pit: bool) -> Pointwise:
    integration, count = posterior.integration, likelihood.count
    edge = np.log(outermost(integration.weights, integration.theta))[:, None]
    skewness = _cavity_skewness(posterior, likelihood)
    moments, logs, eta = np.zeros((2, count)), np.full((5, count), -np.inf), np.zeros(len(likelihood.owners))
    lost = np.zeros(count)
    parts = chunks(count, _AT_ONCE)
    for members in chunks(len(integration.weights), _AT_ONCE / count):
        weights, sites = integration.weights[members], _sites(posterior, likelihood, members)
        eta += weights @ sites.mean
        gaussian = partial(posterior.gaussian, members)
        for rows, lines in zip(parts, likelihood.lines(parts, sites, integration.theta[members], gaussian)):
            first, second, log_mean, log_cpo, pit = _integrate(lines, skewness[rows], likelihood.block.unit, with_pit)
            moments[:, rows] += weights @ np.array([first, second])
            log_weights = np.log(weights)[:, None]
            # Where θ leaves a row almost no noise, its cavity is lost to rounding. Light points like that are skipped.
            missing = np.isnan(log_cpo)
            lost[rows] += weights @ missing
            moved, pit = np.where(missing, -np.inf, log_weights - log_cpo), np.where(missing, 1, pit)
            terms = [log_weights + log_mean, moved, moved + np.log(pit), moved + edge[members], 2 * moved]
            logs[:, rows] = np.logaddexp(logs[:, rows], logsumexp(terms, axis=1))
    log_mean, total, pit, on_edge, squares = logs
    at_mean = likelihood.log_density(
        slice(None), eta[None], likelihood.values((integration.weights @ integration.theta)[None])
    )
    beyond = strained(integration.weights, np.exp(on_edge - total), np.exp(squares - 2 * total))
    total[lost > _MOST_LOST] = np.nan
    beyond |= ~np.isfinite(total)
    variance = np.maximum(moments[1] - moments[0] ** 2, 0)
    log_cpo = np.log1p(-lost) - total
    return Pointwise(moments[0], variance, log_mean, at_mean[0], log_cpo, np.exp(pit - total), beyond, _REASON)


@np.errstate(all="ignore")
def cavity_means(posterior: MixedPosterior, likelihood: Likelihood) -> Array:
    """Of each row's predictor, at the first θ."""
    mean, variance, slope, weight = (part[0] for part in _sites(posterior, likelihood, slice(1)))
    return mean - slope * variance / (1 - weight * variance)


def _sites(posterior: MixedPosterior, likelihood: Likelihood, members: slice) -> RowSites:
    model, points = posterior.model, posterior.integration.points[members]
    setting, place = model.at(posterior.integration.theta[members]), model.blocks.index(likelihood.block)
    states, covariance = np.array([one.state for one in points]), np.array([one.covariance for one in points])
    field, stored, expansions = states[:, : model.size], states[:, model.size :], []
    corrected = any(not np.array_equal(point.mean, point.state) for point in points)
    for block, values in zip(setting.blocks, setting.values):
        if not isinstance(block, RowBlock) or block.quadratic:
            expansions.append(block.expand(values, field))
            continue
        eta = block.design.predictor(field)
        if stored.size:  # The state of `Sites` holds them. Laplace's holds the mode, where they are derivatives.
            level, weight, stored = np.split(stored, [eta.shape[1], 2 * eta.shape[1]], axis=1)
            slope, bend = level - weight * eta, -weight
        else:
            _, slope, bend, third = block.rows(values, eta, 3)
            slope = slope + corrected * third * block.products.variances(covariance) / 2
        expansions.append(block.gather(eta, [eta[:, :0], slope, bend]))
    own, step = setting.blocks[place], np.zeros(field.shape)
    assert isinstance(own, RowBlock)
    if not model.quadratic:
        gaussian = model.gaussian(setting, curvature(setting, expansions))
        step = gaussian.solve(combine(model, setting, field, expansions).gradient)
        covariance = gaussian.selected_covariance()
    eta, shift = own.design.predictor(field), own.design.apply(step)
    slope, bend = own.rows(setting.values[place], eta, 2)[1:] if own.quadratic else expansions[place].derivatives
    return RowSites(eta + shift, own.products.variances(covariance), slope + bend * shift, -bend)


def _cavity_skewness(posterior: MixedPosterior, likelihood: Likelihood) -> Array:
    """From the other rows' third derivatives at the likeliest θ. It takes a solve a row, so large models go without."""
    model, skewness, best = posterior.model, np.zeros(likelihood.count), int(np.argmax(posterior.integration.weights))
    members, thirds = slice(best, best + 1), posterior.integration.points[best].thirds
    work = model.analysis.entries + sum(block.work for block in model.row_blocks)
    if not likelihood.one_to_one or not len(thirds) or likelihood.count * work > _MOST_WORK:
        return skewness
    setting, gaussian = model.at(posterior.integration.theta[members]), posterior.gaussian(members)
    block, scaling = likelihood.block, likelihood.block.scaling
    factors = 1 if scaling is None else scaling.factors(setting.theta).T
    for rows in chunks(likelihood.count, 1e6 / (model.size + len(thirds))):
        columns = gaussian.solve((block.plain.subjects.take(rows).matrix().T * factors)[None])[0].T
        covariances = [other.design.apply(columns) for other in setting.row_blocks]
        if not block.quadratic:
            np.fill_diagonal(covariances[model.row_blocks.index(block)][:, rows], 0)
        joined = np.concatenate(covariances, axis=1)
        skewness[rows] = (joined * joined * joined) @ thirds
    _, variance, _, weight = (part[0] for part in _sites(posterior, likelihood, members))
    return np.clip(np.nan_to_num(skewness / (variance * (1 - weight * variance)) ** 1.5), -1.5, 1.5)


def _integrate(lines: Lines, skewness: Array, unit: float, with_pit: bool) -> tuple[Array, ...]:
    """E ℓ, E ℓ², log E exp ℓ, log CPO and PIT, by θ and row. All is in posterior sds from the mean."""
    sd = np.sqrt(np.maximum(lines.variance, 0))
    remaining = 1 - lines.weight * sd**2  # The cavity's precision.
    improper = ~(remaining > 1e-8)  # Or lost to rounding.
    remaining, pull = np.maximum(remaining, 1e-8), lines.slope * sd

    # One grid is fine on the posterior and reaches across the cavity, which may be far wider.
    reach = np.arcsinh(np.minimum(np.abs(pull) / remaining + 8 / np.sqrt(np.minimum(remaining, 1)), 1e5) / 2)
    step = 0.1 if np.nanmax(sd, initial=0) > 1.5 * unit else 0.2
    half = int(np.clip(np.nanmax(reach, initial=2) / step, 10, 60))
    steps = np.linspace(-1, 1, 2 * half + 1)[:, None, None] * reach
    z, log_widths = 2 * np.sinh(steps), np.log(2 * np.cosh(steps) * reach / half)
    eta = lines.mean + sd * z
    logs = np.nan_to_num(lines.log_density(eta), nan=-1e150, neginf=-1e150).clip(-1e150)
    base = log_widths - z * (remaining * z / 2 + pull)
    # The other rows skew the cavity. Their cubic is damped where it would overturn the square.
    cubic, room = skewness * remaining**1.5 / 6, 0.4 * remaining * (z + pull / remaining) ** 2 + 1
    base += room * np.tanh(cubic * z * (z * z - 3) / room)
    log_total, chances = _normalise(base + logs)
    log_cavity, in_cavity = _normalise(base)
    log_cpo = np.where(improper, np.nan, log_total - log_cavity - lines.spare / 2)
    first, second = np.sum(chances * logs, axis=0), np.sum(chances * logs * logs, axis=0) + lines.spare
    log_mean = _normalise(base + 2 * logs)[0] - log_total + lines.spare / 2
    pit = np.ones(sd.shape)
    if with_pit:
        # Far out, a family's cdf may overflow where it has long been constant.
        span = 100 * unit + 10 * sd
        pit = np.sum(in_cavity * lines.cdf(lines.mean + np.clip(sd * z, -span, span)), axis=0)
    return first, second, log_mean, log_cpo, pit


def _normalise(logs: Array) -> tuple[Array, Array]:
    top = logs.max(axis=0)
    chances = np.exp(logs - top)
    total = chances.sum(axis=0)
    return top + np.log(total), chances / total
