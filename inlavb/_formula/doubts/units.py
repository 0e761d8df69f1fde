"""Measurements written as text, such as "61 kg" or a date, which would become a factor with a level for each value."""

import re

import numpy as np
import pandas as pd

from inlavb._errors import listing, name_rows, warn
from inlavb._formula.dates import are_dates

_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽₺₦₪฿]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|Rs\.?|kr\.?"
_ROUGHLY = r"[<>]=?|[≤≥~≈±]|(?i:ca?\.|approx\.?|about)"
_MEASUREMENT = (
    rf"""^[\s(\[{{"'*=]*(?:{_ROUGHLY})?\s*[-+−–]?(?:{_CURRENCY})?\s*[-+−–]?"""
    r"(?P<number>[.,]?\d(?:[\d.,'’]|\s(?=\d{3}))*(?:[eE][-+]?\d+)?)"
    # A unit has digits only in a power or a denominator, so a band such as "5 to 9" is no measurement.
    r"""\s*(?P<unit>(?:\D|(?<=[^\W\d])[23]|(?<=/)[\d.]+|[x×] ?10\^?\d+){0,24}?)[\s)\]}"'*.]*$"""
)
_ORDINALS = ("st", "nd", "rd", "th")
# Doses and the like have a few levels, and are factors on purpose. So is most of what the user made categorical.
_FEWEST_NUMBERS = 8
_FEWEST_NUMBERS_IF_CATEGORICAL = 20
_MOST_UNITS = 3  # With more, the letters tell labels apart, as in "1a" to "9f".


def warn_of_units(column: pd.Series) -> None:
    """For a covariate that is about to become a factor. The column's index labels its rows."""
    if column.dtype.kind != "O":
        return
    try:
        codes, distinct = column.factorize()
    except TypeError:  # Lists and the like are refused elsewhere.
        return
    texts = [str(label) for label in distinct]
    if not any(map(str.isdigit, "".join(texts))):  # Most factors, which are spared the slow searches below.
        return
    if are_dates(texts):
        _warn_of_dates(column, texts)
        return
    if sum(re.match(_MEASUREMENT, text) is not None for text in texts) <= len(texts) / 2:  # Codes such as "A1".
        return
    labels = pd.Series(texts, dtype=object)
    parts = labels.str.extract(_MEASUREMENT).dropna()
    parts["unit"] = parts["unit"].str.casefold()
    parts = parts[~parts["unit"].isin(_ORDINALS)]
    parts = parts[parts["unit"].isin(parts["unit"].value_counts().index[:_MOST_UNITS])]
    odd = labels[pd.to_numeric(labels, errors="coerce").isna()]
    if len(parts) <= len(labels) / 2 or not len(odd):
        return
    count = parts["number"].nunique()
    if isinstance(column.dtype, pd.CategoricalDtype):
        doubtful = count >= _FEWEST_NUMBERS_IF_CATEGORICAL
    else:
        one_number_twice = count < len(parts) and parts["unit"][parts["unit"] != ""].nunique() == 1
        doubtful = count >= _FEWEST_NUMBERS or count > max(2, len(column) / 2) or one_number_twice
    if doubtful:
        rows = name_rows(column.index[np.isin(codes, odd.index)])
        warn(
            f"The covariate {column.name!r} holds numbers as text, such as {listing(odd.tolist()[:3])} in {rows}, so "
            f"it counts as a factor with {len(labels):,} levels. For a slope, strip the units and signs and convert "
            f"it with pd.to_numeric. For a factor, write C({column.name})."
        )


def _warn_of_dates(column: pd.Series, labels: list[str]) -> None:
    """A few dates, such as the waves of a survey, are a factor on purpose. So are the months of a year."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not are_dates(labels, periods=False):
        doubtful = len(labels) >= _FEWEST_NUMBERS_IF_CATEGORICAL
    else:
        doubtful = len(labels) >= _FEWEST_NUMBERS or len(labels) > max(2, len(column) / 2)
    if doubtful:
        warn(
            f"The covariate {column.name!r} holds dates as text, such as {labels[0]!r}, so it counts as a factor with "
            f"{len(labels):,} levels. For a trend, convert it with pd.to_datetime, then use the days since the start "
            f'or f({column.name}, model="rw2"). For a factor, write C({column.name}).'
        )
