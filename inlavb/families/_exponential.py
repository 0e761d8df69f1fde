"""A constant hazard."""

from inlavb._types import Values
from inlavb.families._weibull import PowerHazard


class Exponential(PowerHazard):
    """Times with the constant hazard exp(η). The response is `Surv(...)`, or positive numbers.

    `expected=` makes that an excess hazard, as for `Weibull`.

    >>> Exponential().name
    'exponential'
    """

    name = "exponential"

    def _power(self, values: Values) -> float:
        return 1.0
