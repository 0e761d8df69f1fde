"""Overdispersed successes out of a known number of trials."""

from dataclasses import replace

import numpy as np
from scipy import special

from inlavb import priors
from inlavb._errors import InlavbError
from inlavb._linalg.elementary import exp
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._beta import log_shares, shapes
from inlavb.families._binomial import require_successes
from inlavb.families._calculus import Terms, added, composed
from inlavb.families._links import FOR_PROPORTIONS
from inlavb.families._log_tails import Tails
from inlavb.families._response import Response
from inlavb.families._special import log_choose, log_rising, on_counts
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

_BLOCK = 500_000  # How many probabilities the cdf holds at once.


class BetaBinomial(Family):
    r"""Successes out of n `trials`, more variable than the binomial. Its name is "betabinomial".

    .. math:: E y = n \mu, \qquad \operatorname{var} y = n \mu (1 - \mu) (1 + (n - 1) \rho)

    `betabinomial.rho` is the correlation of two trials of a row. By default it is Uniform(0, 1).

    Parameters
    ----------
    link : str
        Of μ: "logit", "probit", "cloglog", "log" or "identity".
    rho : str, optional
        A formula, such as "~ x", for its logit.

    References
    ----------
    McCullagh and Nelder (1989), section 4.5.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("NWBIR74 ~ 1", counties, "betabinomial", trials="BIR74")
    >>> fit.hyper["mean"].round(1).to_dict()
    {'betabinomial.rho': 0.2}
    """

    name, link = "betabinomial", "logit"
    _takes_trials = True
    _fitted_is_mean = True
    _ratio = "odds ratio"
    _row_work = 230
    _links = FOR_PROPORTIONS
    _support = (0.0, np.inf)

    def __init__(self, *, link: str = "logit") -> None:
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        prior = priors.Normal(0, 0.4**-0.5, scale="internal") if defaults.r_inla else priors.Uniform(0, 1)
        return [Parameter("rho", prior, 0.1, high=1)]

    def validate(self, response: Response) -> None:
        require_successes(response)
        if not (response.trials > 1).any():
            raise InlavbError(
                f"No row of {response.name!r} has more than one trial, so the data say nothing about overdispersion. "
                "Give trials=, or use the family 'binomial'."
            )

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        first, second = shapes(eta, _precision(values))
        term = self.log_density(replace(response, y=np.zeros(len(response.y))), eta, values)
        total, start = np.exp(term), 0
        while (rows := np.flatnonzero(response.y > start)).size:
            y, trials, a, b = response.y[rows], response.trials[rows], first[..., rows], second[..., rows]
            stop = min(start + _BLOCK // a.size + 1, int(y.max()))
            counts = np.arange(start, stop).reshape(-1, *[1] * eta.ndim)
            k = np.minimum(counts, y - 1)
            # The ratio of P(k + 1) to P(k).
            steps = np.log((trials - k) / (k + 1) * (k + a)) - np.log(trials - k - 1 + b)
            terms = term[..., rows] + np.cumsum(np.where(counts < y, steps, -np.inf), axis=0)
            total[..., rows] += np.exp(terms).sum(axis=0)
            term[..., rows], start = terms[-1], stop
        return np.minimum(total, 1)

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        mean = response.trials * special.expit(eta)
        return mean, mean * special.expit(-eta) * (1 + (response.trials - 1) * values["rho"])

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        probability = generator.beta(*shapes(eta, _precision(values)))
        return generator.binomial(response.trials.astype(np.int64), probability).astype(float)

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        precision = _precision(values)
        parts = []
        for count, log_share in zip((response.y, response.trials - response.y), log_shares(eta, order), strict=True):
            shape = np.maximum(precision * exp(log_share[0]), 1e-300)
            binomial = [count * term for term in log_share]
            parts += [binomial, composed(log_rising(shape, count, order), log_share)]
        return added(*parts)

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        failures = replace(response, y=response.trials - response.y - 1)
        below, above = (np.maximum(self.cdf(*side, values), 1e-300) for side in ((response, eta), (failures, -eta)))
        return np.log(below), np.log(above)

    def _constant(self, response: Response, values: Values) -> Array:
        precision = _precision(values)
        excess = on_counts(lambda trials: log_rising(precision, trials, 0)[0], response.trials, precision)
        return log_choose(response.trials, response.y) - excess

    def _start(self, response: Response) -> Array:
        return special.logit((response.y + 0.5) / (response.trials + 1))


def _precision(values: Values) -> Array:
    return (1 - values["rho"]) / values["rho"]
