"""Arrays, indexes and frames as JSON nodes. Whatever they hold is left to the `Writer` and the `Reader`."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._formula.cleaning import active_geometry
from inlavb._storage.checks import positions, require
from inlavb._storage.geography import check_wkb
from inlavb._storage.rehearsal import names_a_file

Node = dict[str, Any]


def describe_pandas(value: Any) -> Node | None:
    if isinstance(value, pd.RangeIndex):
        return {"type": "range index", "range": range(value.start, value.stop, value.step), "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return {"type": "multi-index", "levels": list(value.levels), "codes": [np.asarray(one) for one in value.codes]}
    if isinstance(value, pd.Index):
        step = value.freqstr if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) else None
        return {"type": "index", "values": _values(value), "name": value.name, "freq": step}
    if isinstance(value, pd.Series):
        return {"type": "series", "values": _values(value), "index": value.index, "name": value.name}
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        parts = {"index": value.index, "names": value.columns, "columns": columns, "geometry": active_geometry(value)}
        return {"type": "frame"} | parts
    return _describe_array(value) if isinstance(value, pd.api.extensions.ExtensionArray) else None


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _describe_array(values: Any) -> Node:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {"type": "categorical", "codes": values.codes, "categories": values.categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"type": "zoned dates", "utc": values.tz_convert(None).to_numpy(), "zone": zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "periods", "ordinals": values.asi8, "freq": values.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return {"type": "intervals", "left": values.left, "right": values.right, "closed": values.closed}
    if dtype.name == "geometry":
        import shapely

        parts = [part or b"" for part in shapely.to_wkb(np.asarray(values))]
        lengths, joined = np.array([len(part) for part in parts], np.int64), np.frombuffer(b"".join(parts), np.uint8)
        return {"type": "geometries", "wkb": joined, "lengths": lengths, "crs": values.crs and values.crs.to_json()}
    return {"type": "typed", "items": values.to_numpy(dtype=object, na_value=None), "dtype": str(dtype)}


def zone_name(zone: Any) -> str | float:
    """A time zone's IANA name, or its fixed offset in seconds."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    if not name and zone.utcoffset(None) is None:
        raise InlavbError(f"The time zone {zone!r} has no name to save. Use a named one, such as 'Europe/Paris'.")
    return name or zone.utcoffset(None).total_seconds()


def zone_of(name: str | float) -> Any:
    require(not names_a_file(name), "zone")
    return name if isinstance(name, str) else datetime.timezone(datetime.timedelta(seconds=name))


def _kept(values: Any) -> Any:
    """The dtype that stops pandas from inferring another."""
    return object if values.dtype == object else None


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    index = pd.Index(values, dtype=_kept(values), name=name, tupleize_cols=False)
    try:
        return index if freq is None else type(index)(index, freq=freq)
    except ValueError:  # pandas renames its frequencies, and the labels are whole without one.
        return index


def _series(values: Any, index: pd.Index, name: Any) -> pd.Series:
    if values.dtype.name == "geometry":
        import geopandas

        return geopandas.GeoSeries(values, index, name=name)
    return pd.Series(values, index, dtype=_kept(values), name=name)


def _frame(index: pd.Index, names: pd.Index, columns: list[Any], geometry: str | None) -> pd.DataFrame:
    plain = pd.RangeIndex(len(index))
    frame = pd.DataFrame({place: _series(values, plain, None) for place, values in enumerate(columns)}, plain)
    return with_geometry(frame.set_axis(names, axis=1).set_axis(index), geometry)


def with_geometry(frame: pd.DataFrame, geometry: str | None) -> pd.DataFrame:
    if geometry is None:
        return frame
    import geopandas

    return geopandas.GeoDataFrame(frame, geometry=geometry)


def _geometries(wkb: Any, lengths: Any, crs: str | None) -> Any:
    import geopandas

    data = wkb.tobytes()
    ends = np.cumsum(positions(lengths, "lengths", len(data) + 1))
    parts = [check_wkb(data[end - length : end]) if length else None for end, length in zip(ends, lengths)]
    return geopandas.GeoSeries.from_wkb(np.array(parts, dtype=object), crs=crs).array


def _typed(items: Any, dtype: str) -> Any:
    require(isinstance(dtype, str) and not names_a_file(dtype), "dtype")
    try:
        known = pd.api.types.pandas_dtype(dtype)
    except (ImportError, NotImplementedError, TypeError):  # It needs pyarrow, or another pandas.
        return items
    return items if isinstance(known, np.dtype) else pd.array(items, dtype=known)


PANDAS_READERS: dict[str, Callable[..., Any]] = {
    "range index": lambda range, name: pd.RangeIndex.from_range(range, name),
    "multi-index": lambda levels, codes: pd.MultiIndex(levels, codes, names=[level.name for level in levels]),
    "index": _index,
    "series": _series,
    "frame": _frame,
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "zoned dates": lambda utc, zone: pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone_of(zone)).array,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(left, right, closed),
    "geometries": _geometries,
    "typed": _typed,
}
