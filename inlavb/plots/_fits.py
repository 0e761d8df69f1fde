"""The public plots that take whole fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb._plots.canvas import COLOURS, GREY, axes, legend, text
from inlavb._plots.curves import mark_zero, plot_curves
from inlavb._plots.densities import plot_marginals
from inlavb._plots.intervals import plot_forest
from inlavb._results.assessment.quantile_residuals import has_mass
from inlavb._results.fit import Fit, state_of
from inlavb._results.plotting import forest_table, holds, term_plot
from inlavb._types import Array


def compare(fits: Any, name: str | None = None, label: Any = None, ax: Any = None, **style: Any) -> Any:
    """Several fits on one axes: their densities, curves or intervals.

    Parameters
    ----------
    fits : dict or list of Fit
        The keys of a dict go in the legend.
    name : str, optional
        A coefficient or hyperparameter for its densities; a term for its curves or intervals; "hyper" for the
        hyperparameters' intervals. By default, the coefficients' intervals.
    label : optional
        One node of the term, for its densities.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fits = {"one": inlavb.fit("CRIME ~ INC", areas), "two": inlavb.fit("CRIME ~ INC + HOVAL", areas)}
    >>> inlavb.plots.compare(fits, "INC").get_xlabel()
    'INC'
    """
    if isinstance(fits, list | tuple):
        fits = {f"fit {place}": one for place, one in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(one, Fit) for one in fits.values()):
        raise InlavbError("Give the fits in a dict or a list, as in compare({'laplace': one, 'mcmc': other}).")
    holders = {key: one for key, one in fits.items() if name is not None and holds(state_of(one), name)}
    if not holders and name in (None, "fixed", "hyper"):
        tables = {key: forest_table(state_of(one), name) for key, one in fits.items()}
        if not (tables := {key: table for key, table in tables.items() if len(table)}):
            raise InlavbError(f"These fits have no {_quantity(name)}. Name a term to compare.")
        return plot_forest(tables, ax, _quantity(name), **style)
    holders = holders or dict(fits)
    if name is None or label is not None or not all(name in one.random for one in holders.values()):
        return plot_marginals({key: one.marginal(name, label) for key, one in holders.items()}, ax, **style)
    terms = {key: term_plot(state_of(one), name) for key, one in holders.items()}
    if not all(term.is_curve for term in terms.values()):
        return plot_forest({key: term.table for key, term in terms.items()}, ax, f"effect of {name}", **style)
    tables = {}
    for key, term in terms.items():
        curves, _, quantity, own = term.curves()
        tables |= {text(key) if group is None else text((key, group)): rows for group, rows in curves.items()}
    return mark_zero(plot_curves(tables, ax, quantity, **own | style))


def _quantity(name: str | None) -> str:
    return "hyperparameter" if name == "hyper" else "coefficient"


def pit(fit: Any, ax: Any = None, *, response: str | None = None, bins: int = 10, **style: Any) -> Any:
    """A histogram of the leave-one-out PIT values, which is flat if the model is calibrated.

    A U shape means that the predictions are too narrow, and a hump that they are too wide. A count or a right-censored
    time has a range of PIT values, over which its row is spread evenly. The band holds 95% of the heights that a bar
    would have by chance, and is a little too wide for such rows.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    response : str, optional
        Which formula to use, if there are several.
    bins : int
        The number of bars.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    References
    ----------
    Czado, Gneiting and Held (2009).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> inlavb.plots.pit(inlavb.fit("SID74 ~ 1", counties, "poisson", exposure="BIR74")).get_ylabel()
    'rows'
    """
    from scipy.stats import binom

    if not isinstance(fit, Fit):
        raise InlavbError(f"pit takes a fit, but has a {type(fit).__name__}. Pass the result of inlavb.fit.")
    if isinstance(bins, bool) or not isinstance(bins, int | np.integer) or not 2 <= bins <= 1000:
        raise InlavbError(f"bins={bins!r} must be a whole number from 2 to 1,000.")
    low, high = _pit_ranges(fit, response)
    edges = np.linspace(0, 1, bins + 1)
    with np.errstate(all="ignore"):
        below = [np.where(high > low, np.clip((edge - low) / (high - low), 0, 1), high <= edge).sum() for edge in edges]
    ax = axes(ax)
    own = {"color": COLOURS[5], "edgecolor": "white"} | style
    ax.bar(edges[:-1], np.diff([0, *below[1:]]), 1 / bins, align="edge", **own)
    band = ax.axhspan(*binom.ppf([0.025, 0.975], len(low), 1 / bins), color=GREY, alpha=0.25, linewidth=0, zorder=1.5)
    ax.axhline(len(low) / bins, color="black", linestyle="--", linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(0, 1.15 * ax.get_ylim()[1]), xlabel="leave-one-out PIT", ylabel="rows")
    legend(ax, [band], ["95% range if calibrated"])
    return ax


def _pit_ranges(fit: Fit, response: str | None) -> tuple[Array, Array]:
    """For each row with a response, the leave-one-out cdf just below its value and at it."""
    predictor = state_of(fit).predictor(response)
    observations, key = predictor.observations, predictor.prefix[:-1]
    rows, seen = observations.kept[observations.seen], observations.response
    high, mass = ((one.loc[key] if key else one).to_numpy()[rows] for one in (fit.criteria.pit, fit.criteria.cpo))
    ranged = has_mass(predictor.family, seen)
    if seen.upper is not None:
        ranged = np.isinf(seen.upper)
        high = np.where(ranged, 1.0, high)
    if np.isnan(high).any():
        raise InlavbError(
            f"{np.isnan(high).sum():,} rows have no PIT value, as with left or interval censoring, and a histogram of "
            "the rest would mislead. Compare survival curves instead."
        )
    return np.clip(high - np.where(ranged, mass, 0), 0, 1), high
