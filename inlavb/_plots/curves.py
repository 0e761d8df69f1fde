"""Posterior means along a line, with their 95% bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing
from inlavb._plots.canvas import COLOURS, GREY, HIGH, LOW, axes, legend, look, plain

_MOST_TICKS = 12


def plot_curves(
    tables: Mapping[Any, pd.DataFrame],
    ax: Any,
    quantity: str,
    title: str | None = None,
    band: str = "95% band",
    **style: Any,
) -> Any:
    """A curve for each table, along its index. Too many to tell apart lose their bands and their legend."""
    ax, lines, few = axes(ax), [], len(tables) <= len(COLOURS)
    drawn = sum(line.get_gid() == "curve" for line in ax.lines)
    names = [style.pop("label")] if "label" in style and len(tables) == 1 else list(tables)
    for place, table in enumerate(tables.values()):
        x, along = _positions(table.index)
        order = x.argsort(kind="stable")
        x, table = x[order], table.iloc[order]
        own = look(drawn + place, style) if few else look(0, {"linewidth": 0.7, "alpha": 0.5} | style)
        lines += ax.plot(x.to_numpy(), table["mean"].to_numpy(), gid="curve", **own)
        if few:
            step = own.get("drawstyle", "").partition("steps-")[2] or None
            low, high = table[LOW].to_numpy(), table[HIGH].to_numpy()
            ax.fill_between(x.to_numpy(), low, high, color=own["color"], alpha=0.18, linewidth=0, step=step)
    detail = f"mean and {band}" if few else f"means of {len(tables):,} curves"
    ax.set(xlabel=plain(along), ylabel=f"{plain(quantity)}\n({detail})")
    _ticks(ax, x, _classes(table.index))
    if few and names != [None]:
        legend(ax, lines, names, title)
    return ax


def mark_zero(ax: Any) -> Any:
    """A line at no effect, unless that lies off the plot."""
    low, high = ax.get_ylim()
    if low < 0 < high:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    return ax


def _classes(index: pd.Index) -> pd.Index | None:
    """The categories of an ordered index, which stand one step apart unless they are numbers or dates."""
    ordered = isinstance(index, pd.CategoricalIndex) and index.ordered
    plain_labels = ordered and index.categories.dtype.kind == "O" and not isinstance(index.categories, pd.PeriodIndex)
    return index.categories if plain_labels else None


def _positions(index: pd.Index) -> tuple[pd.Index, str]:
    name = "position" if index.name is None else str(index.name)
    if _classes(index) is not None:
        return pd.Index(index.codes, dtype=float), name
    if index.dtype.kind == "O" and not isinstance(index, pd.PeriodIndex):
        index = pd.Index(index.to_numpy()).infer_objects()
        index = pd.DatetimeIndex(index) if index.inferred_type == "date" else index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp(), name
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None), name if index.tz is None else f"{name} ({index.tz})"
    if isinstance(index, pd.TimedeltaIndex):
        return index / pd.Timedelta(days=1), f"{name} (days)"
    if index.dtype.kind not in "iufb":
        raise InlavbError(
            f"A curve runs along numbers or dates, but {name!r} holds {listing(index, 3)}. Use plots.forest for labels."
        )
    return pd.Index(index.to_numpy(dtype=float)), name


def _ticks(ax: Any, x: pd.Index, classes: pd.Index | None) -> None:
    from matplotlib import dates, ticker

    if classes is not None:
        places = np.arange(x.min(), x.max() + 1, np.ceil((x.max() - x.min() + 1) / _MOST_TICKS)).astype(int)
        ax.set_xticks(places, [plain(str(label)) for label in classes[places]])
    elif isinstance(x, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif ax.get_xscale() == "linear" and (x == np.rint(x)).all():
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))
