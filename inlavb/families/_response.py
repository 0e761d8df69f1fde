"""The observations that a family sees."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._types import Array

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Response:
    """Observed rows, as arrays with one finite value a row.

    y: the response. For `Surv`, the last time at which the event had not happened; 0 under left censoring.
    trials: 1 unless the user gave them.
    upper: for `Surv` only, the time by which the event had happened: `y` for an event, infinite if right censored.
    entry: for `Surv` only, the time from which the row was at risk.
    columns: the values of the family's `columns()`.
    levels: for a categorical response, its categories in order. `y` then counts them from 0.
    site: for repeated visits, which site each row is a visit to, counted from 0.
    unit, origin: for times given as timedeltas or dates, "days"; and for dates, the one that is time 0.
    ends: for `Censored` only, a row's least and greatest possible values, in two columns. They may be infinite, and
        `y` is then some value between them, for first guesses.
    log_exposure: the part of η that is the log of an exposure, if there is one.
    """

    y: Array
    trials: Array
    name: str = "y"
    labels: Any = None
    upper: Array | None = None
    entry: Array | None = None
    columns: dict[str, Array] = field(default_factory=dict)
    levels: tuple | None = None
    unit: str | None = None
    origin: Any = None
    site: Array | None = None
    ends: Array | None = None
    log_exposure: Array | None = None

    @property
    def censored(self) -> Array:
        """Which rows are not known exactly."""
        if self.ends is not None:
            return self.ends[:, 0] < self.ends[:, 1]
        return np.zeros(len(self.y), bool) if self.upper is None else self.upper != self.y

    def take(self, rows: Array | slice) -> "Response":
        """Some of the rows."""
        names = ("y", "trials", "labels", "upper", "entry", "ends", "log_exposure", "site")
        arrays = {name: getattr(self, name) for name in names}
        taken: dict[str, Any] = {name: values[rows] for name, values in arrays.items() if values is not None}
        return replace(self, **taken, columns={name: values[rows] for name, values in self.columns.items()})

    def refuse(self, bad: Array, problem: str, remedy: str) -> None:
        """Raise an error that names the rows where `bad` holds, as in `refuse(y < 0, "is negative", "...")`."""
        if bad.any():
            rows = np.flatnonzero(bad) if self.labels is None else self.labels[bad]
            values = listing([float(f"{value:.10g}") for value in self.y[bad][:3]])
            raise InlavbError(f"The response {self.name!r} {problem} in {name_rows(rows)} ({values}). {remedy}")

    def require_counts(self) -> None:
        """Refuse values that are not counts."""
        self.refuse(self.y < 0, "is negative", "Counts start at 0: code a missing one as NaN.")
        remedy = (
            "For a rate or a proportion, give the count, and its denominator as exposure= or trials=. For cases that "
            f"were shared out or estimated, write round({self.name}), or use family='tweedie', which takes fractions "
            "and zeros, with any exposure as offset(log(...))."
        )
        self.refuse(self.y != np.round(self.y), "is fractional", remedy)


def remembered(function: Callable[[Response], _Found]) -> Callable[[Response], _Found]:
    """A function of the response alone, which a likelihood needs at every evaluation. Do not change what it returns."""
    key = f"{function.__module__}.{function.__name__}"

    @wraps(function)
    def recall(response: Response) -> _Found:
        known = vars(response)
        if key not in known:
            known[key] = function(response)
        return known[key]

    return recall
