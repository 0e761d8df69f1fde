"""Event times whose logs have a location and a scale, under censoring and delayed entry."""

from typing import ClassVar

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._calculus import Terms, by_rows, rescaled, subtracted
from inlavb.families._poisson import poisson_terms
from inlavb.families._response import Response
from inlavb.families._tails import Extreme, Standard
from inlavb.priors._defaults import Defaults


class Lifetime(Family):
    """A time t for which z = a · log t + b · η has the distribution `_standard`. `_slopes` gives a > 0 and b."""

    link = "log"
    _survival = True
    _row_work = 55
    _standard: ClassVar[Standard]

    def _slopes(self, values: Values) -> tuple[Array | float, Array | float]:
        raise NotImplementedError

    def validate(self, response: Response) -> None:
        y = response.y
        if response.upper is None:
            response.refuse(y <= 0, "is not positive", f"The family {self.name!r} takes only values above 0.")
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

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        lower, upper, entry = times(response)
        log_survival = self._log_survival(lower, eta, values)[0] - self._log_entered(entry, eta, values)
        return np.where(lower == upper, -np.expm1(log_survival), np.nan)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        """Of the time from the origin, whatever the entry. They may be infinite."""
        a, b = self._slopes(values)
        first = self._standard.log_exponential_moment(np.asarray(1 / a))
        second = self._standard.log_exponential_moment(np.asarray(2 / a))
        mean = np.exp(first - b * eta / a)
        return mean, mean**2 * np.expm1(second - 2 * np.where(np.isfinite(second), first, 0))

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        a, b = self._slopes(values)
        log_survival = self._log_entered(response.entry, eta, values) - generator.standard_exponential(eta.shape)
        return np.exp((self._standard.from_log_sf(log_survival) - b * eta) / a)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        (a, b), standard = self._slopes(values), self._standard
        lower, upper, entry = times(response)

        def z(time: Array, rows: Array, part: Array) -> Array:
            return a * np.log(time[rows]) + b * part

        def between(rows: Array, part: Array) -> Terms:
            width = a * np.log1p((upper[rows] - lower[rows]) / lower[rows])
            return standard.log_between(z(lower, rows, part), width, order)

        begun, ended = lower > 0, np.isfinite(upper)
        pieces = [
            (lower == upper, lambda rows, part: standard.log_pdf(z(lower, rows, part), order)),
            (begun & ~ended, lambda rows, part: standard.log_sf(z(lower, rows, part), order)),
            (ended & ~begun, lambda rows, part: standard.log_cdf(z(upper, rows, part), order)),
            (begun & ended & (lower < upper), between),
        ]
        terms = by_rows(eta, order, pieces)
        if entry.any():
            late = (entry > 0, lambda rows, part: standard.log_sf(z(entry, rows, part), order))
            terms = subtracted(terms, by_rows(eta, order, [late]))
        return rescaled(terms, b)

    def _constant(self, response: Response, values: Values) -> Array:
        lower, upper, _ = times(response)
        event = lower == upper
        return event * np.log(self._slopes(values)[0]) - np.log(np.where(event, lower, 1))

    def _log_survival(self, time: Array, eta: Array, values: Values) -> tuple[Array, Array]:
        a, b = self._slopes(values)
        log_time = np.log(np.maximum(time, 1e-300))  # At 0, this gives the hazard's limit if that is finite.
        z = a * log_time + b * eta
        log_survival = np.where(time > 0, self._standard.log_sf(z, 0)[0], 0.0)
        return log_survival, self._standard.log_hazard(z) + np.log(a) - log_time

    def _bend_scale(self, values: Values) -> Array | float:
        return 1 / np.abs(self._slopes(values)[1])

    def _log_entered(self, entry: Array | None, eta: Array, values: Values) -> Array | float:
        return 0.0 if entry is None or not entry.any() else self._log_survival(entry, eta, values)[0]

    def _start(self, response: Response) -> Array:
        initial = {entry.name: np.array(entry.initial) for entry in self.parameters(response, Defaults(False))}
        a, b = self._slopes(initial)
        return -a * _rough_log_times(response) / b

    def _rough_slope(self, response: Response) -> float:
        """The `a` that matches the spread of the log event times."""
        spread = _rough_log_times(response)[np.isfinite(times(response)[1])].std()
        return float(np.clip(self._standard.sd / spread, 0.1, 50)) if spread > 1e-9 else 1.0


class ProportionalHazards(Lifetime):
    """The hazard is proportional to e^η, so events and right censoring give the form of a Poisson likelihood."""

    _standard = Extreme()
    _ratio = "hazard ratio"
    _row_work = 30

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        return self._expected(response, eta, 0.0, values, order) or super()._derivatives(response, eta, values, order)

    def _expected(
        self, response: Response, mean: Array, variance: Array | float, values: Values, order: int
    ) -> Terms | None:
        lower, upper, entry = times(response)
        if not only_right_censored(lower, upper):
            return None
        a = self._slopes(values)[0]
        z = a * np.log(lower) + mean
        hazard = np.exp(z + variance / 2 if np.ndim(variance) or variance else z)
        if entry.any():
            with np.errstate(divide="ignore"):
                hazard *= -np.expm1(a * np.log(entry / lower))
        return poisson_terms((lower == upper).astype(float), z, hazard, order)


def times(response: Response) -> tuple[Array, Array, Array]:
    """The two ends of each row's event time, and its entry. Left censoring reaches back only as far as the entry."""
    entry = np.zeros(len(response.y)) if response.entry is None else response.entry
    return np.maximum(response.y, entry), response.y if response.upper is None else response.upper, entry


def only_right_censored(lower: Array, upper: Array) -> bool:
    """Whether every row is an event or is right censored, after time 0."""
    return bool((((lower == upper) | np.isinf(upper)) & (lower > 0)).all())


def _rough_log_times(response: Response) -> Array:
    lower, upper, _ = times(response)
    middle = np.where(np.isfinite(upper), (lower + upper) / 2, lower)
    return np.log(np.where(middle > 0, middle, middle.mean()))
