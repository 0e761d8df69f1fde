"""Signs that a column of numbers is a calendar in disguise: codes such as 201912, or a cycle with a part missing."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from inlavb._types import Array

_YEARS = (1800, 2199)
_LONGEST_CALENDAR_CYCLE = 366


@dataclass(frozen=True)
class Code:
    """Numbers that, times `shift`, are a year and then a count from `first` to `last` in the places below `base`.

    remedy: an expression in the column `{0}` that counts the steps rightly.
    least: how many different counts it takes to tell the code from chance.
    valid: a further test of the whole numbers.
    """

    meaning: str
    base: int
    first: int
    last: int
    remedy: str
    shift: int = 1
    least: int = 2
    years: tuple[int, int] = _YEARS
    valid: Callable[[Array], bool] = lambda whole: True

    def fits(self, values: Array) -> bool:
        shifted = values * self.shift
        if not self.years[0] * self.base <= shifted.min() <= shifted.max() < (self.years[1] + 1) * self.base:
            return False
        whole = np.rint(shifted).astype(np.int64)
        counts = whole % self.base
        in_range = self.first <= counts.min() and counts.max() <= self.last
        return bool(np.abs(shifted - whole).max() < 0.02 and in_range and self.valid(whole))

    def misleads(self, values: Array) -> bool:
        """Whether the values are this code, and cross a place where it jumps."""
        if not self.fits(values):
            return False
        whole = np.rint(values * self.shift).astype(np.int64)
        # A date jumps at the end of each month too.
        stretches = whole // (100 if self.base >= 10_000 else self.base)
        return bool(np.ptp(stretches)) and len(np.unique(whole % self.base)) >= self.least


def _date_code(meaning: str, pattern: str, base: int) -> Code:
    def valid(whole: Array) -> bool:
        return not pd.to_datetime(np.unique(whole).astype(str), format=pattern, errors="coerce").hasnans

    return Code(meaning, base, 0, base - 1, f'pd.to_datetime({{0}}.astype("int64"), format="{pattern}")', valid=valid)


_CODES = (
    Code("a year and a quarter", 10, 1, 4, "{0} // 10 * 4 + {0} % 10"),
    Code("a year and a quarter", 100, 1, 4, "{0} // 100 * 4 + {0} % 100", least=4),
    Code("a year and a month", 100, 1, 12, "{0} // 100 * 12 + {0} % 100"),
    Code("a year and a week", 100, 0, 53, 'pd.to_datetime({0}.astype("int64") * 10 + 1, format="%G%V%u")'),
    Code("a year and a day", 1000, 1, 366, 'pd.to_datetime({0}.astype("int64"), format="%Y%j")', least=8),
    # Plain years and decimal years can look like these three, unless every month or quarter occurs.
    Code("a year and a month", 100, 1, 12, "{0} // 100 * 12 + {0} % 100", least=12, years=(0, 99)),
    Code("a year and a quarter", 10, 1, 4, "{0} // 1 * 4 + ({0} % 1 * 10).round()", shift=10, least=4),
    Code("a year and a month", 100, 1, 12, "{0} // 1 * 12 + ({0} % 1 * 100).round()", shift=100, least=4),
    _date_code("a year, a month and a day", "%Y%m%d", 10**4),
    _date_code("a date and an hour", "%Y%m%d%H", 10**6),
    _date_code("a date and a time", "%Y%m%d%H%M", 10**8),
    _date_code("a date and a time", "%Y%m%d%H%M%S", 10**10),
)


def may_be_codes(values: Array) -> bool:
    return _are_seasons(values) or any(code.fits(values) for code in _CODES)


def _are_seasons(values: Array) -> bool:
    """Whether each is a year and the end of the next, as 201011 is."""
    years = values // 100
    return bool(_YEARS[0] <= years.min() and years.max() <= _YEARS[1] and ((years + 1) % 100 == values % 100).all())


def _season_warning(values: Array, name: object) -> str | None:
    """Seasons lie evenly, 101 apart, except from 199899 to 199900."""
    uneven = np.flatnonzero(np.diff(values) % 101)
    if not len(uneven):
        return None
    before, after = values[uneven[0] : uneven[0] + 2]
    return (
        f"the column {name!r} looks like codes for seasons that span two years, but is read as plain numbers, so that "
        f"{before:.0f} and {after:.0f} lie {after - before:.0f} apart, where a year is otherwise 101. Give the first "
        f"year, data[{name!r}] // 100."
    )


def code_warning(values: Array, name: object) -> str | None:
    """What to say of a time column whose distinct, increasing values are codes such as 201912 and 202001."""
    if _are_seasons(values):
        return _season_warning(values, name)
    code = next((code for code in _CODES if code.misleads(values)), None)
    if code is None:
        return None
    jump = int(np.diff(values).argmax())
    before, after = values[jump : jump + 2]
    return (
        f"the column {name!r} looks like codes for {code.meaning}, but is read as plain numbers, so that "
        f"{before:.14g} and {after:.14g} lie {after - before:.6g} apart. Give dates, periods or a running count, "
        f"such as {code.remedy.format(f'data[{name!r}]')}."
    )


# The parts of a year that decimal years count, and how many of them it has.
_PARTS_OF_A_YEAR = (("quarters", 4), ("months", 12), ("weeks", 52), ("weeks", 52.18), ("days", 365), ("days", 365.25))
_BY_CHANCE = 1e-3  # The most that irregular times may risk being taken for rounded ones.


def rounding_warning(counts: Array, step: float, name: object) -> str | None:
    """What to say of distinct, increasing counts of a step that is only the last digit of rounded decimal years."""
    digits = -np.log10(step)
    if digits < 0.5 or abs(digits - np.rint(digits)) > 1e-3:
        return None
    gaps = np.diff(counts)
    for parts, number in _PARTS_OF_A_YEAR:
        length = 1 / (number * step)
        strides = np.rint(gaps / length)
        if strides.min() < 1 or np.median(strides) > 1:
            continue
        slack = max(1.001, length / 4)  # Rounding spans one step, and true months differ in length.
        spread = np.ptp(np.r_[0, np.cumsum(gaps - length * strides)])
        if spread <= slack < length and len(counts) * (slack / length) ** len(gaps) < _BY_CHANCE:
            column = f"data[{name!r}]"
            return (
                f"the column {name!r} looks like {parts} as rounded decimal years. Its step is read as {step:.3g}, so "
                f"the term's parameters are not those of {parts}, which lie {length:.3g} steps apart. Give dates, "
                f"periods or a running count, such as (({column} - {column}.min()) * {number}).round()."
            )
    return None


# What a column's name says that it counts, the cycle's usual length, and all the lengths that raise no doubt.
_UNITS: tuple[tuple[str, int, Collection[int]], ...] = (
    ("week ?day|day ?(of)? ?week|dow|wday", 7, (7,)),
    ("day ?(of)? ?year|year ?day|doy|yday|julian", 366, (365, 366)),
    ("day ?(of)? ?month|dom|mday", 31, (30, 31)),
    ("hour|hr|hod", 24, (24, 48, 168)),
    ("minute", 60, (60, 1440)),
    ("(iso|epi)? ?week|wk|woy|weekofyear", 52, (52, 53, 54)),
    ("month|mon|mth|monthofyear", 12, (12,)),
    ("quarter|qtr", 4, (4, 96)),
    ("day", 366, (*range(7, 61), 365, 366)),
)


def cycle_doubt(values: Array, name: object) -> str | None:
    """Why a cycle from the least to the greatest of some distinct, increasing whole numbers may not be the whole."""
    length = int(values[-1] - values[0]) + 1
    words = re.sub(r"[\W\d_]+", " ", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name))).casefold()
    for pattern, usual, lengths in _UNITS:
        if re.search(rf"\b({pattern})s?\b", words):
            if length not in lengths:
                return f"such a cycle is usually {7 if length < 7 and pattern == 'day' else usual} long"
            break
    if len(values) > 2 and (step := np.gcd.reduce(np.diff(values).astype(np.int64))) > 1:
        return f"its values lie {step} apart, which suggests a cycle of {length - 1 + step}"
    if values[0] > 1 and values[-1] <= _LONGEST_CALENDAR_CYCLE:
        return "a whole cycle usually starts at 0 or 1"
    return None
