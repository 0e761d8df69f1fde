"""Columns that the user names after the fit, whether or not the model read them."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, name_rows, suggestion
from inlavb._formula.cleaning import is_geometry, tidy_column
from inlavb._formula.frame import Frame
from inlavb._results.fitted_data import SAVED_ROW, fitted_data, users_columns
from inlavb._results.prediction.new_rows import FittedRows, NewRows
from inlavb._types import Array

_MOST_CROSSED = 10  # A longer list of text is one label a row.


def rows_of(predictor: Predictor, data: Any) -> NewRows:
    """The rows of `data`, or else the fit's own."""
    rows = FittedRows(predictor) if data is None else NewRows(predictor, data, {})
    if not len(rows.kept):
        raise InlavbError("The data has no rows. Give at least one.")
    return rows


def read_column(predictor: Predictor, rows: NewRows, option: str, given: Any) -> pd.Series:
    """A column's name or one value a row, as a tidy column on the kept rows, under their labels."""
    if isinstance(given, str):
        column = _named(_whole_frame(predictor, rows), option, given)
    else:
        column = Frame({}, rows.data.index, {}, ()).with_columns({f"{option}=": given}).columns[f"{option}="]
        name = getattr(given, "name", None)
        column = column.rename(option if name is None else name)
    if is_geometry(column):
        raise InlavbError(f"{option}= takes labels or numbers, but {column.name!r} is geometry. Name another column.")
    return tidy_column(column.iloc[rows.kept]).set_axis(rows.frame.labels)


def _whole_frame(predictor: Predictor, rows: NewRows) -> pd.DataFrame:
    return fitted_data(predictor.observations) if isinstance(rows, FittedRows) else rows.data


def _named(data: pd.DataFrame, option: str, name: str) -> pd.Series:
    if name in data.columns or name in data.index.names:
        return Frame.of(data, [name], {}).columns[name]
    known = users_columns(data)
    if SAVED_ROW in data.columns:
        raise InlavbError(
            f"This fit has no column {name!r}: once it is saved, or its frame is edited, it keeps only those that its "
            f"model read. Pass the column itself, as in {option}=data[{name!r}]. {suggestion(name, known)}"
        )
    raise InlavbError(f"The data has no column {name!r}, which {option}= names. {suggestion(name, known)}")


def read_groups(predictor: Predictor, rows: NewRows, by: Any) -> tuple[Array, pd.Index]:
    """Each kept row's group, and the groups in order. Several columns have one for each combination that occurs."""
    columns = [read_column(predictor, rows, "by", one) for one in (by if _lists_columns(predictor, rows, by) else [by])]
    factors = [levels_of(column) for column in columns]
    if len(factors) == 1:
        return factors[0]
    combinations, codes = np.unique(np.column_stack([codes for codes, _ in factors]), axis=0, return_inverse=True)
    labels = [levels[places] for (_, levels), places in zip(factors, combinations.T)]
    return codes.ravel(), pd.MultiIndex.from_arrays(labels)


def _lists_columns(predictor: Predictor, rows: NewRows, by: Any) -> bool:
    if not isinstance(by, list | tuple) or not by:
        return False
    if any(isinstance(one, pd.Series | np.ndarray) for one in by):
        return True
    if not isinstance(by[0], str) or len(by) > _MOST_CROSSED:
        return False
    return len(by) != len(rows.data) or by[0] in _whole_frame(predictor, rows).columns


def levels_of(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's position among the column's sorted levels, and those levels."""
    if (missing := column.isna().to_numpy()).any():
        raise InlavbError(
            f"The column {column.name!r} is missing in {name_rows(column.index[missing])}. Give those rows a level "
            "of their own, or pass data= without them."
        )
    try:
        codes, levels = column.factorize(sort=True)
    except TypeError:
        raise InlavbError(f"The column {column.name!r} holds lists or the like. Give one label a row.") from None
    return codes, levels.rename(column.name)
