"""Coefficients as hazard, odds or rate ratios."""

import re

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS, summary_row
from inlavb._errors import listing, warn
from inlavb._formula.names import masked, plain_name
from inlavb._formula.parse import split_outside_brackets
from inlavb._results.core import table
from inlavb._results.state import FitState
from inlavb._results.tables import is_intercept
from inlavb.families._base import hooks

_LOG_CALL = re.compile(r"((np|numpy)\.)?log(1p)?\(.*\)")
# A column that was logged beforehand shows it only in its name: logbili, ln_wage, price_log, but not log10_x or logit.
_LOG_NAME = re.compile(r"^(log|ln)(?![._ ]?(2|10)|i[nt])|[._ ](log|ln)$", re.IGNORECASE)


def ratios(state: FitState) -> pd.DataFrame:
    """The posterior of exp(coefficient) for every slope: hazard, odds or rate ratios, by the family.

    It warns where that is no ratio: under a probit link, or under the identity unless the response is a log.

    Examples
    --------
    >>> import inlavb
    >>> lung = inlavb.datasets.load("lung")
    >>> fit = inlavb.fit("Surv(time, status == 2) ~ sex", lung, "coxph")
    >>> fit.ratios().loc["sex", ["q0.025", "q0.5", "q0.975"]].round(1).tolist()  # Women against men.
    [0.4, 0.6, 0.8]
    """
    for predictor in state.assembly.all_predictors:
        _warn_of_no_ratio(predictor)
    names = [name for name in state.coefficients if not is_intercept(name)]
    nodes, held = np.array([state.coefficients[name] for name in names]).reshape(-1, 2).T
    summaries = np.empty((len(names), len(COLUMNS)))
    estimated = nodes >= 0
    summaries[~estimated] = np.outer(np.exp(held[~estimated]), [1, 0, 1, 1, 1, 1])
    if estimated.any():
        summaries[estimated] = state.posterior.nodes(nodes[estimated].astype(np.int64)).summary(np.exp)
    measured = [summary_row(marginal.transform(np.exp)) for marginal in state.measured.values()]
    return table(np.vstack([summaries, *measured]), pd.Index([*names, *state.measured]))


def _warn_of_no_ratio(predictor: Predictor) -> None:
    """exp(coefficient) is a ratio only where η is the natural log of something."""
    family = hooks(predictor.family)
    response = predictor.observations.formula.response
    slopes = [name for name in predictor.coefficients.names if not is_intercept(name)]
    slopes += [term.name for term in predictor.terms if term.among_fixed]
    if not slopes or family.ratio or family.link.name in ("log", "logit"):
        return
    if family.link.name == "identity" and not family.categorical:
        if _is_natural_log(response):
            return
        cause = f"the identity link, and {plain_name(response)!r} is not written as a natural log"
        remedy = "Read the differences in fit.fixed, or model log(y)."
    else:
        cause = "a link that is neither a log nor a logit"
        remedy = "Read fit.fixed, or use the logit link for odds ratios."
    name = predictor.family.name
    warn(f"exp(coefficient) is no ratio for {listing(slopes)}: the family {name!r} has {cause}. {remedy}")


def _is_natural_log(expression: str) -> bool:
    """Whether it is a log, a sum or difference of logs, or a column named as a log."""
    expression = expression.strip()
    if re.fullmatch(r"\w+", masked(expression)):
        return bool(_LOG_NAME.search(plain_name(expression)))
    pieces = split_outside_brackets(expression, "+-*/%<>=")
    if len(pieces) > 1:
        return all(mark in ("", "+", "-") and _is_natural_log(piece) for mark, piece in pieces)
    if wrapped := re.fullmatch(r"I?\((.*)\)|\{(.*)\}", expression):
        return _is_natural_log(wrapped[1] or wrapped[2] or "")
    return bool(_LOG_CALL.fullmatch(masked(expression)))
