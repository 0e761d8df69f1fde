"""The score test for a trend in a Cox model's coefficients over time (Grambsch and Therneau 1994).

The alternative gives a covariate x the coefficient β + γ g(t). With U the partial likelihood's score at γ = 0, and I
its information, the statistic is U*² / I*, where U* = U_γ − I_γβ I_ββ⁻¹ U_β and I* = I_γγ − I_γβ I_ββ⁻¹ I_βγ.
At the maximum U_β is 0. Taking it out keeps the test the same at a posterior mean nearby.
"""

import numpy as np
import pandas as pd

from inlavb._hazards.cox.partial import relative_risks
from inlavb._hazards.cox.steps import AtRisk, Steps, has_event
from inlavb._hazards.kaplan_meier import kaplan_meier
from inlavb._types import Array
from inlavb.families._response import Response

_ROUNDING = 1e-9  # Information below this share of its uncentred sum is rounding error.


def trend_statistics(
    spells: Response, strata: Array, weights: Array, log_risks: Array, covariates: Array
) -> tuple[Array, Array]:
    """Which covariates differ among those at risk together, and a statistic for each of these, with one degree."""
    steps = Steps(spells, strata, weights, strata.max() + 1)
    at_risk = AtRisk(steps, spells, strata, weights)
    risks = relative_risks(log_risks, strata)
    columns = _standardised(covariates, strata)
    totals = at_risk.totals(np.c_[risks, risks[:, None] * columns])
    means = totals[:, 1:] / totals[:, :1]
    jumps = steps.weights / totals[:, 0]

    # g is the share of all rows that had the event before t, which no outlying time can dominate. As in R, it is
    # unweighted.
    curve = kaplan_meier(spells, None)
    scale = 1 - curve.to_numpy()[np.searchsorted(curve.index[1:], steps.times)]
    scale -= scale.mean()
    events = np.flatnonzero(has_event(spells, weights))
    events = events[np.lexsort([spells.y[events], strata[events]])]  # One for each step, in their order.
    observed = weights[events, None] * columns[events] - steps.weights[:, None] * means
    score = observed.sum(axis=0)
    trend_score = scale @ observed

    def information(factor: Array) -> tuple[Array, Array]:
        """The sum over steps of the factor times the covariance among those at risk, and its uncentred diagonal."""
        exposure = weights * risks * at_risk.accrued(jumps * factor)
        squares = columns.T * exposure @ columns
        return squares - means.T * (steps.weights * factor) @ means, np.diag(squares)

    own, sizes = information(np.ones(len(steps)))
    cross = information(scale)[0]
    trend, trend_sizes = information(scale**2)

    varied = np.diag(own) > _ROUNDING * sizes
    kept = np.ix_(varied, varied)
    slopes = np.linalg.pinv(own[kept], rtol=_ROUNDING, hermitian=True) @ cross[kept]
    efficient_score = trend_score[varied] - score[varied] @ slopes
    variances = np.diag(trend[kept] - cross[kept] @ slopes)
    testable = variances > _ROUNDING * trend_sizes[varied] + np.finfo(float).eps * sizes[varied]
    return varied, efficient_score**2 / np.where(testable, variances, np.nan)


def _standardised(covariates: Array, strata: Array) -> Array:
    """Centred within strata, which changes no statistic but keeps its digits. A column without spread becomes 0."""
    centred = covariates - pd.DataFrame(covariates).groupby(strata).transform("mean").to_numpy()
    sds = centred.std(axis=0)
    return centred / np.where(sds > 1e-12 * np.abs(covariates).max(axis=0), sds, np.inf)
