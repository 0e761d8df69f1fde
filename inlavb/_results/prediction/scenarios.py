"""Versions of some rows in which one column has the same value throughout."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.history import ACTUAL
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, listing, suggestion, warn
from inlavb._formula.cleaning import as_declared, is_geometry, tidy_column
from inlavb._formula.lags import is_lags
from inlavb._formula.names import names_in
from inlavb._formula.parse import ON_A_LINE
from inlavb._results.prediction.columns import levels_of
from inlavb._results.prediction.new_rows import NewRows
from inlavb.families._base import hooks

_STEPS = 25  # Along a covariate's range, which is enough for a smooth curve.
_MOST_LEVELS = 200  # That an effect runs over unasked, since each takes a pass over all the rows.

# For a predictor, the rows to average over with the column at each of its values.
Scenarios = Callable[[Predictor], list[NewRows]]


def fitted_column(predictors: Sequence[Predictor], name: Any) -> pd.Series:
    """The fitted values of a column that some of these predictors depend on."""
    known = {column: one for one in predictors for column in covariates(one)}
    if not isinstance(name, str) or name not in known:
        raise InlavbError(f"The model's predictions do not depend on a column {name!r}. {suggestion(name, known)}")
    observations = known[name].observations
    return observations.observed.columns[name].set_axis(observations.observed.labels)


def covariates(predictor: Predictor) -> list[str]:
    """The columns that the model read, but for geometry and those that only its response or weights read."""
    observations = predictor.observations
    formula = observations.formula
    right_side = names_in(
        " + ".join(one.observations.formula.code.partition("~")[2] for one in predictor.with_parameters)
    )
    others = {*names_in(formula.response), observations.options.get("weights")} - set(right_side)
    return [
        name
        for name, column in observations.everything.columns.items()
        if name not in others and not name.endswith("=") and not is_geometry(column)
    ]


def warn_if_only_in_parameters(predictor: Predictor, name: str, quantity: str) -> None:
    """η and its inverse link are the same at every value of such a column."""
    readers = [
        one.family.name
        for one in predictor.parameters.values()
        if name in names_in(one.observations.formula.code.partition("~")[2])
    ]
    in_main = name in names_in(predictor.observations.formula.code.partition("~")[2])
    if readers and not in_main and quantity in ("response", "link") and hooks(predictor.family).has_predictor:
        # With cure= the time has no mean.
        whole = "contrast() with quantity='survival'" if hooks(predictor.family).survival else "quantity='mean'"
        warn(
            f"The column {name!r} is only in the formula for {listing(readers)}, which has no part in "
            f"quantity={quantity!r}. Use {whole}, or predict(data, parameter={readers[0]!r})."
        )


def default_values(predictor: Predictor, column: pd.Series) -> pd.Index:
    """The column's levels, or steps over its range. Steps are among its values wherever others may have no meaning."""
    levels = levels_of(column.dropna())[1]
    if has_levels(predictor, levels):
        if len(levels) > _MOST_LEVELS:
            raise InlavbError(f"The column {column.name!r} has {len(levels):,} levels. Choose some with values=.")
        return levels
    if len(levels) <= _STEPS:
        return levels
    if levels.dtype.kind == "f" and not _terms_on(predictor, str(column.name)):
        return pd.Index(np.linspace(levels[0], levels[-1], _STEPS), name=column.name)
    places = levels.to_numpy(dtype=float) if levels.dtype.kind in "iuf" else levels.asi8
    steps = np.searchsorted(places, np.linspace(places[0], places[-1], _STEPS))
    return levels[np.unique(np.minimum(steps, len(levels) - 1))]


def _terms_on(predictor: Predictor, name: str) -> list[Any]:
    """The terms that find their nodes by this column."""

    def placing(term: Any) -> str:
        return " + ".join([*term.text.columns, *(text for role, text in term.by_row.items() if role != "by")])

    terms = [term for one in predictor.with_parameters for term in one.terms]
    terms = [term for term in terms if not (is_lags(term.text) or term.among_fixed)]
    return [term for term in terms if name in names_in(placing(term))]


def has_levels(predictor: Predictor, values: pd.Index) -> bool:
    """Whether a column's values are labels, as numbers too are in `C(dose)` or `(1 | id)`."""
    if values.dtype.kind not in "iufmM" and not isinstance(values, pd.PeriodIndex):
        return True
    name = str(values.name)
    if any(f"C({name}{end}" in text for one in predictor.with_parameters for text in one.fixed.names for end in "),"):
        return True
    terms = _terms_on(predictor, name)
    along_a_line = any(term.model.spatial or term.given_model in ON_A_LINE for term in terms)
    return bool(terms) and not along_a_line and name not in names_in(predictor.observations.formula.fixed)


def checked_values(column: pd.Series, given: Any) -> pd.Index:
    """The user's values for a column, in its type."""
    name = column.name
    listed = list(given) if pd.api.types.is_list_like(given, allow_sets=False) else [given]
    if not listed or not all(map(pd.api.types.is_scalar, listed)) or pd.isna(listed).any():
        raise InlavbError(f"The values of {name!r} must be a list of single values, but are {given!r:.80}.")
    values = pd.Index(listed, name=name)
    if column.dtype.kind in "iuf":
        if values.dtype.kind not in "iufb" or not np.isfinite(values).all():
            raise InlavbError(f"The column {name!r} holds numbers, but the values are {listing(values)}. Give numbers.")
        return values
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        try:
            return pd.Index(listed, dtype=column.dtype, name=name)
        except (TypeError, ValueError):
            raise InlavbError(f"The values {listing(values)} do not suit {name!r}, of type {column.dtype}.") from None
    levels = levels_of(column.dropna())[1]
    places = {level: place for place, level in enumerate(levels)}
    for value in listed:
        if value not in places:
            raise InlavbError(f"The column {name!r} has no level {value!r}. {suggestion(value, levels)}")
    return levels[[places[value] for value in listed]]


def scenarios_of(rows: NewRows, column: pd.Series, values: pd.Index) -> list[NewRows]:
    """The rows with the column at each of the values."""
    singles = pd.Series(values, name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        singles = singles.astype(as_declared(column).dtype)
    found = []
    for place in range(len(values)):
        filled = tidy_column(singles.iloc[np.full(len(rows.frame), place)].reset_index(drop=True))
        scenario = copy(rows)
        changed = {str(column.name): filled, f"{column.name}{ACTUAL}": rows.frame.columns.get(str(column.name), filled)}
        scenario.frame = replace(rows.frame, columns=rows.frame.columns | changed)
        found.append(scenario)
    return found


def refuse_several_new_nodes(predictor: Predictor, scenarios: Sequence[NewRows], values: pd.Index) -> None:
    """Each scenario draws its own new nodes, which would leave out how those of two scenarios go together."""
    for term in _terms_on(predictor, str(values.name)):
        projections = (term.project(scenario.frame) for scenario in scenarios)
        new = np.array([one.extended is not None or one.new_nodes is not None for one in projections])
        if new.sum() > 1:
            raise InlavbError(
                f"The term {term.name!r} has no node for the rows with {values.name!r} at {listing(values[new])}, and "
                "a contrast can hold only one such value. Use values that were fitted, or stack the rows and "
                "compare the columns of sample(data=...)."
            )
