"""Counts whose zeros have a probability of their own: zero inflation and hurdles."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._calculus import Terms, at_rows, by_rows, composed, log_complement, subtracted
from inlavb.families._logistic import logistic_counts
from inlavb.families._negative_binomial import NegativeBinomial
from inlavb.families._poisson import Poisson
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class _ExtraZeros(Family):
    """With `probability` a row is 0; otherwise it comes from `_counts`, whose `_constant` is 0 at y = 0."""

    link = "log"
    _takes_exposure = True
    _ratio = "rate ratio"
    _row_work = 55
    _counts: ClassVar[Poisson | NegativeBinomial]
    _initial_share: ClassVar[float]  # How many of the zeros to put down to `probability` at first.

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = priors.Normal(-1, 0.2**-0.5, scale="internal") if defaults.r_inla else priors.Uniform(0, 1)
        zeros = (np.count_nonzero(response.y == 0) + 0.5) / (len(response.y) + 1)
        probability = Parameter("probability", prior, float(self._initial_share * zeros), high=1)
        return [*self._counts.parameters(response, defaults), probability]

    def validate(self, response: Response) -> None:
        response.require_counts()
        if not response.y.any():
            raise InlavbError(
                f"The response {response.name!r} is 0 in every row. {self.name!r} needs other counts too."
            )

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        mean, variance = self._count_moments(response, eta, values)
        kept = 1 - values["probability"]
        return kept * mean, kept * (variance + values["probability"] * mean**2)

    def _count_moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return self._counts.moments(response, eta, values)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        counts = self._sample_counts(response, eta, values, generator)
        return np.where(generator.random(eta.shape) < values["probability"], 0.0, counts)

    def _sample_counts(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return self._counts.sample(response, eta, values, generator)

    def _constant(self, response: Response, values: Values) -> Array:
        probability = values["probability"]
        counted = np.log1p(-probability) + hooks(self._counts).constant(response, values)
        return np.where(response.y == 0, np.log(probability), counted)

    def _start(self, response: Response) -> Array:
        start, positive = hooks(self._counts).start(response), response.y > 0
        return np.where(positive, start, start[positive].mean())  # An extra zero says nothing about η.

    def _plain(self, y: Array, eta: Array, values: Values, order: int) -> Terms:
        return hooks(self._counts).derivatives(Response(y, np.ones(1)), eta, values, order)

    def _log_zero(self, eta: Array, values: Values, order: int) -> Terms:
        return self._plain(np.zeros(1), eta, values, order)


class ZeroInflated(_ExtraZeros):
    """The counts may be 0 too."""

    _initial_share = 0.5

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return values["probability"] + (1 - values["probability"]) * self._counts.cdf(response, eta, values)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        def zero(rows: Array, part: Array) -> Terms:
            own = at_rows(values, rows)
            counted = self._log_zero(part, own, order)
            log_odds = counted[0] - special.logit(own["probability"])
            return composed(logistic_counts(0.0, -1.0, log_odds, order), counted)  # log(1 + odds)

        def positive(rows: Array, part: Array) -> Terms:
            return self._plain(response.y[rows], part, at_rows(values, rows), order)

        return by_rows(eta, order, [(response.y == 0, zero), (response.y > 0, positive)])


class Hurdle(_ExtraZeros):
    """The counts are conditioned to be positive."""

    _above: Callable[[Array, Array, Values], Array]  # P(Y > y) under `_counts`.
    _sample_positive: Callable[[Array, Values, np.random.Generator], Array]
    _initial_share = 1.0

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        above = self._above(response.y, eta, values) / -np.expm1(self._log_zero(eta, values, 0)[0])
        return 1 - (1 - values["probability"]) * above

    def _sample_counts(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return self._sample_positive(eta, values, generator)

    def _count_moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        eta = np.maximum(eta, -600)  # Below, the count is 1 for certain, and the ratios would be 0 / 0.
        mean, variance = self._counts.moments(response, eta, values)
        given_positive = mean / -np.expm1(self._log_zero(eta, values, 0)[0])
        return given_positive, given_positive * np.maximum(variance / mean + mean - given_positive, 0)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        def positive(rows: Array, part: Array) -> Terms:
            own = at_rows(values, rows)
            crossed = log_complement(self._log_zero(part, own, order))
            return subtracted(self._plain(response.y[rows], part, own, order), crossed)

        return by_rows(eta, order, [(response.y > 0, positive)])
