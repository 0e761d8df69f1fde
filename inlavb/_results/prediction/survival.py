"""One survival response's curves, the times at which they pass a level, and the areas under them."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inlavb._distributions.marginal import COLUMNS, LEVELS
from inlavb._errors import InlavbError, listing, name_rows, warn
from inlavb._hazards.courses import ProductCourse
from inlavb._results.prediction.curves.bands import bands
from inlavb._results.prediction.curves.cohort import Cohort
from inlavb._results.prediction.curves.observed import Origin
from inlavb._results.prediction.curves.readings import Area, Densities, Hazards, Passage, Survival
from inlavb._results.prediction.curves.requests import (
    checked_times,
    cohort_of,
    computing,
    curve_table,
    summaries,
    summarised,
    survival_predictor,
    warn_of_late_times,
)
from inlavb._results.prediction.new_rows import checked_numbers
from inlavb._results.state import FitState
from inlavb._types import Array

_CURVES = ("survival", "cumulative_hazard", "hazard")
_COLUMNS = [curve + end for curve in _CURVES for end in ("", "_lower", "_upper")]
_COARSE = 16  # Times of a fine grid for each of a coarse one.
_QUANTILES = slice(2, 5)  # Among the standard columns.


def survival(
    state: FitState,
    data: Any,
    times: Any,
    *,
    given: Any = None,
    average: bool = False,
    level: float = 0.95,
    response: str | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    r"""Survival and hazard curves for each row of `data`, with pointwise intervals.

    .. math:: S(t) = \exp(-\Lambda(t)), \qquad \Lambda(t) = \int_0^t h(u) \, du

    A Cox model has no baseline past the last time in its data, and gives NaN there with a warning.

    Parameters
    ----------
    data : DataFrame
        The covariates, a row for each curve.
    times : array_like
        Where to read the curves, in the units of the response.
    given : float, optional
        A time by which there was no event, for S(t) / S(given). Up to then the curve is 1.
    average : bool
        Whether to give the standardised curve, which is the mean of the rows' curves. Its hazard and cumulative hazard
        are those of that curve.
    level : float
        The probability of the central intervals.
    response : str, optional
        Which formula to use, if there are several.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        Indexed by (row, time), or with `average` by time. The columns `survival`, `cumulative_hazard` and `hazard` are
        posterior means, and each has a `_lower` and an `_upper` column. `plots.survival` draws it.

    Examples
    --------
    >>> import inlavb
    >>> import pandas as pd
    >>> fit = inlavb.fit("Surv(time, status) ~ karno", inlavb.datasets.load("veteran"), "coxph")
    >>> fit.survival(pd.DataFrame({"karno": [40, 80]}), [100])["survival"].round(1).tolist()
    [0.2, 0.6]
    """
    predictor = survival_predictor(state, response, "survival()")
    times = checked_times("times", times, predictor)
    start = np.zeros(1) if given is None else checked_times("given", given, predictor)
    if len(start) != 1:
        raise InlavbError(f"given= must be one time, but holds {len(start)}. Make a call for each.")
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InlavbError(f"level={level!r} must lie between 0 and 1, such as 0.95.")
    rows, cohort = cohort_of(state, [predictor], data, average, len(times))
    warn_of_late_times(cohort, np.maximum(times, start))
    generator = state.generator(seed)
    distinct, places = np.unique(times, return_inverse=True)
    values = np.full((1 if average else cohort.size, len(distinct), len(_COLUMNS)), np.nan)

    def keep(some: Array, hazards: Array) -> None:
        values[some, : hazards.shape[1]] = bands(hazards[0], hazards[1], level).swapaxes(0, 1)

    with computing():
        if average:
            chance, density = cohort.averaged(Densities(distinct, start[0]), generator)[0]
            values[0] = bands(0.0 - np.log(np.minimum(chance, 1)), density / chance, level)
        else:
            cohort.by_row(Hazards(distinct, start[0]), keep, generator)
    table = curve_table(rows, values[:, places], _COLUMNS, pd.Index(times, name="time"), average)
    # For `plots.survival`.
    table.attrs["level"] = level
    table.attrs["origin"] = Origin.of(predictor, rows.frame, start[0], average)
    return table


def restricted_mean(
    state: FitState, data: Any, horizon: Any, *, average: bool, response: str | None, seed: int | None
) -> pd.DataFrame:
    r"""The expected time without the event up to a horizon τ, for each row.

    .. math:: E \min(T, \tau) = \int_0^\tau S(t) \, dt

    Parameters
    ----------
    data : DataFrame
        The covariates, a row for each result.
    horizon : float or list of float
        τ. A list adds a level to the index.
    average : bool
        Whether to give one standardised result, from the mean of the rows' curves, in place of one for each row.
    response : str, optional
        Which formula to use, if there are several.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    References
    ----------
    Irwin (1949).

    Examples
    --------
    >>> import inlavb
    >>> lung = inlavb.datasets.load("lung")
    >>> fit = inlavb.fit("Surv(time, status == 2) ~ sex", lung, "coxph")
    >>> fit.restricted_mean(lung.drop_duplicates("sex"), 365)["mean"].round(-1).tolist()  # A man, then a woman.
    [250.0, 290.0]
    """
    predictor = survival_predictor(state, response, "restricted_mean()")
    horizons = checked_times("horizon", horizon, predictor)
    rows, cohort = cohort_of(state, [predictor], data, average, len(horizons))
    (values,) = summarised(cohort, Area, horizons, average, state.generator(seed))
    inner = pd.Index(horizons, name="horizon") if np.ndim(horizon) else None
    return curve_table(rows, values, COLUMNS, inner, average)


def survival_time(
    state: FitState, data: Any, quantile: Any, *, average: bool, response: str | None, seed: int | None
) -> pd.DataFrame:
    r"""The time by which a share of rows like each one has had the event: by default the median survival time.

    .. math:: t_q = \min \{ t : S(t) \le 1 - q \}

    Where a curve may not get there, a warning says so and the mean is NaN. Any end of the interval that is not reached
    is NaN for a Cox model, whose follow-up ends, and infinite for a curve that levels off.

    Parameters
    ----------
    data : DataFrame
        The covariates, a row for each result.
    quantile : float or list of float
        The share q. A list adds a level to the index.
    average : bool
        Whether to give one standardised result, from the mean of the rows' curves, in place of one for each row.
    response : str, optional
        Which formula to use, if there are several.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Examples
    --------
    >>> import inlavb
    >>> import pandas as pd
    >>> fit = inlavb.fit("Surv(time, status) ~ karno", inlavb.datasets.load("veteran"), "weibull")
    >>> fit.survival_time(pd.DataFrame({"karno": [40, 80]}))["q0.5"].round(-1).tolist()
    [40.0, 160.0]
    """
    predictor = survival_predictor(state, response, "survival_time()")
    shares = checked_shares("quantile", quantile)
    rows, cohort = cohort_of(state, [predictor], data, average, len(shares))
    generator = state.generator(seed)
    smooth = cohort.hazards[0].smooth
    values = np.full((1 if average else cohort.size, len(shares), len(COLUMNS)), np.nan)

    def keep(some: Array, times: Array) -> None:
        values[some] = _time_summaries(times[:, 0]).swapaxes(0, 1)

    with computing():
        if average:
            values[0] = _time_summaries(average_times(cohort, shares, generator)[0])
        else:
            cohort.by_row(Passage(np.zeros(1), shares, smooth), keep, generator)
    unreached = np.isinf(values).any(axis=2)
    if unreached.any():
        whose = (
            "The average curve" if average else f"The curve of {name_rows(rows.frame.labels[unreached.any(axis=1)])}"
        )
        shown = "infinite" if smooth else "NaN"
        outcome = (
            f"the mean of that quantile's time is NaN, and any part of its interval that is not reached is {shown}"
        )
        warn_of_unreached(cohort, whose, shares[unreached.any(axis=0)], outcome)
    if not smooth:  # It may be reached after follow-up.
        values[np.isinf(values)] = np.nan
    inner = pd.Index(shares, name="quantile") if np.ndim(quantile) else None
    return curve_table(rows, values, COLUMNS, inner, average)


def checked_shares(option: str, given: Any) -> Array:
    shares = checked_numbers(option, given)
    if not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise InlavbError(
            f"{option}={given!r:.80} must lie between 0 and 1: it is the share that has had the event, such as 0.5 "
            "for the median time."
        )
    return shares


def average_times(cohort: Cohort, shares: Array, generator: np.random.Generator) -> Array:
    """When the average curve passes each share, by version, share and draw. It is infinite if it does not."""
    grid = cohort.common_grid()
    if cohort.is_dear:  # A coarse grid first shows where the fine one is needed.
        coarse = np.union1d(grid[::_COARSE], grid[-1])
        cells = np.searchsorted(coarse, _passage_times(cohort, coarse, shares, generator))
        grid = np.union1d(coarse, grid[np.isin(np.searchsorted(coarse, grid), cells)])
    return _passage_times(cohort, grid, shares, generator)


def _passage_times(cohort: Cohort, grid: Array, shares: Array, generator: np.random.Generator) -> Array:
    chances = cohort.averaged(Survival(grid), generator)[:, 0]
    passage = Passage(np.zeros(1), shares, cohort.hazards[0].smooth)
    no_risk = np.zeros((1, 1, chances.shape[-1]))
    totals = -np.log(np.minimum(chances, 1))
    return np.stack([passage.search(grid, ProductCourse(total, total), no_risk)[:, 0] for total in totals])


def cap_times(times: Array) -> tuple[Array, Array]:
    """Draws with the latest finite one in place of any infinite; and which of the standard quantiles were infinite."""
    reached = np.isfinite(times)
    latest = np.max(times, axis=-1, where=reached, initial=0, keepdims=True)
    return np.minimum(times, latest), reached.sum(axis=-1, keepdims=True) <= (LEVELS * times.shape[-1]).astype(int)


def _time_summaries(times: Array) -> Array:
    """The standard columns in place of the draws. Unless the central interval is finite, there are only quantiles."""
    capped, open_ended = cap_times(times)
    found = summaries(capped)
    quantiles = np.where(open_ended, np.inf, found[..., _QUANTILES])
    found[open_ended[..., -1]] = np.nan
    found[..., _QUANTILES] = quantiles
    return found


def warn_of_unreached(cohort: Cohort, whose: str, shares: Array, outcome: str) -> None:
    level = listing([float(f"{1 - share:.6g}") for share in shares])
    limit = cohort.last_times().max()
    cause = f"not fall to {level} by the end of follow-up ({limit:g})"
    if cohort.hazards[0].smooth:
        cause = f"never fall to {level}, since it levels off above that"
    warn(f"{whose} may {cause}. So {outcome}. Ask for a smaller quantile, or for the restricted mean.")
