"""The Kaplan-Meier curves that belong beside some fitted ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.observations import Observations
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, warn
from inlavb._formula.frame import Frame
from inlavb._hazards.kaplan_meier import kaplan_meier
from inlavb._results.prediction.scenarios import covariates
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.families._excess import RATE

_MOST_LEVELS = 10  # A column of numbers with more values is continuous.
_ORDERED = ("rw1", "rw2", "rw2d", "ar1", "ar", "ou", "gp", "matern", "basis")  # Terms whose columns are no mere labels.


@dataclass(frozen=True)
class Asked:
    """What a call to `survival` asked about: its rows, the time that it was given, and whether it averaged."""

    observations: Observations
    columns: list[str]
    frame: Frame
    start: float
    average: bool


class Origin(str):
    """The response's name, for a table's `attrs`, with what was `asked` riding on it.

    pandas copies `attrs` in every operation, compares them, and writes them into files. So this passes for plain text
    in all of those, and is only text once it has been written.
    """

    asked: Asked

    @classmethod
    def of(cls, predictor: Predictor, frame: Frame, start: float, average: bool) -> "Origin":
        origin = cls(predictor.observations.response.name)
        origin.asked = Asked(predictor.observations, covariates(predictor), frame, start, average)
        return origin

    def __deepcopy__(self, _: Any) -> "Origin":
        return self

    def __reduce_ex__(self, _: Any) -> tuple:
        return str, (str(self),)


def observed_curves(origin: Any, labels: list[Any]) -> list[tuple[str, pd.Series] | None]:
    """For the curve of each label, its group in words and that group's Kaplan-Meier curve. An empty group has None."""
    if not isinstance(origin, Origin):
        raise InlavbError(
            "observed=True needs the table as fit.survival() gave it, or some of its rows. This one has been joined "
            "to another or read from a file, and no longer knows the data."
        )
    asked = origin.asked
    response = asked.observations.response
    if response.upper is not None and (np.isfinite(response.upper) & (response.upper > response.y)).any():
        raise InlavbError(
            f"The response {response.name!r} is interval censored, and a Kaplan-Meier curve needs the events' times. "
            "Drop observed=True."
        )
    if RATE in response.columns:
        raise InlavbError(
            "With expected= the curves are net survival, but a Kaplan-Meier curve counts deaths from every cause. "
            "Drop observed=True."
        )
    groups = _grouping(asked)
    found: list[tuple[str, pd.Series] | None] = []
    for position in _positions(asked, labels):
        members = np.ones(len(response.y), bool)
        words = []
        for name, continuous in groups.items():
            inside, word = _members(asked, name, continuous, position)
            members &= inside
            words.append(word)
        description = ", ".join(words) or "all rows"
        if not members.any():
            warn(f"No row of the fit has {description}, so that curve has no Kaplan-Meier curve beside it.")
        weights = asked.observations.weights
        own = None if weights is None else weights[members]
        found.append((description, kaplan_meier(response.take(members), own, asked.start)) if members.any() else None)
    return found


def _positions(asked: Asked, labels: list[Any]) -> list[int]:
    known = asked.frame.labels
    if asked.average or len(known) == 1:
        return [0] * len(labels)
    places = {label: place for place, label in enumerate(known)}
    if not all(label in places for label in labels):
        raise InlavbError(
            "observed=True finds each curve's group by its row's label, which this table has lost. Select rows with "
            "a list, as in curves.loc[['a']], and leave out any that were empty."
        )
    return [places[label] for label in labels]


def _grouping(asked: Asked) -> dict[str, bool]:
    """The columns that define the groups, and whether each is continuous.

    Several curves are told apart by the columns in which they differ, and by their strata. One curve stands for the
    discrete values that all its rows share.
    """
    strata = hooks(asked.observations.family).label_columns()
    single = asked.average or len(asked.frame) == 1
    found = {}
    for name in filter(asked.frame.columns.__contains__, asked.columns):
        fitted = asked.observations.observed.columns[name]
        drawn = asked.frame.columns[name]
        in_order = fitted.dtype.kind in "iufmM" and name not in strata and not _is_label(asked.observations, name)
        continuous = in_order and (fitted.nunique() > _MOST_LEVELS or not drawn.isin(fitted).all())
        differs = drawn.nunique() > 1
        if (not differs and not continuous) if single else (differs or name in strata):
            found[name] = continuous
    return found


def _is_label(observations: Observations, name: str) -> bool:
    """Whether the column's numbers name the levels of a factor or of independent effects."""
    formula = observations.formula
    groups = [term for term in formula.terms if name in term.columns]
    unordered = any(term.options.get("model", "iid").strip("\"'") not in _ORDERED for term in groups)
    return unordered or f"C({name})" in formula.fixed


def _members(asked: Asked, name: str, continuous: bool, position: int) -> tuple[Array, str]:
    """Which fitted rows have a curve's value of a column, or for a continuous one are nearest to it; and in words."""
    fitted = asked.observations.observed.columns[name]
    drawn = asked.frame.columns[name]
    value = drawn.iloc[position]
    if not continuous:
        return (fitted.astype(object) == value).to_numpy(), f"{name} = {_spelt(value)}"
    inside = np.ones(len(fitted), bool)
    words = name
    if (below := drawn < value).any():
        low = value - (value - drawn[below].max()) / 2
        inside &= (fitted > low).to_numpy()
        words = f"{_spelt(low)} < {words}"
    if (above := drawn > value).any():
        high = value + (drawn[above].min() - value) / 2
        inside &= (fitted <= high).to_numpy()
        words = f"{words} <= {_spelt(high)}"
    return inside, words


def _spelt(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
