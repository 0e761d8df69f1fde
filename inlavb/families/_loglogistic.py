"""Proportional odds of survival."""

from functools import partial

import numpy as np

from inlavb import priors
from inlavb._types import Array, Values
from inlavb.families._base import Drift
from inlavb.families._calculus import Terms
from inlavb.families._censoring import plain_exits, rough_event_times, rough_slope, times
from inlavb.families._location_scale import LocationScale
from inlavb.families._logistic import logistic_counts
from inlavb.families._priors import WEAK_SHAPE, weak_spread
from inlavb.families._response import Response
from inlavb.families._tails import Logistic
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class LogLogistic(LocationScale):
    r"""Times with proportional odds of survival. The response is `Surv(...)`, or positive numbers.

    .. math:: \frac{S(t)}{1 - S(t)} = e^\eta / t^\text{shape}

    A larger η means longer survival. The log of `loglogistic.shape` has the default prior Normal(0, 1.5). Above a shape
    of 1, the hazard rises and then falls.

    Parameters
    ----------
    expected : str or array_like, optional
        The population's death rate at each row's exit, which makes this a model of the excess hazard, as for `Weibull`.
    shape : str, optional
        A formula, such as "~ x", for its log.

    References
    ----------
    Kalbfleisch and Prentice (2002), chapters 2 and 3.

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("Surv(time, status) ~ karno", veteran, "loglogistic")
    >>> fit.hyper["mean"].round(1).to_dict()
    {'loglogistic.shape': 1.6}
    """

    name = "loglogistic"
    _ratio = "survival odds ratio"
    _row_work = 35

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = priors.Gamma(25, 25) if defaults.r_inla else WEAK_SHAPE
        return [Parameter("shape", prior, rough_slope(response, Logistic.sd), _former=weak_spread("1/shape", 1))]

    def _standard(self, values: Values) -> Logistic:
        return Logistic()

    def _slopes(self, values: Values) -> tuple[Array, float]:
        return values["shape"], -1.0

    def _own_derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        exits = plain_exits(response)
        if exits is None or exits.entry is not None:
            return super()._own_derivatives(response, eta, values, order)
        # Every row is one success at surviving, and an event is one failure too.
        return logistic_counts(1.0, exits.events, eta - values["shape"] * np.log(exits.time), order)

    def _drift(self, response: Response) -> Drift | None:
        if "shape" in self._formulas:
            return None
        log_time = np.log(rough_event_times(response)).mean()
        return partial(_level, float(log_time), float(np.isinf(times(response)[1]).mean()))


def _level(log_time: float, censored: float, values: Values) -> Array:
    """Without censoring this keeps the median as it is. The more there is, the more the model is like a Weibull."""
    return values["shape"] * log_time + censored * np.log(values["shape"])
