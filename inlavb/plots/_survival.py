"""The public plots of survival curves, cumulative incidences and the chances of states."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._plots.canvas import (
    COLOURS,
    HIGH,
    LOW,
    MOST_PANELS,
    legend,
    one_or_all,
    panels,
    plain,
    require_columns,
    split,
)
from inlavb._plots.curves import plot_curves
from inlavb._results.prediction.curves.observed import observed_curves


def survival(
    curves: pd.DataFrame, quantity: str = "survival", ax: Any = None, *, observed: bool = False, **style: Any
) -> Any:
    """Survival or hazard curves, one for each row of the data, with their bands.

    Parameters
    ----------
    curves : DataFrame
        As `fit.survival(data, times)` gives it.
    quantity : {"survival", "cumulative_hazard", "hazard"}
        What to draw.
    observed : bool
        Whether to add each curve's Kaplan-Meier curve, which honours delayed entry, weights and `given`. Its group is
        the fitted rows that match in the columns in which the curves differ, and in any strata. A continuous column is
        cut midway between the curves' values. One curve alone, or an average, is matched on the discrete values that
        its rows share. The legend names each group.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    References
    ----------
    Kaplan and Meier (1958).

    Examples
    --------
    >>> import inlavb
    >>> import pandas as pd
    >>> fit = inlavb.fit("Surv(time, status == 2) ~ sex", inlavb.datasets.load("lung"), "weibull")
    >>> curves = fit.survival(pd.DataFrame({"sex": [1, 2]}), range(10, 900, 40))
    >>> inlavb.plots.survival(curves, observed=True).get_legend().get_texts()[-1].get_text()
    'Kaplan-Meier: sex = 2'
    """
    columns = {quantity: "mean", f"{quantity}_lower": LOW, f"{quantity}_upper": HIGH}
    require_columns(curves, list(columns))
    if observed and quantity == "hazard":
        raise InlavbError(
            "A Kaplan-Meier curve has no hazard. Use quantity='cumulative_hazard', or drop observed=True."
        )
    tables, title = split(curves[list(columns)].rename(columns=columns), -1)
    groups = observed_curves(curves.attrs.get("origin"), list(tables)) if observed else []
    # "row" stands in for an index with no name. A table that has been joined to another no longer knows its level.
    title = None if title == "row" else title
    level = curves.attrs.get("level")
    band = "band" if level is None else f"{100 * level:g}% band"
    ax = plot_curves(tables, ax, quantity.replace("_", " "), title, band=band, **style)
    _add_observed(ax, groups, curves.index.get_level_values(-1), quantity, title)
    ax.set_ylim(0, 1.02 if quantity == "survival" else None)
    return ax


def _add_observed(ax: Any, groups: list, times: pd.Index, quantity: str, title: str | None) -> None:
    """In the colours of the curves that were just drawn, and over their times."""
    drawn: dict[str, Any] = {}
    for line, group in zip(ax.lines[len(ax.lines) - len(groups) :], groups):
        if group is None or (name := f"Kaplan-Meier: {group[0]}") in drawn:
            continue
        steps = group[1]
        end = min(times.max(), steps.index[-1])
        x = np.unique(np.clip(steps.index, min(times.min(), end), end))
        y = steps.to_numpy()[np.maximum(steps.index.searchsorted(x, side="right") - 1, 0)]
        if quantity == "cumulative_hazard":
            y = -np.log(np.where(y > 0, y, np.nan))
        (drawn[name],) = ax.step(x, y, where="post", color=line.get_color(), linewidth=0.8, gid="observed")
    if 0 < len(drawn) <= len(COLOURS):
        legend(ax, list(drawn.values()), list(drawn), title)


def incidence(table: pd.DataFrame, ax: Any = None, **style: Any) -> Any:
    """A cumulative incidence curve for each cause with its band, in a panel for each row of the data.

    Parameters
    ----------
    table : DataFrame
        As `fit.incidence` gives it.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    Examples
    --------
    >>> import inlavb
    >>> pbc = inlavb.datasets.load("pbc")
    >>> causes = {"transplant": "Surv(time, status == 1) ~ 1", "death": "Surv(time, status == 2) ~ 1"}
    >>> fit = inlavb.fit(causes, pbc, "exponential")
    >>> len(inlavb.plots.incidence(fit.incidence(pbc.head(1), range(0, 4000, 500), average=True)).lines)
    2
    """
    return _in_panels(table, ax, "cumulative incidence", style)


def states(table: pd.DataFrame, ax: Any = None, **style: Any) -> Any:
    """The chance of each state over time with its band, in a panel for each row of the data.

    Parameters
    ----------
    table : DataFrame
        As `fit.states` gives it.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    Examples
    --------
    >>> import inlavb
    >>> pbc = inlavb.datasets.load("pbc")
    >>> fit = inlavb.fit({"death": "Surv(time, status == 2) ~ age"}, pbc, "exponential")
    >>> table = fit.states(pbc.head(2), [0, 1000, 2000], {"death": ("alive", "dead")})
    >>> len(inlavb.plots.states(table))
    2
    """
    return _in_panels(table, ax, "chance of the state", style)


def _in_panels(table: pd.DataFrame, ax: Any, quantity: str, style: dict[str, Any]) -> Any:
    """The first level of the index gives the curves, and the last the times. Any between them give the panels."""
    require_columns(table, ["mean", LOW, HIGH])
    curves, _ = split(table, -1)
    by_panel: dict[tuple, dict[Any, pd.DataFrame]] = {}
    for key, curve in curves.items():
        name, *row = key if table.index.nlevels > 2 else [key]
        by_panel.setdefault(tuple(row), {})[name] = curve
    if len(by_panel) > MOST_PANELS:
        raise InlavbError(f"The table has {len(by_panel):,} rows of data, each a panel. Use fewer, or average=True.")
    drawn = panels(ax, len(by_panel))
    for panel, (label, own) in zip(drawn, by_panel.items()):
        plot_curves(own, panel, quantity, **style)
        if label:
            panel.set_title(plain(label))
    top = max(panel.get_ylim()[1] for panel in drawn)
    for panel in drawn:
        panel.set_ylim(0, min(top, 1.02))
    return one_or_all(drawn)
