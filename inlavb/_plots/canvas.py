"""What all plots share: axes, colours, and the user's names as plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, suggestion
from inlavb._types import Array

# Okabe and Ito's colours, which stay apart under each common kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
GREY = "#666666"
LOW, HIGH = "q0.025", "q0.975"
MOST_PANELS = 36


def axes(ax: Any, size: tuple[float, float] | None = None) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="compressed")[1]
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise InlavbError(f"ax= is a {type(ax).__name__}. Give one matplotlib Axes, as from plt.subplots().")
    return ax


def panels(ax: Any, count: int, aspect: float = 0.75) -> Array:
    """A row of `count` axes: the user's, or a grid in a new figure. `aspect` is a panel's height over its width."""
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) < count:
            raise InlavbError(f"This plot has {count} panels, but ax= holds {len(given)}. Give {count} axes, or none.")
        return np.array([axes(one) for one in given[:count]], dtype=object)
    if count == 1:
        return np.array([axes(None, (6.4, 5.2 * min(aspect, 1) + 0.9))], dtype=object)
    columns = count if count < 4 and aspect > 0.6 else int(np.ceil(np.sqrt(count * min(aspect, 1))))
    rows = -(-count // columns)
    return _grid(count, columns, (4.2 * columns, (3.4 * min(aspect, 1.3) + 0.7) * rows))


def small_multiples(count: int, aspect: float) -> Array:
    """Panels with room for a title but no axes, in a figure about as wide as a landscape page."""
    columns = min(count, int(np.ceil(np.sqrt(count * aspect))))
    width = min(11 / columns, 4)
    return _grid(count, columns, (width * columns + 1.2, (width * aspect + 0.3) * -(-count // columns)))


def _grid(count: int, columns: int, size: tuple[float, float]) -> Array:
    import matplotlib.pyplot as plt

    made = plt.subplots(-(-count // columns), columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in made[count:]:
        spare.remove()
    return made[:count]


def one_or_all(drawn: Array) -> Any:
    return drawn[0] if len(drawn) == 1 else drawn


def text(value: Any) -> str:
    """A label as a person would write it."""
    if isinstance(value, tuple):
        return ", ".join(map(text, value))
    return str(value.date() if isinstance(value, pd.Timestamp) and value == value.normalize() else value)


def plain(value: Any) -> str:
    """A name or label as text that matplotlib will not read as mathematics."""
    from matplotlib import rcParams

    return text(value).replace("$", r"\$") if rcParams["text.parse_math"] else text(value)


def legend(ax: Any, handles: Sequence[Any], names: Sequence[Any], title: Any = None) -> None:
    """Add to the axes' legend, so that plots drawn in turn on one axes are all named."""
    known = getattr(ax, "inlavb_legend", {}) if ax.get_legend() else {}
    ax.inlavb_legend = known = known | {plain(name): handle for name, handle in zip(names, handles)}
    title = None if title is None else plain(title)
    # Matplotlib drops a label that starts with an underscore, so the texts are set afterwards.
    box = ax.legend(list(known.values()), ["-"] * len(known), title=title, frameon=False, fontsize="small")
    for entry, name in zip(box.get_texts(), known):
        entry.set_text(name)


def look(place: int, style: dict[str, Any]) -> dict[str, Any]:
    """The colour and dashes of the place-th line, unless the user's `style` says otherwise."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    own = {"color": COLOURS[place % len(COLOURS)], "linestyle": DASHES[place % len(DASHES)]}
    return own | normalize_kwargs(style, Line2D)


def require_columns(table: Any, columns: Sequence[Any]) -> None:
    if not isinstance(table, pd.DataFrame):
        raise InlavbError(f"This plot takes a table, such as fit.predict(data), but has a {type(table).__name__}.")
    for column in columns:
        if column not in table.columns:
            raise InlavbError(f"The table has no column {column!r}. {suggestion(column, table.columns)}")
    if not len(table):
        raise InlavbError("The table has no rows, so there is nothing to draw. Give at least one.")


def split(table: pd.DataFrame, along: int = 0) -> tuple[dict[Any, pd.DataFrame], str | None]:
    """A table as one for each combination of its other index levels, indexed by the level `along`; and their names."""
    others = [level for level in range(table.index.nlevels) if level != along % table.index.nlevels]
    if not others:
        return {None: table}, None
    groups = table.groupby(level=others if len(others) > 1 else others[0], sort=False, observed=True, dropna=False)
    names = [str(name) for level in others if (name := table.index.names[level]) is not None]
    return {key: rows.droplevel(others) for key, rows in groups}, ", ".join(names) or None
