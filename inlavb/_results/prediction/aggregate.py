"""Means and totals of the predictions over groups of rows, such as regions."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.cleaning import numbers
from inlavb._formula.frame import refuse_gaps
from inlavb._results.prediction.averages import SCALES, draw_sums, entries_of, group_shares
from inlavb._results.prediction.columns import read_column, read_groups, rows_of
from inlavb._results.prediction.new_rows import NewRows, checked_choice
from inlavb._results.prediction.predict import drawn_columns, named_thresholds
from inlavb._results.state import FitState
from inlavb._types import Array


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
    checked_choice("quantity", quantity, SCALES)
    thresholds = named_thresholds([] if exceedance is None else exceedance)
    predictor = state.predictor(response)
    rows = rows_of(predictor, data)
    codes, groups = read_groups(predictor, rows, by)

    sizes = np.ones(len(codes)) if weights is None else _read_weights(predictor, rows, weights)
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


def _read_weights(predictor: Predictor, rows: NewRows, given: Any) -> Array:
    column = read_column(predictor, rows, "weights", given)
    weights = numbers(column, "The weight")
    refuse_gaps(pd.Series(weights, column.index, name=column.name), "The weight")
    if (weights < 0).any():
        negative = name_rows(column.index[weights < 0])
        raise InlavbError(f"The weight {column.name!r} is negative in {negative}. Give values from 0 up.")
    return weights
