"""Maps of rows that each have a shape, with a panel for each period."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, name_rows, warn
from inlavb._plots.canvas import MOST_PANELS, text
from inlavb._plots.maps import ShapePainter, plot_maps
from inlavb._types import Array


def map_rows(shapes: Any, values: pd.Series, by: list[pd.Series], ax: Any, centre: Any, **style: Any) -> Any:
    """`shapes` is a GeoSeries. It, `values` and each of `by` are in one order."""
    if values.dtype.kind not in "iufb":
        raise InlavbError(f"The column {values.name!r} holds no numbers. Choose one that does.")
    name = "value" if values.name is None else text(values.name)
    places, first = distinct_shapes(shapes)
    panels, titles = _panels(by, len(values))
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    rows = pd.DataFrame({"panel": panels, "place": places, "value": numbers}, values.index)
    rows = rows[np.isfinite(numbers) & (places >= 0)].drop_duplicates()
    hidden = rows.duplicated(["panel", "place"], keep="last").to_numpy()
    if hidden.any():
        warn(
            f"Several rows share a shape but differ in {name!r}, as the periods of a panel do. The map shows only "
            f"the last of each, and hides {name_rows(rows.index[hidden])}. Give each period a panel with by=, or "
            "average each place's rows first, as fit.aggregate does."
        )
    rows = rows[~hidden]
    table = np.full((len(titles), len(first)), np.nan)
    table[rows["panel"], rows["place"]] = rows["value"]
    distinct = shapes.iloc[first]
    painter = ShapePainter(distinct, None, len(titles))
    return plot_maps(painter, distinct.total_bounds, dict(zip(titles, table)), ax, name, centre, **style)


def distinct_shapes(shapes: Any) -> tuple[Array, Array]:
    """Each row's place among the distinct shapes, or -1 if it has none, and the first row of each of those."""
    import shapely

    geometries = shapes.to_numpy()
    # A merge repeats the very same objects, which are far quicker to compare.
    objects = pd.factorize(np.fromiter(map(id, geometries), np.int64, len(geometries)))[0]
    some = geometries[np.unique(objects, return_index=True)[1]]
    copies = pd.factorize(shapely.to_wkb(np.where(shapely.is_empty(some), np.full(len(some), None), some)))[0]
    codes, first = np.unique(copies, return_index=True)
    # Normalising makes one shape of those that start from different vertices.
    alike = pd.factorize(shapely.to_wkb(shapely.normalize(some[first[codes >= 0]])))[0]
    places = np.append(alike, -1)[copies][objects]
    codes, first = np.unique(places, return_index=True)
    return places, first[codes >= 0]


def _panels(by: list[pd.Series], count: int) -> tuple[Array, list[str | None]]:
    """Each row's panel, and their titles in order."""
    if not by:
        return np.zeros(count, int), [None]
    for column in by:
        if (missing := column.isna().to_numpy()).any():
            raise InlavbError(f"by={column.name!r} is missing in {name_rows(column.index[missing])}. Drop those rows.")
    keys = [column.reset_index(drop=True) for column in by]
    groups = keys[0].groupby(keys, observed=True)
    names = ", ".join(str(column.name) for column in by)
    if groups.ngroups > MOST_PANELS:
        raise InlavbError(
            f"There are {groups.ngroups:,} values of {names}, and a figure holds {MOST_PANELS} maps. Map the rows of "
            "some of them, with plots.choropleth."
        )
    return groups.ngroup().to_numpy(), [f"{names} = {text(key)}" for key in groups.size().index]
