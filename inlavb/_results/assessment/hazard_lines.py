"""A Cox model's rows as lines. The number is u, the log cumulative hazard, which is taken as normal.

An event's log hazard is regressed on u. A subject's predictors differ only by the baseline, so their covariances
follow from their own variances and those of the baseline's contrasts:

    2 cov(ηₚ, η_q) = var ηₚ + var η_q − var(bₚ − b_q).
"""

import numpy as np

from inlavb._hazards.by_subject import CoxLikelihood
from inlavb._hazards.runs import Runs
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.elementary import exp
from inlavb._results.assessment.lines import Lines
from inlavb._results.assessment.pivots import Pivots
from inlavb._results.assessment.row_sites import RowSites, site_gaussian
from inlavb._types import Array

_TOLERANCE = 0.003  # Of the baseline's variances: their relative error, as a root mean square over nodes and points.
_NUMBERS_AT_ONCE = 1_000_000


class HazardLines:
    """Makes the lines at some of a posterior's points."""

    def __init__(self, posterior: MixedPosterior, likelihood: CoxLikelihood) -> None:
        self._likelihood = likelihood
        self._counts = np.bincount(likelihood.owners)
        design = likelihood.block.plain
        if isinstance(design, Runs):
            nodes = np.arange(design.first.min(), np.max(design.first + design.counts))
            self._first = packed(design.first - nodes[0], np.int64)
            anchors, self._shares = _anchors(posterior, nodes)
            self._contrasts = np.array([_contrasts(posterior, one, nodes, self._counts.max()) for one in anchors])
        else:  # A single interval has no node.
            self._first = np.zeros(likelihood.count, np.int64)
            self._shares = np.zeros((len(posterior.integration.points), 1))
            self._contrasts = np.zeros((1, 1, 1))

    def __call__(self, members: Array, sites: RowSites) -> Lines:
        likelihood = self._likelihood
        contrasts = np.tensordot(self._shares[members], self._contrasts, 1)
        hazards = exp(sites.mean + sites.variance / 2)
        found = np.empty((5, len(members), likelihood.count))
        pieces = (packed(part) for part in (hazards, sites.variance, sites.slope, sites.weight))
        _along_subjects(self._first, self._counts, contrasts, *pieces, np.empty(contrasts.shape[2]), found)
        cumulative, variance, slope, weight, regression = found
        centre = np.log(cumulative) - variance / 2

        last = np.cumsum(self._counts) - 1
        events = likelihood.weights * likelihood.block.response.y[last]
        gain = events * regression
        level = events * sites.mean[:, last] - gain * centre + likelihood.weights * likelihood.log_jacobian
        spare = events**2 * np.maximum(sites.variance[:, last] - regression**2 * variance, 0)

        def log_density(rows: Array, u: Array) -> Array:
            return level.take(rows, axis=1) + gain.take(rows, axis=1) * u - likelihood.weights[rows] * exp(u)

        def cdf(rows: Array, u: Array) -> Array:
            return likelihood.event_cdf(rows, exp(u))

        return Lines(RowSites(centre, variance, slope, weight), log_density, cdf, spare)


def _anchors(posterior: MixedPosterior, nodes: Array) -> tuple[list[int], Array]:
    """A few points, and each point's shares of them, which reproduce the variances of the nodes and of their steps.

    Other contrasts take a solve for each node, so they are found at those points alone, and combined in the same way.
    """
    pattern = posterior.model.pattern
    points = posterior.integration.points
    weights = posterior.integration.weights
    known = np.array([point.covariance[pattern.diagonal[nodes]] for point in points])
    steps = np.flatnonzero(
        (pattern.rows >= nodes[0]) & (pattern.columns <= nodes[-1]) & (pattern.rows < pattern.columns)
    )
    ends = known[:, pattern.rows[steps] - nodes[0]] + known[:, pattern.columns[steps] - nodes[0]]
    known = np.c_[known, ends - 2 * np.array([point.covariance[steps] for point in points])]
    known /= np.maximum(weights @ known, 1e-300) * np.sqrt(known.shape[1])

    pivots = Pivots(known, weights)
    while pivots.error > _TOLERANCE and len(pivots.chosen) < len(points):
        pivots.add()
    return pivots.chosen, pivots.shares()


def _contrasts(posterior: MixedPosterior, place: int, nodes: Array, lags: int) -> Array:
    """At one point, the variance of each node's difference from itself and from each of the next."""
    size = posterior.model.size
    point = posterior.integration.points[place]
    if len(point.state) > size:  # A twin's interpolated point has its sites, but no precision.
        gaussian = site_gaussian(posterior.model, [point])[-1]
    else:
        gaussian = posterior.gaussian(slice(place, place + 1))
    later = np.minimum(np.arange(len(nodes))[:, None] + np.arange(lags), len(nodes) - 1)
    band = np.empty(later.shape)
    for some in chunks(len(nodes), _NUMBERS_AT_ONCE / size):
        units = np.zeros((some.stop - some.start, size))
        units[np.arange(len(units)), nodes[some]] = 1
        band[some] = np.take_along_axis(gaussian.solve(units), nodes[later[some]], axis=1)
    return band[:, :1] + band[later, 0] - 2 * band


@kernel
def _along_subjects(
    first: Array,
    counts: Array,
    contrasts: Array,
    hazards: Array,
    variances: Array,
    slopes: Array,
    weights: Array,
    apart: Array,
    found: Array,
) -> None:
    """`found` takes the mean cumulative hazard, u's variance, its site's slope and weight, and the last regression."""
    _, nodes, lags = contrasts.shape
    for member in range(len(hazards)):
        start = member * hazards.shape[1]
        for subject in range(len(counts)):
            count = counts[subject]
            hazard, variance = pointer(hazards, start), pointer(variances, start)
            slope, weight = pointer(slopes, start), pointer(weights, start)
            start += count
            # Each piece's contrasts with the others, summed with their hazards as weights.
            for piece in range(count):
                apart[piece] = 0.0
            for piece in range(count):
                contrast = pointer(contrasts, (member * nodes + first[subject] + piece) * lags)
                later, sums = pointer(hazard, piece), pointer(apart, piece)
                own, total = hazard[piece], 0.0
                for lag in range(1, count - piece):
                    total += later[lag] * contrast[lag]
                    sums[lag] += own * contrast[lag]
                apart[piece] += total

            cumulative, average, spread, precision = 0.0, 0.0, 0.0, 0.0
            for piece in range(count):
                cumulative += hazard[piece]
                average += hazard[piece] * variance[piece]
                spread += hazard[piece] * apart[piece]
                precision += weight[piece]
            average /= cumulative
            of_u = average - spread / (2 * cumulative * cumulative)
            pull, regression = 0.0, 0.0
            for piece in range(count):
                regression = (average + variance[piece] - apart[piece] / cumulative) / (2 * of_u)
                pull += slope[piece] * regression
            found[0, member, subject] = cumulative
            found[1, member, subject] = of_u
            found[2, member, subject] = pull
            found[3, member, subject] = precision
            found[4, member, subject] = regression
