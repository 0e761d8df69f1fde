"""Proportional odds of survival."""

from inlavb import priors
from inlavb._types import Array, Values
from inlavb.families._censoring import Lifetime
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

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = priors.Gamma(25, 25) if defaults.r_inla else weak_spread("1/shape", 1)
        return [Parameter("shape", prior, self._rough_slope(response))]

    def _slopes(self, values: Values) -> tuple[Array, float]:
        return values["shape"], -1.0
