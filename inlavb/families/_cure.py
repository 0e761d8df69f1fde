"""Mixture cure (Farewell 1982): the share `cure` never has the event, and the rest follow a survival family.

    S(t) = cure + (1 − cure) · Sᵤ(t)

So an event or a bounded interval has the uncured's likelihood times 1 − cure. A right-censored row has S, and a late
entry divides by S there.
"""

import numpy as np

from inlavb import priors
from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Drift, Family, hooks
from inlavb.families._calculus import Terms, at_rows, by_rows, composed, subtracted
from inlavb.families._censoring import Lifetime, times
from inlavb.families._logistic import logistic_counts
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

_NOTE = (
    "The cure: coefficients are for the logit of never having the event, and the others are for those who can have it. "
    "Only a curve that levels off well within follow-up tells the cured from the late."
)


def with_cure(family: Family) -> Family:
    """The mixture, if a parametric survival family has a formula for `cure`."""
    own = hooks(family)
    if not ("cure" in own.formulas and own.survival and isinstance(family, Lifetime)):
        return family
    if own.relink:
        raise InlavbError(f"cure= takes the family's own link, not link={family.link!r}. Drop one of them.")
    return Cure(family)


class Cure(Lifetime):
    """Any expected deaths add to the mixture's hazard, so the cured still die at the population's rate."""

    def __init__(self, uncured: Lifetime) -> None:
        self._uncured = uncured
        self.name = uncured.name
        self.link = uncured.link
        self.expected = uncured.expected
        own = hooks(uncured)
        self._formulas = own.formulas
        self._ratio = own.ratio
        self._row_work = own.row_work + 30

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        censored = np.isinf(times(response)[1])
        cure = Parameter("cure", priors.Uniform(0, 1), (censored.sum() + 0.5) / (len(censored) + 1) / 2, high=1)
        return [*self._uncured.parameters(response, defaults), cure]

    def validate(self, response: Response) -> None:
        self._uncured.validate(response)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        raise InlavbError(
            "With cure=, some never have the event, so the time has no finite expectation. Use "
            "fit.restricted_mean(data, horizon), or predict(data, parameter='cure') for their share."
        )

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        """A cured row's time is infinite."""
        cured = np.exp(np.log(values["cure"]) - self._log_entered(response.entry, eta, values))
        drawn = self._uncured.sample(response, eta, values, generator)
        return np.where(generator.random(eta.shape) < cured, np.inf, drawn)

    def _own_derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        lower, upper, entry = times(response)

        def failed(rows: Array, part: Array) -> Terms:
            return self._as_uncured(lower[rows], upper[rows], part, at_rows(values, rows), order)

        def survived(rows: Array, part: Array, time: Array = lower) -> Terms:
            return self._survived(time[rows], part, at_rows(values, rows), order)

        ended = np.isfinite(upper)
        terms = by_rows(eta, order, [(ended, failed), (~ended & (lower > 0), survived)])
        if not entry.any():
            return terms
        return subtracted(terms, by_rows(eta, order, [(entry > 0, lambda rows, part: survived(rows, part, entry))]))

    def _as_uncured(self, lower: Array, upper: Array, eta: Array, values: Values, order: int) -> Terms:
        """The log chance of being uncured and of these times, with its derivatives."""
        response = Response(lower, np.ones(len(lower)), upper=upper)
        own = hooks(self._uncured)
        value, *rest = own.derivatives(response, eta, values, order)
        return [value + own.constant(response, values) + np.log1p(-values["cure"]), *rest]

    def _survived(self, time: Array, eta: Array, values: Values, order: int) -> Terms:
        """log S, with its derivatives."""
        uncured = self._as_uncured(time, np.full(len(time), np.inf), eta, values, order)
        log_cure = np.log(values["cure"])
        # Where Sᵤ has underflowed its derivatives may be infinite, and have no weight.
        lost = ~(uncured[0] > log_cure - 700)
        uncured = [np.where(lost, 0, term) for term in uncured]
        odds = np.where(lost, -700, uncured[0] - log_cure)
        value, *rest = composed(logistic_counts(0.0, -1.0, odds, order), uncured)
        return [value + log_cure, *rest]

    def _log_hazard(self, time: Array, eta: Array, values: Values, order: int) -> Terms:
        return subtracted(self._as_uncured(time, time, eta, values, order), self._survived(time, eta, values, order))

    @np.errstate(divide="ignore", invalid="ignore")
    def _log_survival(self, time: Array, eta: Array, values: Values) -> tuple[Array, Array]:
        log_survival, log_hazard = hooks(self._uncured).log_survival(time, eta, values)
        uncured = np.log1p(-values["cure"]) + log_survival
        mixed = np.where(log_survival < 0, np.minimum(np.logaddexp(np.log(values["cure"]), uncured), 0), 0.0)
        return mixed, np.where(uncured > -np.inf, log_hazard + uncured - mixed, -np.inf)

    def _start(self, response: Response) -> Array:
        return hooks(self._uncured).start(response)

    def _drift(self, response: Response) -> Drift | None:
        return hooks(self._uncured).drift(response)

    def _notes(self) -> list[str]:
        return [*hooks(self._uncured).notes(), _NOTE]

    def __repr__(self) -> str:
        return repr(self._uncured)
