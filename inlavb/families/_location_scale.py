"""Event times whose logs have a location and a scale."""

import numpy as np

from inlavb._types import Array, Values
from inlavb.families._calculus import Terms, at_rows, by_rows, rescaled, subtracted
from inlavb.families._censoring import Lifetime, rough_times, times
from inlavb.families._log_tails import Tails
from inlavb.families._response import Response
from inlavb.families._tails import Standard


class LocationScale(Lifetime):
    """A time t for which z = a · log t + b · η has the distribution `_standard`. `_slopes` gives a > 0 and b."""

    _row_work = 55

    def _standard(self, values: Values) -> Standard:
        raise NotImplementedError

    def _slopes(self, values: Values) -> tuple[Array | float, Array | float]:
        raise NotImplementedError

    def _score(self, time: Array, eta: Array, values: Values) -> Array:
        a, b = self._slopes(values)
        return a * np.log(time) + b * eta

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        """Of the time from the origin, whatever the entry. They may be infinite."""
        a, b = self._slopes(values)
        first = self._standard(values).log_exponential_moment(np.asarray(1 / a))
        second = self._standard(values).log_exponential_moment(np.asarray(2 / a))
        mean = np.exp(first - b * eta / a)
        return mean, mean**2 * np.expm1(second - 2 * np.where(np.isfinite(second), first, 0))

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        a, b = self._slopes(values)
        log_survival = self._log_entered(response.entry, eta, values) - generator.standard_exponential(eta.shape)
        return np.exp((self._standard(values).from_log_sf(log_survival) - b * eta) / a)

    def _own_derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        lower, upper, entry = times(response)

        def at(time: Array, rows: Array, part: Array) -> tuple[Standard, Array]:
            own = at_rows(values, rows)
            return self._standard(own), self._score(time[rows], part, own)

        def exactly(rows: Array, part: Array) -> Terms:
            standard, z = at(lower, rows, part)
            return standard.log_pdf(z, order)

        def after(rows: Array, part: Array, time: Array = lower) -> Terms:
            standard, z = at(time, rows, part)
            return standard.log_sf(z, order)

        def before(rows: Array, part: Array) -> Terms:
            standard, z = at(upper, rows, part)
            return standard.log_cdf(z, order)

        def between(rows: Array, part: Array) -> Terms:
            standard, z = at(lower, rows, part)
            width = self._slopes(at_rows(values, rows))[0] * np.log1p((upper[rows] - lower[rows]) / lower[rows])
            return standard.log_between(z, width, order)

        begun = lower > 0
        ended = np.isfinite(upper)
        pieces = [
            (lower == upper, exactly),
            (begun & ~ended, after),
            (ended & ~begun, before),
            (begun & ended & (lower < upper), between),
        ]
        terms = by_rows(eta, order, pieces)
        if entry.any():
            terms = subtracted(terms, by_rows(eta, order, [(entry > 0, lambda rows, part: after(rows, part, entry))]))
        return rescaled(terms, self._slopes(values)[1])

    def _constant(self, response: Response, values: Values) -> Array:
        lower, upper, _ = times(response)
        event = lower == upper
        return event * np.log(self._slopes(values)[0]) - np.log(np.where(event, lower, 1))

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        standard, z = self._standard(values), self._score(response.y, eta, values)
        return standard.log_cdf(z, 0)[0], standard.log_sf(z, 0)[0]

    def _log_hazard(self, time: Array, eta: Array, values: Values, order: int) -> Terms:
        a, b = self._slopes(values)
        value, *rest = rescaled(self._standard(values).log_hazard(self._score(time, eta, values), order), b)
        return [value + np.log(a) - np.log(time), *rest]

    def _log_survival(self, time: Array, eta: Array, values: Values) -> tuple[Array, Array]:
        positive = np.maximum(time, 1e-300)  # At 0, this gives the hazard's limit if that is finite.
        log_survival = self._standard(values).log_sf(self._score(positive, eta, values), 0)[0]
        return np.where(time > 0, log_survival, 0.0), self._log_hazard(positive, eta, values, 0)[0]

    def _bend_scale(self, values: Values) -> Array | float | None:
        return 1 / np.abs(self._slopes(values)[1])

    def _start(self, response: Response) -> Array:
        a, b = self._slopes(self._initial_values(response))
        return -a * np.log(rough_times(response)) / b
