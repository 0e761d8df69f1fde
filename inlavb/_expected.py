"""`expected`: the cases that each area would have at common rates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows, suggestion, warn
from inlavb._formula.cleaning import as_frame, is_geometry, numbers, whole_as_integers
from inlavb._formula.frame import Frame, refuse_gaps
from inlavb._labels import warn_of_near_labels
from inlavb._types import Array


def expected(data: Any, *, cases: str, population: str, by: Any, strata: Any = None, rates: Any = None) -> pd.DataFrame:
    r"""Observed and expected counts, by indirect standardisation.

    .. math:: E_i = \sum_j n_{ij} r_j, \qquad r_j = \sum_i y_{ij} \Big/ \sum_i n_{ij}

    for the cases :math:`y` and population :math:`n` of area :math:`i` and stratum :math:`j`. With `expected` as the
    `exposure` of a Poisson model, the fitted values are relative risks.

    Parameters
    ----------
    data : DataFrame
        A row for each area and stratum, or several, which are added up.
    cases : str
        The column of counts. A row whose count is missing has no part in the rates, and leaves `observed` missing.
    population : str
        The column of people or person-years at risk.
    by : str or list of str
        The columns to give counts for, such as the area, or the area and the year.
    strata : str or list of str, optional
        The columns to standardise for, such as age and sex. Without any there is one rate for all. Add the year to
        remove the common trend.
    rates : Series, optional
        Cases per unit of `population`, indexed by the strata, from a reference population. By default they come from
        the data, so that the expected counts add up to the observed ones.

    Returns
    -------
    DataFrame
        Indexed by `by`, in order, with the columns `observed` and `expected`.

    References
    ----------
    Waller and Gotway (2004), section 2.3.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> counts = inlavb.expected(counties, cases="SID74", population="BIR74", by="id")
    >>> counts.sum().round().tolist()
    [667.0, 667.0]
    """
    data = as_frame(data)
    by, strata = _names("by", by, data), _names("strata", strata, data)
    if not by:
        raise InlavbError("by= names no column. Give the area's, or a list such as ['county', 'year'].")
    for option, name in (("cases", cases), ("population", population)):
        if len(_names(option, name, data)) != 1 or isinstance(name, list | tuple):
            raise InlavbError(f"{option}= takes the name of one column, but is {name!r:.60}.")
    frame = Frame.of(data, [cases, population, *by, *strata], {})
    frame = frame.take(np.flatnonzero(~frame.empty_rows(data)))
    if not len(frame):
        raise InlavbError("The data has no rows. Give at least one.")
    counts, people = _counts(frame, cases, population)
    labels = {name: _labels(frame, name) for name in dict.fromkeys([*by, *strata])}

    stratum = [labels[name] for name in strata]
    rate = _own_rates(counts, people, stratum, frame.labels) if rates is None else _given_rates(rates, people, stratum)
    table = pd.DataFrame(
        {"observed": counts, "expected": np.where(people > 0, people * rate, 0), "gaps": np.isnan(counts)}
    )
    try:
        totals = table.groupby([labels[name] for name in by], observed=True).sum()
    except TypeError:
        raise InlavbError(f"The labels of {listing(by)} cannot be put in order. Give each column one type.") from None
    totals["observed"] = whole_as_integers(totals["observed"].mask(totals.pop("gaps") > 0))
    return totals


def _names(option: str, given: Any, data: pd.DataFrame) -> list[Any]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    known = [*data.columns, *filter(None, data.index.names)]
    for name in names:
        if not pd.api.types.is_scalar(name):
            raise InlavbError(f"{option}= takes the names of columns, but holds a {type(name).__name__}. Name it.")
        if name not in known:
            raise InlavbError(f"The data has no column {name!r}, which {option}= names. {suggestion(name, known)}")
    return list(dict.fromkeys(names))


def _counts(frame: Frame, cases: str, population: str) -> tuple[Array, Array]:
    """The cases, which may be missing, and the people."""
    found = []
    for name, role in ((cases, "The count"), (population, "The population")):
        column = frame.columns[name].set_axis(frame.labels)
        values = numbers(column, role)
        if (bad := (values < 0) | np.isinf(values)).any():
            raise InlavbError(
                f"{role} {name!r} is negative or infinite in {name_rows(frame.labels[bad])}. Correct it. If that is a "
                "code for a suppressed count, make it missing."
            )
        found.append(values)
    counts, people = found
    refuse_gaps(pd.Series(people, frame.labels, name=population), "The population")
    if np.nansum(counts) > people.sum():
        warn(
            f"There are more cases ({cases!r}) than people ({population!r}). Check that the two are not swapped. If "
            "the population is in thousands, or cases recur, the expected counts are right as they are."
        )
    if (nobody := (people == 0) & (counts > 0)).any():
        warn(
            f"The count {cases!r} is above 0 in {name_rows(frame.labels[nobody])}, where the population "
            f"{population!r} is 0. Those cases are counted, but nobody was at risk. Correct one, or merge strata."
        )
    return counts, people


def _labels(frame: Frame, name: Any) -> pd.Series:
    column = frame.columns[name]
    if is_geometry(column):
        raise InlavbError(f"The column {name!r} is geometry. Name the column of the areas' labels.")
    refuse_gaps(column.set_axis(frame.labels), "The column")
    warn_of_near_labels(column)
    return column.rename(name)


def _own_rates(counts: Array, people: Array, strata: list[pd.Series], rows: pd.Index) -> Array:
    """Each row's stratum's cases over its people, on the rows whose count is known."""
    table = pd.DataFrame({"cases": counts, "people": np.where(np.isnan(counts), 0, people)})
    totals = table.groupby(strata or np.zeros(len(table)), observed=True, sort=False).transform("sum")
    rate = (totals["cases"] / totals["people"].where(totals["people"] > 0)).to_numpy()
    if (unknown := np.isnan(rate) & (people > 0)).any():
        which = f" in the stratum {listing(_index(strata)[unknown].unique())}" if strata else ""
        raise InlavbError(f"Every count is missing{which}, so there is no rate. Give rates=, or merge strata.")
    if (gaps := np.isnan(counts) & (people > 0)).any():
        warn(
            f"The count is missing in {name_rows(rows[gaps])}, so the rates come from the other rows. If small counts "
            "were suppressed, that biases them: give rates= from the published totals."
        )
    return rate


def _given_rates(rates: Any, people: Array, strata: list[pd.Series]) -> Array:
    """Each row's rate, by label. A stratum without people needs none."""
    if not strata and pd.api.types.is_number(rates):
        return np.repeat(_checked(pd.Series([rates], ["all"])), len(people))
    rates = _by_strata(rates, [column.name for column in strata])
    values = _checked(rates)
    known = {label: place for place, label in enumerate(rates.index)}
    codes, labels = _index(strata).factorize()
    places = np.array([known.get(label, -1) for label in labels])[codes]
    rate = np.where(places < 0, np.nan, values[places])
    if (unknown := np.isnan(rate) & (people > 0)).any():
        raise InlavbError(
            f"rates= has no rate for the stratum {listing(labels[np.unique(codes[unknown])])}. Its labels are "
            f"{listing(rates.index)}. Add it, or spell the labels alike."
        )
    return rate


def _by_strata(rates: Any, names: list[Any]) -> pd.Series:
    """A Series with a level for each of the strata, in their order."""
    rates = pd.Series(rates) if isinstance(rates, Mapping) else rates
    if not names:
        raise InlavbError("Without strata=, rates= is one number. Name the strata, or give a number.")
    if not isinstance(rates, pd.Series) or not len(rates):
        raise InlavbError(f"rates= must be a Series indexed by {listing(names)}, but is {rates!r:.60}.")
    levels = list(rates.index.names)
    if len(levels) > 1 and len(levels) == len(names) and set(levels) == set(names):
        rates = rates.reorder_levels(names)
    elif len(levels) != len(names) or (
        len(levels) > 1 and any(one not in (None, name) for one, name in zip(levels, names))
    ):
        raise InlavbError(
            f"rates= is indexed by {listing(levels)}, but the strata are {listing(names)}. Make them match."
        )
    if not rates.index.is_unique:
        twice = listing(rates.index[rates.index.duplicated()].unique())
        raise InlavbError(f"rates= has several rates for the stratum {twice}. Keep one for each.")
    return rates.set_axis(rates.index.get_level_values(0)) if len(names) == 1 else rates


def _checked(rates: pd.Series) -> Array:
    values = numbers(rates.rename("rates="), "The Series")
    if (bad := (values < 0) | np.isinf(values)).any():
        raise InlavbError(f"rates= is negative or infinite for {listing(rates.index[bad])}. Correct it.")
    if (values > 1).any():
        warn(
            f"rates= goes up to {np.nanmax(values):g}, and is read as cases for each unit of the population. If it is "
            "per 100,000 people, divide it by 100,000."
        )
    return values


def _index(strata: list[pd.Series]) -> pd.Index:
    return pd.MultiIndex.from_arrays(strata) if len(strata) > 1 else pd.Index(strata[0])
