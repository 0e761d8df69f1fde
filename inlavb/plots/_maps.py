"""The public map of a table."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, suggestion, warn
from inlavb._formula.cleaning import active_geometry, is_geometry
from inlavb._plots.canvas import require_columns
from inlavb._plots.rows import distinct_shapes, map_rows
from inlavb._spatial.graphs.graph import shapes_of_nodes
from inlavb._spatial.graphs.labels import as_index

_SLIVER = 1e-3  # A hole's area over its squared perimeter. A square has 0.06.


def choropleth(
    frame: Any,
    column: Any = "mean",
    ax: Any = None,
    *,
    centre: float | None = None,
    by: Any = None,
    geometry: Any = None,
    **style: Any,
) -> Any:
    """Polygons or points coloured by value, in a panel for each period, on one colour scale.

    Parameters
    ----------
    frame : GeoDataFrame, DataFrame or Series
        The rows to map. Without shapes of their own, they need `geometry`.
    column : str or Series
        A column, or values that are indexed like `frame`. Probabilities named like "P(>1)" are shown in classes.
    centre : float, optional
        The value of no effect, from which the colours diverge. For 1, as in a relative risk, the scale is symmetric
        in the logs, so that a half is as far from it as a double.
    by : str, list of str or Series, optional
        The columns or index levels that give the panels. With `geometry`, these are by default the levels of the
        index other than the areas'.
    geometry : GeoDataFrame or GeoSeries, optional
        Shapes for a table such as `fit.aggregate("region")`. They are indexed by its labels, or hold them in a column
        of the same name. Shapes that share a label are merged.
    ax : matplotlib axes, optional
        Where to draw, with one for each panel. By default, in a new figure.
    **style
        Keywords for matplotlib, such as `cmap`, `vmin` and `vmax`.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas)
    >>> ax = inlavb.plots.choropleth(fit.predict(areas), "sd")
    >>> ax = inlavb.plots.choropleth(fit.aggregate("CP", exceedance=40), "P(>40)", geometry=areas)
    """
    if isinstance(frame, pd.Series) and geometry is not None:
        column = "value" if frame.name is None else frame.name
        frame = frame.to_frame(column)
    require_columns(frame, [] if isinstance(column, pd.Series) else [column])
    values = _aligned(column, frame) if isinstance(column, pd.Series) else frame[column]
    panels = [] if by is None else [_key(frame, one) for one in (by if isinstance(by, list | tuple) else [by])]
    if geometry is not None:
        shapes, others = _matched(frame, geometry, [values.name, *(one.name for one in panels)])
        panels = panels or others
    elif active_geometry(frame) is not None:
        shapes = frame.geometry
    else:
        raise InlavbError("A map needs a GeoDataFrame. Give the areas' shapes as geometry=, or join them to the table.")
    return map_rows(shapes, values, panels, ax, centre, **style)


def _aligned(values: pd.Series, frame: pd.DataFrame) -> pd.Series:
    if values.index.equals(frame.index):
        return values
    if not values.index.is_unique or not frame.index.isin(values.index).any():
        raise InlavbError(f"The index of {values.name!r} is not the frame's. Give both the same labels.")
    return values.reindex(frame.index)


def _key(frame: pd.DataFrame, given: Any) -> pd.Series:
    """A column, a level of the index, or the user's own Series."""
    if isinstance(given, pd.Series):
        return _aligned(given, frame).rename("panel" if given.name is None else given.name)
    known = [*frame.columns, *filter(None, frame.index.names)]
    if not pd.api.types.is_scalar(given) or given not in known:
        raise InlavbError(f"The table has no column or index level {given!r:.60}. {suggestion(given, known)}")
    return frame[given] if given in frame.columns else _level(frame, frame.index.names.index(given))


def _level(frame: pd.DataFrame, place: int) -> pd.Series:
    labels = frame.index.get_level_values(place)
    return pd.Series(labels, frame.index, name="panel" if labels.name is None and place else labels.name)


def _matched(frame: pd.DataFrame, geometry: Any, taken: list[Any]) -> tuple[Any, list[pd.Series]]:
    """A shape for each row, and the levels of the index that do not label the areas. `taken` names label none."""
    import geopandas

    source = geometry.to_frame("(shape)") if isinstance(geometry, geopandas.GeoSeries) else geometry
    if not isinstance(source, pd.DataFrame) or active_geometry(source) is None:
        raise InlavbError(f"geometry= is a {type(geometry).__name__}. Give a GeoDataFrame or a GeoSeries.")
    levels = [_level(frame, place) for place in range(frame.index.nlevels)]
    free = [level for level in levels if level.name is None or level.name not in taken] or levels
    named = [key for key in free if key.name is not None] or [frame[name] for name in frame if name not in taken]
    named = [key for key in named if not is_geometry(key) and key.name in [*source, *source.index.names]]
    key, geometry = _by_shared_label(source, named) or (free[0], geometry)
    codes, labels = key.factorize()
    shapes = shapes_of_nodes(pd.Index(labels), geometry)
    if shapes.isna().any():
        warn(f"geometry= has no shape for {listing(labels[shapes.isna().to_numpy()])}, so the map leaves them out.")
    others = [level for level in levels if level is not key] if len(levels) > 1 else []
    return shapes.reset_index(drop=True).reindex(codes), others


def _by_shared_label(source: Any, keys: list[pd.Series]) -> tuple[pd.Series, Any] | None:
    """Of the table's keys that the shapes have too, the one that parts them most finely, and a shape a label."""
    places, first = distinct_shapes(source.geometry)
    found = []
    for key in keys:
        pairs = pd.DataFrame({"place": places, "label": _key(source, key.name).array})[places >= 0]
        pairs = pairs.dropna().drop_duplicates()
        if pairs["place"].is_unique:  # A column of years, say, gives each shape several labels.
            found.append((key, pairs))
    if not found:
        return None
    key, pairs = max(found, key=lambda one: one[1]["label"].nunique())
    return key, _merged(source.geometry.iloc[first[pairs["place"]]], as_index(pairs["label"]))


def _merged(shapes: Any, labels: pd.Index) -> Any:
    """One shape for each label."""
    import geopandas
    import shapely

    if labels.is_unique:
        return shapes.set_axis(labels.rename("label"))
    geometries = shapes.to_numpy().copy()
    invalid = ~shapely.is_valid(geometries)
    geometries[invalid] = shapely.make_valid(geometries[invalid], method="structure")
    frame = geopandas.GeoDataFrame({"label": np.asarray(labels)}, geometry=geometries, crs=shapes.crs)
    merged = frame.dissolve("label", sort=False).geometry
    return geopandas.GeoSeries([_without_slivers(shape) for shape in merged], merged.index, crs=shapes.crs)


def _without_slivers(shape: Any) -> Any:
    """Borders that do not quite meet leave thin holes, whose outlines would speckle the map."""
    import shapely

    if shape.geom_type not in ("Polygon", "MultiPolygon"):
        return shape
    parts = []
    for part in shapely.get_parts(shape):
        holes = shapely.get_rings(part)[1:]
        wide = shapely.area(shapely.polygons(holes)) > _SLIVER * shapely.length(holes) ** 2 if len(holes) else []
        parts.append(shapely.Polygon(part.exterior, list(holes[wide])))
    return shapely.MultiPolygon(parts)
