"""Counts whose zeros have a probability of their own: zero inflation and hurdles."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._distributions.base import normal_rule
from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._calculus import Terms, at_rows, by_rows, composed, log_complement, subtracted
from inlavb.families._links import FOR_POSITIVES
from inlavb.families._logistic import logistic_counts
from inlavb.families._response import Response
from inlavb.families._several import axis_nodes
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class ExtraZeros(Family):
    """With `probability` a row is 0; otherwise it comes from `_counts`, whose `_constant` is 0 at y = 0."""

    link = "log"
    _takes_exposure = True
    _ratio = "rate ratio"
    _row_work = 55
    _links = FOR_POSITIVES
    _support = (0.0, np.inf)
    _counts: ClassVar[Family]
    _initial_share: ClassVar[float]  # How many of the zeros to put down to `probability` at first.

    def __init__(self, *, link: str = "log") -> None:
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return [*self._counts.parameters(response, defaults), self._probability(response, defaults)]

    def _probability(self, response: Response, defaults: Defaults) -> Parameter:
        prior = priors.Normal(-1, 0.2**-0.5, scale="internal") if defaults.r_inla else priors.Uniform(0, 1)
        zeros = (np.count_nonzero(response.y == 0) + 0.5) / (len(response.y) + 1)
        return Parameter("probability", prior, float(self._initial_share * zeros), high=1)

    def validate(self, response: Response) -> None:
        self._counts.validate(response)
        self._require_others(response)

    def _require_others(self, response: Response) -> None:
        if not response.y.any():
            raise InlavbError(
                f"The response {response.name!r} is 0 in every row. {self.name!r} needs other values too."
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
        counted = np.log1p(-probability) + self._counted_constant(response, values)
        return np.where(response.y == 0, np.log(probability), counted)

    def _joint_derivatives(
        self, response: Response, predictors: Array, values: Values, names: list[str], order: int
    ) -> list[Array] | None:
        if names != ["probability"]:
            return None
        eta, logit = predictors
        zero = response.y == 0
        counted = self._counted(response, eta, values, order)
        in_logit = logistic_counts(zero, ~zero, logit, order)
        if self._hurdle:
            return _apart(counted, in_logit)
        mixed = _mixed(logistic_counts(0.0, -1.0 * zero, counted[0] - logit, order), counted)
        tables = _apart([np.where(zero, 0, term) for term in counted], in_logit)
        return [np.add(table, more, out=table) for table, more in zip(tables, mixed)]

    def _joint_expected(
        self, response: Response, means: Array, root: Array, values: Values, names: list[str], order: int
    ) -> list[Array] | None:
        """All is a sum of terms in one predictor, except for a zero that may be a count. Only those take two axes."""
        if names != ["probability"]:
            return None
        zero = response.y == 0
        lead = (..., *[None] * (means.ndim - 1))
        nodes, masses = normal_rule(axis_nodes(2 * root[:, 0]))  # An exponential bends faster than a logistic curve.
        counted = self._counted(response, means[0] + nodes[lead] * root[0, 0], values, order)
        sd = np.sqrt(root[1, 0] ** 2 + root[1, 1] ** 2)
        across, shares = normal_rule(axis_nodes(sd))
        in_logit = _averages(shares, logistic_counts(zero, ~zero, means[1] + across[lead] * sd, order))
        in_eta = _averages(masses, counted)
        if self._hurdle:
            return _apart(in_eta, in_logit)

        rows = np.flatnonzero(zero)
        counted = [term.take(rows, axis=-1) for term in counted]
        mean, along, apart = (part.take(rows, axis=-1) for part in (means[1], *root[1]))
        log_odds = counted[0] - (mean + nodes[lead] * along) - (across[lead] * apart)[:, None]
        outer = _averages(shares, logistic_counts(0.0, -1.0, log_odds, order))
        tables = _apart([np.where(zero, 0, term) for term in in_eta], in_logit)
        for table, mixed in zip(tables, _mixed(outer, counted)):
            table[..., rows] += np.einsum("n,mn...->m...", masses, mixed)
        return tables

    def _joint_constant(self, response: Response, values: Values, names: list[str]) -> Array | float:
        return self._counted_constant(response, values) if names == ["probability"] else 0.0

    def _counted(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        """The terms of a row that is no extra zero. A hurdle's `_derivatives` are free of `probability`."""
        return hooks(self if self._hurdle else self._counts).derivatives(response, eta, values, order)

    def _counted_constant(self, response: Response, values: Values) -> Array | float:
        return hooks(self._counts).constant(response, values)

    def _start(self, response: Response) -> Array:
        start, positive = hooks(self._counts).start(response), response.y > 0
        return np.where(positive, start, start[positive].mean())  # An extra zero says nothing about η.

    def _log_between(self, response: Response, low: Array, high: Array, eta: Array, values: Values) -> Array:
        """The zeros are added last. A difference of tails that both hold them would lose its digits."""
        others = np.log1p(-values["probability"]) + self._log_others_between(response, low, high, eta, values)
        return np.where(low < 0, np.logaddexp(np.log(values["probability"]), others), others)

    def _log_others_between(self, response: Response, low: Array, high: Array, eta: Array, values: Values) -> Array:
        return hooks(self._counts).log_between(response, low, high, eta, values)

    def _plain(self, response: Response, rows: Array, eta: Array, values: Values, order: int) -> Terms:
        """The terms of `_counts` on some of the rows."""
        return hooks(self._counts).derivatives(Response(response.y[rows], response.trials[rows]), eta, values, order)


class ZeroInflated(ExtraZeros):
    """The counts may be 0 too."""

    _initial_share = 0.5

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return values["probability"] + (1 - values["probability"]) * self._counts.cdf(response, eta, values)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        def zero(rows: Array, part: Array) -> Terms:
            own = at_rows(values, rows)
            counted = self._plain(response, rows, part, own, order)
            log_odds = counted[0] - special.logit(own["probability"])
            return composed(logistic_counts(0.0, -1.0, log_odds, order), counted)  # log(1 + odds)

        def positive(rows: Array, part: Array) -> Terms:
            return self._plain(response, rows, part, at_rows(values, rows), order)

        return by_rows(eta, order, [(response.y == 0, zero), (response.y > 0, positive)])


class Hurdle(ExtraZeros):
    """The counts are conditioned to be positive."""

    _above: Callable[[Array, Array, Values], Array]  # P(Y > y) under `_counts`.
    _sample_positive: Callable[[Array, Values, np.random.Generator], Array]
    _initial_share = 1.0
    _hurdle = True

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
            return subtracted(self._plain(response, rows, part, own, order), crossed)

        return by_rows(eta, order, [(response.y > 0, positive)])

    def _reaches(self, response: Response) -> dict[str, Array]:
        return {"probability": np.zeros(len(response.y), bool)}

    def _log_zero(self, eta: Array, values: Values, order: int) -> Terms:
        return hooks(self._counts).derivatives(Response(np.zeros(1), np.ones(1)), eta, values, order)

    def _log_others_between(self, response: Response, low: Array, high: Array, eta: Array, values: Values) -> Array:
        within = super()._log_others_between(response, np.maximum(low, 0), high, eta, values)
        return within - log_complement(self._log_zero(eta, values, 0))[0]


def _apart(in_eta: Terms, in_logit: Terms) -> list[Array]:
    """The joint derivatives of a function of η plus one of the logit."""
    tables = [(in_eta[0] + in_logit[0])[None]]
    for degree in range(1, len(in_eta)):
        tables.append(np.zeros((degree + 1, *tables[0].shape[1:])))
        tables[-1][0] = in_eta[degree]
        tables[-1][-1] = in_logit[degree]
    return tables


def _mixed(outer: Terms, counted: Terms) -> list[Array]:
    """Those of g(counted − logit). With g(u) = log(1 + e^u), it is what a zero has beyond log(probability)."""
    in_eta = composed(outer, counted)
    tables = [[in_eta[0]]]
    if len(outer) > 1:
        tables.append([in_eta[1], -outer[1]])
    if len(outer) > 2:
        tables.append([in_eta[2], -outer[2] * counted[1], outer[2]])
    if len(outer) > 3:
        twice_in_eta = -outer[3] * counted[1] ** 2 - outer[2] * counted[2]
        tables.append([in_eta[3], twice_in_eta, outer[3] * counted[1], -outer[3]])
    return [np.array(table) for table in tables]


def _averages(masses: Array, terms: Terms) -> Terms:
    """Over their first axis."""
    return [(masses @ term.reshape(len(masses), -1)).reshape(term.shape[1:]) for term in terms]
