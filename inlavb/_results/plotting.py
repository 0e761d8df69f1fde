"""`fit.plot`: the choice of picture for a name."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, suggestion
from inlavb._machine import one_blas_thread
from inlavb._plots.canvas import MOST_PANELS, one_or_all, panels
from inlavb._plots.intervals import plot_forest
from inlavb._results.fitted_maps import map_fitted
from inlavb._results.map_view import View
from inlavb._results.pattern_maps import with_window
from inlavb._results.prediction.predict import exceedance
from inlavb._results.state import FitState
from inlavb._results.tables import is_intercept, marginal
from inlavb._results.term_plots import TermPlot
from inlavb.priors._hyper import addresses


def plot(
    state: FitState,
    name: str | None,
    label: Any,
    view: View,
    *,
    ax: Any,
    group: Any,
    geometry: Any,
    by: Any,
    **style: Any,
) -> Any:
    """Draw a part of the fit.

    Parameters
    ----------
    name : str, optional
        A term, for a curve, a map or ranked intervals, as suits it; a coefficient or hyperparameter, for its density
        and prior; "fixed" for a forest plot; "hyper" for all those densities; "fitted" for maps of the fitted values.
        By default, an overview.
    label : optional
        One node of the term, for its density.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    column : str
        Which column of a term's table to map, such as "sd".
    group : optional
        Which groups or replicates to draw: a label, or a list of them.
    geometry : GeoDataFrame or GeoSeries, optional
        The areas' shapes, indexed by label or holding the term's column, if the fit has none.
    ratios : bool
        Whether to map a term's exponential, such as a relative risk, on a log scale centred on 1.
    exceedance : float, optional
        A threshold, to map the probability of lying above it. With `ratios` it is a ratio.
    by : str or list of str, optional
        For "fitted", the columns that give the panels. By default they are a term's groups.
    **style
        Keywords for matplotlib, such as `color` or `cmap`. A map also takes `centre`, as `plots.choropleth` does.

    Returns
    -------
    matplotlib axes
        An array of them if there are several panels.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit('SID74 ~ f(id, model="besag")', counties, "poisson", exposure="BIR74", method="laplace")
    >>> fit.plot("id", ratios=True).get_xlabel()  # A map of relative risks.
    'longitude'
    """
    if not isinstance(name, str | None):
        raise InlavbError(f"name= is a {type(name).__name__}. Give a name as text, and any axes as ax=.")
    if name == "fitted" and not holds(state, name):
        if label is not None or group is not None or view.ratios:
            raise InlavbError("A map of the fitted values takes no label, group= or ratios=. For panels, use by=.")
        return map_fitted(state, ax, view.column, geometry, by, view.exceedance, **style)
    if by is not None:
        raise InlavbError("by= is for fit.plot('fitted'). A term has a panel for each of its groups. Drop by=.")
    if name is not None and name in state.terms and label is None:
        with one_blas_thread():
            term = term_plot(state, name)
            return with_window(term.draw(ax, view, group, geometry, **style), term)
    if view != View() or group is not None or geometry is not None or (name is None and label is not None):
        raise InlavbError(f"These options are for a whole term. {suggestion(name, state.terms)}")
    if name is None:
        return _overview(state, ax, **style)
    if holds(state, name) or label is not None:
        return _densities(state, [name], ax, label, **style)
    if name == "fixed" and len(state.fixed):
        return _coefficient_forest(state, ax, **style)
    # A lag term has no table, and a covariance is shown as its sds and correlations.
    owner = name.removesuffix(".cov")
    names = [one for one in state.hyper.index if name == "hyper" or one.startswith(f"{owner}.")]
    if not names:
        known = [*state.terms, *state.coefficients, *state.hyper.index]
        raise InlavbError(f"The fit has nothing named {name!r} to plot. {suggestion(name, known, 60)}")
    if len(names) > MOST_PANELS:
        return plot_forest({None: state.hyper.loc[names]}, ax, "hyperparameter", **style)
    return _densities(state, names, ax, None, **style)


def holds(state: FitState, name: str) -> bool:
    hypers = [*state.hyper.index, *state.held_hypers]
    return name in state.terms or name in state.coefficients or any(name in addresses(one) for one in hypers)


def term_plot(state: FitState, key: str) -> TermPlot:
    above = partial(exceedance, state, term=key, scale="link", response=None)
    return TermPlot(state.assembly, state.posterior, key, state.terms.sources[key][0], state.terms[key], above)


def forest_table(state: FitState, name: str | None) -> pd.DataFrame:
    """Intercepts are on another scale from the slopes, and would squeeze them together."""
    if name == "hyper":
        return state.hyper
    slopes = [one for one in state.fixed.index if not is_intercept(one)]
    return state.fixed.loc[slopes] if slopes else state.fixed


def _coefficient_forest(state: FitState, ax: Any, **style: Any) -> Any:
    return plot_forest({None: forest_table(state, "fixed")}, ax, "coefficient", **style)


def _densities(state: FitState, names: list[str], ax: Any, label: Any, **style: Any) -> Any:
    marginals = [marginal(state, name, label) for name in names]
    drawn = panels(ax, len(names))
    for one, density in zip(drawn, marginals):
        density.plot(one, **style)
    return one_or_all(drawn)


def _overview(state: FitState, ax: Any, **style: Any) -> Any:
    """The coefficients, each term and each hyperparameter. Of a term with several panels, the first is shown."""
    terms = [term_plot(state, name) for name in state.assembly.effects if name in state.terms]
    count = bool(len(state.fixed)) + len(terms)
    if ax is not None and np.ndim(ax) == 0 and len(state.fixed):
        return _coefficient_forest(state, ax, **style)
    hypers = list(state.hyper.index)
    together = len(hypers) > 9
    drawn = panels(ax, count + (1 if together else len(hypers)))
    if len(state.fixed):
        _coefficient_forest(state, drawn[0], **style)
    for one, term in zip(drawn[count - len(terms) :], terms):
        with one_blas_thread():
            with_window(term.draw(one, View(), None if term.is_curve else term.first_group(), None), term)
    if together:
        plot_forest({None: state.hyper}, drawn[-1], "hyperparameter", **style)
    elif hypers:
        _densities(state, hypers, drawn[count:], None, **style)
    return one_or_all(drawn)
