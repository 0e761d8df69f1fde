"""The public plots of a table: a fit's own, or one from `predict`, `impacts` or `combine`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, name_rows, suggestion, warn
from inlavb._formula.cleaning import active_geometry
from inlavb._plots.canvas import HIGH, LOW, require_columns, split
from inlavb._plots.curves import plot_curves
from inlavb._plots.intervals import plot_forest
from inlavb._plots.maps import paint_shapes, plot_maps
from inlavb._types import Array


def forest(table: pd.DataFrame, ax: Any = None, *, ratios: bool = False, **style: Any) -> Any:
    """Each row's mean and 95% interval. `ratios=True` draws their exponentials, with medians, on a log axis.

    >>> table = pd.DataFrame({"q0.025": [0.1], "mean": [0.3], "q0.975": [0.5]}, ["age"])
    >>> forest(table).get_yticklabels()[0].get_text()
    'age'
    """
    require_columns(table, ["q0.5" if ratios else "mean", LOW, HIGH])
    return plot_forest({None: table}, ax, "ratio" if ratios else "value", ratios, **style)


def curve(table: pd.DataFrame, x: Any = None, ax: Any = None, **style: Any) -> Any:
    """The mean and its 95% band along `x`: a column, a level of the index, or one value a row.

    The default is the index. If that has several levels, as `fit.forecast` gives, it is the last, and the others give
    a curve each. For `fit.random` of a grouped term, name the first.

    >>> table = pd.DataFrame({"q0.025": [0, 1], "mean": [1, 2], "q0.975": [2, 3]})
    >>> curve(table, pd.Series([40, 60], name="age")).get_xlabel()
    'age'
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


def choropleth(frame: Any, column: Any = "mean", ax: Any = None, *, centre: float | None = None, **style: Any) -> Any:
    """A GeoDataFrame's polygons or points, coloured by a column, or by a Series that is indexed like it.

    centre: the value of no effect, such as 1 for a relative risk. The colours then diverge from it, and stop at 0
        if it is positive and no value is negative.

    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas)
    >>> ax = choropleth(fit.predict(areas), "sd")
    """
    require_columns(frame, [] if isinstance(column, pd.Series) else [column])
    if active_geometry(frame) is None:
        raise InlavbError("A map needs a GeoDataFrame. Join the table onto one, as in areas.join(fit.fitted).")
    values = column if isinstance(column, pd.Series) else frame[column]
    if not values.index.equals(frame.index):
        if not values.index.is_unique or not frame.index.isin(values.index).any():
            raise InlavbError(f"The index of {values.name!r} is not the frame's. Give both the same labels.")
        values = values.reindex(frame.index)
    if values.dtype.kind not in "iufb":
        raise InlavbError(f"The column {values.name!r} holds no numbers. Choose one that does.")
    numbers, shapes = {None: values.to_numpy(dtype=float, na_value=np.nan)}, frame.geometry
    name = "value" if values.name is None else values.name
    _warn_of_hidden_rows(shapes, numbers[None], name)
    return plot_maps(partial(paint_shapes, shapes, None), shapes.total_bounds, numbers, ax, name, centre, **style)


def _warn_of_hidden_rows(shapes: Any, values: Array, name: Any) -> None:
    """Rows of one shape are drawn over one another, which matters only if their values differ."""
    import shapely

    drawn = np.isfinite(values) & ~(shapes.isna() | shapes.is_empty).to_numpy()
    # Normalising makes one shape of those that start from different vertices.
    places = shapely.to_wkb(shapely.normalize(shapes.to_numpy()[drawn]))
    rows = pd.DataFrame({"place": places, "value": values[drawn]}, shapes.index[drawn]).drop_duplicates()
    hidden = rows.duplicated("place", keep="last").to_numpy()
    if hidden.any():
        warn(
            f"Several rows share a shape but differ in {name!r}, as the periods of a panel do. The map shows only "
            f"the last of each, and hides {name_rows(rows.index[hidden])}. Map one period at a time, or average "
            "each place's rows first."
        )
