"""Predictions for new rows, and exceedance probabilities."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.inputs import Inputs
from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.predictor import Predictor
from inlavb._distributions.base import Marginals
from inlavb._distributions.marginal import COLUMNS
from inlavb._distributions.mixture import Mixture
from inlavb._errors import InlavbError
from inlavb._hazards.varying import warn_of_first_piece
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._machine import one_blas_thread
from inlavb._results.draw_summaries import summarise
from inlavb._results.link_edges import warn_beyond_edge
from inlavb._results.own_rows import PredictsItself, reported_marginals
from inlavb._results.prediction.classes import by_class, classes_of
from inlavb._results.prediction.estimable import warn_if_arbitrary
from inlavb._results.prediction.fitted import fitted, linear_predictor
from inlavb._results.prediction.input_draws import draw_inputs
from inlavb._results.prediction.mapped import mapped
from inlavb._results.prediction.new_rows import (
    FittedRows,
    NewRows,
    Observer,
    checked_choice,
    checked_names,
    checked_numbers,
)
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.families._gaussian import Gaussian
from inlavb.families._links import IDENTITY, Link

_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 20_000_000, 2_000, 100_000
_MOST_DRAWS_OF_MEANS = 20_000  # They have no noise of their own, and lie on a lattice.
_MISFIT_OF_MEANS = 0.02


def predict(
    state: FitState,
    data: Any,
    scale: str,
    *,
    parameter: str | None,
    terms: Any,
    exceedance: Any,
    response: str | None,
    exposure: Any,
    trials: Any,
    offset: Any,
    seed: int | None,
) -> pd.DataFrame:
    """The posterior on new rows, with no refit.

    An unseen group gets the spread of the population of groups. An unseen level of a factor is an error.

    Parameters
    ----------
    data : DataFrame, optional
        By default the fit's own rows, so that `predict()` alone is `fitted`.
    scale : str
        "response" for the inverse link of η, before exposure or trials; "link" for η; "mean" for the response's
        expectation, with its exposure, trials and extra zeros; "observation" for a new observation; "probability" for
        ordinal or categorical classes, with a row for each class of each row.
    parameter : str, optional
        A parameter of the family that has a formula. It is predicted in η's place, on the scale "response" or "link".
    terms : str or list of str, optional
        The parts of η to add up: "fixed", "offset", and the names of coefficients and latent terms. In a mean or an
        observation, a parameter's formula keeps its coefficients, and only the latent terms that are named.
    exceedance : float or list of float, optional
        Thresholds on the chosen scale. Each adds a column such as "P(>1)".
    response : str, optional
        Which formula to use, if there are several.
    exposure, trials, offset : optional
        For the rows of `data`: a column name, a number or one value a row, in place of the fit's.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        Indexed like `data`. A GeoDataFrame gives a GeoDataFrame.

    Examples
    --------
    >>> import inlavb
    >>> import pandas as pd
    >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
    >>> fit.predict(pd.DataFrame({"INC": [10, 20]}), exceedance=40)[["mean", "P(>40)"]].round()
       mean  P(>40)
    0  44.0     1.0
    1  24.0     0.0
    """
    checked_choice("scale", scale, ("response", "link", "mean", "observation", "probability"))
    by_row = {"exposure": exposure, "trials": trials, "offset": offset}
    if data is None:
        for role in (role for role, value in by_row.items() if value is not None):
            raise InlavbError(f"{role}= is for the rows of data=. Pass the data too, or drop {role}=.")
        if scale in ("response", "link") and terms is None and exceedance is None and parameter is None:
            return _fitted(state, scale, response)
    predictor = state.predictor(response)
    if data is None and scale in ("response", "link") and isinstance(predictor.observations, Pattern):
        data = predictor.observations.at_points
    if parameter is not None:
        predictor = _parameter(predictor, parameter, scale, offset)
    if terms is not None:
        predictor.require_one_value()
    parts = None if terms is None else checked_names("terms", terms, _parts(predictor, scale))
    thresholds, generator = named_thresholds([] if exceedance is None else exceedance), state.generator(seed)
    rows = FittedRows(predictor) if data is None else NewRows(predictor, data, by_row, scale)
    no_one_value = scale in ("response", "link") and not hooks(predictor.family).has_predictor
    classes = classes_of(predictor) if scale == "probability" or no_one_value else None
    columns, layout = [*COLUMNS, *thresholds], state.assembly.layout
    with one_blas_thread():
        if not len(rows.kept):
            values = np.zeros((0, len(columns)) if classes is None else (0, len(classes), len(columns)))
        elif isinstance(predictor, PredictsItself):
            own_scale = "response" if scale == "mean" else scale
            values = _columns(predictor.predict(state.posterior, layout, rows.frame, own_scale, parts), thresholds)
        elif classes is not None:
            inputs = Inputs.of(predictor, layout, rows.frame, parts)
            values = by_class(state, predictor, inputs, scale, list(thresholds.values()), generator)
        elif scale in ("response", "link"):
            warn_of_first_piece(predictor, parts)
            marginals = state.posterior.targets(predictor.targets(layout, rows.frame, parts))
            values = _columns(marginals, thresholds, _link(predictor, scale))
        else:
            summarised = _observations if scale == "observation" else _means
            inputs = Inputs.of(predictor, layout, rows.frame, parts)
            values = summarised(state, predictor, rows, inputs, thresholds, generator)
        if len(rows.kept) and scale != "link" and parts is None:
            warn_beyond_edge(state, predictor, rows.frame)
        if len(rows.kept) and parts is None:
            warn_if_arbitrary(state, predictor, [rows.frame])
    return rows.with_geometry(rows.table(values, columns, classes))


def _parts(predictor: Predictor, scale: str) -> list[str]:
    """Those that `terms=` may name. A mean or an observation depends on the parameters' latent terms too."""
    others = [] if scale in ("response", "link") else predictor.parameters.values()
    return [*predictor.parts, *(term.name for one in others for term in one.terms)]


def _parameter(predictor: Predictor, name: Any, scale: str, offset: Any) -> Predictor:
    """The predictor of one of the family's parameters."""
    if isinstance(name, str) and name in predictor.view.hypers:
        raise InlavbError(
            f"The parameter {name!r} has no formula, so it is the same on every row: see "
            f"{predictor.view.hypers[name].name!r} in fit.hyper."
        )
    if not predictor.parameters:
        raise InlavbError(f"No parameter of the family {predictor.family.name!r} has a formula. Drop parameter=.")
    name = checked_choice("parameter", str(name), predictor.parameters)
    if scale not in ("response", "link") or offset is not None:
        raise InlavbError("parameter= goes with scale='response' or scale='link', and with no offset=.")
    return predictor.parameters[name]


def _fitted(state: FitState, scale: str, response: str | None) -> pd.DataFrame:
    for predictor in state.assembly.predictors.values() if response is None else [state.predictor(response)]:
        warn_of_first_piece(predictor)
    table = fitted(state) if scale == "response" else linear_predictor(state)
    key = "" if response is None else state.predictor(response).prefix[:-1]
    return (table.loc[key] if key else table).copy()


def exceedance(state: FitState, threshold: Any, term: str | None, *, scale: str, response: str | None) -> Any:
    """The probability that each fitted value, or each node of a term, is above a threshold.

    Parameters
    ----------
    threshold : float or list of float
        One gives a Series, and a list gives a frame with a column for each.
    term : str, optional
        A latent term, which is always on the scale of the link. By default, the fitted values.
    scale : {"response", "link"}
        Whether the threshold is for `fitted` or for `linear_predictor`.
    response : str, optional
        Which formula to use, if there are several.

    Returns
    -------
    Series or DataFrame
        Indexed as `fitted` or `random[term]` is.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.exceedance([20, 40]).head(3).round(1)
       P(>20)  P(>40)
    0     0.1     0.0
    1     0.8     0.0
    2     1.0     0.0
    """
    thresholds = named_thresholds(threshold)
    checked_choice("scale", scale, ("response", "link"))
    with one_blas_thread():
        if term is not None:
            entries = state.terms.entries(term)
            counts = [count for count in (len(entries.nodes), len(entries.order) - len(entries.nodes)) if count]
            parts = [_above(*pair, thresholds) for pair in zip(state.terms.marginals(entries), counts)]
            values, index = np.concatenate(parts)[entries.order], entries.labels
        else:
            predictor = state.predictor(response)
            warn_of_first_piece(predictor)
            values, index = _fitted_above(state, predictor, thresholds, scale)
    table = pd.DataFrame(values, index, list(thresholds))
    return table if np.ndim(threshold) else table.iloc[:, 0]


def _fitted_above(
    state: FitState, predictor: Predictor, thresholds: dict[str, float], scale: str
) -> tuple[Array, pd.Index]:
    index, parts = reported_marginals(state, predictor)
    values = np.full((len(index), len(thresholds)), np.nan)
    for rows, marginals in parts:
        values[rows] = _above(marginals, len(rows), thresholds, _link(predictor, scale))
    return values, index


def _observations(
    state: FitState,
    predictor: Predictor,
    rows: NewRows,
    inputs: Inputs,
    thresholds: dict[str, float],
    generator: np.random.Generator,
) -> Array:
    observer, posterior = Observer(predictor, rows), state.posterior
    if type(predictor.family) is Gaussian and isinstance(posterior, MixedPosterior) and not inputs.links:
        mixture = posterior.targets(inputs.targets[0])
        if not mixture.skewness.any():  # Normal noise then leaves a mixture of normals, with no simulation.
            sd = np.sqrt(mixture.sd**2 + observer.normal_variance(posterior.integration.theta))
            noisy = Mixture(mixture.weights, mixture.mean, sd, mixture.skewness, mixture.anchors)
            return _columns(noisy, thresholds)
    tables = [
        drawn_columns(observer.draw(*drawn, generator), thresholds)
        for drawn in draw_inputs(posterior, inputs, _draw_count(len(rows.kept)), generator)
    ]
    return np.concatenate(tables)


def _means(
    state: FitState,
    predictor: Predictor,
    rows: NewRows,
    inputs: Inputs,
    thresholds: dict[str, float],
    generator: np.random.Generator,
) -> Array:
    family = hooks(predictor.family)
    if family.fitted_is_mean and not {"exposure", "trials"} & _roles(predictor, rows):
        return _columns(state.posterior.targets(inputs.targets[0]), thresholds, family.link)
    observer = Observer(predictor, rows)
    table = np.empty((len(inputs), len(COLUMNS) + len(thresholds)))
    left = np.arange(len(inputs))
    if isinstance(state.posterior, MixedPosterior) and not inputs.links and np.isinf(family.link.domain).all():

        def linked(some: slice, theta: Array, eta: Array) -> list[Array]:
            return [family.link.forward(observer.moments(some, theta, eta, {})[0] / observer.trials[some])]

        (mixture,), left = mapped(state.posterior, inputs.targets[0], linked, 1, _MISFIT_OF_MEANS)
        table = _columns(mixture, thresholds, family.link, observer.trials)
    if len(left):
        count = min(_draw_count(len(inputs)), _MOST_DRAWS_OF_MEANS)
        with np.errstate(invalid="ignore"):  # A heavy tail may have no finite expectation.
            for some, theta, eta, varying in draw_inputs(state.posterior, inputs.take(left), count, generator):
                table[left[some]] = drawn_columns(observer.moments(left[some], theta, eta, varying)[0], thresholds)
    return table


def _roles(predictor: Predictor, rows: NewRows) -> set[str]:
    """Which of exposure, trials and the like the rows have, from the fit or from this call."""
    observations = predictor.observations
    from_response = ["trials"] if (observations.response.trials != 1).any() else []
    given = [name.removesuffix("=") for name in rows.frame.columns if str(name).endswith("=")]
    return {*observations.options, *from_response, *given}


def _draw_count(rows: int) -> int:
    return int(np.clip(_DRAWS_IN_ALL // rows, _FEWEST_DRAWS, _MOST_DRAWS))


def _link(predictor: Predictor, scale: str) -> Link:
    return hooks(predictor.family).link if scale == "response" else IDENTITY


def named_thresholds(given: Any) -> dict[str, float]:
    return {f"P(>{value:.12g})": value for value in checked_numbers("An exceedance threshold", given)}


def _above(
    marginals: Marginals, count: int, thresholds: dict[str, float], link: Link = IDENTITY, trials: Array | float = 1.0
) -> Array:
    chances = np.empty((count, len(thresholds)))
    for column, threshold in zip(chances.T, thresholds.values()):
        with np.errstate(all="ignore"):
            levels = link.forward(np.full(count, threshold) / trials)
        # A threshold outside the link's range is always or never exceeded.
        within = np.isfinite(levels)
        below = marginals.cdf(np.where(within, levels, 0)) if within.any() else 0
        column[:] = np.where(within, below if link.decreasing else 1 - below, threshold <= 0)
    return np.clip(chances, 0, 1)


def _columns(
    marginals: Marginals, thresholds: dict[str, float], link: Link = IDENTITY, trials: Array | float = 1.0
) -> Array:
    summaries = marginals.summary(link.transform) * np.reshape(trials, (-1, 1))
    return np.c_[summaries, _above(marginals, len(summaries), thresholds, link, trials)]


def drawn_columns(draws: Array, thresholds: dict[str, float]) -> Array:
    return np.column_stack([summarise(draws), *(np.mean(draws > value, axis=0) for value in thresholds.values())])
