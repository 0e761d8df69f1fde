"""A hazard that grows or fades exponentially with time."""

from functools import partial

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._types import Array, Values
from inlavb.families._base import Drift
from inlavb.families._censoring import rough_event_times, rough_times, times
from inlavb.families._proportional import ProportionalHazards
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

_PRIOR_SD = 10  # Of the log hazard's change over one sd of the event times, as for the slope of a covariate.
_FIRST_GUESS = 0.1  # Of that change. It is above 0, so that it suits a prior on positive rates too.
_LEAST_SPREAD = 0.05  # Of the mean time at risk. A few events may fall close together by chance.


class Gompertz(ProportionalHazards):
    r"""Gompertz times, with proportional hazards. The response is `Surv(...)`, or positive numbers.

    .. math:: h(t) = \exp(\eta + \text{rate} \cdot t)

    Adult mortality follows it closely on the age scale, with the age at entry as `entry=`. If `gompertz.rate` is
    negative, the share exp(e^η / rate) never has the event: the mean time is then infinite, and so are some draws.
    The rate has the default prior Normal(0, 10 / s), where s is the sd of the event times.

    Parameters
    ----------
    expected : str or array, optional
        The population's death rate at each row's exit, which makes this an excess hazard, as for `Weibull`.

    References
    ----------
    Gompertz (1825).

    Examples
    --------
    >>> import inlavb
    >>> lung = inlavb.datasets.load("lung")
    >>> fit = inlavb.fit("Surv(time / 365.25, status == 2) ~ sex", lung, "gompertz")
    >>> print(fit.hyper.loc["gompertz.rate", "mean"].round(1))
    0.5
    """

    name = "gompertz"
    _row_work = 45

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        at_risk = rough_times(response) - times(response)[2]
        unit = 1 / float(max(rough_event_times(response).std(), _LEAST_SPREAD * at_risk.mean()))
        prior = priors.Normal(0, _PRIOR_SD * unit)
        return [Parameter("rate", prior, _FIRST_GUESS * unit, low=-np.inf, _unit=unit)]

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        mean, variance = super().moments(response, eta, values)
        fading = values["rate"] < 0
        return np.where(fading, np.inf, mean), np.where(fading, np.inf, variance)

    def _log_baseline(self, time: Array, values: Values) -> Array:
        return values["rate"] * time

    @np.errstate(divide="ignore")
    def _log_integral(self, start: Array | None, end: Array, values: Values) -> Array:
        """The span, times the greatest hazard in it, times the mean share of that. Nothing can overflow."""
        rate = values["rate"]
        span = end if start is None else end - start
        growth = rate * span
        return rate * end - np.minimum(growth, 0) + np.log(span * special.exprel(-np.abs(growth)))

    @np.errstate(all="ignore")
    def _time_after(self, start: Array | None, log_integral: Array, values: Values) -> Array:
        rate = values["rate"]
        origin = 0.0 if start is None else start
        steady = np.exp(log_integral - rate * origin)  # The span if the hazard stayed as it starts.
        span = np.log1p(np.maximum(rate * steady, -1)) / rate
        return origin + np.where(rate == 0, steady, span)

    def _drift(self, response: Response) -> Drift | None:
        if "rate" in self._formulas:
            return None
        return partial(_level, float(rough_event_times(response).mean()))


def _level(time: float, values: Values) -> Array:
    """This keeps the events' mean log hazard as it is."""
    return -values["rate"] * time
