"""Presence at sites, where a visit may miss what is there."""

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._types import Array, Values
from inlavb.families._binomial import require_successes
from inlavb.families._calculus import Terms
from inlavb.families._logistic import logistic_counts
from inlavb.families._response import Response
from inlavb.families._special import log_choose
from inlavb.families._visits import RepeatedVisits
from inlavb.priors._base import Parameter


class Occupancy(RepeatedVisits):
    r"""Detections at repeated visits to sites. A row is a visit, and a missing response is a missed one.

    .. math:: z_i \sim \text{Bernoulli}(\text{expit}\,\eta_i), \quad y_{ij} \sim \text{Bernoulli}(z_i\, p_{ij})

    The main formula is for the logit of presence, so its covariates belong to the site. With `trials=`, a row counts
    the detections in so many like visits. At the covariates' means, both probabilities have a uniform default prior.

    Parameters
    ----------
    site : str
        The column that says which site a row is a visit to.
    detection : str
        A formula for the logit of p, the chance that a visit detects what is present.

    References
    ----------
    MacKenzie et al. (2002).

    Examples
    --------
    >>> import inlavb
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> visits = pd.DataFrame({"plot": np.arange(600) // 4})
    >>> visits["seen"] = (rng.random(150) < 0.6)[visits["plot"]] & (rng.random(600) < 0.5)
    >>> fit = inlavb.fit("seen ~ 1", visits, inlavb.families.Occupancy(site="plot"))
    >>> print(fit.predict(visits[:1], parameter="detection")["mean"].round(1).item())
    0.5
    """

    name, link = "occupancy", "logit"
    _takes_trials = True
    _ratio = "odds ratio"
    _state = "presence"

    def validate(self, response: Response) -> None:
        super().validate(response)
        require_successes(response)

    def log_density(self, response: Response, eta: Array, values: Values) -> Array:
        y, trials, detection = response.y, response.trials, values["detection"]
        seen = log_choose(trials, y) + special.xlogy(y, detection) + special.xlog1py(trials - y, -detection)
        return np.logaddexp(special.log_expit(eta) + seen, np.where(y == 0, special.log_expit(-eta), -np.inf))

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return 1 - special.expit(eta) * special.bdtrc(response.y, response.trials.astype(int), values["detection"])

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        present, if_present = special.expit(eta), response.trials * values["detection"]
        return present * if_present, present * if_present * (1 - values["detection"] + (1 - present) * if_present)

    def _intercept_stands_for(self) -> Parameter:
        """The likelihood does not fall to 0 as presence becomes certain, so a flat prior would be improper."""
        return Parameter("presence", priors.Uniform(0, 1), 0.5, high=1)

    def _draw_state(self, eta: Array, generator: np.random.Generator) -> Array:
        return generator.random(eta.shape) < special.expit(eta)

    def _given_visits(self, y: Array, trials: Array, tilt: Array, order: int) -> Terms:
        detected = 1.0 * (y.max(axis=0) > 0)
        terms = logistic_counts(detected, -1.0, tilt, order)  # The tilt itself if detected, or else log(1 + e^tilt).
        terms[0] += log_choose(trials.ravel(), y.ravel()).reshape(y.shape).sum(axis=0)
        return terms

    def _alone(self, eta: Array, order: int) -> Terms:
        return logistic_counts(0.0, 1.0, eta, order)
