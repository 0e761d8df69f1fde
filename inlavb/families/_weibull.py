"""A hazard that is a power of time."""

from functools import partial

import numpy as np
from scipy import special

from inlavb._types import Array, Values
from inlavb.families._base import Drift
from inlavb.families._censoring import rough_event_times, rough_slope
from inlavb.families._priors import PC_WEIBULL_SHAPE, WEAK_SHAPE
from inlavb.families._proportional import ProportionalHazards
from inlavb.families._response import Response
from inlavb.families._tails import Extreme
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class PowerHazard(ProportionalHazards):
    """The baseline's integral from 0 is t to the `_power`."""

    def _power(self, values: Values) -> Array | float:
        raise NotImplementedError

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        power = self._power(values)
        first = special.gammaln(1 + 1 / power)
        mean = np.exp(first - eta / power)
        return mean, mean**2 * np.expm1(special.gammaln(1 + 2 / power) - 2 * first)

    def _log_baseline(self, time: Array, values: Values) -> Array:
        power = self._power(values)
        return np.log(power) + (power - 1) * np.log(time)

    @np.errstate(divide="ignore")
    def _log_integral(self, start: Array | None, end: Array, values: Values) -> Array:
        power = self._power(values)
        whole = power * np.log(end)
        if start is None:
            return whole
        return whole + np.log(-np.expm1(-power * np.log1p((end - start) / start)))

    @np.errstate(divide="ignore")
    def _time_after(self, start: Array | None, log_integral: Array, values: Values) -> Array:
        power = self._power(values)
        if start is not None:
            log_integral = np.logaddexp(log_integral, power * np.log(start))
        return np.exp(log_integral / power)


class Weibull(PowerHazard):
    r"""Weibull times, with proportional hazards. The response is `Surv(...)`, or positive numbers.

    .. math:: S(t) = \exp(-e^\eta t^\text{shape})

    The log of `weibull.shape` has the default prior Normal(0, 1.5), and pc.alphaw(5) with `defaults="r-inla"`.

    Parameters
    ----------
    expected : str or array, optional
        The population's death rate at each row's exit, for one unit of time. The model is then of the hazard in excess
        of that, and its curves are net survival.
    shape : str, optional
        A formula, such as "~ x", for its log.

    References
    ----------
    Kalbfleisch and Prentice (2002), chapters 2 and 3.

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("Surv(time, status) ~ karno", veteran, "weibull")
    >>> print(fit.ratios().loc["karno", "q0.5"].round(2))
    0.97
    """

    name = "weibull"

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = PC_WEIBULL_SHAPE if defaults.r_inla else WEAK_SHAPE
        return [Parameter("shape", prior, rough_slope(response, Extreme.sd), _former=PC_WEIBULL_SHAPE)]

    def _power(self, values: Values) -> Array:
        return values["shape"]

    def _drift(self, response: Response) -> Drift | None:
        if "shape" in self._formulas:
            return None
        return partial(_level, float(np.log(rough_event_times(response)).mean()))


def _level(log_time: float, values: Values) -> Array:
    """This keeps the events' mean log hazard as it is."""
    return -np.log(values["shape"]) - values["shape"] * log_time
