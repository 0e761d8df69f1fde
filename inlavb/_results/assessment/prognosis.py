"""The table of a survival model's concordance, Brier score and AUC, on its own rows or on new ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, listing, warn
from inlavb._formula.frame import Frame
from inlavb._hazards.accuracy import brier_and_auc, concordance
from inlavb._hazards.curves import refuse_changing_hazard
from inlavb._results.assessment.risks import Risks, exact_spells, is_proportional, mean_risks
from inlavb._results.prediction.curves.cohort import Cohort
from inlavb._results.prediction.curves.readings import Survival
from inlavb._results.prediction.curves.requests import checked_times, computing, small_strata, survival_predictor
from inlavb._results.prediction.new_rows import NewRows
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._response import Response

_DRAWS_IN_ALL = 10_000_000  # Draws times rows and times.
_FEWEST_DRAWS = 200  # Only means are wanted. Their noise adds a 200th of their posterior variance to a Brier score.


@dataclass(frozen=True)
class _Rows:
    """Those with a response."""

    frame: Frame
    spells: Response
    weights: Array


def scores(state: FitState, times: Any, data: Any, *, response: str | None, seed: int | None) -> pd.DataFrame:
    """How well a survival model predicts: its concordance, Brier score and AUC.

    Parameters
    ----------
    times : array_like
        The times of the Brier score and the AUC.
    data : DataFrame, optional
        New rows with the response. By default the fit's own, on which a model with frailties flatters itself.
    response : str, optional
        Which formula to use, if there are several.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        Indexed by time. `concordance` is Harrell's, over all follow-up and within strata. `brier` is the mean squared
        error of the predicted survival, and `auc` is the chance that a row with an event by then had a higher risk than
        one without. Both weight rows by their inverse chance of being uncensored, and are NaN under delayed entry.

    References
    ----------
    Harrell et al. (1982); Graf et al. (1999).

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("Surv(time, status) ~ karno", veteran, "coxph")
    >>> fit.scores([90]).round(1).to_dict("records")
    [{'concordance': 0.7, 'brier': 0.2, 'auc': 0.8}]
    """
    predictor = survival_predictor(state, response, "scores()")
    refuse_changing_hazard(predictor)
    if getattr(predictor.family, "expected", None) is not None:
        raise InlavbError(
            "With expected= the model predicts net survival, but the data record deaths from all causes, so they "
            "cannot score it. Compare excess hazard models by WAIC or CPO."
        )
    times = checked_times("times", times, predictor)
    if not len(times):
        raise InlavbError("times is empty. Give at least one.")
    rows = _read_rows(predictor, data)
    generator = state.generator(seed)
    with computing():
        risks = _risks(state, predictor, rows, generator)
        ordered = concordance(risks.spells, risks.strata, rows.weights[risks.owners], risks.log_risks)
        at_times = _at_times(state, predictor, rows, times, generator)
    if data is None and (sizes := small_strata(predictor)) and np.isfinite(at_times).any():
        warn(
            f"{sizes} Each row's own outcome then shapes its curve, so the Brier score and the AUC are far too good. "
            "Read the concordance, which compares rows within strata."
        )
    if np.isnan(ordered):
        warn("No event has another row at risk beside it in its stratum, so the concordance is NaN. Give more rows.")
    return pd.DataFrame(
        {"concordance": ordered, "brier": at_times[:, 0], "auc": at_times[:, 1]}, pd.Index(times, name="time")
    )


def _read_rows(predictor: Predictor, data: Any) -> _Rows:
    observations = predictor.observations
    frame = observations.observed
    response = observations.response
    weights = observations.weights
    if data is not None:
        frame = NewRows(predictor, data, {}).frame
        if observations.options.get("weights") not in frame.columns:  # New rows need not have the fit's weights.
            frame = frame.with_columns({"weights=": np.ones(len(frame))})
        seen, response = observations.informative(frame)
        if not len(seen):
            raise InlavbError(f"No row of data= has a value of the response {response.name!r}. Scores need some.")
        frame = frame.take(seen)
        response = _on_fitted_scale(response.take(seen), observations.response)
        weights = observations.option("weights", frame)
    return _Rows(frame, exact_spells(response, "scores()"), np.ones(len(frame)) if weights is None else weights)


def _on_fitted_scale(response: Response, fitted: Response) -> Response:
    """Dates count from the first entry of their own frame, which must be the fit's."""
    if (response.origin is None) != (fitted.origin is None):
        raise InlavbError(f"{response.name!r} holds dates in only one of the fit and data=. Give it the same type.")
    if response.origin is None:
        return response
    assert response.entry is not None and response.upper is not None
    days = (response.origin - fitted.origin) / pd.Timedelta(days=1)
    if days < 0:
        raise InlavbError(f"data= has an entry before {fitted.origin}, where the fit's time begins. Drop those rows.")
    return replace(response, y=response.y + days, upper=response.upper + days, entry=response.entry + days)


def _risks(state: FitState, predictor: Predictor, rows: _Rows, generator: np.random.Generator) -> Risks:
    """Where η is no log hazard ratio, rows are ranked by their risk up to the median time of the events."""
    if is_proportional(predictor):
        return mean_risks(state, predictor, rows.frame, rows.spells)
    events = rows.spells.y[rows.spells.upper == rows.spells.y]
    time = np.median(events if len(events) else rows.spells.y, keepdims=True)
    chances = _mean_survival(state, predictor, rows.frame, time, generator)[:, 0]
    return Risks(np.arange(len(chances)), rows.spells, np.zeros(len(chances), np.int64), -chances)


def _at_times(
    state: FitState, predictor: Predictor, rows: _Rows, times: Array, generator: np.random.Generator
) -> Array:
    """The Brier score and the AUC."""
    assert rows.spells.entry is not None
    if late := np.count_nonzero(rows.spells.entry > 0):
        warn(
            f"{late:,} rows enter after time 0, so the Brier score and the AUC, which follow one cohort from time 0, "
            "are NaN. The concordance allows for it. For the others, pass as data= rows that are at risk from time 0."
        )
        return np.full((len(times), 2), np.nan)
    survival = _mean_survival(state, predictor, rows.frame, times, generator)
    found = brier_and_auc(rows.spells, rows.weights, times, survival)
    if (ended := np.isnan(found[:, 0])).any():
        last = min(rows.spells.y.max(), predictor.observations.response.y.max())
        warn(
            f"The scores are NaN at {listing(times[ended])}: no row is followed beyond, or the Cox baseline has ended. "
            f"Choose times before the last, which is {last:g}."
        )
    if (early := np.isnan(found[:, 1]) & ~ended).any():
        warn(f"No row has had the event by {listing(times[early])}, so the AUC is NaN there. Choose later times.")
    return found


def _mean_survival(
    state: FitState, predictor: Predictor, frame: Frame, times: Array, generator: np.random.Generator
) -> Array:
    """By row and time. It is NaN past a Cox baseline's end."""
    distinct, places = np.unique(times, return_inverse=True)
    found = np.full((len(frame), len(distinct)), np.nan)

    def keep(rows: Array, chances: Array) -> None:
        found[rows, : chances.shape[1]] = chances[0].mean(axis=-1).T

    most_draws = max(_DRAWS_IN_ALL // found.size, _FEWEST_DRAWS)
    Cohort(state, [predictor], [[frame]]).by_row(Survival(distinct), keep, generator, most_draws)
    return found[:, places]
