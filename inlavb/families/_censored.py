"""Observations known only to lie between two ends, under any family with a distribution function."""

from dataclasses import replace

import numpy as np

from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._adapted import Adapted, declared
from inlavb.families._base import Family, hooks
from inlavb.families._calculus import Terms, at_rows, by_rows, differenced
from inlavb.families._response import Response
from inlavb.priors._defaults import Defaults

_MOST_SUMMED = 20  # Counts in a range. Their exact derivatives cost less than differences of tails up to about here.
_STEP = 0.02  # For differences, in the sds of η that one exact observation would leave.
_SHARPEST = 1e10  # A curvature, in the family's units, beyond which a shorter step would be lost to rounding.
_NARROW = 1e-6  # A width, relative to the values, below which the midpoint rule is closer than a difference of tails.


class Censored(Adapted):
    """A row whose `response.ends` differ contributes P(low ≤ Y ≤ high), and any other its density."""

    def __init__(self, inner: Family, response: Response) -> None:
        super().__init__(inner, declared(inner))
        own = hooks(inner)
        _require_both_sides(inner, response)
        self._own_unit = own.unit(response)
        self._spread = float(np.std(response.y))
        self._whole = own.takes_exposure or own.takes_trials or own.categorical or _counts(inner, response)
        self._row_work = own.row_work + int(1000 * np.mean(response.censored))
        self._has_mass = self._censored_or_mass  # type: ignore[method-assign]

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        """At the upper end, so that a row's probability reaches down from it to the lower one."""
        if response.ends is None:
            return self.inner.cdf(response, eta, values)
        high = response.ends[:, 1]
        bounded = high < highest(self.inner, response)
        return np.where(
            bounded, self.inner.cdf(replace(response, y=np.where(bounded, high, response.y)), eta, values), 1
        )

    def _censored_or_mass(self, response: Response) -> Array:
        return response.censored | self._whole | hooks(self.inner).has_mass(response)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        if response.ends is None:
            return hooks(self.inner).derivatives(response, eta, values, order)
        bare = replace(response, labels=None)  # Its rows are quicker to take.
        low, high = response.ends.T
        exact = ~response.censored | self._narrow(response)
        summed = ~exact & self._whole & (high - low < _MOST_SUMMED)
        wide = ~(exact | summed)
        # Each kind of range goes apart, so that no tail is computed for an open end.
        unbegun = low <= hooks(self.inner).support[0]
        unended = high >= highest(self.inner, response)
        ranges = (unbegun & ~unended, unended & ~unbegun, ~(unbegun | unended))
        kinds = [(exact, hooks(self.inner).derivatives), (summed, self._summed)]
        kinds += [(wide & kind, self._from_tails) for kind in ranges]
        pieces = [
            (mask, lambda rows, part, terms=terms: terms(bare.take(rows), part, at_rows(values, rows), order))
            for mask, terms in kinds
        ]
        return by_rows(eta, order, pieces)

    def _constant(self, response: Response, values: Values) -> Array | float:
        constant = hooks(self.inner).constant(response, values)
        if response.ends is None:
            return constant
        narrow = self._narrow(response)
        widths = np.where(narrow, np.diff(response.ends)[:, 0], 1)
        return np.where(response.censored & ~narrow, 0, constant + np.log(widths))

    def _narrow(self, response: Response) -> Array:
        assert response.ends is not None
        widths = np.diff(response.ends)[:, 0]
        return (widths > 0) & (widths < _NARROW * np.minimum(np.abs(response.y), self._spread)) & (not self._whole)

    def _summed(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        """The derivatives of the log of a sum of probabilities are cumulants of theirs, given the range."""
        assert response.ends is not None
        low, high = response.ends.T
        tables = []
        for step in range(int((high - low).max()) + 1):
            one = replace(response, y=np.minimum(low + step, high))
            value, *rest = hooks(self.inner).derivatives(one, eta, values, order)
            value = value + hooks(self.inner).constant(one, values)
            tables.append([np.where(low + step <= high, value, -np.inf), *rest])
        logs, *derivatives = (np.stack(table) for table in zip(*tables))
        top = logs.max(axis=0)
        chances = np.exp(logs - np.where(np.isfinite(top), top, 0))
        total = chances.sum(axis=0)
        chances /= total
        terms = [top + np.log(total)]
        if order:
            terms.append(np.sum(chances * derivatives[0], axis=0))
        if order > 1:
            gap = derivatives[0] - terms[1]
            terms.append(np.sum(chances * (derivatives[1] + gap**2), axis=0))
        if order > 2:
            terms.append(np.sum(chances * (derivatives[2] + gap * (3 * derivatives[1] + gap**2)), axis=0))
        return terms

    def _from_tails(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        assert response.ends is not None
        inner = hooks(self.inner)
        low, high = response.ends.T
        low = np.where(low <= inner.support[0], -np.inf, low - self._whole)
        high = np.where(high >= highest(self.inner, response), np.inf, high)

        def log_probability(at: Array) -> Array:
            return inner.log_between(response, low, high, at, values)

        if not order:
            return [log_probability(eta)]
        scale = inner.bend_scale(values)
        scale = self._own_unit if scale is None else scale
        bend = np.abs(inner.derivatives(response, eta, values, 2)[2])
        step = _STEP * scale / np.sqrt(1 + np.fmin(bend * scale**2, _SHARPEST))
        return differenced(log_probability, eta, step, order)

    def _start(self, response: Response) -> Array:
        return hooks(self.inner).start(response)

    def _unit(self, response: Response) -> float:
        return hooks(self.inner).unit(response)

    def _bend_scale(self, values: Values) -> Array | float | None:
        return hooks(self.inner).bend_scale(values)


def _require_both_sides(family: Family, response: Response) -> None:
    assert response.ends is not None
    low, high = response.ends.T
    for side, is_open in (("lower", low <= hooks(family).support[0]), ("upper", high >= highest(family, response))):
        if is_open.all():
            raise InlavbError(
                f"No row of {response.name!r} has its {side} end where it rules out any value, so the data do not "
                "bound the predictor on that side. Give an observed value as both ends."
            )


def highest(family: Family, response: Response) -> Array | float:
    """The greatest value that each row can have."""
    if response.levels is not None:
        return len(response.levels) - 1
    return response.trials if hooks(family).takes_trials else hooks(family).support[1]


@np.errstate(all="ignore")
def _counts(family: Family, response: Response) -> bool:
    """Whether a user's own family is one of counts: if so, its density is the step of its distribution function."""
    assert response.ends is not None
    if type(family).__module__.startswith("inlavb.") or (response.ends != np.round(response.ends)).any():
        return False
    parameters = family.parameters(response, Defaults(False, hooks(family).unit(response)))
    values = {one.name: np.full((1, 1), one.initial) for one in parameters}
    response = replace(response, y=np.ceil(response.y))
    eta = hooks(family).start(response)[None]
    steps = family.cdf(response, eta, values) - np.nan_to_num(
        family.cdf(replace(response, y=response.y - 1), eta, values)
    )
    chances = np.exp(family.log_density(response, eta, values))
    return bool(np.allclose(steps, chances, rtol=1e-9, atol=1e-14) and chances.max() > 1e-6)
