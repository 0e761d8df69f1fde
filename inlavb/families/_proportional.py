"""Proportional hazards: h(t) = e^η h₀(t), for a baseline h₀ that the family's parameters give.

With H(s, t) the integral of h, a row that enters at e, is last seen well at l, and has had its event by u adds

    −H(e, l) + log h(l) if l = u,  or −H(e, l) + log(1 − exp(−H(l, u))) otherwise.

Each integral is taken over its own span, since a difference of two from time 0 would lose digits on the age scale.
"""

import numpy as np

from inlavb._linalg.elementary import exp
from inlavb._types import Array, Values
from inlavb.families._calculus import Terms, added, at_rows, by_rows
from inlavb.families._censoring import Exits, Lifetime, plain_exits, rough_times, times
from inlavb.families._excess import RATE, proportional
from inlavb.families._poisson import poisson_terms
from inlavb.families._response import Response, remembered
from inlavb.families._tails import Extreme

# The trapezoid rule on the log of a standard exponential variable. It is good to about 8 digits.
_STEP = 0.4
_LOG_AMOUNTS = np.arange(-16, 4.1, _STEP)
_WEIGHTS = _STEP * np.exp(_LOG_AMOUNTS - np.exp(_LOG_AMOUNTS))


class ProportionalHazards(Lifetime):
    """A subclass gives its baseline by three methods. In them a `start` of None is time 0, which is quicker."""

    _ratio = "hazard ratio"
    _row_work = 30

    def _log_baseline(self, time: Array, values: Values) -> Array:
        """log h₀, at times above 0."""
        raise NotImplementedError

    def _log_integral(self, start: Array | None, end: Array, values: Values) -> Array:
        """log ∫ h₀ from `start` to `end`, which is above 0. It is −∞ where they are equal."""
        raise NotImplementedError

    def _time_after(self, start: Array | None, log_integral: Array, values: Values) -> Array:
        """The `end` at which `_log_integral` has this value. It is infinite if there is none."""
        raise NotImplementedError

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        """Of the time from the origin, whatever the entry."""
        first = second = np.zeros(eta.shape)
        for log_amount, weight in zip(_LOG_AMOUNTS, _WEIGHTS):
            time = self._time_after(None, log_amount - eta, values)
            first = first + weight * time
            second = second + weight * time**2
        return first, second - np.where(np.isfinite(second), first, 0) ** 2

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        log_amount = np.log(generator.standard_exponential(eta.shape))
        return self._time_after(_unless_zero(response.entry), log_amount - eta, values)

    def _own_derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        if exits := plain_exits(response):
            return self._as_counts(exits, eta, values, order)
        lower, upper, entry = times(response)

        def survived(rows: Array, part: Array) -> Terms:
            log_integral = self._log_integral(_unless_zero(entry[rows]), lower[rows], at_rows(values, rows))
            return poisson_terms(1.0 * (lower == upper)[rows], part, exp(part + log_integral), order)

        def failed(rows: Array, part: Array) -> Terms:
            log_integral = self._log_integral(lower[rows], upper[rows], at_rows(values, rows))
            return Extreme().log_cdf(part + log_integral, order)

        ranged = np.isfinite(upper) & (lower < upper)
        return added(by_rows(eta, order, [(lower > 0, survived)]), by_rows(eta, order, [(ranged, failed)]))

    def _as_counts(self, exits: Exits, mean: Array, values: Values, order: int, variance: Array | None = None) -> Terms:
        """Events and right censoring give the form of a Poisson likelihood."""
        log_factor = self._log_integral(exits.entry, exits.time, values)
        if variance is not None:
            log_factor = log_factor + variance / 2
        return poisson_terms(exits.events, mean, exp(mean + log_factor), order)

    def _expected(self, response: Response, mean: Array, variance: Array, values: Values, order: int) -> Terms | None:
        exits = None if RATE in response.columns else plain_exits(response)
        return None if exits is None else self._as_counts(exits, mean, values, order, variance)

    def _constant(self, response: Response, values: Values) -> Array:
        events, time = _event_times(response)
        return events * self._log_baseline(time, values)

    def _log_hazard(self, time: Array, eta: Array, values: Values, order: int) -> Terms:
        return proportional(eta + self._log_baseline(time, values), order)

    def _log_survival(self, time: Array, eta: Array, values: Values) -> tuple[Array, Array]:
        positive = np.maximum(time, 1e-300)  # At 0, this gives the hazard's limit if that is finite.
        cumulative = np.exp(eta + self._log_integral(None, positive, values))
        return np.where(time > 0, -cumulative, 0.0), eta + self._log_baseline(positive, values)

    def _start(self, response: Response) -> Array:
        return -self._log_integral(None, rough_times(response), self._initial_values(response))


@remembered
def _event_times(response: Response) -> tuple[Array, Array]:
    """1 for an event and otherwise 0, and a time above 0 for every row."""
    lower, upper, _ = times(response)
    event = lower == upper
    return 1.0 * event, np.where(event, lower, lower.max(initial=0) or 1.0)


def _unless_zero(entry: Array | None) -> Array | None:
    return entry if entry is not None and entry.any() else None
