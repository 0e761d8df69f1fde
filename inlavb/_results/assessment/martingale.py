"""Martingale and deviance residuals of a survival response (Therneau, Grambsch and Fleming 1990).

With H a row's cumulative hazard from entry to exit, and d its events, the martingale residual is M = d − H. It is the
slope of the row's log-likelihood in the log of a factor on its hazard. The deviance residual has M's sign, and its
square is twice what the best such factor would add. Both forms extend to interval censoring (Farrington 2000).
"""

import numpy as np
from scipy import special

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._hazards.cox.partial import relative_risks
from inlavb._hazards.cox.predictor import CoxPredictor
from inlavb._hazards.cox.steps import AtRisk, Steps
from inlavb._hazards.summed import without_events
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._results.assessment.matched_draws import MatchedDraws, fewest_matched
from inlavb._results.assessment.reweighting import predictor_draws
from inlavb._results.assessment.risks import exact_spells, mean_risks
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks

_DRAWS_IN_ALL = 50_000_000  # Draws times the block's rows and the field's nodes.
_MATCHED_IN_ALL = 2_000_000  # The same for draws that are matched, whose noise is far less.
_DRAW_COUNTS = 100, 2000  # H is then good to 0.1 or 0.02 of its posterior sd.
_NARROW = 1e-9  # Of a cumulative hazard. An interval that adds less is an exact time.


def martingale_residuals(state: FitState, predictor: Predictor, generator: np.random.Generator) -> Array:
    return martingale(*_cumulative_hazards(state, predictor, generator))


def deviance_residuals(state: FitState, predictor: Predictor, generator: np.random.Generator) -> Array:
    return deviance(*_cumulative_hazards(state, predictor, generator))


def martingale(passed: Array, more: Array) -> Array:
    """A row had no event over the cumulative hazard `passed`, and had one within `more`, which may be 0 or infinite."""
    return 1 / special.exprel(more) - passed


@np.errstate(all="ignore")
def deviance(passed: Array, more: Array) -> Array:
    """With the factor c, an interval has the likelihood exp(−c · passed) (1 − exp(−c · more))."""
    ratio = more / passed
    best = np.where(passed > 0, -np.log1p(ratio) / ratio - np.log1p(1 / ratio), 0)
    gain = best + passed - np.log(-np.expm1(-more))
    gain = np.where(more <= _NARROW * passed, passed - 1 - np.log(passed), gain)
    gain = np.where(np.isinf(more), passed, gain)
    return np.sign(martingale(passed, more)) * np.sqrt(2 * np.maximum(gain, 0))


def _cumulative_hazards(state: FitState, predictor: Predictor, generator: np.random.Generator) -> tuple[Array, Array]:
    """Posterior means: up to the last time known to be free of the event, and from there to its latest time."""
    response = predictor.observations.response
    if not hooks(predictor.family).survival:
        raise InlavbError(
            f"Martingale and deviance residuals are for survival times, and {response.name!r} has the family "
            f"{predictor.family.name!r}. Use residuals('quantile'), or name a survival response with response=."
        )
    if getattr(predictor.family, "expected", None) is not None:
        raise InlavbError(
            "Martingale and deviance residuals need the population's rate throughout follow-up, and expected= gives it "
            "only at the exit. Compare excess hazard models by WAIC or CPO."
        )
    upper = response.y if response.upper is None else response.upper
    more = np.where(np.isinf(upper), np.inf, 0.0)
    if isinstance(predictor, CoxPredictor) and predictor.partial is not None:
        return _by_steps(state, predictor), more
    likelihood = predictor.row_likelihood()
    ranged = np.isfinite(upper) & (upper > response.y)
    ends = [None, np.where(ranged, upper, response.y)] if ranged.any() else [None]
    hazards = _mean_hazards(state, [without_events(likelihood, end) for end in ends], generator)
    return hazards[0], np.where(ranged, hazards[-1] - hazards[0], more)


def _by_steps(state: FitState, predictor: CoxPredictor) -> Array:
    """A partial likelihood's, at the posterior mean of η. As in Efron's sums, tied events share their steps."""
    observations = predictor.observations
    risks = mean_risks(state, predictor, observations.observed, exact_spells(observations.response, "A residual"))
    weights = np.ones(len(risks.owners)) if observations.weights is None else observations.weights[risks.owners]
    steps = Steps(risks.spells, risks.strata, weights, risks.strata.max() + 1)
    at_risk = AtRisk(steps, risks.spells, risks.strata, weights)
    relative = relative_risks(risks.log_risks, risks.strata)
    return np.bincount(risks.owners, relative * at_risk.accrued(at_risk.jumps(relative)))


def _mean_hazards(state: FitState, likelihoods: list[Likelihood], generator: np.random.Generator) -> Array:
    first = likelihoods[0]
    count = int(np.clip(_DRAWS_IN_ALL // (len(first.owners) + state.assembly.model.size), *_DRAW_COUNTS))
    fewest = max(fewest_matched(state.posterior), min(_MATCHED_IN_ALL // len(first.owners), count))
    draws = (
        MatchedDraws(state.posterior, generator).draw(int(fewest))
        if 2 * fewest < count
        else state.posterior.draw(count, generator)
    )
    theta, parts = predictor_draws(draws, first, np.arange(first.count))
    values = first.values(theta)
    hazards = np.empty((len(likelihoods), first.count))
    for rows, eta in parts:
        hazards[:, rows] = [-one.log_density(rows, eta, values).mean(axis=0) for one in likelihoods]
    return hazards
