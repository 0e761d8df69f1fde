"""Times or amounts whose logs are normal."""

from dataclasses import replace
from typing import Any

from inlavb._types import Array, Values
from inlavb.families._calculus import Terms
from inlavb.families._censoring import rough_slope, times
from inlavb.families._excess import RATE
from inlavb.families._links import FOR_POSITIVES
from inlavb.families._location_scale import LocationScale
from inlavb.families._response import Response
from inlavb.families._tails import Normal
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class LogNormal(LocationScale):
    r"""Times or amounts whose log is normal. The response is `Surv(...)`, or positive numbers.

    .. math:: \log y \sim \text{Normal}(\log m, \text{sd}^2), \qquad \text{link}(m) = \eta

    `fitted` is the median m. By default `lognormal.sd` is PCSd(3, 0.01).

    Parameters
    ----------
    expected : str or array_like, optional
        The population's death rate at each row's exit, which makes this a model of the excess hazard, as for `Weibull`.
    link : str
        Of the median: "log", "identity", "sqrt" or "inverse".
    sd : str, optional
        A formula, such as "~ x", for its log.

    References
    ----------
    Kalbfleisch and Prentice (2002), chapters 2 and 3.

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("Surv(time, status) ~ I(karno / 10)", veteran, "lognormal")
    >>> fit.ratios()["q0.5"].round(1).item()  # The median time, for ten more points of performance.
    1.5
    """

    name = "lognormal"
    _ratio = "ratio of medians"
    _links = FOR_POSITIVES

    def __init__(self, *, expected: Any = None, link: str = "log") -> None:
        super().__init__(expected=expected)
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return [replace(defaults.sd(), initial=1 / rough_slope(response, Normal.sd))]

    def _standard(self, values: Values) -> Normal:
        return Normal()

    def _slopes(self, values: Values) -> tuple[Array, Array]:
        return 1 / values["sd"], -1 / values["sd"]

    def _expected(self, response: Response, mean: Array, variance: Array, values: Values, order: int) -> Terms | None:
        lower, upper, entry = times(response)
        if RATE in response.columns or entry.any() or (lower < upper).any():
            return None
        value, *rest = self._derivatives(response, mean, values, order)
        return [value - variance / (2 * values["sd"] ** 2), *rest]
