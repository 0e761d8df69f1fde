"""What all the parametric survival families share: censoring, delayed entry and a background of expected deaths."""

from typing import Any, NamedTuple

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families import _excess as excess
from inlavb.families._base import Family
from inlavb.families._calculus import Terms, added, at_rows, by_rows
from inlavb.families._response import Response, remembered
from inlavb.priors._defaults import Defaults


class Lifetime(Family):
    """A time to an event. A subclass gives its likelihood without expected deaths, and its hazard."""

    link = "log"
    expected: Any = None
    _survival = True

    def __init__(self, *, expected: Any = None) -> None:
        self.expected = excess.read_expected(expected)

    def _own_derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        """As `_derivatives`, if every event were one of this hazard."""
        raise NotImplementedError

    def _log_hazard(self, time: Array, eta: Array, values: Values, order: int) -> Terms:
        """With its derivatives in η, at times above 0."""
        raise NotImplementedError

    def validate(self, response: Response) -> None:
        validate_times(response, self.name)
        excess.validate_rates(response)

    def log_density(self, response: Response, eta: Array, values: Values) -> Array:
        if excess.RATE not in response.columns:
            return super().log_density(response, eta, values)
        return self._with_expected(response, eta, values, 0, 1.0)[0] + self._constant(response, values)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        excess.refuse_cdf(response)
        lower, upper, entry = times(response)
        log_survival = self._log_survival(lower, eta, values)[0] - self._log_entered(entry, eta, values)
        return np.where(lower == upper, -np.expm1(log_survival), np.nan)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        if excess.RATE not in response.columns:
            return self._own_derivatives(response, eta, values, order)
        lower, upper, _ = times(response)
        return self._with_expected(response, eta, values, order, excess.doubted_share(lower == upper))

    def _with_expected(self, response: Response, eta: Array, values: Values, order: int, share: float) -> Terms:
        lower, upper, _ = times(response)
        rate = response.columns[excess.RATE]

        def gain(rows: Array, part: Array) -> Terms:
            log_hazard = self._log_hazard(lower[rows], part, at_rows(values, rows), order)
            return excess.gain(log_hazard, rate[rows], share)

        gains = by_rows(eta, order, [((lower == upper) & (rate > 0), gain)])
        return added(self._own_derivatives(response, eta, values, order), gains)

    def _columns(self) -> dict[str, Any]:
        return excess.columns(self.expected)

    def _divisible(self) -> bool:
        return self.expected is None

    def _notes(self) -> list[str]:
        return [] if self.expected is None else [excess.NOTE]

    def _log_entered(self, entry: Array | None, eta: Array, values: Values) -> Array | float:
        return 0.0 if entry is None or not entry.any() else self._log_survival(entry, eta, values)[0]

    def _initial_values(self, response: Response) -> Values:
        return {entry.name: np.array(entry.initial) for entry in self.parameters(response, Defaults(False))}


def validate_times(response: Response, family: str) -> None:
    y = response.y
    if response.upper is None:
        response.refuse(y <= 0, "is not positive", f"The family {family!r} takes only values above 0.")
        return
    response.refuse(y < 0, "is negative", "Count time from an origin before every observation.")
    remedy = "Give an event too early to be timed as left censored: Surv(lower, upper=...) with a lower end of 0."
    response.refuse(response.upper <= 0, "has an event at time 0", remedy)
    response.refuse(response.upper < y, "has an upper end below its lower end", "Give the earlier time first.")
    if response.entry is not None:
        late = np.where(y > 0, response.entry > y, response.entry >= response.upper)
        response.refuse(late, "ends before its entry time", "Give entry and exit times from the same origin.")
    if not np.isfinite(response.upper).any():
        raise InlavbError(f"The response {response.name!r} has no event. Code events as 1 and censoring as 0.")


def times(response: Response) -> tuple[Array, Array, Array]:
    """The two ends of each row's event time, and its entry. Left censoring reaches back only as far as the entry."""
    entry = np.zeros(len(response.y)) if response.entry is None else response.entry
    return np.maximum(response.y, entry), response.y if response.upper is None else response.upper, entry


def last_times(response: Response) -> Array:
    """The last time of which each row says anything."""
    lower, upper, _ = times(response)
    return np.where(np.isfinite(upper), upper, lower)


class Exits(NamedTuple):
    """Each row's last time at risk, 1 if that is an event and otherwise 0, and its entry unless all are 0."""

    time: Array
    events: Array
    entry: Array | None


@remembered
def plain_exits(response: Response) -> Exits | None:
    """None unless every row is an event or is right censored, after time 0."""
    lower, upper, entry = times(response)
    if not (((lower == upper) | np.isinf(upper)) & (lower > 0)).all():
        return None
    return Exits(lower, 1.0 * (lower == upper), entry if entry.any() else None)


def rough_times(response: Response) -> Array:
    """A time above 0 for each row: the middle of its interval, or else its end."""
    lower, upper, _ = times(response)
    middle = np.where(np.isfinite(upper), (lower + upper) / 2, lower)
    return np.where(middle > 0, middle, middle.mean())


def rough_event_times(response: Response) -> Array:
    return rough_times(response)[np.isfinite(times(response)[1])]


def rough_slope(response: Response, sd: float) -> float:
    """The factor that gives the log event times this sd."""
    spread = np.log(rough_event_times(response)).std()
    return float(np.clip(sd / spread, 0.1, 50)) if spread > 1e-9 else 1.0
