"""The public plots of a table: a fit's own, or one from `predict`, `impacts` or `combine`."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, suggestion
from inlavb._plots.canvas import HIGH, LOW, require_columns, split
from inlavb._plots.curves import plot_curves
from inlavb._plots.intervals import plot_forest


def forest(table: pd.DataFrame, ax: Any = None, *, ratios: bool = False, **style: Any) -> Any:
    """Each row's mean and 95% interval.

    Parameters
    ----------
    table : DataFrame
        Such as `fit.fixed`, or some of its rows.
    ratios : bool
        Whether to draw their exponentials, with medians, on a log axis.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> [label.get_text() for label in inlavb.plots.forest(fit.fixed.drop("Intercept")).get_yticklabels()]
    ['INC', 'HOVAL']
    """
    require_columns(table, ["q0.5" if ratios else "mean", LOW, HIGH])
    return plot_forest({None: table}, ax, "ratio" if ratios else "value", ratios, **style)


def curve(table: pd.DataFrame, x: Any = None, ax: Any = None, **style: Any) -> Any:
    """A table's mean and its 95% band, along a covariate or time.

    Parameters
    ----------
    table : DataFrame
        With the columns `mean`, `q0.025` and `q0.975`, such as `fit.fitted` or a prediction.
    x : str or array_like, optional
        A column, a level of the index, or one value a row. The default is the index. If that has several levels, as
        `fit.forecast` gives, it is the last, and the others give a curve each. For `fit.random` of a grouped term, name
        the first.
    ax : matplotlib axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> inlavb.plots.curve(inlavb.fit("CRIME ~ np.log(INC)", areas).fitted, areas["INC"]).get_xlabel()
    'INC'
    """
    require_columns(table, ["mean", LOW, HIGH])
    along = -1
    if isinstance(x, str) and x not in table.columns:
        levels = list(table.index.names)
        if x not in levels:
            known = [*filter(None, levels), *table.columns]
            raise InlavbError(f"The table has no column or index level {x!r}. {suggestion(x, known)}")
        along = levels.index(x)
    elif x is not None:
        x = table[x] if isinstance(x, str) else x
        if np.ndim(x) != 1 or len(x) != len(table):
            raise InlavbError(f"x= has the shape {np.shape(x)}. Give a value for each of the {len(table):,} rows.")
        if isinstance(x, pd.Series) and x.index.is_unique and table.index.isin(x.index).all():
            x = x.reindex(table.index)
        table = table.set_axis(pd.Index(x))
    tables, title = split(table, along)
    return plot_curves(tables, ax, "value", title, **style)
