"""A hazard that is a power of time."""

from inlavb._types import Array, Values
from inlavb.families._censoring import ProportionalHazards
from inlavb.families._priors import PC_WEIBULL_SHAPE
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class Weibull(ProportionalHazards):
    """Times with the survival function exp(−exp(η) · t^shape). The response is `Surv(...)`, or positive numbers.

    >>> Weibull().name
    'weibull'
    """

    name = "weibull"

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return [Parameter("shape", PC_WEIBULL_SHAPE, self._rough_slope(response))]

    def _slopes(self, values: Values) -> tuple[Array, float]:
        return values["shape"], 1.0
