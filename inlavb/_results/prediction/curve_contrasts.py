"""The quantities of `contrast` that are read off survival curves. Each is a `Quantity` of effects.py."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._results.prediction.curves.cohort import Cohort
from inlavb._results.prediction.curves.readings import Occupancy, Reading
from inlavb._results.prediction.curves.requests import (
    averaged,
    checked_times,
    computing,
    survival_predictor,
    warn_of_small_strata,
)
from inlavb._results.prediction.scenarios import Scenarios
from inlavb._results.prediction.states import competing_causes
from inlavb._results.prediction.survival import average_times, cap_times, checked_shares, warn_of_unreached
from inlavb._results.state import FitState
from inlavb._types import Array


def along_curve(
    reading: Callable[[Array], Reading],
    state: FitState,
    response: str | None,
    scenarios: Scenarios,
    times: Any,
    generator: np.random.Generator,
) -> tuple[Array, pd.Index]:
    predictor = survival_predictor(state, response, "This quantity")
    times = _checked_times(times, predictor)
    means = averaged(_cohort(state, [predictor], scenarios), reading, times, generator)[:, 0]
    return np.moveaxis(means, -1, 0), pd.Index(times, name="time")


def incidence(
    state: FitState, response: str | None, scenarios: Scenarios, times: Any, generator: np.random.Generator
) -> tuple[Array, pd.Index]:
    """Of every cause, or of the one that is named. All of them compete either way."""
    causes, moves = competing_causes(state)
    predictors = list(causes.values())
    named = predictors if response is None else [survival_predictor(state, response, "This quantity")]
    chosen = [place for place, predictor in enumerate(predictors) if predictor in named]
    times = _checked_times(times, predictors[0])
    chances = averaged(_cohort(state, predictors, scenarios), partial(Occupancy, moves=moves), times, generator)
    means = np.moveaxis(chances[:, moves[chosen, 1]], -1, 0)
    entries = pd.MultiIndex.from_product([pd.Index(list(causes))[chosen], times], names=["response", "time"])
    return means.reshape(*means.shape[:2], -1), entries


def survival_time(
    state: FitState, response: str | None, scenarios: Scenarios, quantile: Any, generator: np.random.Generator
) -> tuple[Array, pd.Index | None]:
    cohort = _cohort(state, [survival_predictor(state, response, "This quantity")], scenarios)
    shares = checked_shares("quantile", 0.5 if quantile is None else quantile)
    with computing():
        times, open_ended = cap_times(average_times(cohort, shares, generator))
    unreached = open_ended[..., -1]
    if unreached.any():
        whose = "The average curve at some value"
        warn_of_unreached(cohort, whose, shares[unreached.any(axis=0)], "its contrast is NaN")
    times[unreached] = np.nan
    return np.moveaxis(times, -1, 0), pd.Index(shares, name="quantile") if np.ndim(quantile) else None


def _checked_times(times: Any, predictor: Predictor) -> Array:
    checked = np.zeros(0) if times is None else checked_times("times", times, predictor)
    if not len(checked):
        raise InlavbError("This quantity changes with time. Give times=, which for 'restricted_mean' is the horizon.")
    return checked


def _cohort(state: FitState, predictors: Sequence[Predictor], scenarios: Scenarios) -> Cohort:
    frames = [[rows.frame for rows in scenarios(predictor)] for predictor in predictors]
    if not all(own[0].labels.equals(frames[0][0].labels) for own in frames):
        raise InlavbError("The causes were fitted to different rows. Pass the rows to average over as data.")
    warn_of_small_strata(predictors)
    return Cohort(state, predictors, list(zip(*frames)))
