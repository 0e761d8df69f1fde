"""Dates written as text, which would become a factor with a level for each date."""

import re
from collections.abc import Collection

_YEAR = r"(?:1[89]|2[01])\d\d"
_MONTH = r"(?:0?[1-9]|1[0-2])"
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_CLOCK = r"(?:[ T]\d\d?:\d\d.*)?"
_DAYS = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}",
    rf"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}{_CLOCK}",
    rf"{_DAY}/{_DAY}/\d\d{_CLOCK}",
    rf"(?:{_DAY}[-/. ]*{_NAME}[-/ ]*|{_NAME} {_DAY},? )(?:{_YEAR}|\d\d){_CLOCK}",
)
_PERIODS = (
    rf"{_NAME}[-/ ]*(?:{_YEAR}|\d\d)",
    rf"{_YEAR}(?:[-/m]{_MONTH}|[- ]?(?:q[1-4]|w[0-5]?\d|{_NAME}))",
    rf"(?:{_MONTH}[-/]|q[1-4][-/ ]?){_YEAR}",
)
_MOST_LABELS = 0.9  # The rest may be words such as "unknown".


def are_dates(labels: Collection[str], periods: bool = True) -> bool:
    """Whether some distinct labels are days, or `periods` such as months. Seasons such as 2010-11 are classes."""
    date = re.compile("|".join(_DAYS + _PERIODS if periods else _DAYS), re.IGNORECASE)
    dated = sum(date.fullmatch(label.strip()) is not None for label in labels)
    return dated / max(len(labels), 1) >= _MOST_LABELS and not all(map(_is_season, labels))


def _is_season(label: str) -> bool:
    years = re.match(r"\d\d(\d\d)[-/](\d\d)$", label)
    return years is not None and int(years[1]) + 1 == int(years[2])
