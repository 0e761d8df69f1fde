"""Means and totals of the predictions over groups of rows, such as regions."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError, listing, name_rows, warn
from inlavb._formula.cleaning import numbers
from inlavb._formula.frame import refuse_gaps
from inlavb._results.prediction.averages import SCALES, draw_sums, entries_of, group_shares
from inlavb._results.prediction.columns import read_column, read_groups, rows_of
from inlavb._results.prediction.new_rows import NewRows, checked_choice
from inlavb._results.prediction.predict import drawn_columns, named_thresholds
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._adapted import declared
from inlavb.families._base import hooks
from inlavb.families._zeros import ExtraZeros

_ROUNDING = 1e-6  # Between two columns of logs that are the same but for their precision.


def aggregate(
    state: FitState,
    by: Any,
    weights: Any,
    data: Any,
    total: bool,
    exceedance: Any,
    quantity: str,
    response: str | None,
    seed: int | None,
) -> pd.DataFrame:
    """The weighted mean of the predictions in each group of rows, such as a region, from their joint posterior.

    Parameters
    ----------
    by : str, list of str, array_like or None
        Any column of the data, or one label a row. A list of columns crosses them. A loaded fit has only the columns
        that its model read, so pass it another as `by=data["region"]`. None gives one row for all.
    weights : str or array_like, optional
        A column, or one value a row. By default they are equal.
    data : DataFrame, optional
        Other rows than the fit's.
    total : bool
        Whether to give the weighted sum. With the exposure as `weights`, that is the expected count. In a family with
        extra zeros, use `quantity="mean"` and no weights for that.
    exceedance : float or list of float, optional
        Thresholds. Each adds a column such as "P(>1)".
    quantity : {"response", "mean", "link", "probability"}
        As the scales of `predict`.
    response : str, optional
        Which formula to use, if there are several.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        A row for each level of `by`.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("SID74 ~ (1 | id)", counties, "poisson", exposure="BIR74", method="vbc")
    >>> fit.aggregate(counties.BIR74 > 5000, weights="BIR74", total=True)["mean"].round(-2).to_dict()
    {False: 400.0, True: 300.0}
    """
    checked_choice("quantity", quantity, SCALES)
    thresholds = named_thresholds([] if exceedance is None else exceedance)
    predictor = state.predictor(response)
    rows = rows_of(predictor, data)
    codes, groups = (
        (np.zeros(len(rows.kept), int), pd.Index(["all"])) if by is None else read_groups(predictor, rows, by)
    )

    sizes = np.ones(len(codes)) if weights is None else _read_weights(predictor, rows, weights)
    _warn_if_counted_twice(predictor, rows, sizes, quantity)
    if total and quantity == "response" and isinstance(declared(predictor.family), ExtraZeros):
        warn(
            f"This total leaves out the zeros that {predictor.family.name!r} models apart, so it is not the expected "
            "one. For that, pass quantity='mean', which includes any exposure or trials, and drop those from weights=."
        )
    if not total:
        totals = np.bincount(codes, sizes)
        if not totals.all():
            raise InlavbError(
                f"The weights are all 0 in {listing(groups[totals == 0])}, so there is no mean. Pass data= without "
                "those rows, or use total=True."
            )
        sizes = sizes / totals[codes]

    shares = group_shares(codes, sizes, len(groups))
    sums = draw_sums(state, predictor, [rows], shares, quantity, state.generator(seed))
    return pd.DataFrame(
        drawn_columns(sums[:, 0], thresholds), entries_of(predictor, quantity, groups), [*COLUMNS, *thresholds]
    )


def _warn_if_counted_twice(predictor: Predictor, rows: NewRows, weights: Array, quantity: str) -> None:
    """Of weights in proportion to an exposure that the predictions hold already."""
    positive = weights > 0
    if hooks(predictor.family).link.name != "log" or quantity == "link" or len(np.unique(weights[positive])) < 2:
        return

    def matches(log_sizes: Array) -> bool:
        return bool(np.ptp(log_sizes[positive] - np.log(weights[positive])) < _ROUNDING)

    if matches(predictor.offset(rows.frame)):
        warn(
            "The predictions include the offset, which is the log of these weights, so it counts twice. For totals, "
            "drop weights= and pass total=True. For rates or relative risks, fit with exposure= in the offset's place."
        )
    elif quantity == "mean" and matches(predictor.observations.exposure_of(rows.frame)):
        warn(
            "quantity='mean' includes the exposure, which is also the weights, so it counts twice. Drop weights= and "
            "pass total=True. For a rate, divide that by the total exposure."
        )


def _read_weights(predictor: Predictor, rows: NewRows, given: Any) -> Array:
    column = read_column(predictor, rows, "weights", given)
    weights = numbers(column, "The weight")
    refuse_gaps(pd.Series(weights, column.index, name=column.name), "The weight")
    if (weights < 0).any():
        negative = name_rows(column.index[weights < 0])
        raise InlavbError(f"The weight {column.name!r} is negative in {negative}. Give values from 0 up.")
    return weights
