"""Criteria by row for a mixture over θ, by quadrature.

At each θ, a row's predictor less the row's own Gaussian site is the cavity: its distribution with that row left out.
The true likelihood is integrated against it, and θ is reweighted by the result. A site's curvature is the one that
went into the precision. Its slope is whichever gives the cavity times the likelihood the posterior's own mean.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sparse
from scipy.special import logsumexp

from inlavb._inference.mixed import MixedPosterior
from inlavb._model.runs import Runs
from inlavb._results.draws import chunks
from inlavb._results.likelihoods import Likelihood, Pointwise
from inlavb._types import Array

_AT_ONCE = 8_000  # Points times rows.
_REASON = "the other rows say too little about them, or the hyperparameters would move beyond their integration"


@dataclass
class Lines:
    """For some rows at some θ, the one number that each row's likelihood depends on, and the site on it.

    slope: the site's slope at `mean`, or a first guess of it.
    spare: the variance of any other part of the log-likelihood, which is normal and independent of the number.
    """

    mean: Array
    variance: Array
    slope: Array
    weight: Array
    log_density: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    spare: Array | float = 0.0


def outermost(weights: Array) -> Array:
    """Which points are the lightest, and so stand for the edge of the integration."""
    order = np.argsort(weights, kind="stable")
    edge = np.cumsum(weights[order]) < 1e-3
    edge[0] = weights[order[0]] < 3e-3
    return edge[np.argsort(order)]


def strained(weights: Array, on_edge: Array, sum_of_squares: Array) -> Array:
    """Whether new weights, with this share on the `outermost` points, ask for θ where there are too few."""
    return (on_edge > 0.15) | (sum_of_squares > max(10 * weights @ weights, 0.05))


@np.errstate(all="ignore")
def by_cavities(posterior: MixedPosterior, likelihood: Likelihood, with_pit: bool) -> Pointwise:
    integration, count = posterior.integration, likelihood.count
    edge, doubtful = np.log(outermost(integration.weights))[:, None], np.zeros(count)
    moments, logs, eta = np.zeros((2, count)), np.full((5, count), -np.inf), np.zeros(len(likelihood.owners))
    for members in chunks(len(integration.weights), _AT_ONCE / count):
        weights, points = integration.weights[members], integration.points[members]
        sites = _sites(posterior, likelihood, members)
        eta += weights @ sites[0]
        # Plain Laplace stays at the mode, where the site is the likelihood's own expansion.
        settled = all(np.array_equal(point.mean, point.state) for point in points)
        for rows, lines in _lines(posterior, likelihood, members, *sites):
            first, second, log_mean, log_cpo, pit, unsure = _integrate(lines, settled, likelihood.block.unit, with_pit)
            moments[:, rows] += weights @ np.array([first, second])
            log_weights = np.log(weights)[:, None]
            moved = log_weights - log_cpo
            terms = [log_weights + log_mean, moved, moved + np.log(pit), moved + edge[members], 2 * moved]
            logs[:, rows] = np.logaddexp(logs[:, rows], logsumexp(terms, axis=1))
            doubtful[rows] += weights @ unsure
    log_mean, total, pit, on_edge, squares = logs
    at_mean = likelihood.log_density(
        slice(None), eta[None], likelihood.values((integration.weights @ integration.theta)[None])
    )
    beyond = strained(integration.weights, np.exp(on_edge - total), np.exp(squares - 2 * total))
    beyond |= (doubtful > 0.05) | ~np.isfinite(total)
    variance = np.maximum(moments[1] - moments[0] ** 2, 0)
    return Pointwise(moments[0], variance, log_mean, at_mean[0], -total, np.exp(pit - total), beyond, _REASON)


def _sites(posterior: MixedPosterior, likelihood: Likelihood, members: slice) -> tuple[Array, Array, Array, Array]:
    """For the block's rows: the predictors' means and variances, and the sites' slopes there and weights."""
    model, points, theta = posterior.model, posterior.integration.points[members], posterior.integration.theta[members]
    block, states = likelihood.block.at(theta), np.array([point.state for point in points])
    mean = block.design.predictor(np.array([point.mean for point in points]))
    variance = block.products.variances(np.array([point.covariance for point in points]))
    if block.quadratic or states.shape[1] == model.size:
        mode = mean if block.quadratic else block.design.predictor(states)
        _, slope, bend = block.rows(block.view.values(theta), mode, 2)
        return mean, variance, slope + bend * (mean - mode), -bend
    # The state of `Sites` holds them.
    earlier = model.row_blocks[: model.row_blocks.index(likelihood.block)]
    first = model.size + 2 * sum(len(other.design) for other in earlier)
    level, weight = np.split(states[:, first : first + 2 * len(block.design)], 2, axis=1)
    return mean, variance, level - weight * mean, weight


def _lines(
    posterior: MixedPosterior, likelihood: Likelihood, members: slice, *sites: Array
) -> Iterator[tuple[slice, Lines]]:
    values = likelihood.values(posterior.integration.theta[members])
    contrasts = _baseline_contrasts(posterior, likelihood, members) if likelihood.cox else None
    for rows in chunks(likelihood.count, _AT_ONCE):
        mean, variance, slope, weight = (part[:, likelihood.inner(rows)] for part in sites)
        if contrasts is None:
            functions = (partial(one, rows, values=values) for one in (likelihood.log_density, likelihood.cdf))
            yield rows, Lines(mean, variance, slope, weight, *functions)  # type: ignore[arg-type]
        else:
            yield rows, _cox_lines(likelihood, rows, mean, variance, weight, *contrasts)


def _baseline_contrasts(posterior: MixedPosterior, likelihood: Likelihood, members: slice) -> tuple[Array, Array]:
    """Each block row's place among the baseline's nodes, and the variances of their differences."""
    plain, count = likelihood.block.plain, members.stop - members.start
    if not isinstance(plain, Runs):
        return np.zeros(len(plain), np.int64), np.zeros((count, 1, 1))
    nodes = np.arange(plain.nodes.min(), plain.nodes.max() + 1)
    units = np.zeros((count, plain.size, len(nodes)))
    units[:, nodes, np.arange(len(nodes))] = 1
    covariance = posterior.gaussian(members).solve(units)[:, nodes]
    own = np.diagonal(covariance, axis1=1, axis2=2)
    return plain.nodes - nodes[0], own[:, :, None] + own[:, None] - 2 * covariance


def _cox_lines(
    likelihood: Likelihood, rows: slice, mean: Array, variance: Array, weight: Array, places: Array, contrasts: Array
) -> Lines:
    """The number is the log cumulative hazard u, taken as normal. The log hazard at an event is regressed on it."""
    inner, total = likelihood.inner(rows), partial(likelihood.total, rows)
    owners, last, places = likelihood.owners[inner] - rows.start, likelihood.last[rows] - inner.start, places[inner]
    hazards = np.exp(mean + variance / 2)
    shares = hazards / total(hazards)[:, owners]
    # A subject's predictors differ only by the baseline, so their covariances follow from its contrasts.
    apart = np.array(
        [
            (sparse.csr_array((share, (owners, places)), (len(last), len(contrast))) @ contrast)[owners, places]
            for share, contrast in zip(shares, contrasts)
        ]
    )
    average = total(shares * variance)
    own = average - total(shares * apart) / 2
    centre, regression = np.log(total(hazards)) - own / 2, (average + variance[:, last] - apart[:, last]) / (2 * own)
    events, weights = likelihood.events[rows], likelihood.weights[rows]

    def log_density(u: Array) -> Array:
        at_event = mean[:, last] + regression * (u - centre)
        return weights * (events * at_event + likelihood.log_jacobian[rows] - np.exp(u))

    slope = weights * (events * regression - total(hazards))
    spare = (weights * events) ** 2 * np.maximum(variance[:, last] - regression**2 * own, 0)
    return Lines(centre, own, slope, total(weight), log_density, lambda u: likelihood.event_cdf(rows, np.exp(u)), spare)


def _integrate(lines: Lines, settled: bool, unit: float, with_pit: bool) -> tuple[Array, ...]:
    """E ℓ, E ℓ², log E exp ℓ, log CPO, PIT and doubt, by θ and row. All is in posterior sds from the mean."""
    sd = np.sqrt(np.maximum(lines.variance, 0))
    remaining = 1 - lines.weight * sd**2  # The cavity's precision.
    improper = ~(remaining > 1e-10)
    remaining, pull = np.maximum(remaining, 1e-10), lines.slope * sd

    # One grid is fine on the posterior and reaches across the cavity, which may be far wider.
    reach = np.arcsinh(np.minimum(np.abs(pull) / remaining + 7 / np.sqrt(np.minimum(remaining, 1)), 1e5) / 2)
    step = 0.1 if np.nanmax(sd, initial=0) > 1.5 * unit else 0.2
    half = int(np.clip(np.nanmax(reach, initial=2) / step, 10, 60))
    steps = np.linspace(-1, 1, 2 * half + 1)[:, None, None] * reach
    z, log_widths = 2 * np.sinh(steps), np.log(2 * np.cosh(steps) * reach / half)
    eta = lines.mean + sd * z
    logs = np.nan_to_num(lines.log_density(eta), nan=-1e150, neginf=-1e150).clip(-1e150)
    base = log_widths - remaining * z * z / 2
    for attempt in range(30):
        log_total, chances = _normalise(base - pull * z + logs)
        centre = np.sum(chances * z, axis=0)
        if settled or attempt == 29 or not (np.abs(centre) > 1e-3 * np.sqrt(remaining)).any():
            break
        pull = pull + np.clip(centre / np.maximum(np.sum(chances * z * z, axis=0) - centre**2, 0.1), -1, 1)
    log_cavity = pull**2 / (2 * remaining) + np.log(2 * np.pi / remaining) / 2
    log_cpo = np.where(improper, np.nan, log_total - log_cavity - lines.spare / 2)
    first, second = np.sum(chances * logs, axis=0), np.sum(chances * logs * logs, axis=0) + lines.spare
    log_mean = _normalise(base - pull * z + 2 * logs)[0] - log_total + lines.spare / 2
    pit = np.ones(sd.shape)
    if with_pit:
        # Far out, a family's cdf may overflow where it has long been constant.
        span = 100 * unit + 10 * sd
        pit = np.sum(_normalise(base - pull * z)[1] * lines.cdf(lines.mean + np.clip(sd * z, -span, span)), axis=0)
    # Where the site holds nearly all the precision, a small error in it is a large one in the cavity.
    unsure = improper | (remaining < (1e-8 if settled else 1e-4))
    return first, second, log_mean, log_cpo, pit, unsure


def _normalise(logs: Array) -> tuple[Array, Array]:
    top = logs.max(axis=0)
    chances = np.exp(logs - top)
    total = chances.sum(axis=0)
    return top + np.log(total), chances / total
