"""Means with their 95% intervals, a row a name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inlavb._plots.canvas import GREY, HIGH, LOW, axes, legend, look, plain

MOST_NAMED = 50
_MARKERS = "osD^vPX"


def plot_forest(
    tables: Mapping[Any, pd.DataFrame],
    ax: Any,
    quantity: str,
    ratios: bool = False,
    mark_null: bool = True,
    **style: Any,
) -> Any:
    """The tables' rows side by side. With `ratios` the values are logs, and the point is the median."""
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    rows = {name: place for place, name in enumerate(names)}
    named = len(names) <= MOST_NAMED
    height = 1.2 + len(names) * (0.14 + 0.1 * len(tables))
    ax, handles = axes(ax, (6.4, float(np.clip(height, 2.2, 14))) if named else None), []
    for place, table in enumerate(tables.values()):
        y = np.array([rows[name] for name in table.index]) if len(tables) > 1 else np.arange(len(table))
        y = y + 0.7 * (place - (len(tables) - 1) / 2) / len(tables)
        values = table[["q0.5" if ratios else "mean", LOW, HIGH]].to_numpy(dtype=float).T
        with np.errstate(over="ignore"):
            point, low, high = np.exp(values) if ratios else values
        own = look(place, {"marker": _MARKERS[place % len(_MARKERS)], "markersize": 5 if named else 1.5} | style)
        ax.hlines(y, low, high, color=own["color"], linewidth=1.5 if named else 0.6, alpha=1 if named else 0.4)
        handles += ax.plot(point, y, **own | {"linestyle": "none"})
    if mark_null:
        ax.axvline(1 if ratios else 0, color=GREY, linewidth=0.8, zorder=0)
    first = next(iter(tables.values())).index
    shown = names if len(tables) > 1 else list(first)
    if named:
        ax.set_yticks(range(len(shown)), [plain(name) for name in shown])
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_xlabel(f"{plain(quantity)} ({'median' if ratios else 'mean'} and 95% interval)")
    ax.set_ylabel(plain(tuple(name for name in first.names if name is not None)) if named else "row")
    if ratios:
        _log_axis(ax)
    if len(tables) > 1:
        legend(ax, handles, list(tables))
    return ax


def plot_ranked(table: pd.DataFrame, ax: Any, quantity: str, **style: Any) -> Any:
    """Effects whose labels have no order, from the largest down."""
    ax = plot_forest({None: table.sort_values("mean", ascending=False, kind="stable")}, ax, quantity, **style)
    if len(table) > MOST_NAMED:
        ax.set_ylabel(plain(f"{table.index.name or 'level'}, by rank"))
    return ax


def _log_axis(ax: Any) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    steps = (1,) if high > 300 * low else (1, 2, 5)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if high > 8 * low else ticker.MaxNLocator(6))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
