"""Numbers such as -99 and 999 that stand for a missing value."""

import re

import numpy as np
import pandas as pd

from inlavb._errors import listing, name_rows, warn
from inlavb._types import Array

_CODE = re.compile(r"-?9+(\.9+)?|-?(9{2,}[78]|8{3,}|7{3,}|6{3,})|-(77|88|9[78])|-?32767|-32768|-?214748364[78]")
# These mean "refused" or "not known" beside a 99 or a -9, and are too ordinary to suspect alone.
_COMPANION = re.compile(r"77|88|9[78]|-[78]")
_FILL_VALUE = 1e20  # Rasters and NetCDF files mark a gap with this, or with a larger number.
# What databases and spreadsheets write for "no date" or "not yet".
_PLACEHOLDERS = np.array(
    ["1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "2099-12-31", "2999-12-31", "9999-09-09", "9999-12-31"],
    dtype="datetime64[D]",
)

# How far a code must lie from the other values: in multiples of the widest gap among them, which a long tail makes
# wide, and as a share of their range. One value is more often a true extreme than a repeated one, and 9 a true count.
_FAR_IF_REPEATED = (3, 0.25)
_FAR_IF_ALONE = (5, 1.0)
_FAR_IF_ONE_DIGIT = (6, 1.0)
_FEWEST_TO_TRUST_A_SIGN = 10  # Distinct values, none negative, that show a quantity to be positive by nature.


def warn_of_missing_codes(column: pd.Series, formula: str = "") -> None:
    """The column's index labels its rows. A code that the `formula` spells out is known to its author."""
    if column.dtype.kind == "M":
        _warn_of_placeholders(column)
    if column.dtype.kind not in "iufm":
        return
    values = (column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column).to_numpy(dtype=float)
    codes = missing_codes(values[np.isfinite(values)])
    if not all(re.search(rf"[=<>[,]\s*{re.escape(_spelt(code))}\b", formula) for code in codes):
        coded = np.isin(values, codes)
        rest = values[np.isfinite(values) & ~coded]
        warn(
            f"The column {column.name!r} has {listing([float(code) if code % 1 else _whole(code) for code in codes])} "
            f"in {name_rows(column.index[coded])}, far from its other values ({rest.min():.4g} to {rest.max():.4g}). "
            "That looks like a code for a missing value, but it counts as a number. If it is one, replace it with NaN, "
            "or read the file with na_values=."
        )


def _warn_of_placeholders(dates: pd.Series) -> None:
    days = dates.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    coded = np.isin(days, _PLACEHOLDERS)
    rest = days[~coded & ~np.isnat(days)]
    if not coded.any() or len(rest) < 2:
        return
    reach = max(np.ptp(rest), np.timedelta64(365, "D"))
    if (coded := coded & ((days > rest.max() + reach) | (days < rest.min() - reach))).any():
        warn(
            f"The column {dates.name!r} has {listing(np.unique(days[coded]))} in {name_rows(dates.index[coded])}, far "
            f"from its other dates ({rest.min()} to {rest.max()}). That looks like a code for a missing value, but it "
            "counts as a date. For a censored row, give the last date that it was seen."
        )


def _whole(code: float) -> float:
    return int(code) if abs(code) < _FILL_VALUE else code


def missing_codes(values: Array) -> Array:
    """Those of some finite values that are spelt like a code, and stand apart from the rest."""
    if not len(values) or not (_may_be_code(values.min()) or _may_be_code(values.max())):
        return np.zeros(0)
    distinct, counts = np.unique(values, return_counts=True)
    lowest = _leading_codes(distinct, -1)
    highest = _leading_codes(distinct[::-1], 1)
    rest = distinct[lowest : len(distinct) - highest]
    if len(rest) < 2 or np.mean([_spelt(value).endswith("9") for value in rest[-10:]]) > 0.5:  # As prices are.
        return np.zeros(0)
    above = _apart(distinct[lowest:], counts[lowest:], highest)
    end = len(distinct) - highest
    below = _apart(-distinct[:end][::-1], counts[:end][::-1], lowest)
    if lowest and distinct[0] <= -99 and rest[0] >= 0 and len(rest) >= _FEWEST_TO_TRUST_A_SIGN:
        below = lowest
    return np.r_[distinct[:below], distinct[len(distinct) - above :]]


def _leading_codes(ordered: Array, sign: int) -> int:
    """How many of the first values, which have that sign, may be codes."""
    return next((place for place, value in enumerate(ordered) if sign * value <= 0 or not _may_be_code(value)), 0)


def _apart(ascending: Array, counts: Array, candidates: int) -> int:
    """How many of the last values, up to `candidates`, lie far above the others."""
    for first in range(len(ascending) - candidates, len(ascending)):
        rest, group = ascending[:first], ascending[first:]
        repeated = counts[first:].sum() > 1
        one_digit = abs(group).max() < 10
        if not any(_is_code(value) or _is_code(-value) for value in group) or (one_digit and not repeated):
            continue
        gaps, share = _FAR_IF_ONE_DIGIT if one_digit else _FAR_IF_REPEATED if repeated else _FAR_IF_ALONE
        if group[0] - rest[-1] > max(gaps * np.diff(rest).max(), share * np.ptp(rest)):
            return len(group)
    return 0


def _is_code(value: float) -> bool:
    return abs(value) >= _FILL_VALUE or _CODE.fullmatch(_spelt(value)) is not None


def _may_be_code(value: float) -> bool:
    return _is_code(value) or _COMPANION.fullmatch(_spelt(value)) is not None


def _spelt(value: float) -> str:
    """To seven digits, which are all that a code keeps in single precision."""
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"
