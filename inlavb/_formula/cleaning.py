"""Frames and columns as people have them, in the few types that the rest of the package handles."""

import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.dates import are_dates
from inlavb._labels import FLOAT_TYPE
from inlavb._types import Array

_NO_VALUE = ("", "n/a", "na", "nan", "null", "missing", "-", ".", "?")
_DECLARED = "inlavb.declared"  # In a tidy column's attrs: its ordered categories, with those that no row has.
_ROUNDING_ERROR = 1e-6  # As a share of a count: a few steps in single precision, or a rate kept to seven digits.
_LARGEST_ROUNDING_ERROR = 0.01  # Half a case stays a fraction, however large the count.


def as_frame(data: Any) -> pd.DataFrame:
    if type(data).__module__.split(".")[0] == "polars" and hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InlavbError(f"The data's columns do not make a table ({error}). Pass a DataFrame.") from None
    if "geopandas" in sys.modules and isinstance(data, sys.modules["geopandas"].GeoSeries):
        data = data.to_frame("geometry")
    if not isinstance(data, pd.DataFrame):
        raise InlavbError(f"The data must be a pandas, GeoPandas or Polars frame, but is a {type(data).__name__}.")
    return data


def _from_polars(column: Any) -> Any:
    # Its own to_pandas needs pyarrow, which Polars does not.
    kind = type(column.dtype).__name__
    if kind in ("Categorical", "Enum"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), levels, ordered=kind == "Enum")
    if getattr(column.dtype, "time_zone", None):
        return pd.to_datetime(column.to_numpy(), utc=True).tz_convert(column.dtype.time_zone)
    if column.dtype.is_nested() or kind.endswith("Int128"):  # No one column of NumPy's holds these.
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


def is_geometry(column: pd.Series) -> bool:
    return not isinstance(column.dtype, np.dtype) and column.dtype.name == "geometry"  # NumPy is slow to give a name.


def gaps_in(column: pd.Series) -> Array:
    """Which rows are missing. This costs a tenth of `isna` in a small column."""
    values = column.values
    if not isinstance(values, np.ndarray):
        return column.isna().to_numpy()
    return np.isnan(values) if values.dtype.kind in "iufb" else pd.isna(values)


def active_geometry(data: pd.DataFrame) -> str | None:
    name = getattr(data, "active_geometry_name", None) if "active_geometry_name" not in data.columns else None
    return name if name in data.columns else None


def tidy_column(column: pd.Series, index: pd.Index | None = None) -> pd.Series:
    """A copy in a NumPy type, or as categories, dates or geometry. Missing values become NaN, NaT or None.

    An `index` takes the place of the column's own.
    """
    index = column.index if index is None else index
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        arrow = column.array.__arrow_array__()
        column = pd.Series(arrow.to_pandas(date_as_object=False).array, column.index, name=column.name)
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:  # A dictionary's order is that of the rows.
            column = column.cat.reorder_categories(dtype.categories.sort_values())
    if isinstance(dtype, pd.CategoricalDtype):
        tidy = column.cat.remove_unused_categories()
        tidy.index = index
        if dtype.ordered and (declared := as_declared(column).dtype) != tidy.dtype:
            tidy.attrs = {_DECLARED: declared}
        return tidy
    if isinstance(dtype, pd.StringDtype) or dtype == np.dtype(object):
        values = column.to_numpy(dtype=object, na_value=None, copy=True)
        if pd.api.types.infer_dtype(values) in (
            "integer",
            "floating",
            "mixed-integer-float",
            "decimal",
            "boolean",
            "empty",
        ):
            plain = pd.Series(values, index, name=column.name).infer_objects()
            return plain if plain.dtype != object else plain.astype(float)
        return pd.Series(values, index, dtype=object, name=column.name, copy=False)
    if dtype.kind in "iufb":
        plain = np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))
        # Narrow types would overflow or round in the formula's arithmetic.
        masked = not isinstance(dtype, np.dtype) and column.hasnans
        wide: Any = float if plain.kind == "f" or masked else bool if plain.kind == "b" else np.int64
        if wide is np.int64 and plain == np.uint64 and len(column) and column.max() >= 2**63:
            wide = plain
        values = column.to_numpy(dtype=wide, copy=True, **({"na_value": np.nan} if masked else {}))
        tidy = pd.Series(values, index, name=column.name, copy=False)
        if plain.kind == "f" and (plain.itemsize < 8 or FLOAT_TYPE in column.attrs):
            tidy.attrs[FLOAT_TYPE] = column.attrs.get(FLOAT_TYPE, plain.name)
        return tidy
    return column.copy().set_axis(index)


def as_declared(column: pd.Series) -> pd.Series:
    """A tidy column with its unused ordered categories back. As a time, it has a step for each of them too."""
    declared = column.attrs.get(_DECLARED)
    if declared is None or not getattr(column.dtype, "ordered", False):
        return column
    # An expression may have renamed or reordered the categories since.
    places = declared.categories.astype(object).get_indexer(column.cat.categories.astype(object))
    return column.astype(declared) if (np.diff(places, prepend=-1) > 0).all() else column


def holds_booleans(column: pd.Series) -> bool:
    return column.dtype.kind == "b" or (column.dtype == object and pd.api.types.infer_dtype(column) == "boolean")


def whole_as_integers(column: pd.Series) -> pd.Series:
    """Labels read as floats, as one missing value leaves them, in their own spelling."""
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy()
    return column.astype(np.int64) if ((values == np.floor(values)) & (np.abs(values) < 2**53)).all() else column


def nearly_whole(values: Array) -> Array:
    """Counts such as 3.0000001, which arithmetic on rates leaves, as whole numbers. Other values stay."""
    whole = np.round(values) + 0.0  # Not -0.
    with np.errstate(invalid="ignore"):
        slack = np.minimum(_ROUNDING_ERROR * (1 + np.abs(whole)), _LARGEST_ROUNDING_ERROR)
        return np.where(np.abs(values - whole) <= slack, whole, values)


def numbers(column: pd.Series, role: str) -> Array:
    """A column as floats, with NaN where it is missing. `role` is what it is, such as "The response"."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "iufb":
        column = column.astype(float)
    if column.dtype.kind in "iufb":
        return column.to_numpy(dtype=float)
    refuse_numbers_as_text(column.astype(object), role, "")
    found = listing(column.dropna().unique(), 3)
    raise InlavbError(f"{role} {column.name!r} must be numeric, but holds {found}. Convert it to numbers.")


def refuse_numbers_as_text(column: pd.Series, role: str, alternative: str) -> None:
    """Refuse text that is mostly numbers, as a decimal comma or a stray "n/a" leaves it."""
    if column.dtype != object:
        return
    if not re.search(r"(?i)\d|inf", " ".join(set(map(str, column.to_numpy())))):  # Plain words, the usual case.
        return
    counts = column.dropna().astype(str).value_counts(sort=False)
    words = counts.index.str.strip()
    plain = pd.to_numeric(words, errors="coerce").notna()
    numeric = plain | np.asarray(words.str.fullmatch(r"[-+−]?[$€£<>]?\d[\d.,' \u00a0]*\s?%?"))
    telling = counts[numeric | ~words.str.casefold().isin(_NO_VALUE)]
    if numeric.sum() < min(2, len(counts)) or counts[numeric].sum() <= telling.sum() / 2:
        return
    if are_dates(words):
        cause = f"dates as text, such as {listing(words, 1)}"
        remedy = "Convert it with pd.to_datetime, and then to a number such as the days since the start"
    elif words[numeric & ~plain].str.contains(",").any():
        cause = f"numbers with commas, such as {listing(words[numeric & ~plain], 1)}"
        remedy = "Read the file with decimal=',' or thousands=','"
    elif not plain.all():
        rows = name_rows(column.index[column.astype(str).isin(counts.index[~plain]).to_numpy()])
        cause = f"numbers as text, because of {listing(words[~plain], 3)} in {rows}"
        remedy = "Correct those values, or read them as missing with na_values="
    else:
        cause, remedy = "numbers stored as text", "Convert it with pd.to_numeric"
    raise InlavbError(f"{role} {column.name!r} holds {cause}. {remedy}{alternative}.")
