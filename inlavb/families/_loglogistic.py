"""Proportional odds of survival."""

import numpy as np

from inlavb import priors
from inlavb._types import Array, Values
from inlavb.families._calculus import Terms
from inlavb.families._censoring import Lifetime, only_right_censored, times
from inlavb.families._logistic import logistic_counts
from inlavb.families._priors import weak_spread
from inlavb.families._response import Response
from inlavb.families._tails import Logistic
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class LogLogistic(Lifetime):
    """Times whose odds of surviving past t are exp(η) / t^shape. The response is `Surv(...)`, or positive numbers.

    >>> LogLogistic().name
    'loglogistic'
    """

    name = "loglogistic"
    _standard = Logistic()
    _ratio = "survival odds ratio"
    _row_work = 35

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = priors.Gamma(25, 25) if defaults.r_inla else weak_spread("1/shape", 1)
        return [Parameter("shape", prior, self._rough_slope(response))]

    def _slopes(self, values: Values) -> tuple[Array, float]:
        return values["shape"], -1.0

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        lower, upper, entry = times(response)
        if entry.any() or not only_right_censored(lower, upper):
            return super()._derivatives(response, eta, values, order)
        # Every row is one success at surviving, and an event is one failure too.
        return logistic_counts(1.0, lower == upper, eta - values["shape"] * np.log(lower), order)
