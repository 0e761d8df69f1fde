"""Predictions that have a row for each class of each row."""

import numpy as np
import pandas as pd

from inlavb._assembly.inputs import Inputs
from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError
from inlavb._inference.posteriors.target_draws import by_draw
from inlavb._results.draw_summaries import summarise
from inlavb._results.prediction.input_draws import draw_inputs
from inlavb._results.prediction.new_rows import FittedRows
from inlavb._results.state import FitState
from inlavb._types import Array, Values
from inlavb.families._adapted import declared
from inlavb.families._categorical import chances
from inlavb.families._ordinal import Ordinal, class_probabilities

_DRAWS = 4000


def classes_of(predictor: Predictor) -> pd.Index:
    levels = predictor.observations.response.levels
    if levels is None:
        raise InlavbError(
            f"scale='probability' is for the classes of an ordinal or categorical model, and this family is "
            f"{predictor.family.name!r}. Use scale='response'."
        )
    return pd.Index(levels, name="class")


def chances_of(predictor: Predictor, theta: Array, eta: Array, varying: Values) -> list[Array]:
    """Each class's probability, by draw and row."""
    family = declared(predictor.family)
    if isinstance(family, Ordinal):
        return class_probabilities(family, eta, by_draw(predictor.view, theta), len(classes_of(predictor)))
    return list(chances(predictor.observations.response, eta, varying))


def by_class(
    state: FitState,
    predictor: Predictor,
    inputs: Inputs,
    scale: str,
    levels: list[float],
    generator: np.random.Generator,
) -> Array:
    """By row and class, the summaries and the chances of exceeding `levels`. The scale "link" is the log odds."""
    tables = []
    for _, theta, eta, varying in draw_inputs(state.posterior, inputs, _DRAWS, generator):
        drawn = [eta, *varying.values()] if scale == "link" else chances_of(predictor, theta, eta, varying)
        columns = [[summarise(one), *(np.mean(one > level, axis=0) for level in levels)] for one in drawn]
        tables.append(np.stack([np.column_stack(one) for one in columns], axis=1))
    return np.concatenate(tables)


def fitted_classes(state: FitState, predictor: Predictor, scale: str) -> pd.DataFrame:
    rows = FittedRows(predictor)
    inputs = Inputs.of(predictor, state.assembly.layout, rows.frame)
    return rows.table(by_class(state, predictor, inputs, scale, [], state.generator()), COLUMNS, classes_of(predictor))
