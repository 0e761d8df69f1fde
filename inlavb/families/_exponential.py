"""A constant hazard."""

from inlavb._types import Values
from inlavb.families._censoring import ProportionalHazards


class Exponential(ProportionalHazards):
    """Times with the constant hazard exp(η). The response is `Surv(...)`, or positive numbers.

    >>> Exponential().name
    'exponential'
    """

    name = "exponential"

    def _slopes(self, values: Values) -> tuple[float, float]:
        return 1.0, 1.0
