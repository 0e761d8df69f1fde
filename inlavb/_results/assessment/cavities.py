"""Criteria by row for a mixture over θ, by quadrature.

At each θ, a row's predictor less the row's own Gaussian site is the cavity: its distribution with that row left out.
The true likelihood is integrated against it, and θ is reweighted by the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from inlavb._hazards.by_subject import CoxLikelihood
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._linalg.elementary import exp
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._results.assessment.cavity_skewness import cavity_skewness
from inlavb._results.assessment.hazard_lines import HazardLines
from inlavb._results.assessment.line_integrals import Integrals, Level, by_quadrature, of_quadratic
from inlavb._results.assessment.lines import Lines, predictor_lines
from inlavb._results.assessment.pointwise import Pointwise
from inlavb._results.assessment.row_sites import RowSites, row_sites
from inlavb._types import Array

_PAIRS_AT_ONCE = 250_000  # Points times rows.
_ENTRIES_AT_ONCE = 1_000_000  # Points times entries of the factor.
_BYTES_A_PAIR = 200
_SHARES = 4  # Of the batches, for threads. It is fixed, so that threads never change a result.
_TRIAL_POINTS = 4
_SLIGHT_WORK = 3e6  # Nanoseconds of Newton steps, below which a trial would cost more than it could save.
_STALE_ROW = 0.03  # The most that the fit's covariances may move any log CPO in a trial. Over all points, most cancels.
_STALE_TOTAL = 0.05  # The same for WAIC, to which a thousandth of its effective parameters is added.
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
def by_cavities(posterior: MixedPosterior, likelihood: Likelihood, level: Level | None) -> Pointwise:
    """Without a `level` there is no PIT."""
    integration = posterior.integration
    cavities = _Cavities(posterior, likelihood, level)
    batches = cavities.batches()
    tasks = [(batches[first::_SHARES], cavities.are_stale) for first in range(min(_SHARES, len(batches)))]
    with Runner() as runner:
        memory = len(batches[0]) * (_BYTES_A_PAIR * len(likelihood.owners) + posterior.model.analysis.memory)
        sums = reduce(_Sums.join, runner.map(cavities.sums, tasks, memory))

    mean, square, lost = sums.plain
    total, pit, on_edge, squares = sums.moved
    typical = likelihood.values((integration.weights @ integration.theta)[None])
    at_mean = likelihood.log_density(slice(None), sums.eta[None], typical)[0]
    log_mean = sums.mean_top + np.log(sums.mean)
    log_cpo = np.where(lost > _MOST_LOST, np.nan, np.log1p(-lost) - sums.moved_top - np.log(total))
    beyond = strained(integration.weights, on_edge / total, squares / total**2) | ~np.isfinite(log_cpo)
    pit = np.where(lost > _MOST_LOST, np.nan, pit / total)
    return Pointwise(mean, np.maximum(square - mean**2, 0), log_mean, at_mean, log_cpo, pit, beyond, _REASON)


@np.errstate(all="ignore")
def cavity_means(posterior: MixedPosterior, likelihood: Likelihood) -> Array:
    """Of each row's predictor, at the first θ."""
    sites = row_sites(posterior.model, likelihood.block, posterior.integration.points[:1], True)
    mean, variance, slope, weight = (part[0] for part in sites)
    return mean - slope * variance / (1 - weight * variance)


@dataclass
class _Sums:
    """Weighted sums over some θ, by row.

    eta: of the means of the block's predictors.
    plain: of E ℓ and E ℓ², and the weight of the θ at which the cavity is lost.
    mean: of E exp ℓ, over exp(`mean_top`).
    moved: of 1 / CPO, over exp(`moved_top`). Then the same times PIT, the same on the edge, and of its terms' squares.
    """

    eta: Array
    plain: Array
    mean_top: Array
    mean: Array
    moved_top: Array
    moved: Array

    @classmethod
    def of(cls, weights: Array, edge: Array, eta: Array, found: Integrals) -> "_Sums":
        # Where θ leaves a row almost no noise, its cavity is lost to rounding. Light points like that are skipped.
        missing = np.isnan(found.log_cpo)
        plain = np.array([weights @ found.mean, weights @ (found.variance + found.mean**2), weights @ missing])
        mean_top = found.log_mean.max(axis=0)
        mean = weights @ exp(found.log_mean - mean_top)
        logs = np.log(weights)[:, None] - found.log_cpo
        logs[missing] = -np.finfo(float).max
        moved_top = logs.max(axis=0)
        terms = exp(logs - moved_top)
        found.pit[missing] = 1
        pit = np.einsum("kr,kr->r", terms, found.pit)
        moved = np.array([terms.sum(axis=0), pit, edge @ terms, np.einsum("kr,kr->r", terms, terms)])
        return cls(weights @ eta, plain, mean_top, mean, moved_top, moved)

    def join(self, other: "_Sums") -> "_Sums":
        mean_top = np.maximum(self.mean_top, other.mean_top)
        moved_top = np.maximum(self.moved_top, other.moved_top)
        mean = np.zeros(self.mean.shape)
        moved = np.zeros(self.moved.shape)
        for one in (self, other):
            mean += one.mean * exp(one.mean_top - mean_top)
            scale = exp(one.moved_top - moved_top)
            moved[:3] += one.moved[:3] * scale
            moved[3] += one.moved[3] * scale**2
        return _Sums(self.eta + other.eta, self.plain + other.plain, mean_top, mean, moved_top, moved)


class _Cavities:
    """`are_stale` says whether the Gaussians must be solved afresh at every point."""

    def __init__(self, posterior: MixedPosterior, likelihood: Likelihood, level: Level | None) -> None:
        self._model = posterior.model
        self._integration = integration = posterior.integration
        self._likelihood = likelihood
        self._level = level
        self._edge = outermost(integration.weights, integration.theta).astype(float)
        self._skewness = cavity_skewness(posterior, likelihood)
        self._lines: Callable[[Array, RowSites], Lines] = partial(predictor_lines, likelihood, integration.theta)
        if isinstance(likelihood, CoxLikelihood):
            self._lines = HazardLines(posterior, likelihood)
        self.are_stale = not self._model.quadratic and self._fail_a_trial()

    def batches(self) -> list[Array]:
        """The heaviest points first, since they are alike, and light ones may need more nodes."""
        analysis = self._model.analysis
        size = max(int(min(_PAIRS_AT_ONCE / len(self._likelihood.owners), _ENTRIES_AT_ONCE / analysis.entries)), 1)
        if size > analysis.lanes:
            size -= size % analysis.lanes
        order = np.argsort(-self._integration.weights, kind="stable")
        return np.split(order, range(size, len(order), size))

    def sums(self, batches: list[Array], afresh: bool) -> _Sums:
        def of_batch(members: Array) -> _Sums:
            eta, found = self._integrate(members, afresh, self._level)
            return _Sums.of(self._integration.weights[members], self._edge[members], eta, found)

        return reduce(_Sums.join, map(of_batch, batches))

    def _integrate(self, members: Array, afresh: bool, level: Level | None) -> tuple[Array, Integrals]:
        """The means of the block's predictors, and the integrals."""
        block = self._likelihood.block
        sites = row_sites(self._model, block, [self._integration.points[member] for member in members], afresh)
        lines = self._lines(members, sites)
        if block.quadratic and level is None and not self._skewness.any():
            return sites.mean, of_quadratic(lines)
        return sites.mean, by_quadrature(lines, self._integration.weights[members], self._skewness, block.unit, level)

    def _fail_a_trial(self) -> bool:
        """Whether the fit's own covariances change the scores at a few typical points, or there is little to save."""
        weights = self._integration.weights
        count = min(len(self.batches()[0]), _TRIAL_POINTS)
        if len(weights) <= 3 * count or len(weights) * self._model.work < _SLIGHT_WORK:
            return True
        order = np.argsort(weights, kind="stable")
        members = order[np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count)]
        own, fresh = (self._integrate(members, afresh, None)[1] for afresh in (False, True))
        in_row = np.abs(np.mean(own.log_cpo - fresh.log_cpo, axis=0)).max()
        in_total = 2 * np.sum((own.variance - own.log_mean) - (fresh.variance - fresh.log_mean)) / count
        return not (in_row < _STALE_ROW and abs(in_total) < _STALE_TOTAL + 1e-3 * fresh.variance.sum() / count)
