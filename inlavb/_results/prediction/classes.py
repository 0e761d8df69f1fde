"""Predictions that have a row for each class of each row."""

import numpy as np
import pandas as pd
from scipy import special

from inlavb._assembly.inputs import Inputs
from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.posteriors.target_draws import by_draw
from inlavb._results.draw_summaries import summarise
from inlavb._results.prediction.input_draws import draw_inputs
from inlavb._results.prediction.mapped import mapped
from inlavb._results.prediction.new_rows import FittedRows
from inlavb._results.state import FitState
from inlavb._types import Array, Values
from inlavb.families._adapted import declared
from inlavb.families._categorical import chances
from inlavb.families._ordinal import Ordinal, class_probabilities

_DRAWS = 4000  # For the rows that no mixture fits.
# A middle class rises and then falls, which no component follows point by point. Up to this, its moments suffice.
_MISFIT = 0.25


def classes_of(predictor: Predictor) -> pd.Index:
    levels = predictor.observations.response.levels
    if levels is None:
        remedy = "Use scale='response'."
        if "probability" in predictor.parameters:
            remedy = "For the parameter of that name, use parameter='probability'."
        elif "probability" in predictor.view.hypers:
            remedy = f"The parameter of that name is {predictor.view.hypers['probability'].name!r} in fit.hyper."
        raise InlavbError(
            f"scale='probability' is for the classes of an ordinal or categorical model, and this family is "
            f"{predictor.family.name!r}. {remedy}"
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
    posterior, count = state.posterior, len(classes_of(predictor))
    table = np.empty((len(inputs), count, len(COLUMNS) + len(levels)))
    left = np.arange(len(inputs))
    if isinstance(posterior, MixedPosterior) and not inputs.links and scale != "link":

        def log_odds(_: slice, theta: Array, eta: Array) -> list[Array]:
            return [special.logit(chance) for chance in chances_of(predictor, theta, eta, {})]

        mixtures, left = mapped(posterior, inputs.targets[0], log_odds, count, _MISFIT)
        for place, mixture in enumerate(mixtures):
            table[:, place, : len(COLUMNS)] = mixture.summary(special.expit)
            for column, level in enumerate(levels, len(COLUMNS)):
                within = 0 < level < 1
                below = mixture.cdf(np.full(len(inputs), special.logit(level))) if within else float(level > 0)
                table[:, place, column] = np.clip(1 - below, 0, 1)
        table[:, :, 0] /= table[:, :, 0].sum(axis=1, keepdims=True)  # Each mean has its own slight error.
    for some, theta, eta, varying in draw_inputs(posterior, inputs.take(left), _DRAWS, generator) if len(left) else ():
        drawn = [eta, *varying.values()] if scale == "link" else chances_of(predictor, theta, eta, varying)
        columns = [[summarise(one), *(np.mean(one > level, axis=0) for level in levels)] for one in drawn]
        table[left[some]] = np.stack([np.column_stack(one) for one in columns], axis=1)
    return table


def fitted_classes(state: FitState, predictor: Predictor, scale: str) -> pd.DataFrame:
    rows = FittedRows(predictor)
    inputs = Inputs.of(predictor, state.assembly.layout, rows.frame)
    return rows.table(by_class(state, predictor, inputs, scale, [], state.generator()), COLUMNS, classes_of(predictor))
