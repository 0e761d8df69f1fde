"""The table of tests of proportional hazards."""

import numpy as np
import pandas as pd
from scipy import special

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._hazards.trend_test import trend_statistics
from inlavb._machine import one_blas_thread
from inlavb._results.assessment.risks import exact_spells, is_proportional, mean_risks
from inlavb._results.prediction.curves.requests import survival_predictors
from inlavb._results.state import FitState


def proportional_hazards(state: FitState, response: str | None) -> pd.DataFrame:
    """For each coefficient of a hazard, a test that it stays the same over time.

    This is the score test of R's `cox.zph(fit, terms=FALSE)`, for a trend in the Schoenfeld residuals along the
    Kaplan-Meier scale. Latent terms are held at their posterior means. Where `p` is small, write `varying(x)` or
    `strata(x)` in the formula.

    Parameters
    ----------
    response : str, optional
        One survival formula's coefficients, in place of all.

    Returns
    -------
    DataFrame
        The `statistic`, which is chi-squared with one degree of freedom, and its `p`.

    References
    ----------
    Grambsch and Therneau (1994).

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("Surv(time, status) ~ karno + trt", veteran, "coxph")
    >>> (fit.proportional_hazards()["p"] < 0.01).to_dict()
    {'karno': True, 'trt': False}
    """
    timed = survival_predictors(state, "proportional_hazards()").values()
    chosen = timed if response is None else [state.predictor(response)]
    with one_blas_thread():
        statistics = pd.concat([_statistics(state, predictor) for predictor in chosen])
    if statistics.empty:
        raise InlavbError(
            "proportional_hazards() tests constant coefficients, and the hazard has none but its level and those of "
            "its strata. Add a covariate. For one in varying(), read its table in fit.random."
        )
    return pd.DataFrame({"statistic": statistics, "p": special.chdtrc(1, statistics)})


def _statistics(state: FitState, predictor: Predictor) -> pd.Series:
    observations = predictor.observations
    if not is_proportional(predictor) or getattr(predictor.family, "expected", None) is not None:
        raise InlavbError(
            "proportional_hazards() needs a model in which each coefficient is a log ratio of the whole hazard: "
            "'coxph', 'weibull', 'exponential' or 'gompertz', with no cure=, expected=, spatial lag or formula for a "
            f"parameter. {observations.response.name!r} has {predictor.family!r}. Test the same formula under 'coxph'."
        )
    spells = exact_spells(observations.response, "proportional_hazards()")
    risks = mean_risks(state, predictor, observations.observed, spells)
    weights = np.ones(len(spells.y)) if observations.weights is None else observations.weights
    covariates = predictor.fixed.observed[risks.owners]
    varied, statistics = trend_statistics(
        risks.spells, risks.strata, weights[risks.owners], risks.log_risks, covariates
    )
    return pd.Series(statistics, pd.Index(predictor.coefficients.names)[varied], dtype=float)
