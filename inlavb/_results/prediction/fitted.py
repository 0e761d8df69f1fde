"""The tables of the fit's own rows."""

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._machine import one_blas_thread
from inlavb._results.core import by_response, table
from inlavb._results.own_rows import reported_marginals
from inlavb._results.prediction.classes import fitted_classes
from inlavb._results.state import FitState, once
from inlavb.families._base import hooks


@once
def linear_predictor(state: FitState) -> pd.DataFrame:
    return _by_row(state, False)


@once
def fitted(state: FitState) -> pd.DataFrame:
    return _by_row(state, True)


def _by_row(state: FitState, inverse_link: bool) -> pd.DataFrame:
    with one_blas_thread():
        tables = {name: _rows_of(state, one, inverse_link) for name, one in state.assembly.predictors.items()}
    return by_response(tables)


def _rows_of(state: FitState, predictor: Predictor, inverse_link: bool) -> pd.DataFrame:
    if not hooks(predictor.family).has_predictor:
        by_class = fitted_classes(state, predictor, "response" if inverse_link else "link")
        # Beside other responses, whose rows have one label each, a row and a class make one label.
        return by_class if len(state.assembly.predictors) == 1 else by_class.set_axis(by_class.index.to_flat_index())
    index, parts = reported_marginals(state, predictor)
    summaries = np.full((len(index), len(COLUMNS)), np.nan)
    transform = hooks(predictor.family).link.transform if inverse_link else None
    for rows, marginals in parts:
        summaries[rows] = marginals.summary(transform)
    return table(summaries, index)
