"""One valid shape for each label, from the points or polygons that a graph is built on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, suggestion
from inlavb._spatial.graphs.labels import as_index, distinct_labels, given_labels, sorted_order
from inlavb._spatial.graphs.meridian import unwrapped
from inlavb._types import Array


class Shapes(NamedTuple):
    """Shapely geometries, one for each label. `bare` is as in `Links`."""

    geometries: Array
    labels: pd.Index
    bare: bool
    crs: Any

    def sorted(self) -> "Shapes":
        """The same shapes in the order of their labels."""
        order = sorted_order(self.labels)
        return self._replace(geometries=self.geometries[order], labels=self.labels[order])


def is_shapes(source: Any) -> bool:
    """Whether the source holds geometries, told without importing geopandas."""
    if isinstance(source, pd.DataFrame):
        return any(dtype.name == "geometry" for dtype in set(source.dtypes))
    if getattr(getattr(source, "dtype", None), "name", None) == "geometry":
        return True
    if isinstance(source, list | tuple) or (isinstance(source, np.ndarray | pd.Series) and source.ndim == 1):
        return hasattr(next(iter(source), None), "geom_type")
    return False


def labelled_shapes(source: Any, labels: Any = None) -> Shapes:
    """The shapes under `labels`: a column name, values, or by default the index. Repeated rows give one shape."""
    series = _geometry_series(source)
    bare = False
    if labels is None:
        names = as_index(series.index)
        bare = names.name is None and names.dtype.kind == "i" and np.array_equal(np.sort(names), range(len(names)))
    elif isinstance(labels, str):
        columns = source.columns if isinstance(source, pd.DataFrame) else []
        if labels not in columns:
            raise InlavbError(f"labels={labels!r} is not a column of the shapes. {suggestion(labels, columns)}")
        names = given_labels(source[labels], len(series))
    else:
        names = given_labels(labels, len(series))
    codes, distinct = distinct_labels(pd.Series(names, index=series.index))
    geometries = _one_each(unwrapped(np.asarray(series.array), series.crs), codes, distinct)
    return Shapes(geometries, distinct.rename(names.name), bare, series.crs)


def _geometry_series(source: Any) -> Any:
    import geopandas

    try:
        if is_shapes(source):
            return geopandas.GeoSeries(source.geometry if isinstance(source, pd.DataFrame) else source)
        coordinates = np.asarray(source, dtype=float)
        if coordinates.ndim != 2 or coordinates.shape[1] != 2:
            raise ValueError(f"its shape is {coordinates.shape}")
    except (AttributeError, TypeError, ValueError) as error:
        raise InlavbError(
            f"Cannot take shapes from this {type(source).__name__}. Pass a GeoSeries, a GeoDataFrame with an "
            "active geometry or, for nearest neighbours, two columns of coordinates."
        ) from error
    index = source.index if isinstance(source, pd.DataFrame) else None
    return geopandas.GeoSeries.from_xy(coordinates[:, 0], coordinates[:, 1], index=index)


def _one_each(geometries: Array, codes: Array, labels: pd.Index) -> Array:
    import shapely

    if not len(labels):
        raise InlavbError("There are no shapes to build a graph from. Pass at least one.")
    present = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
    geometries, codes = geometries[present], codes[present]
    found, first = np.unique(codes, return_index=True)
    if len(found) < len(labels):
        raise InlavbError(f"There is no geometry for {listing(labels.delete(found))}. Give each area its shape.")
    chosen = _repair(geometries[first], labels)
    # The cheap comparison settles nearly all rows; the rest may be one shape drawn from another vertex.
    doubtful = np.flatnonzero(~shapely.equals_identical(geometries, geometries[first][codes]))
    owners = codes[doubtful]
    different = ~shapely.equals(_repair(geometries[doubtful], labels[owners]), chosen[owners])
    if different.any():
        raise InlavbError(
            f"Different shapes share a label: {listing(labels[np.unique(owners[different])])}. "
            "Give each area one shape, by merging its parts with GeoDataFrame.dissolve, or use other labels."
        )
    return chosen


def _repair(geometries: Array, labels: pd.Index) -> Array:
    import shapely

    invalid = np.flatnonzero(~shapely.is_valid(geometries))
    coordinates, owners = shapely.get_coordinates(geometries[invalid], return_index=True)
    broken = np.unique(invalid[owners[~np.isfinite(coordinates).all(axis=1)]])
    if len(broken):
        raise InlavbError(f"The coordinates of {listing(labels[broken])} are missing or infinite. Correct them.")
    repaired = geometries.copy()
    repaired[invalid] = shapely.make_valid(geometries[invalid], method="structure")
    # Clipping and repair leave stray lines and points beside the polygons, which a buffer of 0 drops.
    mixed = (shapely.get_type_id(repaired) == shapely.GeometryType.GEOMETRYCOLLECTION) & (shapely.area(repaired) > 0)
    repaired[mixed] = shapely.buffer(repaired[mixed], 0.0)
    return repaired
