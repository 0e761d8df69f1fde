"""The public plots that check and read one fit."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._machine import one_blas_thread
from inlavb._plots.canvas import axes, split
from inlavb._plots.checks import has_few_values, plot_counts, plot_distributions, plot_residuals
from inlavb._plots.curves import plot_curves
from inlavb._plots.intervals import plot_forest
from inlavb._results.assessment.expectations import response_values
from inlavb._results.assessment.quantile_residuals import left_out_predictor
from inlavb._results.core import checked_count
from inlavb._results.fit import Fit, state_of
from inlavb._results.own_rows import row_marginals
from inlavb._results.prediction.joint import JointRows
from inlavb._results.prediction.new_rows import ObservedRows
from inlavb._results.prediction.scenarios import has_levels
from inlavb._results.prediction.simulate import class_labels, draw_responses
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.families._response import Response

_SIMULATED = 10_000_000  # Rows times simulations.
_FEWEST, _MOST = 40, 400  # Simulations.


def predictive(
    fit: Any,
    ax: Any = None,
    *,
    n: int | None = None,
    prior: bool = False,
    response: str | None = None,
    seed: int | None = None,
    **style: Any,
) -> Any:
    """The distribution of the response, against that of data sets simulated from the fit.

    Small counts and classes get a bar each. Anything else gets its distribution function, which for right-censored
    times is Kaplan and Meier's.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    n : int, optional
        How many data sets. By default it is 400, or fewer for large data.
    prior, response, seed
        As in `Fit.simulate`.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for the data's marks.

    References
    ----------
    Gelman et al. (2013), chapter 6.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> inlavb.plots.predictive(fit).get_xlabel()
    'CRIME'
    """
    state = _state(fit, "predictive")
    predictor = state.predictor(response)
    seen, observed = predictor.observations.response, response_values(predictor)
    count = int(np.clip(_SIMULATED // len(observed), _FEWEST, _MOST)) if n is None else checked_count("n", n)
    steps, shares = _distribution(seen, observed)
    joint = JointRows(state, predictor, ObservedRows(predictor))
    (simulated,) = draw_responses(state, [joint], count, prior, state.generator(seed))
    labels = class_labels(predictor)
    if labels is not None or (not seen.censored.any() and has_few_values(observed, simulated)):
        return plot_counts(observed, simulated, labels, seen.name, ax, **style)
    return plot_distributions(steps, shares, simulated, seen.name, ax, **style)


def _distribution(response: Response, values: Array) -> tuple[Array, Array]:
    """The distinct values, and the share at or below each by Kaplan and Meier's product."""
    censored = response.censored
    if censored.any():
        only_right = response.upper is not None and np.isinf(response.upper[censored]).all()
        if not only_right or (response.entry is not None and response.entry.any()):
            raise InlavbError(
                f"{response.name!r} has ranges or delayed entry, so its distribution cannot be set against "
                "simulations. Use plots.residuals, which allows for both."
            )
    steps, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    at_risk = np.cumsum(counts[::-1])[::-1]
    return steps, 1 - np.cumprod(1 - np.bincount(places, ~censored) / at_risk)


def residuals(
    fit: Any,
    kind: str = "quantile",
    ax: Any = None,
    *,
    response: str | None = None,
    seed: int | None = None,
    **style: Any,
) -> Any:
    """A normal quantile plot of the residuals, and the residuals against the linear predictor. It returns both axes.

    Quantile residuals are set against the predictor with their row left out, since its own pull would show as a trend.
    A survival model's predictor keeps the row, so a frailty can show a false trend. The axis says which is drawn.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    kind, response, seed
        As in `Fit.residuals`.
    ax : two matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for the points.

    References
    ----------
    Dunn and Smyth (1996).

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> left, right = inlavb.plots.residuals(fit)
    >>> left.get_ylabel()
    'quantile residual'
    """
    state = _state(fit, "residuals")
    predictor = state.predictor(response)
    observations, key = predictor.observations, predictor.prefix[:-1]
    rows = observations.kept[observations.seen]
    found = fit.residuals(kind, response=key or None, seed=seed)
    values = found.to_numpy()[rows]
    predictions = left_out_predictor(state, predictor) if kind == "quantile" else None
    along = "linear predictor, with the row left out"
    if predictions is None:
        with one_blas_thread():
            places, marginals = next(row_marginals(state, predictor))
        predictions = pd.Series(marginals.summary()[:, 0], places)[rows].to_numpy()
        along = "linear predictor"
    known = np.isfinite(values) & np.isfinite(predictions)
    if not known.any():
        raise InlavbError("No row has a residual, so there is nothing to draw. Use a model with fewer coefficients.")
    return plot_residuals(values[known], predictions[known], (found.name, along), kind == "quantile", ax, **style)


def effect(
    fit: Any,
    column: str,
    values: Any = None,
    by: Any = None,
    ax: Any = None,
    *,
    quantity: str = "response",
    data: Any = None,
    response: str | None = None,
    seed: int | None = None,
    **style: Any,
) -> Any:
    """`fit.effect(column)`: a curve with its band along a covariate, or an interval for each level of a factor.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    column, values, by, quantity, data, response, seed
        As in `Fit.effect`.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> inlavb.plots.effect(fit, "INC").get_xlabel()
    'INC'
    """
    predictor = _state(fit, "effect").predictor(response)
    ax = None if ax is None else axes(ax)
    table = fit.effect(column, values, by, quantity=quantity, data=data, response=response, seed=seed)
    tables, title = split(table)
    name = predictor.observations.response.name
    if "class" in table.index.names[1:] and predictor.observations.response.levels is not None:
        name = f"probability of {name}"
    elif quantity == "link":
        name = f"linear predictor of {name}"
    elif quantity == "mean" or hooks(predictor.family).link.name != "identity":
        name = f"{'expected' if quantity == 'mean' else 'fitted value of'} {name}"
    if has_levels(predictor, table.index.unique(0)) or len(table.index.unique(0)) < 3:
        return plot_forest(tables, ax, name, mark_null=False, **style)
    return plot_curves(tables, ax, name, title, **style)


def _state(fit: Any, plot: str) -> FitState:
    if not isinstance(fit, Fit):
        raise InlavbError(f"{plot} takes a fit, but has a {type(fit).__name__}. Pass the result of inlavb.fit.")
    return state_of(fit)
