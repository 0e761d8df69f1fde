"""The score test for a trend in a Cox model's coefficients over time (Grambsch and Therneau 1994).

The alternative gives a covariate x the coefficient β + γ g(t). With U the partial likelihood's score at γ = 0, and I
its information, the statistic is U*² / I*, where U* = U_γ − I_γβ I_ββ⁻¹ U_β and I* = I_γγ − I_γβ I_ββ⁻¹ I_βγ.
It is taken at the maximum, where U_β is 0, since I can be far from that at the mean of a skewed posterior. Where there
is no maximum it is taken at the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from inlavb._hazards.cox.partial import relative_risks
from inlavb._hazards.cox.steps import AtRisk, Steps, has_event
from inlavb._hazards.kaplan_meier import kaplan_meier
from inlavb._types import Array
from inlavb.families._response import Response

_ROUNDING = 1e-9  # Information below this share of its uncentred sum is rounding error.
_NEWTON_STEPS = 8  # Enough from a posterior mean, and too few to settle on a coefficient that runs to infinity.
_SETTLED = 1e-8  # The squared length of a step, in standard errors.
_SHORT = 0.01  # A step in log risks, for one sd of a covariate.


@dataclass(frozen=True)
class _Sums:
    """Over the risk sets at some relative risks. `residuals` are Schoenfeld's, by step and covariate."""

    at_risk: AtRisk
    columns: Array
    weighted_risks: Array
    jumps: Array
    means: Array
    residuals: Array

    def information(self, factor: Array | float = 1.0) -> tuple[Array, Array]:
        """The sum over steps of the factor times the covariance among those at risk, and its uncentred diagonal."""
        exposure = self.weighted_risks * self.at_risk.accrued(self.jumps * factor)
        squares = self.columns.T * exposure @ self.columns
        return squares - self.means.T * (self.at_risk.steps.weights * factor) @ self.means, np.diag(squares)


def trend_statistics(
    spells: Response, strata: Array, weights: Array, log_risks: Array, covariates: Array
) -> tuple[Array, Array]:
    """Which covariates differ among those at risk together, and a statistic for each of these, with one degree."""
    steps = Steps(spells, strata, weights, strata.max() + 1)
    at_risk = AtRisk(steps, spells, strata, weights)
    columns = _standardised(covariates, strata)
    events = np.flatnonzero(has_event(spells, weights))
    events = events[np.lexsort([spells.y[events], strata[events]])]  # One for each step, in their order.

    def sums_at(change: Array) -> _Sums:
        risks = relative_risks(log_risks + columns @ change, strata)
        totals = at_risk.totals(np.c_[risks, risks[:, None] * columns])
        means = totals[:, 1:] / totals[:, :1]
        residuals = weights[events, None] * columns[events] - steps.weights[:, None] * means
        return _Sums(at_risk, columns, weights * risks, steps.weights / totals[:, 0], means, residuals)

    sums = _at_maximum(sums_at, columns.shape[1])

    # g is the share of all rows that had the event before t, which no outlying time can dominate. As in R, it is
    # unweighted.
    curve = kaplan_meier(spells, None)
    scale = 1 - curve.to_numpy()[np.searchsorted(curve.index[1:], steps.times)]
    scale -= scale.mean()
    score = sums.residuals.sum(axis=0)
    trend_score = scale @ sums.residuals
    own, sizes = sums.information()
    cross = sums.information(scale)[0]
    trend, trend_sizes = sums.information(scale**2)

    varied = np.diag(own) > _ROUNDING * sizes
    kept = np.ix_(varied, varied)
    slopes = np.linalg.pinv(own[kept], rtol=_ROUNDING, hermitian=True) @ cross[kept]
    efficient_score = trend_score[varied] - score[varied] @ slopes
    variances = np.diag(trend[kept] - cross[kept] @ slopes)
    testable = variances > _ROUNDING * trend_sizes[varied] + np.finfo(float).eps * sizes[varied]
    return varied, efficient_score**2 / np.where(testable, variances, np.nan)


@np.errstate(all="ignore")
def _at_maximum(sums_at: Callable[[Array], _Sums], count: int) -> _Sums:
    """By Newton's method in the change of the coefficients. If that does not settle, the sums are for no change."""
    change = np.zeros(count)
    start = sums = sums_at(change)
    information, sizes = start.information()
    varied = np.diag(information) > _ROUNDING * sizes
    kept = np.ix_(varied, varied)
    rank = np.linalg.matrix_rank(information[kept], rtol=_ROUNDING, hermitian=True) if varied.any() else 0
    for _ in range(_NEWTON_STEPS if rank else 0):
        if not np.isfinite(information).all():
            break
        score = sums.residuals.sum(axis=0)[varied]
        step, _, found_rank, _ = np.linalg.lstsq(information[kept], score, rcond=_ROUNDING)
        if found_rank < rank:  # A coefficient has run so far that the data say nothing more of it.
            break
        if abs(score @ step) < _SETTLED:
            # Far along a likelihood that only levels off, a step is short in standard errors but not in log risks.
            return sums if np.abs(step).max() < _SHORT else start
        change[varied] += step
        sums = sums_at(change)
        information = sums.information()[0]
    return start


def _standardised(covariates: Array, strata: Array) -> Array:
    """Centred within strata, which changes no statistic but keeps its digits. A column without spread becomes 0."""
    centred = covariates - pd.DataFrame(covariates).groupby(strata).transform("mean").to_numpy()
    sds = centred.std(axis=0)
    return centred / np.where(sds > 1e-12 * np.abs(covariates).max(axis=0), sds, np.inf)
