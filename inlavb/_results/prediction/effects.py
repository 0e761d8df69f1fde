"""What a covariate does on average: the response along it, and contrasts between its values."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._results.core import table
from inlavb._results.draw_summaries import summarise
from inlavb._results.prediction import curve_contrasts
from inlavb._results.prediction.averages import SCALES, crossed, draw_sums, entries_of, group_shares
from inlavb._results.prediction.columns import read_groups, rows_of
from inlavb._results.prediction.curves.readings import Area, Survival
from inlavb._results.prediction.new_rows import NewRows, checked_choice
from inlavb._results.prediction.scenarios import (
    Scenarios,
    checked_values,
    default_values,
    fitted_column,
    refuse_several_new_nodes,
    scenarios_of,
    warn_if_only_in_parameters,
)
from inlavb._results.state import FitState
from inlavb._types import Array

# From the state, `response=`, the scenarios, `times=` or `quantile=`, and a generator: joint draws of the average over
# the rows, by draw, scenario and entry; and the entries' index, such as the times, or None if there is one entry.
Quantity = Callable[[FitState, str | None, Scenarios, Any, np.random.Generator], tuple[Array, pd.Index | None]]


def effect(
    state: FitState, name: str, given: Any, by: Any, quantity: str, data: Any, response: str | None, seed: int | None
) -> pd.DataFrame:
    """The response along a covariate: it is set to each value in every row, and the predictions are averaged.

    Parameters
    ----------
    column : str
        A column of the data that the model uses.
    values : list, optional
        By default the column's levels, or 25 steps over its observed range.
    by : str or array_like, optional
        A column, or one label a row. Each level then averages its own rows.
    quantity : {"response", "mean", "link", "probability"}
        As the scales of `predict`.
    data : DataFrame, optional
        The rows to average over, in place of the fit's.
    response : str, optional
        Which formula to use, if there are several.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        Indexed by the value, or with `by` by (value, level).

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.effect("INC", [10, 20])["mean"].round().tolist()
    [42.0, 26.0]
    """
    checked_choice("quantity", quantity, SCALES)
    predictor = state.predictor(response)
    column = fitted_column([predictor], name)
    warn_if_only_in_parameters(predictor, name, quantity)
    values = default_values(predictor, column) if given is None else checked_values(column, given)
    rows = rows_of(predictor, data)
    codes, groups = (np.zeros(len(rows.kept), int), None) if by is None else read_groups(predictor, rows, by)
    shares = _mean_shares(predictor, rows, codes)
    means = draw_sums(state, predictor, scenarios_of(rows, column, values), shares, quantity, state.generator(seed))
    return _table(means, values, entries_of(predictor, quantity, groups))


def contrast(
    state: FitState,
    data: Any,
    given: Any,
    quantity: str,
    times: Any,
    ratio: bool,
    quantile: Any,
    response: str | None,
    seed: Any,
) -> pd.DataFrame:
    r"""What changing a column does on average: each later value's difference from the first.

    The column is set to each value in every row, and the quantity m is averaged over the rows in each joint draw. This
    is standardisation, or the g-formula:

    .. math:: \frac{1}{n} \sum_i m(b, z_i) - \frac{1}{n} \sum_i m(a, z_i),

    for values a and b, and other covariates z. It is causal only if z holds all the confounders.

    Parameters
    ----------
    data : DataFrame or None
        The rows to average over, or None for the fit's.
    values : dict
        One column and its values, as in `{"arm": ["control", "treated"]}`.
    quantity : str
        "response", "mean", "link" or "probability", as the scales of `predict`; or "survival", "restricted_mean",
        "survival_time" or "incidence", as those methods give them with `average=True`.
    times : array_like, optional
        For a quantity that changes with time. They are the horizons of "restricted_mean".
    ratio : bool
        Whether to divide by the first value's average, in place of subtracting it.
    quantile : float, optional
        For "survival_time", in place of the median.
    response : str, optional
        Which formula to use, if there are several.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        Indexed by the value, by (value, time), or for "incidence" by (value, response, time).

    References
    ----------
    Hernán and Robins (2020), chapter 13.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.contrast(None, {"INC": [10, 20]})["mean"].round().tolist()
    [-16.0]
    """
    checked_choice("quantity", quantity, QUANTITIES)
    if quantity == "survival_time" and times is not None:
        raise InlavbError(
            "quantity='survival_time' takes no times=. Give the share that has had the event as quantile=."
        )
    if quantity != "survival_time" and quantile is not None:
        raise InlavbError(f"quantile= has no part in quantity={quantity!r}. Drop it, or use quantity='survival_time'.")
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InlavbError("contrast() takes one column and its values, such as {'arm': ['control', 'treated']}.")
    ((name, listed),) = given.items()
    named = list(state.assembly.predictors.values()) if response is None else [state.predictor(response)]
    column = fitted_column(named, name)
    values = checked_values(column, listed)
    if len(values) < 2:
        raise InlavbError(f"A contrast needs at least two values of {name!r}. The first is the reference.")

    def scenarios(predictor: Predictor) -> list[NewRows]:
        warn_if_only_in_parameters(predictor, name, quantity)
        found = scenarios_of(rows_of(predictor, data), column, values)
        refuse_several_new_nodes(predictor, found, values)
        return found

    at = times if quantile is None else quantile
    means, entries = QUANTITIES[quantity](state, response, scenarios, at, state.generator(seed))
    reference, others = np.split(means, [1], axis=1)
    if ratio and (reference < 0).any() and (reference > 0).any():
        raise InlavbError(
            f"The average at {name} = {values[0]} may be on either side of 0, so a ratio to it means nothing. "
            "Use ratio=False."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return _table(others / reference if ratio else others - reference, values[1:], entries)


def _prediction(
    scale: str, state: FitState, response: str | None, scenarios: Scenarios, times: Any, generator: np.random.Generator
) -> tuple[Array, pd.Index | None]:
    if times is not None:
        raise InlavbError(f"quantity={scale!r} does not change with time. Drop times=, or choose another quantity.")
    predictor = state.predictor(response)
    versions = scenarios(predictor)
    shares = _mean_shares(predictor, versions[0], np.zeros(len(versions[0].kept), int))
    return draw_sums(state, predictor, versions, shares, scale, generator, compared=True), entries_of(
        predictor, scale, None
    )


QUANTITIES: dict[str, Quantity] = {
    **{scale: partial(_prediction, scale) for scale in SCALES},
    "survival": partial(curve_contrasts.along_curve, Survival),
    "restricted_mean": partial(curve_contrasts.along_curve, Area),
    "survival_time": curve_contrasts.survival_time,
    "incidence": curve_contrasts.incidence,
}


def _table(draws: Array, values: pd.Index, entries: pd.Index | None) -> pd.DataFrame:
    """From draws by value and entry."""
    return table(summarise(draws.reshape(len(draws), -1)), crossed(values, entries))


def _mean_shares(predictor: Predictor, rows: NewRows, codes: Array) -> Any:
    """What averages each group's rows. They count alike, but for a point pattern's tiles, which count by area."""
    observations = predictor.observations
    areas = observations.areas_of(rows.frame) if isinstance(observations, Pattern) else None
    sizes = np.ones(len(codes)) if areas is None else areas
    totals = np.bincount(codes, sizes)
    return group_shares(codes, sizes / totals[codes], len(totals))
