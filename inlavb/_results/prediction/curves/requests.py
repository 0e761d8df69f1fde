"""The checks of what a user asks about curves, and the tables of the answers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError, listing, warn
from inlavb._formula.durations import on_time_scale
from inlavb._hazards.cox.predictor import CoxPredictor
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._results.draw_summaries import summarise
from inlavb._results.prediction.curves.cohort import Cohort, follow_up
from inlavb._results.prediction.curves.readings import Reading
from inlavb._results.prediction.new_rows import NewRows, checked_numbers
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks

_SMALL_STRATUM = 10  # Rows. With more, a curve is under 0.05 too high at its median.


def survival_predictors(state: FitState, verb: str) -> dict[str, Predictor]:
    """By name. A family such as the lognormal may be a marker's, so it counts without `Surv` only if none has that."""
    timed = {
        name or one.observations.response.name: one
        for name, one in state.assembly.predictors.items()
        if hooks(one.family).survival
    }
    if not timed:
        raise _no_survival(verb)
    return {name: one for name, one in timed.items() if one.observations.response.upper is not None} or timed


def survival_predictor(state: FitState, response: str | None, verb: str) -> Predictor:
    timed = survival_predictors(state, verb)
    if response is None and len(timed) == 1:
        return next(iter(timed.values()))
    if response is None:
        raise InlavbError(
            f"The fit has the survival responses {listing(timed)}. Name one with response=, for the curve under its "
            "hazard alone. If they compete, use incidence() or states()."
        )
    if not hooks(state.predictor(response).family).survival:
        raise _no_survival(verb)
    return state.predictor(response)


def _no_survival(verb: str) -> InlavbError:
    return InlavbError(
        f"{verb} needs a response with a survival family, such as 'coxph' or 'weibull'. For another family, use "
        "predict()."
    )


def checked_times(option: str, given: Any, predictor: Predictor) -> Array:
    times = checked_numbers(option, on_time_scale(given, predictor.observations.response))
    if (times < 0).any():
        raise InlavbError(f"{option} holds {listing(times[times < 0])}. Times count from 0.")
    return times


def cohort_of(
    state: FitState, predictors: Sequence[Predictor], data: Any, average: Any, entries: int
) -> tuple[NewRows, Cohort]:
    """`entries` is how many rows of the answer each row of the data has."""
    if not isinstance(average, bool | np.bool_):
        raise InlavbError(f"average={average!r:.40} must be True or False. For a group's average, pass its rows alone.")
    rows = [NewRows(predictor, data, {}) for predictor in predictors]
    # A row may lack the history that only some of the formulas' lags need.
    common = reduce(np.intersect1d, [one.kept for one in rows])
    for one in rows:
        one.frame = one.frame.take(np.searchsorted(one.kept, common))
        one.kept = common
    if average and not len(rows[0].kept):
        raise InlavbError("The data has no rows to average over. Give at least one.")
    if not average and 300.0 * len(rows[0].data) * entries > memory_limit():
        raise InlavbError(
            f"{len(rows[0].data):,} rows at {entries:,} times will not fit in memory. Ask for fewer, or average=True."
        )
    if average:
        warn_of_small_strata(predictors)
    return rows[0], Cohort(state, predictors, [[one.frame for one in rows]])


def small_strata(predictor: Predictor) -> str | None:
    """A sentence about them, if the strata are many and each has a step baseline from a few rows."""
    if not isinstance(predictor, CoxPredictor) or predictor.partial is None or predictor.strata is None:
        return None
    strata = len(predictor.strata.labels)
    rows = len(predictor.observations.seen)
    if rows >= _SMALL_STRATUM * strata or strata <= np.sqrt(rows):
        return None
    return f"The {strata:,} strata of {predictor.strata.labels.name!r} have {rows / strata:.2g} rows on average."


def warn_of_small_strata(predictors: Sequence[Predictor]) -> None:
    """A stratum's curve is too high by about one row's share. Over K strata of N rows, that is K / √N sds in all."""
    for sizes in filter(None, map(small_strata, predictors)):
        warn(
            f"{sizes} A curve from so few is too high, and an average of them keeps that bias under a narrow band. For "
            "standardised curves, fit the sets as a frailty in place of strata, or leave them out."
        )


def warn_of_late_times(cohort: Cohort, times: Array) -> None:
    """Of the times past a Cox baseline's end."""
    last_times = cohort.last_times()
    limits = follow_up(last_times)
    late = times[times > limits.min(initial=np.inf)]
    remedy = "To extrapolate, use a parametric family such as 'weibull'."
    if len(late):
        warn(
            f"The Cox baseline ends at the last time in the data, {limits.min():g}, so the curves are NaN at "
            f"{listing(late)}. {remedy}"
        )
    ordered = np.sort(np.r_[0, times])
    reached = ordered[np.searchsorted(ordered, limits, side="right") - 1]
    for hazard, own in zip(cohort.hazards, last_times):
        if (outlasted := own < reached).any():
            warn(
                f"Nobody was at risk of {hazard.predictor.prefix[:-1]!r} after {own[outlasted].min():g}, so its hazard "
                f"is taken for 0 from then on, as in Aalen and Johansen's estimate. {remedy}"
            )


@contextmanager
def computing() -> Iterator[None]:
    """An infinite hazard is a result like any other, and NaN marks what is not known."""
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


def summaries(values: Array) -> Array:
    """The standard columns in place of the last axis, which is the draws. Any draw that is not finite makes NaN."""
    flat = values.reshape(-1, values.shape[-1])
    known = np.isfinite(flat).all(axis=1)
    found = np.full((len(flat), len(COLUMNS)), np.nan)
    if known.any():
        found[known] = summarise(flat[known].T)
    return found.reshape(*values.shape[:-1], len(COLUMNS))


def summarised(
    cohort: Cohort, reading: Callable[[Array], Reading], times: Array, average: bool, generator: np.random.Generator
) -> Array:
    """A reading's standard columns, by output, row, time and column. An average is one row."""
    if average:
        return summaries(averaged(cohort, reading, times, generator)[0])[:, None]
    warn_of_late_times(cohort, times)
    distinct, places = np.unique(times, return_inverse=True)
    wanted = reading(distinct)
    found = np.full((wanted.width, cohort.size, len(distinct), len(COLUMNS)), np.nan)

    def keep(some: Array, values: Array) -> None:
        found[:, some, : values.shape[1]] = summaries(values).swapaxes(1, 2)

    with computing():
        cohort.by_row(wanted, keep, generator)
    return found[:, :, places]


def averaged(
    cohort: Cohort, reading: Callable[[Array], Reading], times: Array, generator: np.random.Generator
) -> Array:
    """A reading's mean over the rows, by version, output, time and draw, for times in any order."""
    warn_of_late_times(cohort, times)
    distinct, places = np.unique(times, return_inverse=True)
    with computing():
        return cohort.averaged(reading(distinct), generator)[:, :, places]


def curve_table(rows: NewRows, values: Array, columns: Sequence[str], inner: pd.Index | None, average: bool) -> Any:
    """`values` is by row, entry of `inner` and column. An average is the one row, and leaves no level for rows."""
    if not average:
        return rows.table(values, list(columns), inner)
    return pd.DataFrame(values[0], pd.Index(["average"]) if inner is None else inner, list(columns))
